"""`stable` against eigenvalues, closed forms and ngspice, and stability as a constraint."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests import active_filters as filters
from tests.examples import CASES, CONFIGS, command, example
from tests.netlists import needs_ngspice

FILTERS = int(os.environ.get("ACTIVE_FILTERS", "30"))
# The gap between the two bands lets a mirrored pole pass for the true one.
MASK = [
    {"response": "gain", "band": [10, 7e3], "upper": 10},
    {"response": "gain", "frequencies": [9.5e3], "lower": 25},
    {"response": "gain", "band": [14e3, 1e5], "upper": 0},
]


def seeded(seed):
    rng = np.random.default_rng(seed)
    return filters.active_filter(rng, filters.KINDS[seed % 3], swapped=seed % 5 == 4)


def checked(body, parameters=None, band=(1e3, 1e4), job=tolerance.check, **spec):
    Path("a.cir").write_text(f"title\nV1 in 0 AC 1\n{body}\n".replace("; ", "\n"))
    return job(
        {
            "parameters": parameters,
            "circuit": {"kind": "spice", "file": "a.cir", "output": "out"},
            "specs": [{"response": "gain", "band": band, "upper": 200} | spec],
        },
        backend="serial",
    )


@pytest.mark.parametrize("seed", range(FILTERS))
def test_stable_agrees_with_the_eigenvalues_of_every_vertex(seed):
    parts, amplifiers = seeded(seed)
    result = tolerance.check(filters.problem_of(parts, amplifiers), backend="serial")
    assert result.stable == filters.every_vertex_is_stable(parts, amplifiers, result.parameters)
    assert result.stable or not result.passed
    if seed % 5 == 4:  # an ideal op-amp has no pole that could show its swapped inputs
        assert not result.stable or "swapped" in " ".join(result.warnings)
    else:
        assert not result.warnings


@pytest.mark.parametrize("seed", [s for s in range(FILTERS) if s % 5 != 4][: max(9, FILTERS - 30)])
def test_no_centered_design_has_an_unstable_vertex(seed):
    parts, amplifiers = seeded(seed)
    result = tolerance.center(filters.problem_of(parts, amplifiers, MASK), max_evaluations=25)
    assert result.stable
    assert filters.every_vertex_is_stable(parts, amplifiers, result.parameters)


@needs_ngspice
@pytest.mark.parametrize("seed", range(12))
def test_the_least_stable_outcome_grows_or_decays_as_in_a_transient(seed):
    parts, amplifiers = filters.active_filter(np.random.default_rng(seed), filters.KINDS[seed % 3])
    result = tolerance.check(filters.problem_of(parts, amplifiers))
    offsets = result.details["poles"]["offsets"]
    worst = [(n, a, b, v * (1 + offsets[n] * result.tolerances[n])) for n, a, b, v in parts]
    script = ".control\ntran 0.2u 3m 0 0.2u\nwrdata out.txt v(out)\nquit\n.endc\n.end\n"
    kick = "PULSE(0 1m 0 1u 1u 20u 1)"
    Path("t.cir").write_text(filters.netlist(worst, amplifiers, kick) + script)
    subprocess.run(["ngspice", "-b", "t.cir"], capture_output=True, check=True)
    time, voltage = np.abs(np.loadtxt("out.txt")).T
    early, late = (voltage[(time > t) & (time < t + 5e-4)].max() for t in (3e-4, 2.4e-3))
    assert result.stable == (late < early)


def test_an_oscillator_fails_and_is_named_everywhere():
    done = command(
        "check", CASES / "verdicts" / "equal-component-sallen-key.toml", "--out=r", "--require-pass"
    )
    assert done.returncode == 4 and "FAIL, the circuit is unstable" in done.stdout
    assert "high R1, C1, RB; low R2, C2, RA oscillates at 9.983 kHz" in done.stdout
    found = json.loads(command("show", "r", "--json").stdout)
    assert (found["stable"], found["passed"], found["worst_error"] < 0) == (False, False, True)
    pole = found["poles"]["real"], found["poles"]["imaginary"]
    assert pole == pytest.approx((4903, 62722), abs=1)
    assert "oscillates at 9.983 kHz" in Path(tolerance.report("r")).read_text(encoding="utf-8")


def test_stability_can_be_ignored_and_the_result_says_so():
    plain = tolerance.load_problem(CASES / "verdicts" / "equal-component-sallen-key.toml").to_dict()
    plain["circuit"]["stability"] = "ignore"
    result = tolerance.check(
        tolerance.Problem.from_dict(plain, CASES / "verdicts"), prove=True, max_cells=200
    )
    assert not result.details["proof"]["stable"]
    assert (result.passed, result.stable) == (True, None) and "ignore" in result.warnings[0]


def test_yield_counts_unstable_outcomes_and_optimising_removes_them():
    file = CASES / "verdicts" / "equal-component-sallen-key.toml"
    result = tolerance.estimate_yield(file, samples=20_000)
    spread = [0.01, 0.01, 0.05, 0.05, 0.01, 0.01] * np.random.default_rng(0).uniform(
        -1, 1, (10**6, 6)
    )
    r1, r2, c1, c2, ra, rb = (1 + spread).T
    share = np.mean((r1 + r2) * c2 > 1.9 * rb / ra * r1 * c1)
    assert result.details["yield"] == pytest.approx(share, abs=0.007)
    assert [(f["spec"], f["count"] > 0) for f in result.details["failures"]][-1] == (
        "stability",
        True,
    )
    better = tolerance.estimate_yield(file, samples=2000, optimize=True)
    assert (better.details["yield"], better.stable) == (1, True)


def test_centering_keeps_a_chebyshev_filter_stable():
    result = tolerance.center(CASES / "verdicts" / "chebyshev-sallen-key.toml")
    assert (result.status, result.stable) == ("converged", True)
    assert result.worst_error < 0.1 * result.start_error
    for stage in "ab":
        r1, r2, c1, c2, ra, rb = (
            result.parameters[n + stage] for n in ("R1", "R2", "C1", "C2", "RA", "RB")
        )
        damping = (1.01 * r1 + 0.99 * r2) * 0.95 * c2
        assert damping > 1.01 * rb / (0.99 * ra) * 1.01 * r1 * 1.05 * c1


@pytest.mark.parametrize("job", ["center", "optimize", "stock", "assign", "razor", "least-pth"])
def test_every_job_moves_an_unstable_start_to_a_stable_design(job):
    parts, amplifiers = filters.active_filter(np.random.default_rng(0), "sallen-key")
    parts[-1] = (*parts[-1][:3], 2.15 * parts[0][3])
    specs = [{"response": "gain", "band": [10, 2000], "lower": 9.7, "upper": 12}]
    problem = filters.problem_of(parts, amplifiers, specs, series="E24" if job == "stock" else None)
    assert tolerance.check(problem).stable is False
    if job in ("optimize", "assign"):
        result = getattr(tolerance, job)(problem, max_evaluations=150)
    else:
        method = job if job in ("razor", "least-pth") else "auto"
        result = tolerance.center(problem, method=method, max_evaluations=150)
    # Least pth creeps along the edge of stability, and passes only after thousands of evaluations.
    assert result.stable and (result.passed or job == "least-pth")
    shares = {name: result.tolerances.get(name, 0) for name in result.parameters}
    assert filters.every_vertex_is_stable(parts, amplifiers, result.parameters, shares)


QUIET = {
    "ideal integrators": "G1 0 a in 0 1m; C1 a 0 1n; G2 0 out a 0 1m; C2 out 0 1n",
    "a loop of capacitors": "C1 in m 1n; C2 m out 1n; C3 m 0 2n; C4 out 0 1n; E1 out 0 0 m 1e6",
    "differentiators": "C1 in m 1n; R1 m a 1k; E1 a 0 0 m 1e6; C2 a n 1n; R2 n out 1k; "
    "E2 out 0 0 n 1e6",
    "a lossless tank": "G1 0 out in 0 1m; L1 out 0 1u; C1 out 0 1n",
    "a gyrator's tank": "G0 0 a in 0 1m; G1 0 out a 0 1m; G2 a 0 out 0 1m; C1 a 0 1p; C2 out 0 1p",
    "a perfect transformer": "R1 in m 1k; E1 a 0 0 m 1e5; R0 a b 10; L1 b 0 1m; L2 out 0 3.3m; "
    "K1 L1 L2 1; R2 out m 10k; R3 out 0 600",
    "a balanced current source": "R1 in out 1k; C1 out 0 1n; G1 0 out out 0 1m",
    "a line outside the loop": "R1 in m 1k; R2 m a 2k; E1 a 0 0 m 1e5; T1 a 0 out 0 Z0=50 TD=1n",
    "poles 15 decades apart": "R1 in m 1meg; C1 m out 10u; C2 m 0 0.1p; G1 x 0 m 0 1; R2 x 0 1e7; "
    "C3 x 0 0.1n; E1 y 0 x 0 1; R3 y out 1; C4 out 0 1p",
}


@pytest.mark.parametrize("body", QUIET.values(), ids=QUIET)
def test_poles_on_the_axis_and_at_infinity_raise_no_alarm(body):
    result = checked(body, {"C1": {"tolerance": "5%"}} if "C1" in body else None)
    assert (result.stable, result.passed, result.warnings) == (True, True, [])


def test_a_pole_at_the_origin_is_unstable_once_a_tolerance_moves_it():
    result = checked(QUIET["a balanced current source"], {"R1": {"tolerance": "1%"}})
    assert result.stable is False and "latches up" in str(result)
    assert result.details["poles"]["real"] == pytest.approx((1e-3 - 1 / 1010) / 1e-9)


def test_a_negative_part_is_not_taken_for_a_passive_one():
    assert checked("R1 in out 1k; R2 out 0 -900; C1 out 0 1n").stable is False
    assert checked("R1 in out 1k; R2 out 0 -1100; C1 out 0 1n").stable is True


def test_a_pole_on_the_axis_within_a_band_is_unbounded():
    for result in (
        checked("L1 in out 1m; C1 out 0 1u", {"C1": {"tolerance": "5%"}}, upper=400),
        tolerance.check(CASES / "verdicts" / "textbook-sallen-key.toml"),
    ):
        assert (result.worst_error, result.passed) == (np.inf, False)
        assert "unbounded" in result.warnings[-1] and "An outcome has no finite value" in str(
            result
        )
        assert tolerance.load_run(result.run).result == result
        assert "unbounded" in Path(tolerance.report(result)).read_text(encoding="utf-8")
    sharp = checked("L1 in a 1m; R1 a out 0.1m; C1 out 0 1u", upper=0)
    assert sharp.worst_error == pytest.approx(20 * np.log10(np.sqrt(1e3) / 1e-4))


# An integrator behind a matched delay has the loop gain k exp(-sT) / sT. It oscillates for k > π/2.
DELAYED = (
    "G0 0 out in 0 1m; C1 out 0 1n; E1 a 0 out 0 2; R1 a b 50; T1 b 0 c 0 Z0=50 TD=1u; R2 c 0 50; "
    "G1 out 0 c 0 {}m"
)


@pytest.mark.parametrize(("k", "stable"), [(0.2, True), (1.49, True), (1.5, False), (40, False)])
def test_a_loop_through_a_line_is_decided_by_its_winding_count(k, stable):
    result = checked(DELAYED.format(k), {"C1": {"tolerance": "5%", "fixed": True}})
    assert result.stable is stable
    if k == 1.5:
        assert result.details["poles"]["frequency"] == pytest.approx(0.25e6, rel=0.002)


def test_a_loop_through_a_line_is_centered_up_to_the_edge_of_stability():
    parameters = {"C1": {"tolerance": "5%", "fixed": True}, "G1": {}}
    result = checked(DELAYED.format(2), parameters, job=tolerance.center, upper=-20)
    assert result.stable and 0.97 < result.parameters["G1"] / (0.95e-3 * np.pi / 2) < 1


def negative_load(resistance, *elements):
    return {
        "parameters": {"R": {"value": resistance, "tolerance": "5%"}},
        "circuit": {
            "kind": "cascade",
            "source": 50,
            "load": {"resistance": "R"},
            "elements": elements,
        },
        "specs": [{"response": "gain", "band": [1e8, 2e8], "lower": -50}],
    }


SERIES = {"type": "inductor", "connect": "series", "value": 1e-8}
SHUNT = {"type": "capacitor", "connect": "shunt", "value": 1e-11}
TUNED = {"type": "resonator", "connect": "series", "frequency": 1.5e8, "q": 1e3, "slope": 1e3}
LINE = {"type": "line", "z0": 100, "length": 0.3}


@pytest.mark.parametrize(
    ("resistance", "element", "stable"),
    [(-47, SERIES, True), (-48, SERIES, False), (-53, SHUNT, True), (-52, SHUNT, False),
     (-48, TUNED, True), (-49, TUNED, False), (-100, LINE, False), (-40, LINE, True),
     (-300, LINE, True), (40, SERIES, True)],
)  # fmt: skip
def test_a_cascade_with_a_negative_resistance(resistance, element, stable):
    assert tolerance.check(negative_load(resistance, element)).stable is stable


def test_where_stability_cannot_be_known_the_result_says_so():
    for name in ("reflection-amplifier", "transformer3-python"):
        result = tolerance.check(CONFIGS / f"{name}.toml")
        assert result.stable is None and "Warning: Stability was not checked" in str(result)


@pytest.mark.parametrize("name", ["lc-lowpass", "transformer3", "multiplexer5", "equalizer"])
def test_a_passive_circuit_has_no_poles_to_search(name):
    stability = example(name).model.stability
    assert (stability.groups, stability.unknown) == ((), "")


def test_backends_and_resuming_do_not_change_a_constrained_run():
    file = CASES / "verdicts" / "textbook-sallen-key.toml"
    whole = tolerance.center(file, backend="serial", max_evaluations=12)

    def stop(step):
        if step.iteration == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tolerance.center(file, max_evaluations=12, out="cut", progress=stop)
    resumed = tolerance.resume("cut", backend="process", workers=2)
    assert whole.stable and (resumed.parameters, resumed.details) == (
        whole.parameters,
        whole.details,
    )
