"""DC values, a specification's own terminals, conditions and temperature in linear netlists."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.examples import CONFIGS, written
from tests.netlists import needs_ngspice, ngspice, operating_point, random_netlist
from tolerance.files.netlists.proposal import InitOptions, propose_problem_file_text

DIVIDER = "divider\nV1 in 0 5\nR1 in out 10k\nR2 out 0 4.7k\n"
AT_DC = np.zeros(1)


def level(response, of, limit="upper = 1e9\nlower = -1e9"):
    return f'[[specs]]\nresponse = "{response}"\nof = "{of}"\n{limit}\n'


def loaded(netlist, specs, head="", circuit=""):
    Path("net.cir").write_text(netlist)
    return written(f'{head}\n[circuit]\nkind = "spice"\nfile = "net.cir"\n{circuit}\n{specs}')


def nominal(problem, at=AT_DC):
    evaluate = problem.model.evaluate
    return [evaluate(s.response, problem.start[None], at).value[0, 0] for s in problem.specs]


def extremes(problem):
    result = tolerance.check(problem)
    return sorted(margin.worst for margin in result.margins)


STACK = 'tolerances.resistors = { tolerance = "1%", tempco = "100 ppm", aging = ["0%", "+0.5%"] }'


@pytest.mark.parametrize(
    ("netlist", "head"),
    [
        (DIVIDER.replace(" 5", " 5 tol=2"), "[conditions]\ntemperature = [-40, 85]"),
        (DIVIDER.replace(" 5", " DC {mc(5, 0.02)}") + ".step temp -40 85 5\n", ""),
        (DIVIDER + ".temp -40 25 85\n", '[conditions]\nv1 = ["4.9 V", "5.1 V"]'),
        (
            DIVIDER.replace(" 5", " {Vs}").replace("10k", "{2*r}") + ".param vs=5 r=5k\n",
            "[parameters]\nr = {}\n[conditions]\nVS = [4.9, 5.1]\nTemperature = [-40, 85]",
        ),
    ],
)
def test_the_divider_with_a_full_stack_up(netlist, head):
    problem = loaded(netlist, level("voltage", "out", "lower = 1.5\nupper = 1.7"), head, STACK)
    assert extremes(problem) == pytest.approx([1.526460, 1.673037], abs=1e-6)
    assert not problem.basis.warnings


def biased(seed, nodes=8, extras=16):
    netlist = random_netlist(np.random.default_rng(seed), nodes, extras, "RLCEFGHK")
    more = "I9 n2 out 0.3m m=2\nB9 b9 0 V=1.5+0.2*V(n2)\nRb9 b9 out 5k ac=1k\n"
    return netlist.replace("in 0 AC", "in 0 DC 3 AC") + more


@needs_ngspice
@pytest.mark.parametrize("seed", range(8))
def test_voltages_currents_and_powers_agree_with_ngspice(seed):
    wanted = {
        ("voltage", "out"): "v(out)", ("voltage", "V(n2,n3)"): "v(n2)-v(n3)",
        ("current", "V1"): "i(v1)", ("current", "Rg2"): "@rg2[i]", ("current", "B9"): "i(b9)",
        ("power", "Rs"): "@rs[p]", ("power", "V1"): "v(in)*i(v1)",
        ("power", "I9"): "0.6m*(v(n2)-v(out))",
    }  # fmt: skip
    problem = loaded(biased(seed), "".join(level(*key) for key in wanted))
    theirs = operating_point(biased(seed), wanted.values())
    assert nominal(problem) == pytest.approx(theirs, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_and_vertices_agree_with_brute_force(seed):
    netlist = biased(seed, 4, 6)
    names = ["V1", "I9", *(line.split()[0] for line in netlist.splitlines() if line[0] in "REG")]
    head = "[parameters]\n" + "\n".join(f'{name} = {{ tolerance = "5%" }}' for name in names[:9])
    specs = level("voltage", "out") + level("current", "Rg2") + level("power", "Rs")
    problem = loaded(netlist, specs, head)
    x, model = problem.start, problem.model
    corners = x * (1 + 0.05 * np.array(list(itertools.product((-1, 1), repeat=len(x)))))
    for response in (spec.response for spec in problem.specs):
        value, _, slopes = model.evaluate(response, x[None], AT_DC, "all")
        up, down = (
            model.evaluate(response, x + s * np.diag(x), AT_DC).value for s in (1e-5, -1e-5)
        )
        assert slopes[0, 0] * x == pytest.approx(
            (up - down)[:, 0] / 2e-5, abs=1e-6 * abs(value[0, 0])
        )
        low, high = corners.min(axis=0), corners.max(axis=0)
        for sign in (1, -1) if response.name != "power" else ():
            oracle = model.make_worst_corner_searcher(response, sign, x != 0)
            found = [
                oracle.find_worst_corners(low, high, AT_DC, i)[0] for i in range(oracle.slices)
            ]
            best = sign * model.evaluate(response, np.where(found, high, low), AT_DC).value
            every = sign * model.evaluate(response, corners, AT_DC).value
            assert best.max() == pytest.approx(every.max(), rel=1e-12)


def test_the_largest_power_may_lie_inside_the_box():
    head = '[parameters]\nR2 = { value = "10.5k", tolerance = "20%" }'
    problem = loaded(DIVIDER, level("power", "R2", 'upper = "1 mW"'), head)
    assert extremes(problem) == pytest.approx([25 / 40e3], rel=1e-7)


@pytest.mark.parametrize(
    ("more", "response", "of", "right"),
    [
        ("L1 in 0 1m Rser=10 Rpar=10", "power", "L1", 5.0),
        ("C1 in 0 1u Rpar=1k", "current", "I(C1)", 5e-3),
        ("C1 in out 1f\nR3 in a 1e12\nC2 a 0 1k", "voltage", "a", 5.0),
        ("T1 in 0 a 0 Z0=50 TD=1n\nR3 a 0 10", "current", "T1", 0.5),
        ("E1 a 0 LAPLACE {V(in)+1} = {2/(1+s*1m)}\nR3 a 0 1", "voltage", "a", 12.0),
        ("V2 a 0 SIN(1 2 1k 0 0 30)\nR3 a 0 1", "voltage", "a", 2.0),
        ("V2 a 0 PULSE(-3 2 1m)\nR3 a 0 1", "voltage", "a", -3.0),
        ("V2 a 0 PWL(1m 4 2m 1)\nR3 a 0 1", "voltage", "a", 4.0),
        ("V2 a 0 DC 7 SIN(1 2 1k)\nR3 a 0 1", "voltage", "a", 7.0),
        ("R3 in 0 1 tc=0.01,1e-3\n.temp 37", "current", "R3", 5 / 1.2),
        ("R3 in a 0 ac=1g\nR4 a 0 1", "voltage", "a", 5.0),
        ("X1 0 a in 0 a level.2 Avol=1e12 Vos=2m", "voltage", "a", 2e-3),
    ],
)
def test_each_kind_of_part_at_dc(more, response, of, right):
    problem = loaded(f"{DIVIDER}{more}\n", level(response, of))
    assert nominal(problem) == pytest.approx([right], rel=1e-9)


def test_a_dc_problem_is_still_checked_for_stability():
    netlist = DIVIDER + "C1 out 0 1u\nG1 0 out out 0 1m\n"
    result = tolerance.check(loaded(netlist, level("voltage", "out")))
    assert result.stable is False and not result.passed


def test_a_rating_on_the_wrong_side_is_warned_of():
    [warning] = loaded(DIVIDER, level("current", "V1", 'upper = "1 mA"')).basis.warnings
    assert "checks nothing" in warning and 'lower = "-1 mA"' in warning
    assert not loaded(DIVIDER, level("current", "R1", 'upper = "1 mA"')).basis.warnings


@pytest.mark.parametrize(
    ("more", "spec", "head", "circuit", "said"),
    [
        ("", level("voltage", "uot"), "", "", r"specs\[1\].of: .*did you mean 'out'"),
        ("", level("power", "R11"), "", "", r"specs\[1\].of: .*did you mean 'R1'"),
        ("", '[[specs]]\nresponse = "current"\nupper = 1', "", "", "of: is missing"),
        ("C1 out a 1n\nC2 a 0 1n", level("voltage", "out"), "", "", "no DC solution.*'a'"),
        ("L1 in 0 1m", level("voltage", "out"), "", "", "no DC solution.*L1"),
        ("G1 0 a out 0 1m\nC1 a 0 1n\nE1 b 0 a 0 1", level("voltage", "b"), "", "", "no DC sol"),
        ("", level("voltage", "out"), "", STACK, r"resistors.tempco: needs a range"),
        ("", level("voltage", "out"), "", 'tolerances.resistors = ["1%", 0]', "s: is rev"),
        ("", level("voltage", "out"), "[conditions]\ntemp = [0, 1]", "", "temp: .*temperature"),
        ("R3 out 0 1k tc1=1m\n.param temp=50", level("voltage", "out"), "", "", "disagree"),
    ],
)  # fmt: skip
def test_mistakes_are_named(more, spec, head, circuit, said):
    with pytest.raises(tolerance.InputError, match=said):
        loaded(f"{DIVIDER}{more}\n", spec, head, circuit)


@needs_ngspice
@pytest.mark.parametrize(
    "more",
    [
        "R3 out 0 1k tc1=0.0039 tc2=1e-5\n.temp 85",
        "R3 out 0 1k tc1=0.0039 tc2=1e-5 dtemp=10\n.option temp=-20 tnom=20",
        "R3 out 0 1k tc1=0.002 temp=100",
        "R3 out 0 1k tce=0.4\n.temp 70",
        "R3 out 0 1k film\n.model film r tc1=1m tnom=0\n.temp 50",
        "R3 out 0 1k film tc1=3m\n.model film r tc1=1m\n.temp 50",
        "R3 out 0 {1k*(1+temper/100)}\n.temp 60",
    ],
)
def test_temperatures_agree_with_ngspice(more):
    netlist = f"{DIVIDER}{more}\n"
    theirs = operating_point(netlist, ["v(out)"])
    assert nominal(loaded(netlist, level("voltage", "out"))) == pytest.approx(theirs, rel=1e-9)


def test_a_tempco_scatters_around_the_netlists_own_coefficient():
    netlist = "heat\nI1 0 out 1m\nR1 out 0 1k tc1=0.004\n.temp 27\n"
    head = '[parameters]\nR1 = { tempco = "100 ppm" }\n[conditions]\ntemperature = [-40, 85]'
    right = [(1 - 0.004 * 67) * (1 - 65e-4), (1 + 0.004 * 58) * (1 + 60e-4)]
    assert extremes(loaded(netlist, level("voltage", "out"), head)) == pytest.approx(right)


DIPLEXER = """diplexer
V1 s 0 AC 1\nR1 s com 50\nL1 com lo 80n\nC1 lo 0 20p\nC2 com hi 30p\nL2 hi 0 120n
V2 t 0 0\nR2 t lo 50\nR3 hi 0 50\n"""


@needs_ngspice
def test_a_specification_has_its_own_output_and_input():
    spec = '[[specs]]\nresponse = "gain"\nfrequencies = [1e8]\nupper = -1\n'
    by_nodes = loaded(DIPLEXER, f'{spec}output = "lo"\n{spec}output = "HI"\ninput = "v2"')
    ports = 'ports = ["R1", "R2", "R3"]'
    by_ports = loaded(DIPLEXER, f'{spec}output = 2\n{spec}output = "hi"\ninput = "R2"', "", ports)
    swapped = DIPLEXER.replace("AC 1", "0").replace("t 0 0", "t 0 AC 1")
    runs = (DIPLEXER, "v(lo)"), (swapped, "v(hi)")
    theirs = np.array([abs(ngspice(text, "ac lin 1 1e8 1e8", v)[1][0]) for text, v in runs])
    assert nominal(by_nodes, np.array([1e8])) == pytest.approx(20 * np.log10(theirs))
    assert nominal(by_ports, np.array([1e8])) == pytest.approx(20 * np.log10(2 * theirs))


def test_init_proposes_dc_voltages():
    Path("net.cir").write_text(DIVIDER + ".op\n")
    text, warnings = propose_problem_file_text(
        "net.cir", Path("net.toml"), InitOptions({"resistors": "1%"})
    )
    [spec] = (problem := written(text)).specs
    assert spec.lower < 1.598639 < spec.upper and not warnings
    assert tolerance.check(problem).passed


@pytest.mark.parametrize("name", ["regulator", "anti-alias", "capacitive-load"])
def test_the_examples_fail_as_given_and_pass_once_centered(name):
    assert not tolerance.check(CONFIGS / f"{name}.toml").passed
    assert tolerance.center(CONFIGS / f"{name}.toml").passed
