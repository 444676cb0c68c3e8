import json
import logging
import re
from dataclasses import replace
from pathlib import Path

import pytest

import tolerance
from design.solvers.methods import METHODS
from tests.examples import CONFIGS
from tests.tolerance.files.samples import SAMPLE
from tolerance.cli import main

TRANSFORMER = (CONFIGS / "transformer3.toml", "--backend", "serial")
LOW_PASS = (CONFIGS / "lowpass5.toml", "--backend", "serial")


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_a_centered_design_is_saved_listed_shown_and_checked(cli):
    done = cli("center", *TRANSFORMER, "--json")
    result = strict_json(done.stdout)
    assert (done.exit_code, result["status"]) == (0, "converged")
    assert result["guarantee"] == "all-vertices"
    assert result["active"][0].keys() >= {"spec", "frequency", "error", "offsets"}
    assert strict_json(cli("show", result["run"], "--json").stdout) == result
    (row,) = strict_json(cli("runs", "--json").stdout)["runs"]
    assert all(row[key] == result[key] for key in ("run", "evaluations", "seconds"))
    assert result["run"] in cli("runs").stdout
    design = Path(result["run"], "design.toml")
    checked = strict_json(cli("check", design, "--method", "auto", "--json").stdout)
    assert checked["parameters"] == result["parameters"]
    assert checked["worst_error"] == pytest.approx(result["worst_error"], abs=1e-9)


def test_the_summary(cli):
    text = cli("center", *LOW_PASS, "--out", "here").stdout
    rows = [" ".join(line.split()) for line in text.splitlines()]
    assert rows[0].startswith("lowpass5: PASS")
    assert "RL 50 ohm 50 ohm ±1%" in rows
    assert any(row.startswith("C1 36.5 pF 35.5") and row.endswith("±0.5 pF") for row in rows)
    assert any(re.match(r"stopband >= 32 dB [\d.]+ dB 32\.64", row) for row in rows)
    assert "passband at 100 MHz: high L2, C3, L4; low C1, C5, RL" in rows
    assert "all-vertices" in text
    assert rows[-1].endswith("here/design.toml")
    assert cli("show", "here").stdout == text


def test_a_nominal_summary_lists_frequencies_only(cli):
    text = cli("optimize", CONFIGS / "transformer3-nominal.toml", "--backend", "serial").stdout
    assert "  reflection at 500 MHz, 770 MHz, 1.23 GHz, 1.5 GHz\n" in text


@pytest.mark.parametrize(
    ("words", "code"),
    [
        (("check", *LOW_PASS), 0),
        (("check", *LOW_PASS, "--require-pass"), 4),
        (("center", *LOW_PASS, "--require-pass"), 0),
        (("center", *TRANSFORMER, "--max-evaluations", 2), 3),
        (("center", *LOW_PASS, "--max-evaluations", 1, "--require-pass"), 4),
    ],
)
def test_exit_codes_come_with_a_result(cli, words, code):
    done = cli(*words, "--json")
    assert done.exit_code == code
    assert strict_json(done.stdout)["parameters"]


@pytest.mark.parametrize("error", [tolerance.RunError("it broke"), KeyError("it broke")])
def test_a_failure_exits_1_with_a_message(cli, monkeypatch, error):
    center = tolerance.center

    def fail(step):
        raise error

    monkeypatch.setattr(
        tolerance, "center", lambda problem, **given: center(problem, **given | {"progress": fail})
    )
    done = cli("center", *TRANSFORMER, "--out", "here")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "it broke" in done.stderr
    assert "The run so far is in here" in done.stderr
    assert "has not finished" in cli("show", "here").stdout


@pytest.mark.parametrize("quiet", [False, True])
def test_json_stays_strict_and_alone(cli, monkeypatch, quiet):
    check = tolerance.check

    def noisy(problem, **given):
        print("from a model")
        logging.getLogger("design.part").info("a notice")
        return replace(check(problem, **given), start_error=float("inf"))

    monkeypatch.setattr(tolerance, "check", noisy)
    done = cli("check", *LOW_PASS, "--json", *["--quiet"] * quiet)
    assert strict_json(done.stdout)["start_error"] is None
    assert done.stderr.count("a notice") == (0 if quiet else 1)
    assert not logging.getLogger("design").handlers


def test_names_stay_text(cli):
    name = r'name = "[red]a\u001b[2Jb"' + "\n"
    Path("p.toml").write_text(name + SAMPLE + name, encoding="utf-8")
    text = cli("check", "p.toml", "--backend", "serial").stdout
    assert text.count("[red]a?[2Jb") == 4
    Path("p.toml").write_text(r'"\u001b[2J" = 1' + "\n" + SAMPLE, encoding="utf-8")
    assert "?[2J: unknown key" in cli("check", "p.toml").stderr


@pytest.mark.parametrize("name", sorted(main.commands))
def test_each_command_s_help_ends_with_an_example_that_it_accepts(cli, name):
    program, own, *words = cli(name, "--help").stdout.splitlines()[-1].split()
    assert (program, own) == ("tolerance", name)
    main.commands[name].make_context(name, words)


def test_the_help_lists_the_methods(cli):
    text = "".join(cli("center", "--help").stdout.split())
    assert all(method in text for method in METHODS)
