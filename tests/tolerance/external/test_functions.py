"""Python models."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.cascades import random_cascade, scattering, text_of
from tests.design.solvers.problems import reflection
from tests.examples import CONFIGS, command, edited, example, written

NAMES = ("l1", "Z1", "l2", "Z2", "l3", "Z3")


def passed(function, circuit="", *pairs):
    text = edited("transformer3-python", 'file = "transformer3.py"', circuit, *pairs)
    Path("p.toml").write_text(text)
    return tolerance.load_problem("p.toml", function=function)


def transformer(p, f):
    return reflection(np.array([p[name] for name in NAMES]), f / 1e9)[0]


def test_without_derivatives_in_few_calls():
    made = []
    result = tolerance.center(
        passed(lambda p, f: made.append(1) or transformer(p, f)), backend="serial"
    )
    assert (result.status, result.guarantee) == ("converged", "all-vertices")
    assert result.worst_error == pytest.approx(0.335961, abs=1e-6)
    assert result.details["calls"] == len(made) <= 600


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("derivatives", [False, True])
def test_every_form_of_function_gives_the_optimum(batched, derivatives):
    def function(p, f):
        x = np.array([p[name] for name in NAMES])
        values, slopes = reflection(x[:, :, 0].T if batched else x, f / 1e9)
        by_name = {name: {"reflection": slopes[..., i]} for i, name in enumerate(NAMES)}
        return ({"reflection": values}, by_name) if derivatives else values

    flags = f"batched = {str(batched).lower()}\nderivatives = {str(derivatives).lower()}"
    result = tolerance.center(passed(function, flags))
    assert result.worst_error == pytest.approx(0.335961, abs=1e-6)
    assert not derivatives or result.details["calls"] < 600


@pytest.mark.parametrize("method", ["razor", "broyden", "xi", "hald-madsen"])
def test_other_methods_find_the_peaks_by_ripple_search(method):
    result = tolerance.optimize(example("transformer3-python"), method=method, backend="serial")
    assert result.worst_error == pytest.approx(0.19729, abs=6e-5)
    if method in ("razor", "broyden"):  # which spend no call on a gradient
        assert result.details["calls"] < 3 * result.evaluations + 100


def both_ways(seed, count, **options):
    """A random cascade, and the same as a function that returns its S-parameters."""
    content = random_cascade(np.random.default_rng(seed), count, **options)

    def function(p, f):
        s11, s21 = scattering(content, [list(p.values())], f)
        return np.array([[s11[0], s21[0]], [s21[0], s11[0]]]).transpose(2, 0, 1)

    Path("f.toml").write_text(text_of(content | {"circuit": {"kind": "python"}}))
    return written(text_of(content)), tolerance.load_problem("f.toml", function=function)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_worst_case_of_the_built_in_model_in_few_calls(seed):
    exact, outside = both_ways(seed, 12, widest=0.05, q=(3, 30))
    truth, found = tolerance.check(exact), tolerance.check(outside, backend="serial")
    at_a_vertex = all(abs(offset) == 1 for offset in truth.active[0].offsets.values())
    assert found.guarantee == "searched"
    assert found.details["calls"] < 2**12 / 2 or not at_a_vertex
    assert min(found.worst_error, 40) == pytest.approx(
        min(truth.worst_error, 40), rel=1e-4, abs=1e-4
    )


def test_a_narrow_peak_and_a_hump_inside_the_box_are_found():
    def function(p, f):
        return (1 - 20 * (p["l1"] - 0.81) ** 2) / (1 + ((f - 1.00037e9 * p["l2"] / 1.2) / 2e4) ** 2)

    result = tolerance.check(passed(function))
    assert result.worst_error == pytest.approx(1, abs=1e-6)
    assert result.active[0].offsets["l1"] == pytest.approx(0.25, abs=0.01)


def test_group_delay_and_own_responses():
    def function(p, f):
        return {"group_delay": np.exp(-2j * np.pi * f * p["l1"] * 1e-9), "heat": p["Z1"] * f / 1e9}

    more = 'upper = 0\n[[specs]]\nresponse = "heat"\nfrequencies = [2e9]\nupper = "3 V"'
    problem = passed(
        function,
        'responses = { heat = "V" }',
        '"reflection"',
        '"group_delay"',
        'goal = "minimize"',
        more,
    )
    worst = [margin.worst for margin in tolerance.check(problem).margins]
    assert worst == pytest.approx([0.84e-9, 3.15], rel=1e-8)


def problem_whose_files_are_gone():
    Path("own").mkdir()
    shutil.copy(CONFIGS / "transformer3.py", "own/lines.py")
    Path("own/transformer3.py").write_text("print('noise')\nfrom lines import model\n")
    shutil.copy(CONFIGS / "transformer3-python.toml", "own/p.toml")
    problem = tolerance.load_problem("own/p.toml")
    shutil.rmtree("own")
    return problem


def test_a_run_needs_nothing_but_its_folder_on_workers():
    problem = problem_whose_files_are_gone()
    serial = tolerance.center(problem, backend="serial")
    assert tolerance.center(problem, backend="process", workers=2).parameters == serial.parameters
    done = command("check", Path(serial.run, "design.toml"), "--json")
    assert json.loads(done.stdout)["worst_error"] == pytest.approx(serial.worst_error)


def test_a_passed_function_is_passed_again_to_resume():
    def stop(step):
        if step.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.center(passed(transformer), out="run", progress=stop)
    with pytest.raises(tolerance.RunError, match="function="):
        tolerance.resume("run")
    whole = tolerance.center(passed(transformer))
    assert tolerance.resume("run", function=transformer).parameters == whole.parameters


@pytest.mark.parametrize("backend", ["serial", "process"])
def test_an_exception_is_reported_once_with_its_point(backend):
    Path("transformer3.py").write_text(
        "def model(p, f):\n    if p['Z3'] > 6.2:\n        raise KeyError('boom')\n    return f\n"
    )
    shutil.copy(CONFIGS / "transformer3-python.toml", "p.toml")
    done = command("check", "p.toml", "--backend", backend, "--workers", 2)
    assert (done.returncode, done.stderr.count("boom")) == (1, 1)
    assert "line 3" in done.stderr and "Z3 = 6.3" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda p, f: None, "returned NoneType"),
        (lambda p, f: f[1:], "shape"),
        (lambda p, f: {"gain": f}, "return 'reflection' too"),
        (
            lambda p, f: np.where((p["Z1"] > 1.55) & (abs(f - 1.1e9) < 1e7), np.nan, 0 * f),
            "no finite",
        ),
    ],
)
def test_a_wrong_return_is_explained_and_never_passes(function, said):
    with pytest.raises(tolerance.RunError, match=said):
        tolerance.check(passed(function))


@pytest.mark.parametrize(
    ("code", "said"), [("def (", "not valid Python"), ("modle = 1", "'modle'")]
)
def test_a_wrong_file_is_bad_input_and_is_not_run(code, said):
    Path("transformer3.py").write_text(f"open('ran', 'w')\n{code}\n")
    with pytest.raises(tolerance.InputError, match=said):
        written(edited("transformer3-python"))
    assert not Path("ran").exists()


def test_the_scikit_rf_example():
    result = tolerance.center(example("microstrip-skrf"), backend="serial")
    assert (result.status, result.passed) == ("converged", True) and result.start_error > 0
    frame = tolerance.sweep(tolerance.load_run(result.run).design, ["reflection", "gain"], points=5)
    assert 0.9 < (frame.reflection**2 + 10 ** (frame.gain / 10)).min() < 1
