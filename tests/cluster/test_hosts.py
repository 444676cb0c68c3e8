"""What is said about machines that differ in their programs."""

from cluster.hosts import HostProgramVersions, describe_missing_programs, program_mismatch_warnings


def hosts(**versions):
    return [HostProgramVersions(name, {"solver": version}) for name, version in versions.items()]


def test_machines_that_agree_or_have_no_known_version_are_not_warned_of():
    assert program_mismatch_warnings(hosts(a="1", b="1", c="")) == []


def test_each_machine_is_named_once_with_what_it_has():
    lacking, differing = program_mismatch_warnings(hosts(d=None, c="2", b="1", a="1") * 2)
    assert lacking == "No simulation was sent to d, where solver cannot be run."
    assert differing.startswith("The versions of solver differ: 1 on a and b; 2 on c.")


def test_a_large_cluster_is_not_listed_whole():
    text = describe_missing_programs(hosts(**{f"n{number:03}": None for number in range(500)}))
    assert "solver cannot be run on n000, " in text and "n009 and 490 more." in text
