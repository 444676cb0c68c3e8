"""Problems that are built and changed in Python, and the runs that store them."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CONFIGS, command, example, written
from tolerance import InputError, Problem

RC = {
    "parameters": {"C1": {"value": "1 nF", "tolerance": "5%"}, "R1": 10},
    "circuit": {
        "kind": "cascade",
        "source": 50,
        "load": 50,
        "elements": [
            {"type": "resistor", "connect": "series", "value": "R1"},
            {"type": "capacitor", "connect": "shunt", "value": "C1"},
        ],
    },
    "specs": [{"response": "insertion_loss", "band": [0, "1 MHz"], "upper": 1}],
}


def loss(resistance, capacitance, frequency=1e6):
    load = 1 / (1 / 50 + 2j * np.pi * frequency * capacitance)
    return -20 * np.log10(abs(2 * load / (50 + resistance + load)))


def test_a_path_a_dict_a_problem_and_a_result_give_one_answer():
    problem = Problem.from_dict(RC)
    written(problem.text, "rc.toml")
    first = tolerance.check(RC)
    assert first.worst_error == pytest.approx(loss(10, 1.05e-9) - 1, rel=1e-12)
    for given in ("rc.toml", Path("rc.toml"), problem, first):
        assert tolerance.check(given).worst_error == first.worst_error


def test_a_result_stands_for_its_design_even_with_a_passed_function():
    mapping = {
        "parameters": {"x": {"value": 1, "tolerance": "10%"}},
        "circuit": {"kind": "python"},
        "specs": [{"response": "gain", "frequencies": [1], "target": 3}],
    }
    centered = tolerance.center(Problem.from_dict(mapping, function=lambda p, f: p["x"] + 0 * f))
    again = tolerance.check(centered)
    assert again.parameters == centered.parameters == {"x": pytest.approx(3)}
    assert again.worst_error == pytest.approx(0.3)


@pytest.mark.parametrize("file", sorted(CONFIGS.glob("*.toml")), ids=lambda file: file.stem)
def test_every_example_goes_through_a_dict_unchanged(file):
    problem = tolerance.load_problem(file)
    mapping = problem.to_dict()
    assert mapping == {"name": file.stem} | tomllib.loads(problem.text)
    again = Problem.from_dict(mapping, folder=CONFIGS)
    assert (again.parameters, again.specs) == (problem.parameters, problem.specs)
    assert again.files == problem.files


def test_numpy_values_tuples_and_none_may_stand_in_a_dict():
    spec = {"response": "insertion_loss", "frequencies": np.array([1e5, 1e6]), "lower": None}
    mapping = RC | {"specs": (spec | {"upper": np.float32(1), "weight": np.int64(2)},)}
    assert tolerance.check(mapping).worst_error == pytest.approx(2 * (loss(10, 1.05e-9) - 1))


def test_changed_values_and_tolerances_are_solved_and_stored():
    problem = Problem.from_dict(RC)
    changed = problem.with_values({"C1": "4.7 nF"}).with_tolerances({"C1": "2%", "R1": 1})
    result = tolerance.check(changed)
    assert result.worst_error == pytest.approx(loss(11, 1.02 * 4.7e-9) - 1, rel=1e-12)
    assert tolerance.load_run(result.run).problem.parameters == changed.parameters
    assert problem.parameters[0].value == 1e-9


def test_a_part_of_a_netlist_stays_fixed_when_it_is_changed():
    Path("a.cir").write_text("a\nV1 in 0 AC 1\nR1 in out 1k tol=1\nR2 out 0 1k\n")
    circuit = {"kind": "spice", "file": "a.cir", "output": "out"}
    specs = [{"response": "gain", "frequencies": [1], "upper": 0}]
    problem = Problem.from_dict({"circuit": circuit, "specs": specs})
    result = tolerance.center(problem.with_values({"r1": "3k"}).with_tolerances({"R2": "10%"}))
    assert result.parameters == {"R1": 3000, "R2": 1000}
    assert result.worst_error == pytest.approx(20 * np.log10(1100 / (1100 + 2970)))
    with pytest.raises(InputError, match="did you mean 'R2'"):
        problem.with_values({"R22": 1})


def with_first(problem, **changes):
    first, *rest = problem.parameters
    return replace(problem, parameters=(replace(first, **changes), *rest))


CHANGES = {
    "tolerance": lambda p: with_first(p, tolerance=0.3),
    "absolute tolerance": lambda p: with_first(p, tolerance=0.01, relative=False),
    "bounds": lambda p: with_first(p, minimum=1.7, maximum=1.8),
    "fixed": lambda p: with_first(p, value=1.5, fixed=True),
    "no tolerances": lambda p: p.without_tolerances(),
    "limit": lambda p: replace(p, specs=(replace(p.specs[0], upper=0.5), *p.specs[1:])),
    "band": lambda p: replace(p, specs=(replace(p.specs[0], band=(0.01, 0.2)), *p.specs[1:])),
    "more specs": lambda p: replace(p, specs=(*p.specs, replace(p.specs[0], name="b", weight=9))),
    "order": lambda p: replace(p, specs=p.specs[::-1], name="other"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_run_stores_the_problem_that_was_solved_with_its_comments(change):
    given = example("lowpass3")
    changed = change(given)
    result = tolerance.center(changed)
    run = tolerance.load_run(result.run)
    assert run.problem.parameters == changed.parameters
    assert [(x.spec.name, x.level, x.spec.band) for x in run.problem.limits] == [
        (x.spec.name, x.level, x.spec.band) for x in changed.limits
    ]
    again = tolerance.check(f"{result.run}/design.toml")
    assert (again.name, again.worst_error) == (changed.name, pytest.approx(result.worst_error))
    assert run.design.text.startswith(given.text.partition("\n")[0])


def test_a_change_that_no_file_can_hold_is_refused():
    with pytest.raises(InputError, match="no problem file can hold"):
        tolerance.check(replace(example("lowpass3"), model=example("lowpass5").model))


@pytest.mark.parametrize(
    "name",
    [*(n for n in tolerance.__all__ if n.islower()), "from_dict", "with_values", "with_tolerances"],
)
@pytest.mark.parametrize("given", [None, 42, [1], b"a.toml", {1: 2}, {"C1": object}], ids=repr)
def test_anything_else_is_an_input_error(name, given):
    function = getattr(tolerance, name, None) or getattr(Problem.from_dict(RC), name)
    arguments = [given, given] if name == "diff" else [given]
    with pytest.raises(InputError):
        function(*arguments)


def test_a_result_prints_as_the_command_does_and_shows_as_tables():
    name = "<img src=x> & co"
    result = tolerance.check(RC | {"name": name, "specs": [RC["specs"][0] | {"name": "<b>"}]})
    assert f"{result}\n" == command("show", result.run).stdout
    page = result._repr_html_()
    assert page.count("<table>") == 4 and "high C1" in page and "budget of" in page
    assert "<img" not in page and "<b>" not in page and "&lt;img src=x&gt; &amp; co" in page
