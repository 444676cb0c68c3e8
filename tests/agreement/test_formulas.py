"""Formulas agree with closed forms, brute force and netlists, under every command."""

import math
import os
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import example
from tests.netlists import needs_ngspice
from tests.random_formulas import large_sheet, random_sheet

ENGINES = ["builtin", pytest.param("ngspice", marks=needs_ngspice)]
SEEDS = range(int(os.environ.get("SOAK_SHEETS", "10")))
DIVIDER = "A divider\nV1 in 0 DC 5 AC 1\nR1 in out 10k\nR2 out 0 4.7k\nC1 out 0 10n\n"
PARTS = {
    "parameters": {
        "V1": {"value": "5 V", "range": ["4.9 V", "5.05 V"]},
        "R1": {"value": "10 kohm", "tolerance": "1%", "tempco": "100 ppm", "aging": [0, "0.5%"]},
        "R2": {"value": "4.7 kohm", "tolerance": "2%", "drift": {"life": "3 ohm"}},
    },
    "conditions": {"temperature": [-40, 85]},
}
WINDOW = {"name": "out", "lower": "1.5 V", "upper": "1.7 V"}


def check(problem, **options):
    return tolerance.check(problem, backend="serial", **options)


def worst_values(result):
    return [margin.worst for margin in result.margins]


def netlist(engine="builtin", **tables):
    return PARTS | {"circuit": {"kind": "spice", "netlist": DIVIDER, "engine": engine}} | tables


def test_the_feedback_divider_has_its_closed_form():
    up, down = 1.01 * 1.0065 * 1.002, 0.99 * 0.9935 * 0.998
    most = 0.808 * (1 + 31600 * up / (10200 * down)) + 100e-9 * 31600 * up
    least = 0.792 * (1 + 31600 * down / (10200 * up))
    result = check(example("feedback-divider"), prove=True)
    assert worst_values(result) == pytest.approx([most / 3.3 - 1, least / 3.3 - 1, most, least])
    assert result.passed and result.proven and "3.29668%" in str(result)


def test_the_current_sense_has_the_range_of_its_netlist():
    result = check(example("current-sense"))
    assert worst_values(result) == pytest.approx([0.173214, 0.825037 - 1], abs=1e-6)


def test_the_junction_temperature_has_its_closed_form():
    power = (5.5 - 3.3 * 0.98) * 0.3 + 5.5 * 120e-6
    assert worst_values(check(example("junction-temperature")))[:2] == pytest.approx(
        [70 + power * 62 * 1.15, power]
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_sheet_agrees_with_brute_force_and_stays_within_its_proof(seed):
    tables, output = random_sheet(seed)
    problem = tolerance.Problem.from_dict(tables)
    result = check(problem, prove=True, max_cells=2000)
    low, high = problem.tolerances.value_ranges_at_temperature(problem.start)
    values = output(low + (high - low) * np.array(list(product(np.linspace(0, 1, 11), repeat=4))))
    for margin, bound in zip(result.margins, result.details["proof"]["limits"], strict=True):
        sign = 1 if margin.side == "upper" else -1
        assert output(np.array([list(margin.values.values())])) == pytest.approx(margin.worst)
        assert sign * margin.worst >= (sign * values).max() - 1e-6 * np.ptp(values)
        # A jump can leave a proof without a bound, which it must then say.
        assert bound["margin"] <= margin.margin if bound["margin"] else "if(" in str(tables)


def test_the_slopes_of_a_random_sheet_are_those_of_differences():
    for seed in range(30):
        tables, output = random_sheet(seed)
        problem = tolerance.Problem.from_dict(tables)
        point = problem.start * np.random.default_rng(seed).uniform(0.9, 1.1, 4)
        measurement = problem.specs[0].measurement
        slopes = measurement.evaluate(problem.model, point[None], np.zeros(1), "all").by_parameter
        steps = 1e-6 * np.eye(4)
        expected = (output(point + steps) - output(point - steps)) / 2e-6
        assert slopes[0, 0] == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "if(abs(x - 1.234) < 0.002, 100, 0) + z",
        "if(x < 1.23, 0, if(x < 1.231, 100, 1)) + z",
        "100 * (x > 0.61 && x < 0.611 && w > 1.3 && w < 1.302) + z",
        "interp(x, [0, 1.3, 1.301, 1.302, 2], [0, 0, 100, 0, 0]) + z",
    ],
)
def test_a_branch_that_few_outcomes_take_is_found(formula):
    parameters = {name: {"value": 1, "tolerance": "50%"} for name in "xwz" if name in formula}
    result = check({"parameters": parameters, "formulas": {"y": formula}})
    assert result.margins[0].worst == pytest.approx(101.5)
    assert "No specification has a limit" in str(result)


def test_the_vertices_of_a_long_sheet_are_accounted_for_by_its_slopes():
    count = 60
    parameters = {f"R{i}": {"value": 1 + i, "tolerance": "1%"} for i in range(count)}
    top, bottom = (" + ".join(list(parameters)[side::2]) for side in (0, 1))
    formulas = {"top": top, "ratio": f"top / (top + {bottom})"}
    result = check(
        {"parameters": parameters, "formulas": formulas, "specs": [{"response": "ratio"}]}
    )
    expected = [900 * a / (900 * a + 930 * b) for a, b in ((1.01, 0.99), (0.99, 1.01))]
    assert worst_values(result) == pytest.approx(expected) and result.guarantee == "all-vertices"


def test_pruning_the_vertices_loses_none():
    tables = large_sheet(12, 20, 3)
    pruned, searched = (check(tables, vertices=policy) for policy in ("all", "search"))
    assert worst_values(pruned) == pytest.approx(worst_values(searched))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_divider_gives_the_same_rows_as_formulas_and_as_a_netlist(engine):
    sheet = {"formulas": {"y": "V1 * R2 / (R1 + R2)"}, "specs": [WINDOW | {"response": "y"}]}
    written = check(PARTS | sheet)
    drawn = check(netlist(engine, specs=[WINDOW | {"response": "voltage", "of": "out"}]))
    assert written.worst_error == pytest.approx(drawn.worst_error, rel=1e-5)
    for one, other in zip(written.margins, drawn.margins, strict=True):
        assert [one.worst, one.nominal, one.rss] == pytest.approx(
            [other.worst, other.nominal, other.rss], rel=1e-5
        )
        budgets = [
            {(r.parameter, r.term): r.contribution for r in m.budget[:-1]} for m in (one, other)
        ]
        assert budgets[0] == pytest.approx(budgets[1], rel=1e-5 if engine == "builtin" else 0.03)


def test_a_formula_in_f_has_the_worst_gain_of_its_netlist():
    limits = {"band": ["10 Hz", "20 kHz"], "lower": "-30 dB", "upper": "0 dB", "response": "gain"}
    formulas = {"gain": "db(R2 / (R1 + R2) / sqrt(1 + (2 * pi * f * parallel(R1, R2) * 10 nF)^2))"}
    parts = PARTS | {"parameters": {name: PARTS["parameters"][name] for name in ("R1", "R2")}}
    written = check(parts | {"formulas": formulas, "specs": [limits]}, prove=True)
    drawn = check(netlist(specs=[limits | {"output": "out"}]))
    assert worst_values(written) == pytest.approx(worst_values(drawn)) and written.proven
    assert [margin.frequency for margin in written.margins] == [10, 20e3]
    assert 'id="response"' in Path(tolerance.report(written)).read_text(encoding="utf-8")


@pytest.mark.parametrize("engine", ENGINES)
def test_formulas_read_levels_parts_and_specifications_of_a_netlist(engine):
    tables = netlist(
        engine,
        formulas={
            "P": "V(in,out) * I(R1) + P(R2) + V(out) * LEAK",
            "closed": "V1^2 / (R1 + R2) + V1 * R2 / (R1 + R2) * LEAK",
            "one": "2 * pi * corner * C1 * parallel(R1, R2)",
        },
        specs=[
            {"response": "P", "upper": "2 mW"},
            {"response": "closed", "upper": "2 mW"},
            {
                "name": "corner",
                "response": "upper_cutoff",
                "band": [1, 1e5],
                "output": "out",
                "lower": 1,
            },
            {"response": "one", "upper": 2},
        ],
    )
    tables["parameters"] = tables["parameters"] | {"LEAK": {"range": ["0 uA", "50 uA"]}}
    result = check(tables)
    power, closed, _, one = result.margins
    assert (power.worst, power.unit) == (pytest.approx(closed.worst, rel=1e-5), "W")
    assert one.worst == pytest.approx(1, abs=5e-3)
    assert 'id="formulas"' in Path(tolerance.report(result)).read_text(encoding="utf-8")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_division_by_a_voltage_that_changes_sign_is_refused(engine):
    formulas = {"y": "1 V / (V(out) - 1.6 V)"}
    with pytest.raises(tolerance.InputError, match="the divisor"):
        check(netlist(engine, formulas=formulas, specs=[{"response": "y", "upper": 1e9}]))


def test_a_formula_joins_two_benches():
    level = {"response": "voltage", "of": "out"}
    result = check(
        netlist(
            benches={"low": {"set": {"V1": "4 V"}}},
            formulas={"share": "dropped / V(out)"},
            specs=[level | {"name": "dropped", "bench": "low"}, {"response": "share", "upper": 1}],
        )
    )
    assert result.margins[-1].worst == pytest.approx(4 / 4.9)


def test_a_part_that_does_not_scatter_has_its_value_in_the_main_circuit():
    result = check(
        {
            "circuit": {"kind": "spice", "netlist": DIVIDER, "output": "out"},
            "benches": {"other": {"set": {"R1": "1k"}}},
            "formulas": {"drain": "V1 / (R1 + R2)"},
            "specs": [
                {"response": "drain", "upper": "1 mA"},
                {"response": "gain", "frequencies": [1], "bench": "other"},
            ],
        }
    )
    assert result.margins[0].worst == pytest.approx(5 / 14700)


def test_a_formula_reads_a_cascade_and_a_function():
    for name in ("transformer3", "transformer3-python"):
        tables = example(name).to_dict()
        tables["specs"] = [
            {"name": "rho", "response": "reflection", "frequencies": ["1 GHz"], "upper": 1},
            {"response": "standing", "upper": 3},
        ]
        tables["formulas"] = {"standing": "(1 + rho) / (1 - rho)"}
        rho, standing = worst_values(
            check(tolerance.Problem.from_dict(tables, example(name).folder))
        )
        assert standing == pytest.approx((1 + rho) / (1 - rho), rel=1e-6)


def test_a_sheet_is_centered_on_stock_values_and_resumed():
    result = tolerance.center(example("feedback-divider"), backend="serial", prove=True)
    stock = example("feedback-divider").parameters[2].series
    near = [value for value in stock if 30e3 < value < 34e3]
    errors = [check(example("feedback-divider").with_values({"R1": v})).worst_error for v in near]
    assert result.parameters["R1"] == near[np.argmin(errors)] and result.proven
    assert check(result).worst_error == pytest.approx(min(errors))
    assert tolerance.resume(result.run).margins == result.margins


def test_the_tolerances_of_a_sum_are_assigned_as_in_closed_form():
    parameters = {
        n: {"value": v, "tolerance": "1%", "fixed": True} for n, v in (("a", 1), ("b", 4))
    }
    specs = [{"response": "y", "lower": 4.7, "upper": 5.3}]
    result = tolerance.assign(
        {"parameters": parameters, "formulas": {"y": "a + b"}, "specs": specs}, backend="serial"
    )
    # The least 1 / s + 1 / t with s + 4 t = 0.3.
    assert result.tolerances == pytest.approx({"a": 0.1, "b": 0.05}, rel=1e-3)


def test_the_yield_of_a_sum_is_that_of_its_triangle():
    parameters = {name: {"value": 0, "tolerance": 1} for name in "ab"}
    tables = {"parameters": parameters, "formulas": {"y": "a + b"}}
    specs = [{"response": "y", "upper": 1}]
    result = tolerance.estimate_yield(tables | {"specs": specs}, samples=4096, backend="serial")
    assert result.details["yield"] == pytest.approx(1 - 1 / 8, abs=0.01)


def test_a_trim_leaves_the_tempco():
    result = check(
        {
            "parameters": {
                "REF": {"value": "5 V", "tolerance": "1%", "tempco": "20 ppm"},
                "TRIM": {"value": "0 V", "tuning": "100 mV"},
            },
            "conditions": {"temperature": [-40, 85]},
            "formulas": {"error": "REF + TRIM - 5 V"},
            "specs": [{"response": "error", "lower": "-10 mV", "upper": "10 mV"}],
        }
    )
    assert result.margins[0].worst == pytest.approx(5.05 * 20e-6 * 65, rel=1e-4)


def test_a_maximum_inside_the_box_is_found_on_workers_too():
    tables = {
        "conditions": {"RL": ["0.1 ohm", "10 kohm"]},
        "formulas": {"power": "(10 V)^2 * RL / (RL + 6 ohm)^2"},
        "specs": [{"response": "power", "upper": "4 W"}],
    }
    result = tolerance.check(tables, backend="process", workers=2)
    assert not result.passed and math.isclose(result.margins[0].worst, 100 / 24)


@needs_ngspice
def test_a_device_parameter_takes_its_unit():
    cards = "A follower\nV1 d 0 10\nJ1 d 0 s JF\nRS s 0 1k\n.model JF NJF(VTO=-1.3 BETA=2m)\n"

    def source_voltages(**figures):
        circuit = {"kind": "spice", "netlist": cards}
        specs = [{"response": "voltage", "of": "s"}]
        return worst_values(
            check({"parameters": {"JF.vto": figures}, "circuit": circuit, "specs": specs})
        )

    plain = source_voltages(tolerance=0.3)
    assert source_voltages(tolerance="300 mV") == pytest.approx(plain)
    assert source_voltages(value="-1.3 V", range=["-1.6 V", "-1 V"]) == pytest.approx(plain)


def test_a_models_own_response_takes_any_unit():
    tables = {
        "parameters": {"x": {"value": 0.02, "tolerance": "10%"}},
        "circuit": {"kind": "python", "responses": {"drift": "V/K", "error": "%"}},
        "specs": [
            {"response": "drift", "frequencies": [1], "upper": "30 mV/K"},
            {"response": "error", "frequencies": [1], "upper": "3%"},
        ],
    }

    def model(p, f):
        return {"drift": p["x"] + 0 * f, "error": p["x"] + 0 * f}

    printed = str(check(tolerance.Problem.from_dict(tables, function=model)))
    assert "22 mV/K" in printed and "2.2%" in printed
