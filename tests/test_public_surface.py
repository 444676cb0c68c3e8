"""What has been released. Names may be added to these lists, but none may be taken away."""

import doctest
import inspect
import json
from dataclasses import fields
from pathlib import Path

import pytest

import design
import tolerance
from tests.examples import CONFIGS, command
from tolerance.cli import main

WORKERS = "backend workers address"
RUN = f"{WORKERS} seed out progress"
# Each function's positional arguments in order, and then its keyword arguments.
FUNCTIONS = {
    "assign": ("problem", f"grades max_ppm method vertices max_evaluations {RUN}"),
    "center": ("problem", f"method vertices max_evaluations options {RUN}"),
    "check": ("problem", f"vertices {RUN}"),
    "check_board": ("paths", f"reuse junit prove gap max_cells vertices seed out {WORKERS}"),
    "diff": ("before after", ""),
    "compare": ("problem methods", "nominal out"),
    "corner_netlist": ("problem values spec", ""),
    "estimate_yield": (
        "problem",
        f"samples sampler accuracy optimize points method vertices max_evaluations {RUN}",
    ),
    "figures": ("run", ""),
    "load_problem": ("path", "function"),
    "load_run": ("run", ""),
    "load_runs": ("runs table", ""),
    "optimize": ("problem", f"method max_evaluations options {RUN}"),
    "report": ("run out", "since"),
    "resume": ("run", f"progress function {WORKERS}"),
    "sensitivities": ("problem", ""),
    "study": ("problem", f"scales starts levels method seed out max_evaluations {WORKERS}"),
    "sweep": ("problem responses band points", ""),
    "Problem.from_dict": ("mapping folder", "function"),
    "Problem.to_dict": ("self", ""),
    "Problem.with_values": ("self values", ""),
    "Problem.with_tolerances": ("self tolerances", ""),
    "design.minimax": ("fun x0 jac method bounds constraints callback options", ""),
}
CLASSES = {"InputError", "Problem", "Result", "Run", "RunError"}

JOB = f"{WORKERS} method seed out json require-pass quiet"
FLAGS = {
    "assign": f"{JOB} grades max-ppm vertices max-evaluations",
    "board": f"{WORKERS} seed out json require-pass quiet vertices prove reuse junit",
    "diff": "json",
    "center": f"{JOB} vertices max-evaluations",
    "check": f"{JOB} vertices",
    "compare": f"{JOB} nominal max-evaluations",
    "netlist": "library json",
    "init": "output source library port bom resistors capacitors inductors out json",
    "jobs": "follow stop fetch out address json",
    "optimize": f"{JOB} max-evaluations",
    "report": "out since json",
    "resume": f"{WORKERS} json require-pass quiet",
    "runs": "json",
    "show": "json",
    "study": f"scales starts levels out {WORKERS} method seed max-evaluations json",
    "submit": "command out workers address method seed vertices max-evaluations json",
    "sweep": "response band points sensitivities out json",
    "yield": f"{JOB} samples sampler accuracy max-ppm optimize points vertices max-evaluations",
}

KEYS = (
    "command name method backend status message parameters start units tolerances relative "
    "worst_error start_error passed guarantee active margins evaluations seconds run"
)
CASE_KEYS = "spec side frequency error offsets"
MARGIN_KEYS = "spec side response unit limit worst margin frequency offsets"
FURTHER_KEYS = {
    "check": "",
    "assign": "cost assigned",
    "yield": "yield interval confidence samples sampler failures failure_rate failure_interval "
    "sigma outcomes",
}


def public(name):
    owner, _, last = name.rpartition(".")
    return getattr({"": tolerance, "design": design, "Problem": tolerance.Problem}[owner], last)


def test_the_public_names_are_those_listed():
    assert set(tolerance.__all__) == CLASSES | {name for name in FUNCTIONS if "." not in name}
    assert all(inspect.isclass(public(name)) for name in CLASSES)
    assert design.__all__ == ["minimax"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_arguments(name):
    given = inspect.signature(public(name)).parameters
    positional, keywords = map(str.split, FUNCTIONS[name])
    assert list(given)[: len(positional)] == positional
    assert all(given[a].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD for a in positional)
    assert set(keywords) <= given.keys()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_and_its_example_runs(name):
    function = public(name)
    text = inspect.getdoc(function)
    labels = [line.partition(":")[0] for line in text.splitlines() if ":" in line]
    documented = {word.strip(" *") for label in labels for word in label.split(",")}
    assert set(inspect.signature(function).parameters) - {"self"} <= documented

    Path("configs").symlink_to(CONFIGS)
    names = {"tolerance": tolerance, "Problem": tolerance.Problem}
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, None)
    )
    assert tried and not failed


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(name):
    has = {flag for parameter in main.commands[name].params for flag in parameter.opts}
    assert {f"--{flag}" for flag in FLAGS[name].split()} <= has


@pytest.mark.parametrize("name", FURTHER_KEYS)
def test_a_result_keeps_its_keys(name):
    found = json.loads(command(name, CONFIGS / "lowpass3.toml", "--json").stdout)
    assert set(f"{KEYS} {FURTHER_KEYS[name]}".split()) <= found.keys()
    assert set(CASE_KEYS.split()) <= found["active"][0].keys()
    assert set(MARGIN_KEYS.split()) <= found["margins"][0].keys()
    assert [f.name for f in fields(tolerance.Result)][:21] == [*KEYS.split(), "details"]
