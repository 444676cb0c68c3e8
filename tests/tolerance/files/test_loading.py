import math
from pathlib import Path

import pytest

import tolerance
from tests.examples import CONFIGS, edited, example, written
from tolerance.problem.quantities import format_exact_quantity, parse_si_value_requiring_unit


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("4.7 nH", "H", 4.7e-9), ("4k7", "ohm", 4700), ("4R7", "ohm", 4.7), ("2n2F", "F", 2.2e-9),
        ("2.2 µF", "F", 2.2e-6), ("2.2μF", "F", 2.2e-6), ("2.2u", "F", 2.2e-6),
        ("1 MΩ", "ohm", 1e6), ("15 mm", "m", 0.015), ("2 m", "m", 2), ("2m", "H", 2e-3),
        ("4m7", "H", 4.7e-3), ("1 rad/s", "Hz", 1 / (2 * math.pi)), ("1e9", "Hz", 1e9),
    ],
)  # fmt: skip
def test_quantities(text, unit, value):
    assert parse_si_value_requiring_unit(text, unit) == value
    assert parse_si_value_requiring_unit(format_exact_quantity(value / 3, unit), unit) == value / 3


LIMITS = (
    "[[constraints]]\nterms = { C1 = 1 }\nmin = 2\n[[constraints]]\nterms = { C1 = 1 }\nmax = 1\n"
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tolerance", "tolerence",
         "parameters.C1.tolerence: unknown key; did you mean 'tolerance'"),
        ("response", "respons", "specs[1].respons: unknown key; did you mean 'response'"),
        ("[[specs]]", "[[spec]]", "spec: unknown key; did you mean 'specs'"),
        ('value = "C3"', 'value = "C33"',
         "elements[3].value: unknown parameter 'C33'; did you mean"),
        ('value = "L2"', 'value = "C1"', "needs H, but 'C1' is F"),
        ('value = "C3"', 'value = "1 pF"', "parameters.C3: the circuit does not use it"),
        ('"inductor"', '"inducter"', "did you mean 'inductor'"),
        ('connect = "shunt", ', "", "elements[1].connect: is missing"),
        ("36.5 pF", "36.5 nH", "parameters.C1.value: '36.5 nH' is in H, but this must be in F"),
        ("36.5 pF", "36,5 pF", "decimal point"),
        ('"36.5 pF"', "nan", "must be a finite number"),
        ('"36.5 pF"', "true", "must be a number"),
        ('"200 MHz", "1 GHz"', '"1 GHz", "200 MHz"', "specs[2].band: is reversed"),
        ("0.5 pF", "40 pF", "parameters.C1.tolerance: '40 pF' takes the part through zero"),
        ('"2%"', '"100%"', "through zero"),
        ("weight = 10", "weight = 0", "specs[1].weight: must be above zero"),
        ("[[specs]]", LIMITS + "[[specs]]", "constraints[1], constraints[2]: cannot be met"),
        ('"36.5 pF"', "36.5 pF", "line 5"),
    ],
)  # fmt: skip
def test_bad_input_names_the_file_the_key_and_the_cause(old, new, message):
    with pytest.raises(tolerance.InputError) as caught:
        written(edited("lowpass5", old, new), "mine.toml")
    assert str(caught.value).startswith("mine.toml: ")
    assert message in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_change_nothing(encoding):
    text = edited("lowpass5", "109 nH", "0.109 µH").replace("\n", "\r\n")
    Path("saved.toml").write_bytes(text.encode(encoding))
    saved, clean = tolerance.load_problem("saved.toml"), example("lowpass5")
    assert (saved.parameters, saved.specs) == (clean.parameters, clean.specs)


def test_a_huge_file_and_a_folder_are_refused():
    with pytest.raises(tolerance.InputError, match="limit of 2 MB"):
        written("#" * (3 << 20))
    with pytest.raises(tolerance.InputError, match="cannot be read"):
        tolerance.load_problem(CONFIGS)
