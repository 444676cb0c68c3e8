"""Masks with steps and notes, and the rows that are refused."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import ROOT, written
from tolerance.files.masks import read_limit_or_mask
from tolerance.files.source import ProblemReadingContext

CASES = ROOT / "tests/cases/masks"
LOW_PASS = (CASES / "mask-note.toml").read_text()
LIMIT = 'upper = { file = "note.csv" }'


def loss(p, f):
    """The insertion loss of the low-pass filter, in closed form."""
    z, y = 2j * np.pi * f * p["L2"], 2j * np.pi * f * p["C1"]
    return 20 * np.log10(abs((50.5 + z) * (1 + 50 * y) + 50) / (2 * np.sqrt(50 * 50.5)))


def corner_losses(f):
    corners = [(c, x) for c in (36e-12, 37e-12) for x in (109e-9 * 0.98, 109e-9 * 1.02)]
    return [loss({"C1": c, "L2": x}, f) for c, x in corners]


def limited(limit, black_box=False):
    text = LOW_PASS.replace(LIMIT, limit)
    if not black_box:
        return written(text)
    circuit = text[text.index("[circuit]") : text.index("[[specs]]")]
    Path("f.toml").write_text(text.replace(circuit, '[circuit]\nkind = "python"\n'))
    return tolerance.load_problem("f.toml", function=loss)


def from_csv(table):
    Path("mask.csv").write_text(table, encoding="utf-8")
    return limited('upper = { file = "mask.csv" }').specs[0].upper


@pytest.mark.parametrize(
    "table",
    [
        (CASES / "note.csv").read_text(),
        "1 MHz,0.25,flat; see text\n20.5 MHz,0.35,3 dB point\n40 MHz,0.15\n60 MHz,1.25\n",
        "band,level,f (MHz)\nlow,0.25,1\nmid,0.35,20.5\n,0.15,40\n2nd harmonic,1.25,60\n",
        "Rev;2\nf;level;note\nMHz;dB;\n1;0,25;a, b\n20,5;0,35;\n# cut\n40;0,15;\n60;1,25;\n",
        "Frequency (K Hz),dB\n1000,0.25\n20500,0.35\n40000,0.15\n60000,1.25\n",
        "Frequency in megahertz,dB\n1,0.25\n20.5,0.35\n40,0.15\n60,1.25\n",
        "f (MHz),dB\n\uff11,0.25\n20.5,0.35\n40.,0.15\n60,1.25\n",
        "# up to 60 MHz, as agreed\n1e6 0.25\n20.5e6 0.35\n40e6 0.15\n60e6 1.25\n",
    ],
)
def test_a_column_of_notes_is_ignored(table):
    mask = from_csv(table)
    assert mask.frequencies == (1e6, 20.5e6, 40e6, 60e6)
    assert mask.levels == (0.25, 0.35, 0.15, 1.25)


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ((CASES / "mask-nan.csv").read_text(), 2),
        ("f (MHz),dB\n#N/A,0.1\n1,0.2\n60,1\n", 2),
        ("f (MHz),dB\nTBD,TBD\n1,0.2\n60,1\n", 2),
        ("l MHz,0.1\n1 MHz,0.2\n60 MHz,1\n", 1),
        ("f (MHz),dB,note\n1,0.2,\n30,,open\n60,1,\n", 3),
        ("f (MHz),dB,note\n1,0,2\n60,1,\n", 2),
        ("f (MHz),lower,upper\n1,0.2,\n60,,1\n", 3),
        ('f (kHz),dB\n"1,000",0.2\n60000,1\n', 2),
        ("f (kHz);dB\n1.000;0,2\n60000;1\n", 2),
    ],
)
def test_a_bad_row_is_named(table, line):
    with pytest.raises(tolerance.InputError, match=f"upper: mask.csv: line {line}: "):
        from_csv(table)


def test_a_stored_run_with_a_bad_first_row_still_opens_and_warns():
    source = ProblemReadingContext("p.toml", lambda path: (CASES / path).read_bytes(), stored=True)
    mask = read_limit_or_mask(
        source, "specs[1].upper", {"file": "mask-nan.csv"}, "dB", (30e6, 60e6)
    )
    assert mask.levels == (0.35, 0.15, 1.25)
    assert "mask-nan.csv: line 2" in source.assumptions_and_warnings.warnings[0]


# The loss rises with frequency, so the worst case is at the step unless the band ends strictly.
STEPS = [
    ('upper = { file = "step.csv" }', 40e6, 0.25),
    ("upper = [[60e6, 1.25], [37.3e6, 1.25], [37.3e6, 0.01], [1e6, 0.01]]", 37.3e6, 0.01),
    ("upper = [[1e6, 1], [33e6, 1], [33e6, 0.001], [60e6, 5]]", 33e6, 0.001),
    ("lower = [[1e6, -1], [41.7e6, -1], [41.7e6, 0.2], [60e6, 0.2]]", 41.7e6, 0.2),
    ("lower = [[1e6, -9], [41.7e6, 0.2], [41.7e6, -1], [60e6, -1]]", 41.7e6, 0.2),
    ("upper = [[1e6, 1], [60e6, 1], [60e6, 0.1]]", 60e6, 0.1),
]


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(("limit", "frequency", "level"), STEPS)
def test_the_stricter_level_holds_at_a_step(limit, frequency, level, black_box):
    Path("step.csv").write_text((CASES / "step.csv").read_text().replace("60,1.25", "60,9"))
    result = tolerance.check(limited(limit, black_box), backend="serial")
    errors = (np.array(corner_losses(frequency)) - level) * (1 if "upper" in limit else -1)
    assert result.worst_error == pytest.approx(errors.max(), abs=1e-9)
    assert (result.margins[0].frequency, result.margins[0].limit) == pytest.approx(
        (frequency, level)
    )


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(
    "limit", ["upper = [[1e6, X], [41.7e6, X], [41.7e6, 5], [60e6, 5]]",
              "lower = [[1e6, -5], [41.7e6, -5], [41.7e6, X], [60e6, X]]"],
)  # fmt: skip
def test_yield_sees_a_step(limit, black_box):
    rng = np.random.default_rng(0)
    c, x = rng.uniform(-1, 1, (2, 200_000))
    losses = loss({"C1": 36.5e-12 + 0.5e-12 * c, "L2": 109e-9 * (1 + 0.02 * x)}, 41.7e6)
    level = np.quantile(losses, 0.3 if "upper" in limit else 0.7)
    problem = limited(limit.replace("X", str(level)), black_box)
    result = tolerance.estimate_yield(problem, samples=1000, backend="serial")
    assert result.details["yield"] == pytest.approx(0.3, abs=0.05)


def test_a_fixed_frequency_at_a_step_takes_the_stricter_level():
    shutil.copy(CASES / "step.csv", ".")
    for side, level in (("upper", 0.25), ("lower", 1.25)):
        text = LOW_PASS.replace(LIMIT, f'{side} = {{ file = "step.csv" }}')
        problem = written(text.replace('band = ["1 MHz", "60 MHz"]', "frequencies = [40e6]"))
        assert tolerance.check(problem).margins[0].limit == pytest.approx(level)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("upper = [[1e6, 1], [4e7, 1], [4e7, 2], [4e7, 3], [6e7, 1]]", "3 levels at 4e"),
        ("upper = [[1e6, 1], [6e7, 1], [4e7, 2], [4e7, 1]]", "in order of frequency"),
        ("target = [[1e6, 1], [4e7, 1], [4e7, 2], [6e7, 2]]", "two specs"),
    ],
)
def test_an_ambiguous_step_is_refused(limit, message):
    with pytest.raises(tolerance.InputError, match=message):
        limited(limit)
