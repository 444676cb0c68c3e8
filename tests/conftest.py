import pytest


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """Runs that a test stores by default land in its own folder."""
    monkeypatch.chdir(tmp_path)
