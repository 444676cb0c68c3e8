"""A section is one definition, which JSON and every rendering pick up."""

import json
import math
from dataclasses import dataclass, field

import pytest

import tolerance
from tests.examples import example
from tests.tolerance.reports.pages import Page
from tolerance.results.result import Result, with_nonfinite_as_none
from tolerance.results.section import (
    Error,
    ResultSection,
    StatementTopic,
    SummaryStatement,
    TablePosition,
    TextTable,
)
from tolerance.results.sections.stock import ToleranceCost
from tolerance.results.verdict import verdict_of
from tolerance.runs.folder import Folder
from tolerance.runs.manifest import read_manifest, write_manifest


@dataclass(frozen=True)
class HotPart:
    name: str
    kelvin: Error


@dataclass(frozen=True)
class Heating(ResultSection):
    hot_parts: list[HotPart]
    ambient: float = field(metadata={"key": "global"})
    remark: str | None = None

    def summary_statements(self, result):
        yield SummaryStatement(StatementTopic.HEADLINE, f"{self.hot_parts[0].name} runs hottest.")

    def tables(self, result):
        rows = [[part.name, f"{part.kelvin:g}"] for part in self.hot_parts]
        yield TextTable("heating", ["part", "rise"], rows, TablePosition.LIMITS, "Heating")

    def extra_margin_table_cells(self, result, margin):
        return {"derated": "by half"}


HEATING = Heating([HotPart("<R1>", 40.0), HotPart("R2", math.inf)], 25.0)


@pytest.fixture
def result():
    return tolerance.check(example("lowpass3"), backend="serial")


def test_a_section_is_plain_keys_of_the_json_and_reads_back(result):
    assert result.section(Heating) is None
    plain = json.loads(
        json.dumps(with_nonfinite_as_none(result.with_sections([HEATING]).to_dict()))
    )
    assert plain["hot_parts"] == [{"name": "<R1>", "kelvin": 40}, {"name": "R2", "kelvin": None}]
    assert plain["global"] == 25
    assert "remark" not in plain
    assert Result.from_dict(plain).section(Heating) == HEATING


def test_a_key_that_may_be_null_is_kept():
    assert ToleranceCost(None, ["R1"]).to_json_fields() == {"cost": None, "assigned": ["R1"]}


def test_keys_of_no_known_section_are_kept(result):
    plain = result.to_dict() | {"of_a_later_release": [1]}
    assert Result.from_dict(plain).to_dict() == plain


def test_every_rendering_shows_a_new_section(result):
    heated = result.with_sections([HEATING])
    assert verdict_of(heated).word == verdict_of(result).word == "FAIL"
    text = str(heated)
    assert text.splitlines()[0].endswith(": <R1> runs hottest.")
    assert "<R1>  40" in text and "by half" in text
    assert "&lt;R1&gt; runs hottest." in heated._repr_html_()

    folder = Folder.from_path_or_uri(result.run)
    write_manifest(folder, read_manifest(folder) | {"result": heated.to_dict()})
    page = Page(tolerance.report(result.run))
    assert page.tables["heating"] == [["part", "rise"], ["<R1>", "40"], ["R2", "inf"]]
    assert '<p class="leading">&lt;R1&gt; runs hottest.</p>' in page.source
