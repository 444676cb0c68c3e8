"""Reading [formulas]: their syntax, their units, and the errors that name the place."""

import math
import re

import numpy as np
import pytest

import tolerance
from tolerance.problem.quantities import (
    format_exact_quantity,
    format_quantity,
    parse_quantity_of_any_unit,
    parse_si_value_requiring_unit,
)

INPUTS = {
    "V1": {"value": "5 V", "tolerance": "2%"},
    "R1": {"value": "10 kohm", "tolerance": "1%"},
    "x": {"value": 1, "tolerance": 2},
    "bare": "10k",
    "shunt": "10m",
    "angle": "30 deg",
    "Qg": "25 nC",
    "offset": {"value": "0%", "tolerance": "0.5%"},
    "TC": "25 ppm/K",
    "T0": "300 K",
    "en": "4 nV/√Hz",
    "Rth": "50 °C/W",
    "K": 3,
}


def sheet(formula, spec=None, **others):
    formulas = {"y": formula, **others}
    names = set(re.findall(r"[A-Za-z]\w*?(?=\W|²|$)", str(formulas), re.ASCII))
    used = {name: entry for name, entry in INPUTS.items() if name in names}
    return tolerance.Problem.from_dict(
        {
            "parameters": used,
            "conditions": {"temperature": [-40, 85]} if "temperature" in names else {},
            "formulas": formulas
            | {"keeps_inputs_used": " + ".join(f"({n} > 0)" for n in used) or 0},
            "specs": [{"response": "y"} | (spec or {})],
        }
    )


def nominal(problem):
    measurement = problem.specs[0].measurement
    value = measurement.evaluate(problem.model, problem.start[None], np.zeros(1)).value
    return value.item(), measurement.unit


@pytest.mark.parametrize(
    ("formula", "value", "unit"),
    [
        ("V1 / R1", 5e-4, "A"),
        ("V1² / R1", 2.5e-3, "W"),
        ("1 / (2 * pi * R1 * 10 nF)", 1 / (2 * math.pi * 1e-4), "Hz"),
        ("=SQRT(V1 * V1) * PI()", 5 * math.pi, "V"),
        ("parallel(R1, R1, 5 kohm)", 2500, "ohm"),
        ("V1 * (1 + bare / bare)", 10, "V"),
        ("4k7 * 1 mA", 4.7, ""),
        ("shunt * 5 A", 0.05, ""),
        ("db(V1 / 50 mV)", 40, "dB"),
        ("sin(angle)", 0.5, ""),
        ("degrees(atan(x))", 45, "deg"),
        ("Qg * 100 kHz", 2.5e-3, "A"),
        ("en * sqrt(10 kHz)", 4e-7, "V"),
        ("10 mA/V * V1", 0.05, "A"),
        ("V1 / 0.5 V/us", 1e-5, "s"),
        ("6 V/K", 2, ""),
        ("TC * (65 °C - temperature)", 1e-3, ""),
        ("temperature + 2 W * Rth", 125, "°C"),
        ("1.38e-23 J/degC * (temperature + 273.15) / 1.6e-19 C", 1.38e-4 * 298.15 / 1.6, "V"),
        ("-x^2 + 2^-1", -0.5, ""),
        ("min(V1, 3 V, 4 V) + max(x, 2) * 1 V", 5, "V"),
        ("if(V1 > 4 V && x <= 1, 1 V, 2 V)", 1, "V"),
        ("x > 1 ? 1 : 2", 2, ""),
        ("1 if x >= 1 else 2", 1, ""),
        ("interp(temperature, [-40, 0, 85], [1 V, 2 V, 19 V])", 7, "V"),
        ("table(x, -1, 0, 3, 8)", 4, ""),
        ("interp(x, [[-1, 0], [3, 8]])", 4, ""),
        ("rss(3 mV, 4 mV) + 0 * V1", 5e-3, "V"),
        ({"formula": "(V1 - 4) / 4", "unit": "%"}, 0.25, "%"),
        ({"formula": "V1", "unit": "mV"}, 5, "V"),
    ],
)
def test_a_formula_has_its_value_and_its_unit(formula, value, unit):
    assert nominal(sheet(formula)) == (pytest.approx(value), unit)


@pytest.mark.parametrize(
    ("formula", "limit", "level", "unit"),
    [
        ("bare * 2", "30 kohm", 3e4, "ohm"),
        ("V1 / 5 V - 1", "3%", 0.03, "%"),
        ("V1 / 5 V - 1", "300 ppm", 3e-4, "ppm"),
        ("2 W * Rth", "40 °C", 40, "°C"),
        ("temperature - 25 °C", "40 K", 40, "K"),
        ("temperature + 2 W * Rth", "400 K", 126.85, "°C"),
    ],
)
def test_a_limit_is_read_in_the_formulas_unit(formula, limit, level, unit):
    [spec] = sheet(formula, {"upper": limit}).specs
    assert (spec.upper, spec.measurement.unit) == (pytest.approx(level), unit)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("V1 * 2 + R1", r"formulas.y: in 'V1 \* 2 \+ R1', 'V1 \* 2' is in V but 'R1' is in ohm"),
        ("max(temperature, T0)", "'temperature' is in °C but 'T0' is in K"),
        ("exp(V1)", "'V1' is in V, but must be a plain number"),
        ("V1 + V2", "at character 6: unknown name 'V2'; did you mean 'V1'"),
        ("sqr(x)", "unknown function 'sqr'; did you mean 'sqrt'"),
        ("2 R1", "at character 3, 'R1': an operator is missing"),
        ("(V1 + 1", "brackets do not match"),
        ("3,3 V", "write a decimal point"),
        ("20 * log(x)", "write ln or log10"),
        ("sin(angle * pi / 180)", "converted by hand"),
        ("interp(x, [3, 1], [0, 1])", "in rising order"),
        ("interp(x, [1, 2, 3], [0, 1])", "write a table as"),
        ("V(out)", "needs a netlist"),
        ("__import__('os').getcwd()", "formulas.y: at character"),
        ("y + 1", "in the circle y -> y"),
        ("(" * 300 + "x" + ")" * 300, "too many brackets"),
        ("x" + " + x" * 300, "split it"),
        ({"formula": "V1", "unit": "A"}, "y.unit: is A, but the formula is in V"),
        ({"formula": "atan(x)", "unit": "deg"}, r"write degrees\(...\)"),
        ({"formula": "100 * (V1 - 5 V) / 5 V", "unit": "%"}, "leave that factor out"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place(formula, message):
    with pytest.raises(tolerance.InputError, match=message):
        sheet(formula)


def test_a_circle_is_named_whole():
    with pytest.raises(tolerance.InputError, match="y -> a -> b -> y"):
        sheet("a", a="b + 1", b="y")


def test_a_long_chain_is_read_in_any_order():
    chain = {f"a{number}": f"a{number + 1} + 1" for number in range(1100)}
    assert nominal(sheet("a0", **chain, a1100="x")) == (1101, "")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 / x", "where x = 0: in '1 / x', the divisor 'x' is zero"),
        ("1 / (x - 0.3)^2", "where x = 0.3"),
        ("V1 / (V1 - 5.01 V)", "where V1 = 5.01 V"),
        ("sqrt(x)", "where x = -1: in 'sqrt.x.', 'x' is negative"),
        ("ln((x - 0.7)^2 - 0.001)", "is not above zero"),
        ("min(5, sqrt(x))", "'x' is negative"),
        ("interp(temperature, [0, 100], [1, 2])", "temperature = -40 °C.*outside its table"),
    ],
)
def test_a_formula_without_a_value_is_refused_with_that_outcome(formula, message):
    with pytest.raises(tolerance.InputError, match=f"formulas.y: has no value.*{message}"):
        tolerance.check(sheet(formula, {"lower": -1e9}), backend="serial")


def test_a_pole_in_the_band_is_refused_with_its_frequency():
    problem = sheet("V1 / (1 - f / 1.234 kHz)", {"band": ["10 Hz", "1 MHz"], "upper": 1e9})
    with pytest.raises(tolerance.InputError, match=r"f = 1\.234 kHz"):
        tolerance.check(problem, backend="serial")


def test_a_branch_that_is_not_taken_needs_no_value():
    result = tolerance.check(sheet("if(x > 0.5, V1 * sqrt(x) / x, 0 V)"), backend="serial")
    assert [m.worst for m in result.margins] == pytest.approx([5.1 * math.sqrt(2), 0], rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "spec", "warning"),
    [
        ("1 mV/degC * temperature", {}, "counts from 0 °C"),
        ({"formula": "V1 / 5 V - 1", "unit": "%"}, {"upper": 3}, "1 is 100%"),
        ("2 K", {}, "K after a number is read as its unit"),
    ],
)
def test_what_may_be_misread_gets_a_warning(formula, spec, warning):
    assert any(warning in text for text in sheet(formula, spec).basis.warnings)


def test_a_tolerance_on_zero_percent_is_in_points():
    result = tolerance.check(sheet("offset"), backend="serial")
    assert [margin.worst for margin in result.margins] == pytest.approx([0.005, -0.005])


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("3%", "3%"),
        ("50 ppm", "50 ppm"),
        ("25 ppm/K", "25 ppm/K"),
        ("62 °C/W", "62 K/W"),
        ("2 uV/K", "2 µV/K"),
        ("4.5 nV/rtHz", "4.5 nV/√Hz"),
        ("25 nC", "25 nC"),
        ("2000 mAh", "7.2 kC"),
        ("1.5 A*s", "1.5 C"),
        ("1500 K", "1500 K"),
        ("0.3 T", "300 mT"),
        ("1.2 T", "1.2 T"),
        ("20 mm^2", "2e-05 m^2"),
        ("5 mJ", "5 mJ"),
        ("101 kPa", "101 kPa"),
    ],
)
def test_any_si_unit_is_read_shown_and_saved(text, shown):
    value, unit = parse_quantity_of_any_unit(text)
    assert format_quantity(value, unit) == shown
    assert parse_quantity_of_any_unit(format_exact_quantity(value, unit)) == (value, unit)
    assert parse_si_value_requiring_unit(text, unit) == value
