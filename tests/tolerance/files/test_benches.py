"""Several benches of one board: a divider, alone and with a load or a clamp."""

import itertools
import subprocess
from pathlib import Path

import pytest

import tolerance
from tests.netlists import needs_ngspice
from tolerance.external.ngspice.model import NgspiceModel

DIVIDER = "divider\nVIN in 0 10\nR1 in out 1k\nR2 out 0 1k\nRLOAD out 0 10k\n"
# The diode stands on a supply of its own, so it only sends this netlist to ngspice.
LOADED = (
    "loaded\nVIN in 0 10\nR1 in out 1k\nR2 out 0 1k\nRX out 0 2k\n"
    "VD vd 0 1\nRD vd kd 1k\nDD 0 kd IDLE\n.model IDLE D\n"
)
PARTS = {"R1": {"tolerance": "1%"}, "R2": {"tolerance": "2%"}}


def level(bench=None, **keys):
    spec = {"name": bench or "main", "response": "voltage", "of": "out", "lower": 0.1, "upper": 20}
    return spec | ({"bench": bench} if bench else {}) | keys


def problem(benches, specs=None, main=DIVIDER, other=LOADED, circuit=None, **tables):
    Path("main.cir").write_text(main)
    Path("other.cir").write_text(other)
    return tolerance.Problem.from_dict(
        {
            "parameters": PARTS,
            "circuit": {"kind": "spice", "file": "main.cir", **(circuit or {})},
            "benches": benches,
            "specs": specs or [level(), *map(level, benches)],
            **tables,
        }
    )


def ends(result, name):
    return sorted(row.worst for row in result.margins if row.spec == name)


def divided(loads, supplies=(10,), upper=(990, 1010), lower=(980, 1020)):
    corners = itertools.product(supplies, upper, lower, loads)
    values = [v / (1 + r1 / r2 + r1 / load) for v, r1, r2, load in corners]
    return pytest.approx([min(values), max(values)], rel=1e-6)


def check(given, **options):
    return tolerance.check(given, backend="serial", **options)


def test_a_setting_overrides_a_condition_on_its_bench_alone():
    benches = {"idle": {"set": {"rload": "1 Mohm"}}, "low": {"set": {"VIN": ["4 V", "5 V"]}}}
    result = check(problem(benches, conditions={"RLOAD": [1e3, 2e4]}), prove=True)
    assert ends(result, "main") == divided([1e3, 2e4])
    assert ends(result, "idle") == divided([1e6])
    assert ends(result, "low") == divided([1e3, 2e4], supplies=(4, 5))
    assert result.proven and not result.warnings


def test_a_part_that_is_set_keeps_its_tolerance():
    result = check(problem({"other": {"set": {"R2": "2k"}}}))
    assert ends(result, "other") == divided([1e4], lower=(1960, 2040))


@pytest.mark.parametrize("conditions", [{}, {"load": [9e3, 11e3]}])
def test_a_setting_reaches_the_parts_that_follow_a_param(conditions):
    main = DIVIDER.replace("10k", "{load}") + ".param load=10k\n"
    circuit = {"tolerances": {"resistors": "5%"}}
    given = problem(
        {"b": {"set": {"load": 500}}}, main=main, circuit=circuit, conditions=conditions
    )
    assert ends(check(given), "b") == divided([475, 525])


def test_a_bench_may_set_the_temperature_unless_a_tempco_follows_the_board():
    main = DIVIDER.replace("10k", "10k tc1=0.01")
    hot = {"hot": {"set": {"temperature": 127}}}
    result = check(problem(hot, main=main, conditions={"temperature": [27, 37]}))
    assert ends(result, "hot") == divided([2e4])
    assert ends(result, "main") == divided([1e4, 1.1e4])
    with pytest.raises(tolerance.InputError, match=r"benches\.hot\.set\.temperature: a tempco"):
        problem(hot, parameters={"R1": {"tempco": "100 ppm"}}, conditions={"temperature": [0, 70]})


def test_parts_of_one_name_are_one_part_wherever_their_tolerance_is_written():
    other = DIVIDER.replace("R1 in out 1k", "R1 in out 3k").replace("10k", "10k tol=10")
    result = check(problem({"b": {"file": "other.cir"}}, other=other))
    assert ends(result, "main") == ends(result, "b") == divided([9e3, 11e3])
    [warning] = result.warnings
    assert "R1 (3 kΩ in other.cir, but 1 kΩ in main.cir)" in warning.replace("ohm", "Ω")


@needs_ngspice
def test_a_linear_bench_keeps_its_proof_beside_a_simulated_one():
    result = check(problem({"b": {"file": "other.cir"}}), prove=True)
    assert ends(result, "main") == divided([1e4])
    assert ends(result, "b") == divided([2e3])
    bounds = {limit["spec"]: limit["bound"] for limit in result.to_dict()["proof"]["limits"]}
    assert bounds["main"] < 0 and bounds["b"] is None
    for row in result.margins:
        Path("corner.cir").write_text(tolerance.corner_netlist(result, row.values, row.spec))
        printed = subprocess.run(["ngspice", "-b", "corner.cir"], capture_output=True, text=True)
        voltage = printed.stdout.partition("voltage = ")[2].split()[0]
        assert float(voltage) == pytest.approx(row.worst, rel=1e-5)


@needs_ngspice
def test_a_simulated_bench_pays_nothing_for_the_parts_of_another():
    ladder = "".join(f"RA{i} out n{i} 1meg\nRB{i} n{i} 0 1meg\n" for i in range(7))
    parts = PARTS | {f"R{side}{i}": {"tolerance": "1%"} for side in "AB" for i in range(7)}
    result = check(problem({"b": {"file": "other.cir"}}, main=DIVIDER + ladder, parameters=parts))
    assert ends(result, "b") == divided([2e3])
    assert result.guarantee == "all-vertices" and result.to_dict()["calls"] < 60


@needs_ngspice
def test_centering_sees_one_board_and_rewrites_every_bench():
    benches = {"b": {"file": "other.cir"}, "idle": {"set": {"RLOAD": "1 Mohm"}}}
    window = {"lower": 2, "upper": 4}
    specs = [level("b", **window), level("idle", **window)]
    parameters = {"R1": {"tolerance": "1%"}, "R2": {"tolerance": "2%", "fixed": True}}
    result = tolerance.center(problem(benches, specs, parameters=parameters), backend="serial")
    r1 = result.parameters["R1"]
    lowest = 10 / (1 + 1.01 * r1 * (1 / 980 + 1 / 2e3))
    highest = 10 / (1 + 0.99 * r1 * (1 / 1020 + 1e-6))
    assert lowest - 2 == pytest.approx(4 - highest, rel=1e-3)
    for name in ("main.cir", "other.cir", "idle/main.cir"):
        assert "R1 in out 1k" not in Path(result.run, "centered", name).read_text()
    assert "RLOAD out 0 1meg" in Path(result.run, "centered/idle/main.cir").read_text().replace(
        "Meg", "meg"
    )
    assert ends(check(Path(result.run, "design.toml")), "b") == pytest.approx(ends(result, "b"))


def test_one_setting_of_a_trimmer_serves_all_benches():
    specs = [level(lower=4, upper=5), level("b", lower=4, upper=5)]
    parameters = {"R1": {"tolerance": "1%", "tuning": "30%"}}
    result = check(problem({"b": {"set": {"RLOAD": "2k"}}}, specs, parameters=parameters))
    assert ends(result, "main")[1] - 4.5 == pytest.approx(4.5 - ends(result, "b")[0], rel=1e-4)
    r1 = (10 / ends(result, "main")[1] - 1) / 1.1e-3
    assert ends(result, "b")[0] == pytest.approx(10 / (1 + 1.5e-3 * r1), rel=1e-5)


def test_a_yield_counts_a_board_once_for_all_benches():
    # The main circuit fails below R1 = 995 ohm, and the bench above 1005 ohm.
    specs = [level(upper=10 / (1 + 995 * 1.1e-3)), level("b", lower=10 / (1 + 1005 * 1.5e-3))]
    parameters = {"R1": {"tolerance": "1%", "distribution": "uniform"}}
    given = problem({"b": {"set": {"RLOAD": "2k"}}}, specs, parameters=parameters)
    result = tolerance.estimate_yield(given, samples=2000, backend="serial")
    assert result.to_dict()["yield"] == pytest.approx(0.5, abs=0.03)


FOLLOWER = """follower
V1 in 0 AC 1
G1 0 a in out 1
R1 a 0 100k
C1 a 0 160n
G2 0 b a b 1
C2 b 0 160n
E1 c 0 b 0 1
R2 c out 100
CL out 0 1p
"""


@pytest.mark.parametrize(("stability", "stable"), [("check", False), ("ignore", None)])
def test_each_bench_has_its_own_stability(stability, stable):
    # Three poles close a loop that oscillates once the load's pole is low enough.
    main = FOLLOWER.replace("C2 b 0 160n", "C2 b 0 320n")
    benches = {"cable": {"set": {"CL": "1 uF"}, "stability": stability}}
    specs = [{"response": "gain", "of": "out", "frequencies": [10], "upper": 1}]
    assert check(problem({}, specs, main=main)).stable
    result = check(problem(benches, specs, main=main))
    assert result.stable is stable
    assert "bench 'cable'" in str(result)


@pytest.mark.parametrize(
    ("benches", "specs", "message"),
    [
        ({"idle": {"set": {"R1": 5}}}, [level("idel")], r"specs\[1\]\.bench: unknown bench.*idle"),
        ({}, [level("idle")], r"add a \[benches\.idle\]"),
        ({"b": {"set": {"RLAOD": 5}}}, None, r"benches\.b\.set\.RLAOD: is no part.*RLOAD"),
        ({"b": {"set": {"RLOAD": "5 V"}}}, None, r"benches\.b\.set\.RLOAD"),
        ({"b": {"set": {"RLOAD": 0}}}, None, r"benches\.b\.set\.RLOAD: must be above zero"),
        ({"b": {"file": "none.cir"}}, None, r"benches\.b\.file: cannot read"),
        ({"b": {"flie": "other.cir"}}, None, r"benches\.b\.flie: unknown key"),
        ({"b": {"output": "nowhere"}}, None, r"benches\.b\.output: the netlist has no node"),
        ({"../b": {}}, None, r"must be named by"),
    ],
)
def test_a_mistake_is_named_by_its_key(benches, specs, message):
    with pytest.raises(tolerance.InputError, match=message):
        problem(benches, specs)


@needs_ngspice
def test_a_resumed_run_repeats_no_call_of_any_bench(monkeypatch):
    # Both benches have a response of the same name, which the stored calls must tell apart.
    given = problem({"b": {"set": {"RX": "1k"}}}, main=LOADED)
    first = check(given)

    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        check(given, out="stopped", progress=interrupt)
    simulated = []
    call = NgspiceModel.call

    def counted(model, request):
        simulated.extend(r for r in request.responses if r.type.is_voltage_current_or_power)
        return call(model, request)

    monkeypatch.setattr(NgspiceModel, "call", counted)
    resumed = tolerance.resume("stopped", backend="serial")
    assert ends(resumed, "main") == ends(first, "main") == divided([2e3])
    assert ends(resumed, "b") == divided([1e3])
    assert len(simulated) <= 4  # the stack-up of the result may ask for a few new outcomes


@needs_ngspice
def test_workers_call_the_bench_that_is_asked_for():
    given = problem({"b": {"set": {"RX": "1k"}}}, main=LOADED)
    result = tolerance.check(given, backend="process", workers=2)
    assert (ends(result, "main"), ends(result, "b")) == (divided([2e3]), divided([1e3]))


def test_tolerances_are_assigned_for_all_benches():
    specs = [level(lower=4.6), level("b", upper=4.1)]
    result = tolerance.assign(problem({"b": {"set": {"RLOAD": "2k"}}}, specs), backend="serial")
    r1 = result.parameters["R1"] * (1 - result.tolerances["R1"])
    r2 = result.parameters["R2"] * (1 + result.tolerances["R2"])
    assert 10 / (1 + r1 / r2 + r1 / 2e3) == pytest.approx(4.1, rel=1e-4)
