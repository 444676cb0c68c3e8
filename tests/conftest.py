import pytest


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """Runs that a test stores by default land in its own folder."""
    monkeypatch.chdir(tmp_path)


def pytest_collection_modifyitems(items):
    """The slowest test starts first, so that it does not run on alone at the end."""
    items.sort(key=lambda item: "several_nodes" not in item.name)
