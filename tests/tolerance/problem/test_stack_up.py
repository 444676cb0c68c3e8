"""Unequal tolerances, drift and conditions, against a plain product over every separate range."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import tomlkit

import tolerance
from tests.examples import command
from tolerance.problem.region import ToleranceBox
from tolerance.yields.sampling import SampleBatchRecipe, generate_boards

COLD, HOT = -40, 85


def percent(pair):
    return [f"{100 * side:.12g}%" for side in pair]


def tank(stack, conditions=None, **spec):
    """A series L and C into a load, each with its own (tolerance, tempco, aging)."""
    parameters = {
        name: {"value": value}
        | dict(zip(("tolerance", "tempco", "aging"), map(percent, own), strict=True))
        for name, value, own in zip("LC", (1e-6, 1e-9), stack, strict=True)
    }
    return {
        "parameters": parameters,
        "conditions": {"temperature": [COLD, HOT], "RL": ["8 ohm", "12 ohm"]} | (conditions or {}),
        "circuit": {
            "kind": "cascade",
            "source": 10,
            "load": "RL",
            "elements": [
                {"type": "inductor", "connect": "series", "value": "L"},
                {"type": "capacitor", "connect": "series", "value": "C"},
            ],
        },
        "specs": [{"response": "insertion_loss", "frequencies": [5.2e6], "upper": 0.15} | spec],
    }


def loss(inductance, capacitance, load):
    w = 2 * np.pi * 5.2e6
    return -10 * np.log10(
        40 * load / np.abs(10 + load + 1j * (w * inductance - 1 / (w * capacitance))) ** 2
    )


def stacked(value, initial, tempco, aging, temperature):
    return value * (1 + initial) * (1 + tempco * (temperature - 25)) * (1 + aging)


def random_stack(seed):
    rng = np.random.default_rng(seed)
    stack = np.sort(rng.uniform(-1, 1, (2, 3, 2)) * np.array([0.03, 4e-4, 0.01])[:, None])
    if seed % 2:  # plus or minus, so that the temperature adds no corner
        stack[:, 1] = np.abs(stack[:, 1, :1]) * [-1, 1]
    return stack


@pytest.mark.parametrize("vertices", ["all", "search"])
@pytest.mark.parametrize("seed", range(8))
def test_the_worst_case_is_that_of_every_separate_range(seed, vertices):
    stack = random_stack(seed)
    result = tolerance.check(tank(stack), vertices=vertices)
    worst = max(
        loss(stacked(1e-6, *own[:3], t), stacked(1e-9, *own[3:], t), load)
        for *own, t, load in itertools.product(
            *stack.reshape(6, 2), np.linspace(COLD, HOT, 6), (8, 12)
        )
    )
    assert result.margins[0].worst == pytest.approx(worst, abs=1e-9)
    values = result.active[0].values
    assert loss(values["L"], values["C"], values["RL"]) == pytest.approx(worst, abs=1e-9)
    assert result.active[0].offsets["temperature"] == (1 if values["temperature"] == HOT else -1)
    problem = tolerance.load_run(result.run).problem
    assert (
        len(ToleranceBox(problem.tolerances, problem.start).varying_parameter_indices)
        == 4 - seed % 2
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_region_s_derivatives_agree_with_differences(seed):
    problem = tolerance.Problem.from_dict(tank(random_stack(seed)))
    region, x, rng = problem.tolerances, problem.start, np.random.default_rng(seed)
    box = ToleranceBox(region, x)
    offsets, slopes = box.random_offsets(rng, 5), rng.normal(size=(5, 4)) / x
    assert box.offsets_from_values(box.values_at_offsets(offsets)) == pytest.approx(offsets)
    total = box.gradient_by_nominal(offsets, box.add_thermal_drift_to_gradient(offsets, slopes))
    for i in (0, 1) if seed % 2 else range(4):
        step = 1e-6 * x * (np.arange(4) == i)
        change = region.values_at_offsets(x + step, offsets) - region.values_at_offsets(
            x - step, offsets
        )
        assert total[:, i] == pytest.approx((slopes * change).sum(1) / (2 * step[i]), rel=1e-6)
    wider = region.with_tolerance_values(
        region.tolerance_values * np.exp(1e-6 * (np.arange(4) == 0))
    )
    change = (
        (wider.values_at_offsets(x, offsets) - box.values_at_offsets(offsets))[:, 0]
        * slopes[:, 0]
        / 1e-6
    )
    assert box.gradient_by_log_tolerance(offsets, total)[:, 0] == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("limit", ["upper", "lower"])
@pytest.mark.parametrize("seed", range(2))
def test_each_board_meets_its_own_worst_condition(seed, limit):
    """The least loss lies inside the conditions, at a matched load and perhaps at resonance."""
    stack, count = random_stack(seed), 400
    problem = tolerance.Problem.from_dict(tank(stack, {"RL": [7, 12]}))
    boards = generate_boards(
        problem, problem.start, SampleBatchRecipe("random", (0, 1), 0, 0, count)
    )
    places = (boards.places[:, :, :2] + 1) / 2
    worst = []
    for board in places:
        own = stack[..., 0] + board.T * np.ptp(stack, axis=2)
        t, load = np.meshgrid(np.linspace(COLD, HOT, 126), np.linspace(7, 12, 51))
        losses = loss(stacked(1e-6, *own[0], t), stacked(1e-9, *own[1], t), load)
        worst.append(losses.max() if limit == "upper" else losses.min())
    # The limit lies in the widest gap near the median, where this grid's own error cannot matter.
    ranked = np.sort(worst)
    below = 180 + np.diff(ranked[180:220]).argmax()
    level, passed = ranked[below : below + 2].mean(), below + 1
    plain = tank(stack, {"RL": [7, 12]}, **{"upper": None, limit: level})
    result = tolerance.estimate_yield(plain, samples=count)
    assert result.details["yield"] == (passed if limit == "upper" else count - passed) / count
    outcomes = tolerance.load_run(result.run).table("outcomes")
    found = loss(outcomes.value_L, outcomes.value_C, outcomes.value_RL)
    extreme = found.max() if limit == "upper" else found.min()
    assert result.margins[0].monte_carlo == pytest.approx(extreme)


def test_the_root_sum_square_adds_biases_linearly():
    stack = np.array([[[-0.01, 0.03], [-1e-4, 1e-4], [0, 0.01]], np.zeros((3, 2))])
    [margin] = tolerance.check(tank(stack, {"RL": 10})).margins
    slope = (loss(1e-6 * (1 + 1e-7), 1e-9, 10) - loss(1e-6, 1e-9, 10)) / 1e-7
    assert margin.nominal == pytest.approx(loss(1e-6, 1e-9, 10))
    reach = 0.01 + 0.005 + np.linalg.norm([0.02, 65e-4, 0.005])
    assert margin.rss == pytest.approx(margin.nominal + slope * reach, rel=1e-5)


@pytest.mark.parametrize("job", ["center", "optimize", "assign", "estimate_yield"])
def test_every_job_keeps_the_stack_up_and_has_a_report(job):
    plain = tank(random_stack(0), upper=0.3)
    plain["parameters"]["L"] |= {"series": "E24", "min": 8e-7}
    result = getattr(tolerance, job)(plain, **{"optimize": True} if "yield" in job else {})
    again = tolerance.check(result)
    assert again.drifts == tolerance.check(plain).drifts and len(again.conditions) == 2
    if job != "optimize":
        assert again.passed and again.worst_error == pytest.approx(result.worst_error)
        assert "-40 °C to 85 °C" in Path(tolerance.report(result)).read_text(encoding="utf-8")


@pytest.mark.parametrize("written", ["+80/-20%", "-20%/+80%", ["-20%", "+80%"], "+80 % / -20 %"])
def test_an_unequal_tolerance_in_each_spelling(written):
    plain = tank(random_stack(0))
    plain["parameters"]["C"] = {"value": 1e-9, "tolerance": written}
    assert tolerance.Problem.from_dict(plain).parameters[1].sides == pytest.approx((-0.2, 0.8))


@pytest.mark.parametrize(
    ("part", "conditions", "message"),
    [
        ({"tolerance": ["5%", "-5%"]}, {}, "parameters.C.tolerance: is reversed"),
        ({}, {"temperature": [85, -40]}, "conditions.temperature: is reversed; write [-40, 85]"),
        ({}, {"temperature": None}, "tempco: needs a range of temperature"),
        ({"tempco": 100}, {}, 'tempco: must be a share of the value, like "100 ppm"'),
        ({"tempco": "2%/K"}, {}, "tempco: takes the value through zero"),
        ({}, {"VCC": [4, 5]}, "conditions.VCC: the circuit does not use it"),
        ({}, {"RL": [0, 5]}, "conditions.RL: takes the part through zero"),
        ({}, {"RL": ["4 V", "5 V"]}, "conditions.RL: '4 V' is in V"),
        ({}, {"temperature": [-40, 25, 85]}, "must be a range like"),
        ({}, {"C": [1e-9, 2e-9]}, "parameters.C.tolerance: is not for a condition"),
    ],
)
def test_a_wrong_range_is_refused_with_its_fix(part, conditions, message):
    plain = tank(random_stack(0), conditions)
    plain["parameters"]["C"] |= part
    with pytest.raises(tolerance.InputError, match=re.escape(message)):
        tolerance.Problem.from_dict(plain)


def test_the_command_shows_the_stack_up():
    plain = tank(np.zeros((2, 3, 2)), {"temperature": ["-40 °C", "85°C"]})
    plain["parameters"]["C"] |= {"tempco": "100 ppm/°C", "aging": ["0%", "+0.5%"]}
    Path("p.toml").write_text(tomlkit.dumps(plain), encoding="utf-8")
    assert re.search(r"C +1 nF +±100 ppm/K +0% to \+0.5%", command("check", "p.toml").stdout)
    found = json.loads(command("check", "p.toml", "--json").stdout)
    assert found["conditions"] == {"temperature": [-40, 85], "RL": [8, 12]}
