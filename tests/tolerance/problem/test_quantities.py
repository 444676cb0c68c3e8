import math

import numpy as np
import pytest

from tolerance.problem.quantities import (
    format_exact_quantity,
    format_quantity,
    parse_si_value_requiring_unit,
)


@pytest.mark.parametrize(
    ("given", "unit", "value"),
    [
        ("4.7 nH", "H", 4.7e-9),
        ("4k7", "ohm", 4700),
        ("4R7", "ohm", 4.7),
        ("4R7 uH", "H", 4.7e-6),
        ("2n2", "F", 2.2e-9),
        ("2n2F", "F", 2.2e-9),
        ("2.2 \N{MICRO SIGN}F", "F", 2.2e-6),
        ("2.2 \N{GREEK SMALL LETTER MU}F", "F", 2.2e-6),
        ("2.2uF", "F", 2.2e-6),
        ("1 k\N{OHM SIGN}", "ohm", 1e3),
        ("1 M\N{GREEK CAPITAL LETTER OMEGA}", "ohm", 1e6),
        (" 50\N{NARROW NO-BREAK SPACE}ohm ", "ohm", 50),
        ("５０ ohm", "ohm", 50),
        ("\N{MINUS SIGN}3 dB", "dB", -3),
        ("15 mm", "m", 0.015),
        ("15 m", "m", 15),
        ("15m", "ohm", 0.015),
        ("10 mil", "m", 254e-6),
        ("90°", "deg", 90),
        ("1.5e3 kHz", "Hz", 1.5e6),
        (7, "H", 7),
    ],
)
def test_spellings_give_the_nearest_float(given, unit, value):
    assert parse_si_value_requiring_unit(given, unit) == value


def test_angular_units_are_converted():
    assert parse_si_value_requiring_unit("0.9 rad/s", "Hz") == pytest.approx(
        0.9 / (2 * math.pi), rel=1e-15
    )
    assert parse_si_value_requiring_unit("1 rad", "deg") == pytest.approx(180 / math.pi, rel=1e-15)


@pytest.mark.parametrize(
    ("given", "unit", "message"),
    [
        ("4.7 nH", "F", "is in H, but this must be in F"),
        ("4R7 pF", "ohm", "is in F"),
        ("15 mm", "ohm", "is in m"),
        ("20 dB", "", "must be a plain number"),
        ("5%", "H", "is in %"),
        ("4,7 nH", "H", "decimal point"),
        ("100 mhz", "Hz", "ambiguous"),
        ("10²", "", "unknown unit"),
        ("2000PF", "F", "letter case matters"),
        ("nan", "", "not a quantity"),
        ("", "", "not a quantity"),
        ("1e999", "", "finite"),
        ("1" * 200, "", "limit of 100"),
        (math.nan, "", "finite"),
        (10**400, "", "finite"),
        (True, "", "must be a number"),
        ([1], "", "must be a number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_are_named(given, unit, message):
    with pytest.raises(ValueError, match=message):
        parse_si_value_requiring_unit(given, unit)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (4.7e-9, "H", "4.7 nH"),
        (2.2e-6, "F", "2.2 µF"),
        (0.5e-12, "F", "0.5 pF"),
        (0.33, "ohm", "0.33 ohm"),
        (999_999_999.9, "Hz", "1 GHz"),
        (0.0, "Hz", "0 Hz"),
        (-0.001, "dB", "-0.001 dB"),
        (0.964335123, "", "0.964335"),
        (1e-30, "F", "1e-30 F"),
        (math.inf, "s", "inf s"),
    ],
)
def test_formatting(value, unit, text):
    assert format_quantity(value, unit) == text


@pytest.mark.parametrize("unit", ["", "ohm", "F", "H", "Hz", "m", "s", "S", "dB", "deg"])
def test_exact_quantities_read_back(unit):
    random = np.random.default_rng(0)
    values = random.normal(size=300) * 10.0 ** random.integers(-20, 20, 300)
    for value in [*values, 0.0, 1.0, 1e-300, 1e300]:
        assert parse_si_value_requiring_unit(format_exact_quantity(value, unit), unit) == value
