"""Tuned worst cases against published values, and against brute force over boards and settings."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests import active_filters as filters
from tests.examples import example
from tests.tolerance.worstcase.test_measurements import ladder, ladder_gain
from tolerance.yields.sampling import SampleBatchRecipe, generate_boards


def lowpass3(**tuning):
    plain = example("lowpass3").to_dict()
    for name, value, share in zip(
        ("L1", "C", "L2"), (2, 0.9, 2), ("15%", "10%", "15%"), strict=True
    ):
        plain["parameters"][name] = {"value": value, "tolerance": share, "tuning": tuning.get(name)}
    return plain


@pytest.mark.parametrize(
    ("tuning", "error"), [("0%", 1.429689), ("5%", 0.834383), ("10%", 0.277135)]
)
def test_the_reference_worst_cases(tuning, error):
    result = tolerance.check(lowpass3(C=tuning))
    assert (result.worst_error, result.guarantee) == (
        pytest.approx(error, abs=1e-5),
        "all-vertices",
    )
    assert result.details.get("untuned_error", error) == pytest.approx(1.429689, abs=1e-5)


def test_the_reference_design_on_workers_and_after_resuming():
    result = tolerance.center(lowpass3(C="10%"), backend="serial")
    assert (result.status, result.worst_error) == ("converged", pytest.approx(-0.097867, abs=1e-5))
    assert list(result.parameters.values()) == pytest.approx([2.0116, 0.9228, 2.0116], abs=1e-4)
    assert "tuned C +10%" in str(result) and result.details["tuning"]["C"]["used"] == [-0.1, 0.1]
    assert "Without tuning, the design has a margin of -1.12" in Path(
        tolerance.report(result)
    ).read_text(encoding="utf-8")
    run = tolerance.load_run(result.run)
    assert run.result == result and run.gradients.query("parameter == 'C'").setting.abs().max() == 1

    def stop(step):
        if step.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.center(lowpass3(C="10%"), out="cut", progress=stop)
    resumed = tolerance.resume("cut", backend="process", workers=2)
    assert (resumed.parameters, resumed.active) == (result.parameters, result.active)


@pytest.mark.parametrize(("part", "cost"), [("C", 22.077), ("L1", 25.557)])
def test_the_reference_costs(part, cost):
    result = tolerance.assign(lowpass3(**{part: "10%"}))
    assert result.passed and result.details["cost"] == pytest.approx(cost, abs=0.01)


BAND = np.linspace(0.02, 0.15, 131)


def seeded(seed):
    """Return a ladder with one trimmer, and its tuned error for boards at any offsets."""
    rng = np.random.default_rng(seed)
    values, tuned = np.array([1.6, 1.1, 1.6]) * rng.uniform(0.85, 1.15, 3), seed % 3
    reach, floor = rng.choice([0.05, 0.15, 0.3]), rng.uniform(20, 25)
    specs = [
        {"response": "gain", "band": [0.02, 0.15], "lower": -1},
        {"response": "gain", "frequencies": [0.4], "upper": -floor, "weight": 0.3},
    ]
    plain = ladder(values, 12, specs)
    plain["parameters"][f"g{tuned}"]["tuning"] = f"{100 * reach}%"

    def errors(offsets, settings):
        points = values * (
            1 + 0.12 * offsets[:, None] + reach * settings[..., None] * np.eye(3)[tuned]
        )
        gain = ladder_gain(points.reshape(-1, 3), np.append(BAND, 0.4))
        return np.maximum(-1 - gain[:, :-1].min(1), 0.3 * (gain[:, -1] + floor)).reshape(
            settings.shape
        )

    def tuned_errors(offsets):
        best, width = np.zeros(len(offsets)), 1.0
        for _ in range(7):  # each grid of settings lies around the best of the last
            settings = np.clip(best[:, None] + width * np.linspace(-1, 1, 17), -1, 1)
            found = errors(offsets, settings)
            best, width = settings[range(len(offsets)), found.argmin(axis=1)], width / 8
        return found.min(axis=1)

    return plain, tuned_errors, values


@pytest.mark.parametrize("seed", range(6))
def test_the_worst_case_is_that_of_brute_force(seed):
    plain, tuned_errors, values = seeded(seed)
    result = tolerance.check(plain)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=3)))
    own = np.array([list(result.active[0].offsets.values())])
    assert result.worst_error >= tuned_errors(grid).max() - 1e-6
    assert result.worst_error == pytest.approx(tuned_errors(own).item(), abs=2e-4)
    added = np.array([result.active[0].tuning.get(name, 0) for name in result.parameters])
    assert list(result.active[0].values.values()) == pytest.approx(
        values * (1 + 0.12 * own[0] + added)
    )


def test_the_worst_tuned_board_may_lie_inside_the_box():
    """The loss must stay high, and a board at resonance is the hardest to tune away from it."""
    plain = ladder(
        [1.03, 1.0], 0, [{"response": "insertion_loss", "frequencies": [0.5 / np.pi], "lower": 1}]
    )
    plain["parameters"] = {
        "g0": {"value": 1.03, "tolerance": "20%"},
        "g1": {"value": 1, "tuning": "5%"},
    }
    plain["circuit"]["elements"][1]["connect"] = "series"
    result = tolerance.check(plain)
    reactance = (1 / 0.95 - 1 / 1.05) / 2
    assert abs(result.active[0].offsets["g0"]) < 1
    assert result.worst_error == pytest.approx(1 - 10 * np.log10(1 + reactance**2 / 4), abs=1e-5)


def test_the_yield_is_that_of_tuning_each_board():
    plain, tuned_errors, *_ = seeded(1)
    problem = tolerance.Problem.from_dict(plain)
    errors = tuned_errors(
        np.vstack(
            [
                generate_boards(
                    problem, problem.start, SampleBatchRecipe("random", (0, 1), 0, i, 32)
                ).places[:, 0]
                for i in range(0, 96, 32)
            ]
        )
    )
    level = np.sort(errors)[40:56]
    level = level[np.diff(level).argmax() :][:2].mean()
    plain["specs"][0]["lower"] -= level
    plain["specs"][1]["upper"] += level / 0.3
    result = tolerance.estimate_yield(plain, samples=96)
    assert result.details["yield"] == np.mean(errors < level)
    outcomes = tolerance.load_run(result.run).table("outcomes")
    assert outcomes.groupby("outcome").error.max().to_numpy() == pytest.approx(
        errors - level, abs=0.02
    )
    assert outcomes.setting_g1.abs().max() <= 1


def test_one_setting_serves_every_condition():
    """Tuning removes the tolerance of C, but not its drift, nor the change of the load."""
    plain = ladder([1.0], 0, [{"response": "upper_cutoff", "band": [0, 1], "target": 1 / np.pi}])
    plain["parameters"]["g0"] = {
        "value": 1,
        "tolerance": "5%",
        "tempco": "200 ppm",
        "tuning": "10%",
    }
    plain["conditions"] = {"temperature": [-25, 75], "R": [0.98, 1.02]}
    plain["circuit"]["load"] = "R"
    result = tolerance.check(plain)
    ends = np.array([2.02 / (1 - 0.0105 / 0.95), 1.98 / (1 + 0.0105 / 0.95)])
    worst = np.ptp([2.02 / (1.05 * 0.99 - 0.05), 1.98 / (1.05 * 1.01 - 0.05)]) / ends.sum()
    assert result.worst_error == pytest.approx(worst, rel=0.01)


def test_a_function_is_tuned_like_a_cascade():
    def gain(p, f):
        return ladder_gain(np.array([list(p.values())]), f)[0]

    plain = seeded(4)[0]
    problem = tolerance.Problem.from_dict(plain | {"circuit": {"kind": "python"}}, function=gain)
    assert tolerance.check(problem).worst_error == pytest.approx(
        tolerance.check(plain).worst_error, abs=1e-5
    )


@pytest.mark.parametrize(("tuning", "stable"), [("1%", False), ("20%", True)])
def test_a_tuned_outcome_must_be_stable(tuning, stable):
    """The limit asks for ever more gain, which makes a Sallen-Key stage oscillate."""
    parts, amplifiers = filters.active_filter(np.random.default_rng(0), "sallen-key")
    parts[-1] = (*parts[-1][:3], 1.98 * parts[0][3])
    plain = filters.problem_of(
        parts, amplifiers, [{"response": "gain", "frequencies": [10], "lower": 8}]
    )
    plain = plain if isinstance(plain, dict) else plain.to_dict()
    plain["parameters"]["RB"]["tuning"] = tuning
    result = tolerance.check(plain)
    assert (result.stable, result.passed) == (stable, stable)
    for case in result.active if stable else ():
        assert filters.every_vertex_is_stable(
            parts, amplifiers, case.values, dict.fromkeys(case.values, 0)
        )


def test_stock_values_and_the_yield_s_optimum_honour_tuning():
    plain = lowpass3(C="10%")
    plain["parameters"]["C"] |= {"series": [0.82, 0.91, 1.0]}
    result = tolerance.estimate_yield(plain, samples=64, optimize=True)
    assert result.parameters["C"] == 0.91 and result.details["yield"] == 1


def test_the_example_passes_only_when_tuned():
    result = tolerance.check(example("tuned-bandpass"))
    assert (
        result.passed and result.guarantee == "all-vertices" and result.details["untuned_error"] > 5
    )


@pytest.mark.parametrize(
    ("tuning", "options", "message"),
    [
        ("95%", {}, "C.tuning: '95%' takes the part through zero"),
        ("5%", {"method": "xi"}, "cannot follow tuned"),
    ],
)
def test_what_cannot_be_tuned_is_refused(tuning, options, message):
    with pytest.raises(tolerance.InputError, match=message):
        tolerance.center(lowpass3(C=tuning), **options)
