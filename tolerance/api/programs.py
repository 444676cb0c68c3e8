"""Recording which versions of outside programs, such as ngspice, have computed a run."""

from __future__ import annotations

import json

from cluster import Backend
from cluster.hosts import (
    HostProgramVersions,
    Programs,
    program_mismatch_warnings,
    query_local_program_versions,
)
from tolerance.formats.paths import MANIFEST
from tolerance.runs.archive import unzip_files, zip_files
from tolerance.runs.manifest import encode_manifest
from tolerance.runs.writer import RunWriter


def record_program_versions(
    programs: Programs, backend: Backend, run_writer: RunWriter
) -> list[str]:
    """Store the versions of the outside `programs`, such as ngspice, that a run has used.

    Return any warnings about those versions.
    """
    here = query_local_program_versions("the driver", programs).versions
    earlier = {name: run_writer.versions.get(name) for name in programs}
    hosts = [
        *backend.program_versions_per_host(),
        # A driver need not have the programs, so that is not warned of.
        HostProgramVersions(
            "the driver", {name: version for name, version in here.items() if version}
        ),
        HostProgramVersions(
            "the machine that began the run",
            {n: v for n, v in earlier.items() if v and v != here[n]},
        ),
    ]
    for name in programs:
        versions = {host.versions.get(name) for host in hosts if host.has_all_programs}
        if any(versions):
            run_writer.versions[name] = ", ".join(sorted(filter(None, versions)))
    return program_mismatch_warnings(hosts)


def add_version_warnings_to_run_zip(archive: bytes, backend: Backend) -> bytes:
    """Add warnings about the cluster nodes' program versions to a zipped run's result."""
    warnings = program_mismatch_warnings(backend.program_versions_per_host())
    if not warnings:
        return archive
    files = unzip_files(archive)
    manifest = json.loads(files.get(MANIFEST, b"{}"))
    if not manifest.get("result"):
        return archive
    manifest["result"]["warnings"] += warnings
    return zip_files(files | {MANIFEST: encode_manifest(manifest)})
