"""The error budget of each limit, against closed forms."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import tolerance
from tests.examples import CONFIGS, example
from tolerance.cli import main


def check(problem):
    return tolerance.check(problem, backend="serial")


def rows_of(margin):
    return {(row.parameter, row.term): row.contribution for row in margin.budget}


def assert_adds_up(result):
    for margin in result.margins:
        assert margin.budget[-1].term == "interaction"
        total = sum(row.contribution for row in margin.budget)
        assert total == pytest.approx(margin.worst - margin.nominal, rel=1e-9, abs=1e-12)


def test_each_term_of_a_sum_adds_its_own_size():
    result = check(
        {
            "parameters": {
                "A": {
                    "value": "2 V",
                    "tolerance": ["-1%", "3%"],
                    "drift": {"life": ["0 V", "5 mV"]},
                },
                "B": {"value": "0 V", "tolerance": "150 uV", "tempco": "2 uV/K"},
            },
            "conditions": {"temperature": [-40, 85], "VIN": ["4 V", "6 V"]},
            "formulas": {"y": "A - 10 * B + VIN / 100"},
            "specs": [{"response": "y", "lower": "1 V", "upper": "3 V"}],
        }
    )
    both = {("B", "tolerance"): 1.5e-3, ("B", "tempco"): 1.3e-3, ("VIN", "condition"): 0.01}
    rest = {("", "interaction"): 0}
    upper, lower = map(rows_of, result.margins)
    assert upper == pytest.approx(both | rest | {("A", "tolerance"): 0.06, ("A", "life"): 5e-3})
    assert lower == pytest.approx(
        {cause: -size for cause, size in both.items()} | rest | {("A", "tolerance"): -0.02}
    )


@pytest.mark.parametrize("name", ["regulator", "anti-alias", "transformer3", "transformer3-python"])
def test_the_budget_of_a_circuit_adds_up(name):
    assert_adds_up(check(example(name)))


def test_a_function_has_the_budget_of_the_same_formula():
    tables = {
        "parameters": {"x": {"value": 2, "tolerance": "1%"}, "y": {"value": 3, "tolerance": 0.01}},
        "conditions": {"load": [1, 4]},
    }
    sheet = tables | {"formulas": {"z": "x * y * load"}, "specs": [{"response": "z", "upper": 30}]}
    function = tables | {
        "circuit": {"kind": "python", "responses": ["z"]},
        "specs": [{"response": "z", "frequencies": [1], "upper": 30}],
    }

    def model(p, f):
        return {"z": p["x"] * p["y"] * p["load"] + 0 * f}

    [called] = check(tolerance.Problem.from_dict(function, function=model)).margins
    [written] = check(sheet).margins
    assert rows_of(written)["x", "tolerance"] == pytest.approx(0.02 * 3 * 4)
    assert rows_of(called) == pytest.approx(rows_of(written), rel=1e-4)


def test_a_trimmer_cancels_the_tolerance_and_leaves_the_drift():
    result = check(
        {
            "parameters": {
                "REF": {"value": "5 V", "tolerance": "1%", "aging": "2 mV"},
                "TRIM": {"value": "0 V", "tuning": "100 mV"},
            },
            "formulas": {"out": "REF + TRIM"},
            "specs": [{"response": "out", "lower": "4.99 V", "upper": "5.01 V"}],
        }
    )
    rows = rows_of(result.margins[0])
    assert rows["REF", "aging"] == pytest.approx(2e-3)
    assert rows.get(("REF", "tolerance"), 0) == pytest.approx(
        -rows.get(("TRIM", "tuning"), 0), abs=1e-6
    )
    assert rows["", "interaction"] == pytest.approx(0, abs=1e-9)


def test_the_budget_is_printed_stored_and_reported():
    result = check(example("current-sense"))
    assert_adds_up(result)
    assert "budget of the lower limit" in str(result)
    run = tolerance.load_run(result.run)
    assert run.result.margins == result.margins
    stored = run.table("budget").query("side == 'lower'")
    assert list(stored.contribution) == [row.contribution for row in result.margins[1].budget]
    assert set(result.to_dict()["margins"][0]["budget"][0]) == {"parameter", "term", "contribution"}
    page = Path(tolerance.report(result)).read_text(encoding="utf-8")
    assert 'id="budget-2"' in page and "Error budget" in page
    assert (
        "".join(
            f'<td class="figure">{cell}</td>' for cell in ("825.037 mV", "999.99 mV", "1.17321 V")
        )
        in page
    )


def test_the_sensitivities_agree_with_the_budget_and_have_units():
    file = str(CONFIGS / "junction-temperature.toml")
    printed = CliRunner().invoke(main, ["sweep", file, "--sensitivities"]).stdout
    assert "nan" not in printed and "°C per V" in printed
    table = json.loads(
        CliRunner().invoke(main, ["sweep", file, "--sensitivities", "--json"]).stdout
    )
    effects = {
        p: e
        for s, p, e in zip(table["spec"], table["parameter"], table["effect"], strict=True)
        if s == "Tj"
    }
    budget = check(file).margins[0].budget[:-1]
    assert effects == pytest.approx({row.parameter: abs(row.contribution) for row in budget})
