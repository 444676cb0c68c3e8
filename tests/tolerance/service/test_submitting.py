"""What `submit` and `jobs` do before and without a cluster."""

from contextlib import contextmanager
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

from tests.examples import CONFIGS, command
from tests.tolerance.service.site import free_port
from tolerance import RunError
from tolerance.cli import main
from tolerance.cli.forwarding import (
    forwarded_command_line_arguments,
    options_to_forward_from_submit,
)
from tolerance.cli.service import _echo_job_output_line
from tolerance.service import jobs


@pytest.fixture
def submitted(monkeypatch):
    """Run `submit`, and return its result and the options that the job would get."""
    sent = []

    @contextmanager
    def connected(address):
        yield SimpleNamespace(submit=lambda problem, name, words, out: sent.extend(words) or "job")

    monkeypatch.setattr(jobs, "connect_to_cluster", connected)
    file = str(CONFIGS / "lowpass3.toml")
    return lambda line: (
        CliRunner().invoke(main, ["submit", file, "--address=http://head", *line.split()]),
        sent,
    )


@pytest.mark.parametrize("name", ["center", "check", "optimize", "yield", "assign", "study"])
def test_submit_has_every_option_of_every_command(name):
    def flags(command):
        return {flag for p in main.commands[command].params for flag in p.opts if flag[0] == "-"}

    assert flags(name) - flags("submit") == {"--backend"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ""),
        ("--workers 3 --require-pass", "--workers=3 --require-pass"),
        ("--command yield --samples 1e5 --optimize", "--samples=1e5 --optimize"),
        ("--command assign --grades", "--grades=1,2,5,10"),
        ("--command study --levels a=1,2 --levels b=3", "--levels=a=1,2 --levels=b=3"),
        ("--command study --starts 4", "--starts=4"),
        ("--command check --max-evaluations 9 --seed 2", "--seed=2"),
    ],
)
def test_options_are_passed_on_as_they_were_typed(submitted, line, words):
    result, sent = submitted(line)
    assert (result.exit_code, sorted(sent)) == (0, sorted(words.split()))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("--samples 10", "--samples is not an option of center"),
        ("--command yield --samples many", "'many' is not a valid float"),
        ("--workers 0", "--workers"),
        ("--method newton", "newton"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_is_sent(submitted, line, said):
    result, sent = submitted(line)
    assert (result.exit_code, said in result.stderr, sent) == (2, True, [])


def test_new_kinds_of_option_need_no_change_to_submit():
    @click.command()
    @click.argument("file")
    @click.option("--least", "share", callback=lambda c, p, text: text and float(text[:-1]) / 100)
    @click.option("--fast/--slow", default=True)
    @click.option("--band", nargs=2, type=float)
    def inner(**given):
        pass

    options = options_to_forward_from_submit([inner])
    context = click.Command("outer", params=options).make_context(
        "outer", ["--least", "99%", "--slow", "--band", "1", "2e3"]
    )
    words = ["--least=99%", "--slow", "--band", "1", "2e3"]
    assert forwarded_command_line_arguments(context, options, inner) == words


def test_a_closed_port_names_the_dashboards_default():
    done = command("jobs", "--address", f"http://127.0.0.1:{free_port()}")
    assert (done.returncode, "--dashboard-host" in done.stderr) == (1, True)


def test_following_a_dead_head_ends_with_how_to_resume(monkeypatch):
    def refused():
        raise ConnectionRefusedError

    monkeypatch.setattr(jobs, "_RECONNECT_SECONDS", 0.0)
    with pytest.raises(RunError, match=r"--fetch a-1.*tolerance resume"):
        jobs.ClusterJobs(SimpleNamespace(list_jobs=refused)).stream_output_until_done("a-1", print)


def test_a_jobs_output_keeps_its_tabs_and_blank_lines(capsys):
    for line in ("a\t\x1b[36mb\x1b[0m", "", "c"):
        _echo_job_output_line(line)
    assert capsys.readouterr().err == "a       b\n\nc\n"
