from pathlib import Path

from cluster.installation import source_digest, version_with_source_digest
from tests.examples import ROOT


def install(folder, text):
    file = Path(folder, "design", "model.py")
    file.parent.mkdir(parents=True)
    file.write_bytes(text)
    return source_digest(Path(folder))


def test_two_installs_of_one_version_differ_by_their_source_alone():
    first = install("first", b"STEP = 1\nGAP = 2\n")
    assert install("windows", b"STEP = 1\r\nGAP = 2\r\n") == first
    assert install("edited", b"STEP = 1\nGAP = 3\n") != first


def test_the_build_names_the_source_that_runs():
    assert version_with_source_digest().endswith(f"+{source_digest(ROOT)}")
