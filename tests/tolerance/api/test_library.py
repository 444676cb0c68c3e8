"""The papers' networks against their reference answers."""

import numpy as np
import pytest

import tolerance
from design.model import Response
from tests.examples import edited, example, written


@pytest.mark.parametrize(
    ("name", "error", "close"),
    [
        ("transformer2", 0.42857, 5e-6), ("lowpass6", 0.208869, 1e-6), ("cavity6", 0.68902, 5e-6),
        ("equalizer", 2.4912, 5e-5),
        ("waveguide7", 0.09234, 2e-5),  # by SLSQP on a direct calculation at 2001 frequencies
    ],
)  # fmt: skip
def test_optima(name, error, close):
    result = tolerance.optimize(example(name))
    assert (result.status, result.worst_error) == ("converged", pytest.approx(error, abs=close))


def test_the_interdigital_filter():
    def vswr(problem):
        return tolerance.sweep(problem, ["vswr"], ["1.4 GHz", "2.6 GHz"], 61).vswr.max()

    problem = example("interdigital7")
    design = tolerance.load_run(tolerance.optimize(problem).run).design
    assert (vswr(problem), vswr(design)) == pytest.approx((1.337, 1.288), abs=2e-3)


@pytest.mark.parametrize("name", ["reflection-amplifier", "microstrip-lowpass"])
def test_centering_holds_against_random_outcomes(name):
    result = tolerance.center(example(name))
    design = tolerance.load_problem(f"{result.run}/design.toml")
    assert (result.status, result.worst_error < result.start_error) == ("converged", True)
    offsets = np.clip(np.random.default_rng(0).uniform(-2, 2, (1000, len(design.names))), -1, 1)
    points = design.start + design.tolerances.half_widths(design.start) * offsets
    sampled = max(
        limit.evaluate_weighted_violations(
            design.model, points, np.linspace(*limit.spec.band, 301)
        ).value.max()
        for limit in design.limits
    )
    assert result.worst_error - 1e-3 <= sampled <= result.worst_error + 1e-9


def solved_multiplexer(x, f, series):
    """Return loss and the channels' losses, by solving each filter's loop equations."""
    channels = [(10992.5, 81), (11075, 76), (11155, 76), (11495, 76), (11618.5, 154)]
    cutoff, v, i, outputs = 299792458 / 0.0381 / 1e6, 0, 1, []
    for k, (f0, width) in enumerate(channels, 1):
        p = {name[3:]: value for name, value in x.items() if name.startswith(f"c{k}_")}
        u, M = np.sqrt((f**2 - cutoff**2) / (f0**2 - cutoff**2)), np.zeros((6, 6))
        for name in (name for name in p if name[0] == "m"):
            row, column = int(name[1]) - 1, int(name[2]) - 1
            M[row, column] = M[column, row] = p[name]
        s = f0 / width * (1 - (cutoff / f0) ** 2) * (u - 1 / u)
        Z = 1j * M + (1j * s + f0 / width / 12000) * np.eye(6) + np.diag([0] * 5 + [p["n2"] ** 2])
        loops, t = np.linalg.inv(Z)[:, 0], 2 * np.pi * p["spacing"] * u
        v, i = np.cos(t) * v + 1j * np.sin(t) * i, 1j * np.sin(t) * v + np.cos(t) * i
        if series:
            i = drive = i + 0.02j * v
            v = v + (p["n1"] ** 2 * loops[0] - 0.05j) * i
            i = i + 0.02j * v
        else:
            v = drive = v - 0.05j * i
            i = i + (p["n1"] ** 2 * loops[0] + 0.02j) * v
            v = v - 0.05j * i
        outputs.append(2 * p["n1"] * p["n2"] * loops[5] * drive)
    return -20 * np.log10(np.abs(np.array([v - i, *outputs]) / (v + i)))


@pytest.mark.parametrize("junction", ["series", "shunt"])
def test_the_multiplexer_equals_its_loop_equations_and_differences(junction):
    problem = written(edited("multiplexer5", '"series"', f'"{junction}"'))
    x = problem.start + np.random.default_rng(0).uniform(-0.05, 0.05, 75)
    way = np.random.default_rng(1).uniform(-1, 1, 75)
    responses = [Response("return_loss"), *(Response("insertion_loss", k) for k in range(1, 6))]
    for f in (10992.5, 11100, 11600):
        here, up, down = (
            solved_multiplexer(
                dict(zip(problem.names, x + h * way, strict=True)), f, junction == "series"
            )
            for h in (0, 1e-6, -1e-6)
        )
        ours = [problem.model.evaluate(r, x[None], np.array([f * 1e6]), "all") for r in responses]
        assert [one.value.item() for one in ours] == pytest.approx(here)
        slopes = [(one.by_parameter @ way).item() for one in ours]
        assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)


def test_the_multiplexer_meets_its_specifications_in_the_papers_60_evaluations():
    result = tolerance.optimize(example("multiplexer5"), max_evaluations=60)
    assert (result.passed, result.evaluations <= 60) == (True, True)
    assert result.start_error == pytest.approx(20 - 3.81, abs=0.005)
    run = tolerance.load_run(result.run)
    tuning = run.parameters.query("parameter == 'c1_m11'").value
    assert (tuning[:15].any(), tuning.any()) == (False, True)
    assert dict(zip(run.design.names, run.design.start, strict=True)) == result.parameters
    assert run.design.tolerances.half_widths(run.design.start).all()
