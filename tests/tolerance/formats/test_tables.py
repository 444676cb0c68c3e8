"""Decimal marks in a simulator's table."""

import pytest

from tolerance.formats.tables import parse_frequency_csv


@pytest.mark.parametrize(
    "rows", ['100,1\n"1,000",2', "100\t0.5\n1,000\t0.25", "100;0,5\n1.000;0,25", "100;1\n1,000;2"]
)
def test_a_mark_that_may_part_thousands_is_refused(rows):
    delimiter = rows[3]
    with pytest.raises(ValueError, match=r"line 3: in '1.000', .* may mark thousands"):
        parse_frequency_csv(f"frequency{delimiter}gain\n{rows}\n")


@pytest.mark.parametrize("rows", ["1,000;0,500\n2,000;1,250", "1.000;0.500\n2.000;1.250"])
def test_other_cells_can_show_that_the_mark_is_decimal(rows):
    frequencies, columns = parse_frequency_csv(f"frequency;gain\n{rows}\n")
    assert frequencies.tolist() == [1, 2]
    assert columns["gain"].tolist() == [0.5, 1.25]
