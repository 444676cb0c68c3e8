"""The summary speaks of margins in their own units, and leaves out what says nothing."""

from pathlib import Path

import pytest

import tolerance
from tests.examples import command, written
from tolerance.results.margins import describe_error_as_margin

DIVIDER = """
    [parameters]
    R1 = { value = "3k", tolerance = "1%" }
    R2 = { value = "1k", tolerance = "1%", fixed = true }
    R3 = { value = "1k", tolerance = "5%", fixed = true }
    [formulas]
    out = "10 V * R2 / (R1 + R2)"
    load = "10 V / R3"
    [[specs]]
    response = "out"
    lower = "1.9 V"
    upper = "2.1 V"
    weight = 4
    [[specs]]
    response = "load"
    upper = "20 mA"
    weight = 100
"""


def test_the_summary_leads_with_the_margins_of_the_design_and_of_its_start():
    result = tolerance.center(written(DIVIDER))
    at_start = 2.1 - 10 * 1010 / (2970 + 1010)
    assert result.details["start_margin"] == pytest.approx(at_start)
    lines = str(result).splitlines()
    least = min(margin.margin for margin in result.margins if margin.spec == "out")
    assert lines[1].startswith(f"The smallest margin is {1000 * least:.4g} mV on 'out (")
    assert lines[2] == f"The start had a margin of {1000 * at_start:.4g} mV on 'out (upper)'."
    assert {"  out (upper): high R2; low R1", "  out (lower): high R1; low R2"} <= set(lines)
    assert "error" not in str(result)
    assert str(tolerance.load_run(result.run).result) == str(result)
    for margin in result.margins[:2]:
        assert margin.margin * margin.error_per_unit == pytest.approx(-result.worst_error, rel=1e-5)
    phrase = describe_error_as_margin(result, result.start_error)
    assert phrase == f"the equivalent of a margin of {1000 * at_start:.4g} mV on 'out'"


def test_a_limiting_case_names_only_the_parts_that_have_an_effect():
    result = tolerance.check(written(DIVIDER))
    assert result.active[0].idle == ["R3"] and "R3" in result.active[0].offsets
    assert "  out: high R2; low R1" in str(result).splitlines()


def test_the_temperature_has_an_effect_through_a_tempco():
    problem = written("""
        parameters.R = { value = "1k", tolerance = "1%", tempco = "100 ppm" }
        conditions.temperature = [-40, 85]
        formulas.y = "R"
        specs = [{ response = "y", lower = "0.9k", upper = "1.1k" }]
    """)
    assert "  y: high R; low temperature" in str(tolerance.check(problem)).splitlines()


def test_both_factors_of_a_product_have_an_effect_though_neither_has_alone():
    problem = written("""
        parameters.a = { value = 0, tolerance = 1 }
        parameters.b = { value = 0, tolerance = 1 }
        parameters.c = { value = 1, tolerance = 0.5 }
        formulas.y = "a * b + c"
        specs = [{ response = "y", upper = 3 }]
    """)
    assert [case.idle for case in tolerance.check(problem).active] == [[], []]


def test_the_parts_inside_a_subcircuit_are_counted_and_not_listed():
    Path("a.cir").write_text(
        "Buffered\nV1 in 0 1\nR1 in a 1k\nR2 a 0 1k\nX1 a out buffer\n"
        ".subckt buffer i o\nE1 x 0 i 0 1\nRA x o 1\nRB o 0 1k\n.ends\n"
    )
    problem = written("""
        circuit = { kind = "spice", file = "a.cir", tolerances = { resistors = "1%" } }
        specs = [{ response = "voltage", of = "out", upper = "1 V" }]
    """)
    result = tolerance.check(problem)
    assert "X1.RA" in result.basis["constant"]
    assert "3 parts inside X1" in " ".join(str(result).split())


def test_runs_lists_the_limiting_specification_and_check_hides_its_method():
    Path("divider.toml").write_text(DIVIDER)
    assert command("check", "divider.toml", "--method", "sqp").returncode == 0
    assert "--method" not in command("check", "--help").stdout
    header, row = command("runs").stdout.splitlines()
    assert "limiting spec" in header and "worst error" not in header
    assert row.split()[3:7] == ["FAIL", "-437.7", "mV", "out"]
