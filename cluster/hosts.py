"""Which outside programs each machine has, and the warnings if the machines differ in that."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

# For each program's name, a function that returns its version on the machine where it is called.
# The answer is None if the program cannot be run there, and "" if it has no known version.
Programs = Mapping[str, Callable[[], str | None]]

_MOST_NAMED = 10  # machines in one sentence; a large cluster's would fill the screen


class HostProgramVersions(NamedTuple):
    """One machine's name, and the version that it has of each outside program, such as ngspice."""

    name: str
    versions: Mapping[str, str | None]

    @property
    def has_all_programs(self) -> bool:
        """Whether this machine can run every outside program that it was asked about."""
        return None not in self.versions.values()


def query_local_program_versions(host_name: str, programs: Programs) -> HostProgramVersions:
    """Return the version that this machine has of each of the `programs`, such as ngspice.

    `host_name` is the machine's name in the result.
    """
    return HostProgramVersions(
        host_name, {program: ask_version() for program, ask_version in programs.items()}
    )


def program_mismatch_warnings(hosts: Sequence[HostProgramVersions]) -> list[str]:
    """Return a sentence for each program that some hosts lack, or have in different versions."""
    warnings = []
    for program, names_by_version in _host_names_by_program_version(hosts).items():
        if None in names_by_version:
            lacking = _join_names(names_by_version[None])
            warnings.append(f"No simulation was sent to {lacking}, where {program} cannot be run.")
        groups = [
            f"{version} on {_join_names(names)}"
            for version, names in names_by_version.items()
            if version
        ]
        if len(groups) > 1:
            warnings.append(
                f"The versions of {program} differ: {'; '.join(groups)}. A result may depend on "
                "the machine that computed it, so install the same version on all of them."
            )
    return warnings


def describe_missing_programs(hosts: Sequence[HostProgramVersions]) -> str:
    """Say which program is missing where, for a cluster on which no host has all of them."""
    clauses = [
        f"{program} cannot be run on {_join_names(names_by_version[None])}"
        for program, names_by_version in _host_names_by_program_version(hosts).items()
        if None in names_by_version
    ]
    return (
        f"no node of the cluster can run the simulations: {', and '.join(clauses)}. Install it on "
        "a node that has CPUs, and on the PATH with which Ray was started there."
    )


def _host_names_by_program_version(
    hosts: Sequence[HostProgramVersions],
) -> dict[str, dict[str | None, list[str]]]:
    """Return {program: {version: the names of the hosts that have that version}}."""
    groups: dict[str, dict[str | None, list[str]]] = {}
    for host in sorted(hosts, key=lambda host: host.name):
        for program, version in host.versions.items():
            groups.setdefault(program, {}).setdefault(version, []).append(host.name)
    return groups


def _join_names(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))  # a machine that is started anew is a further node
    if len(distinct) > _MOST_NAMED:
        distinct[_MOST_NAMED:] = [f"{len(distinct) - _MOST_NAMED} more"]
    *others, last = distinct
    return f"{', '.join(others)} and {last}" if others else last
