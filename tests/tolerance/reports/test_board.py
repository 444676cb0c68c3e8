"""The page and the workbook of a board."""

import re
from pathlib import Path

import openpyxl
import pytest

import tolerance
from tests.examples import CONFIGS
from tests.tolerance.api.test_boards import SHARED, margin_of, write_divider


@pytest.fixture
def boards():
    write_divider("rail.toml", 9)
    Path("board/shared.toml").write_text(SHARED)
    first = tolerance.check_board("board")
    write_divider("rail.toml", 20)
    write_divider("spare.toml", 9)
    Path("board/broken.toml").write_text("<script>")
    return first, tolerance.check_board("board")


def test_the_page_has_every_part_and_no_id_twice(boards):
    first, second = boards
    page = Path(tolerance.report(second, since=first)).read_text(encoding="utf-8")
    assert re.findall(r"<h[12]>(.*?)</h", page) == [
        "Supply &lt;A&gt;", "Analyses", "What changed", "Compliance matrix", "Parts",
        "Assumptions and warnings", "rail", "spare",
    ]  # fmt: skip
    assert "Of 3 analyses, 1 fails and 1 has no result." in page and "Revision 2" in page
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'href="#([^"]+)"', page)) <= set(ids)


def test_the_workbook_has_numbers_as_numbers_and_text_as_text(boards):
    first, second = boards
    tolerance.report(first.analyses[0].result, "board.xlsx")  # which the next one replaces
    book = openpyxl.load_workbook(tolerance.report(second, "board.xlsx", since=first))
    header, *rows = book["Compliance matrix"].values
    matrix = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert matrix["id"] == ("REQ-9", "REQ-20", None)
    assert matrix["margin"][:2] == pytest.approx((margin_of(9), margin_of(20)))
    assert matrix["result"] == ("met", "NOT MET", "NO RESULT") and matrix["note"][0] == "=1+1"
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    assert "Resistor datasheet" in list(book["Parts"].values)[-1]
    assert "Changed margins" in book.sheetnames
    assert all(sheet.sheet_properties.pageSetUpPr.fitToPage for sheet in book)
    assert "General" not in {
        c.number_format for row in book["Parts"] for c in row if c.data_type == "n" and c.value
    }
    openpyxl.Workbook().save("mine.xlsx")
    with pytest.raises(tolerance.InputError, match="is not a report"):
        tolerance.report(second, "mine.xlsx")


def test_ratings_that_are_met_have_a_row_each_and_no_budget_or_plot():
    board = tolerance.check_board(CONFIGS / "board" / "current-sense.toml", backend="serial")
    page = Path(tolerance.report(board)).read_text(encoding="utf-8")
    assert re.findall(r"<h4>The budget of (.*?)<", page) == [
        "output at 5 A, upper limit", "output at 5 A, lower limit",
    ]  # fmt: skip
    book = openpyxl.load_workbook(tolerance.report(board, "board.xlsx"))
    assert [row[0] for row in book["Headroom"].values] == ["op-amp", "XU1 input", "XU1 output"]
    assert book["Compliance matrix"].max_row == 3 and book["Stress"].max_row == 10


def test_the_example_board_fails_only_in_its_filter():
    board = tolerance.check_board(CONFIGS / "board", backend="serial")
    assert [row.verdict for row in board.analyses] == ["FAIL", *["PASS"] * 11]
    assert board.analyses[0].name == "filter" and not board.all_warnings()
