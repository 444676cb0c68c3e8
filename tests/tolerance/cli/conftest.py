import pytest
from click.testing import CliRunner

from tolerance.cli import main


@pytest.fixture
def cli():
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
