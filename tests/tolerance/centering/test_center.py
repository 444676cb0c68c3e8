import numpy as np
import pytest
from scipy.optimize import minimize

import tolerance
from tests.cascades import LOSSLESS, corners, outcomes, random_cascade, response, text_of
from tests.examples import edited, example, written
from tests.transformers import transformer


def test_transformer3_is_centered_alike_on_workers():
    problem = example("transformer3")
    serial, shared = (
        tolerance.center(problem, backend=name, workers=2) for name in ("serial", "process")
    )
    assert (serial.status, serial.guarantee) == ("converged", "all-vertices")
    assert serial.worst_error == pytest.approx(0.335961, abs=1e-6)
    assert serial.evaluations <= 15
    optimum = [0.96434, 1.66595, 0.98705, 3.16624, 0.96434, 6.01761]
    assert list(serial.parameters.values()) == pytest.approx(optimum, rel=1e-4)
    assert sorted(round(case.frequency / 1e6) for case in serial.active) == [
        500, 500, 792, 792, 1269, 1269, 1500, 1500,
    ]  # fmt: skip
    assert shared.backend == "process"
    assert (shared.parameters, shared.active) == (serial.parameters, serial.active)


@pytest.mark.parametrize("name", ["transformer3", "transformer3-nominal"])
@pytest.mark.parametrize(("start", "most"), [(None, 18), ((1, 1, 1, 3.16228, 1, 10), 21)])
def test_the_nominal_transformer_takes_no_more_than_the_papers_evaluations(name, start, most):
    result = tolerance.optimize(example(name, start))
    assert (result.status, round(result.worst_error, 5)) == ("converged", 0.19729)
    assert result.evaluations <= most


@pytest.mark.parametrize("name", ["lowpass5", "filter7"])
def test_filters_converge_and_their_saved_design_checks_the_same(name):
    result = tolerance.center(example(name))
    assert result.status == "converged"
    assert result.worst_error < result.start_error
    again = tolerance.check(tolerance.load_problem(f"{result.run}/design.toml"))
    assert again.parameters == result.parameters
    assert again.worst_error == pytest.approx(result.worst_error, abs=1e-9)


@pytest.mark.parametrize(("loss", "error"), [(50, -0.028235), (60, 0.49793), (65, 1.31883)])
def test_filter7_nominal(loss, error):
    result = tolerance.optimize(written(edited("filter7", '"50 dB"', str(loss))))
    assert (result.status, result.worst_error) == ("converged", pytest.approx(error, abs=6e-6))


def test_bounds_constraints_and_fixed_values_hold_from_an_infeasible_start():
    text = edited("transformer3", "3.0,", "3.0, fixed = true,", "6.0,", "6.0, max = 5.5,")
    text += "[[constraints]]\nterms = { l1 = 1, l3 = -1 }\nequals = 0.05\n"
    text += "[[constraints]]\nterms = { l1 = 1, l2 = 1, l3 = 1 }\nmax = 2.7\n"
    result = tolerance.center(written(text))
    x = result.parameters
    assert (result.status, x["Z2"]) == ("converged", 3.0)
    assert x["Z3"] <= 5.5
    assert (x["l1"] - x["l3"], x["l1"] + x["l2"] + x["l3"]) == pytest.approx((0.05, 2.7))


@pytest.mark.parametrize("seed", range(8))
def test_slsqp_on_every_vertex_cannot_improve_a_centered_design(seed):
    content = random_cascade(np.random.default_rng(seed), 4, LOSSLESS, widest=0.05)
    for table in content["parameters"].values():
        table |= {"min": 0.7 * table["value"], "max": 1.4 * table["value"]}
    content["specs"] = [{"response": "reflection", "band": [0.8, 1.1], "upper": 0}]
    problem = written(text_of(content))
    result = tolerance.center(problem)
    assert result.status == "converged"

    def errors(x):
        points = outcomes(problem, corners(4), x)
        return response(content, "reflection", points, np.linspace(0.8, 1.1, 101)).ravel()

    x = np.array(list(result.parameters.values()))
    assert errors(x).max() <= result.worst_error + 1e-9
    peer = minimize(
        lambda v: v[-1], [*x, result.worst_error], method="SLSQP",
        bounds=[*((0.7 * v, 1.4 * v) for v in problem.start), (0, 1)],
        constraints={"type": "ineq", "fun": lambda v: v[-1] - errors(v[:-1])},
    )  # fmt: skip
    assert errors(peer.x[:-1]).max() >= result.worst_error - 1e-4


def test_a_run_that_is_cut_short_still_gives_a_verified_best_point():
    result = tolerance.center(example("transformer3"), max_evaluations=3)
    assert (result.status, result.evaluations) == ("max-evaluations", 3)
    assert tolerance.load_run(result.run).iterations.stage.iloc[-1] == "verify"
    assert 0.335961 < result.worst_error < result.start_error


def test_an_optimised_part_stays_clear_of_its_absolute_tolerance():
    text = edited("lowpass5", '"32 dB"', '"-10 dB"', "weight = 10", "weight = 1e4")
    result = tolerance.optimize(
        written(text.replace('"0.2 dB"', "0").replace('"0.5 pF"', '"20 pF"'))
    )
    assert min(result.parameters["C1"], result.parameters["C5"]) > 20e-12
    assert tolerance.load_run(result.run).design.start.tolist() == list(result.parameters.values())


def test_a_section_that_costs_more_than_it_gives_is_left_out_unless_it_has_a_min():
    five, six = (tolerance.center(written(transformer(n)), backend="serial") for n in (5, 6))
    assert six.worst_error == pytest.approx(five.worst_error, abs=1e-6)
    assert len(six.details["vanished"]) == 1
    kept = tolerance.center(written(transformer(6).replace("value = 1,", "value = 1, min = 0.8,")))
    assert kept.worst_error > 0.3 and "vanished" not in kept.details


@pytest.mark.parametrize("name", ["six sections", "stock"])
def test_trials_and_stock_searches_resume_to_the_same_result(name):
    stock = edited("lowpass3").replace('"15%"', '"5%", series = "E12"')
    problem = written(stock if name == "stock" else transformer(6))
    whole = tolerance.center(problem, backend="serial")
    steps = tolerance.load_run(whole.run).parameters
    for last in range(3, steps.iteration.max(), steps.iteration.max() // 5):

        def stop(step, last=last):
            if step.iteration == last:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            tolerance.center(problem, backend="serial", out=f"cut-{last}", progress=stop)
        assert tolerance.resume(f"cut-{last}").parameters == whole.parameters
        assert tolerance.load_run(f"cut-{last}").parameters.equals(steps)
