"""What PSpice, LTspice and ngspice each add to a netlist."""

import re

import numpy as np
import pytest

import tolerance
from design.model import Response
from tests.cascades import corners, outcomes
from tests.tolerance.spice.test_analysis import ratio
from tests.tolerance.spice.test_nothing_silent import CASES, CLASSES, DRIVEN, PLAIN, gains
from tolerance.files.kinds.spice import read_netlist
from tolerance.files.source import ProblemReadingContext
from tolerance.spice.cards import UnsupportedByEngineError
from tolerance.spice.expansion import ExpandedNetlist
from tolerance.spice.flattening import FlatCircuit

HERTZ = np.geomspace(1, 1e7, 29)
S = 2j * np.pi * HERTZ
SOURCE = "t\nV1 in 0 AC 1\n"


def vertex_gains(problem, at=1e3):
    points = outcomes(problem, corners(len(problem.parameters)))
    points = np.vstack([problem.start, points])
    return problem.model.evaluate(Response("gain"), points, np.array([at])).value[:, 0]


@pytest.mark.parametrize(
    ("name", "right", "at"),
    [
        ("default-library", (-2.1851, -2.5315, -1.8460), 1e3),
        ("dollar-node", (-3.6750, -4.1668, -3.1763), 1e3),
        ("aliases", (-2.6953, -3.0978, -2.2959), 1e3),
        ("dev-lot", (-2.4268, -2.8833, -1.9930), 1e3),
        ("library-path", (-2.9015, -3.1131, -2.6901), 1e3),
        ("ltspice-opamp", (26.2522, 25.8782, 26.6406), 5e4),
        ("linear-source", (6.6428, 6.4312, 6.8541), 1e3),
        ("laplace", (10.0356, 9.9277, 10.1448), 1e3),
        ("random-expression", (-12.6141, -12.7462, -12.4800), 1e3),
        ("conditional", (-2.0391, -2.2027, -1.8774), 1e3),
        ("loaded-passband", (0.3620, 0.3251, 0.3990), 1e3),
        ("two-sources", (-4.7784, -4.9680, -4.5850), 1e3),
    ],
)
def test_the_range_is_that_of_ngspice_at_every_corner(name, right, at):
    problem = tolerance.load_problem(CASES / f"{name}.toml")
    found = vertex_gains(problem, at)
    assert (found[0], found.min(), found.max()) == pytest.approx(right, abs=1e-4)
    assert bool(problem.basis.warnings) == (name == "ltspice-opamp")


@pytest.mark.parametrize(
    ("lines", "ohms"),
    [
        ("R_R1 out $N_0001 4 $ a comment\nR_R2 $n_0001 0 6", 10),
        ("R1 out 0 {({a}*(1 - {b}))+.5}\n.param a=10 b=.25", 8),
        ("R1 out 0 m 10\n.MODEL m RES (R=1.5 TC1=0 T_ABS=-273.15\n)", 15),
        ("R1 out 0 n 10\n.model m res(r={k})\n.model n AKO:m RES tc1=1m\n.param k=2", 20),
        ("R1 out 0 10 m\n.model m r r=3k", 10),
        ("R1 out 0 m\n.model m r r=30", 30),
        ("X1 out s\n.model m res r=2\n.subckt s p\nR1 p 0 m 1\n.model m res r=7\n.ends", 7),
        ("R1 out 0 {a > 1 && !(a == 3) ? 5 : 6}\n.param a=2", 5),
        ("R1 out 0 {limit(9, 1, 4)}", 4),
        (".if (0)\n.if (no)\nQ1 a b c q\n.endif\n.elseif(1=1)\nR1 out 0 2\n.else\nX1 a\n.endif", 2),
        ("R1 out 0 m 3\n.if (1 > 2)\n.model m res r=5\n.else\n.model m res r=2\n.endif", 6),
        (
            "X1 out a s k=1\nX2 a 0 s\n.subckt s p n k=0\n"
            ".if (k)\nR1 p n 1\n.else\nR1 p n 20\n.endif\n.ends",
            21,
        ),
        (
            "X1 out s\n.if (0)\n.subckt s p\nR1 p 0 1\n.ends\n"
            ".else\n.subckt s p\nR1 p 0 9\n.ends\n.endif",
            9,
        ),
        ("G1 out 0 VALUE { V(out, 0)/4 + 3 } m=2", 2),
        ("G1 out 0 POLY(1) out 0 0.25", 4),
        ("G1 out 0 vccs out 0 0.25", 4),
        ("V2 out a 0\nH1 a 0 POLY(1) V2 5 3 0", 3),
        ("V2 out a 0\nB1 a 0 V = 2 * (I(V2)\n+ + f(I(v2)))\n.func f(x) {-x/4}", 1.5),
    ],
)
def test_values_are_read_rightly_and_quietly(load, lines, ohms):
    problem = load(f"{DRIVEN}{lines}\n")
    assert 10 ** (gains(problem)[0] / 20) == pytest.approx(ohms) and not problem.basis.warnings


def test_a_lot_is_one_draw_that_is_added_to_each_parts_own(load):
    divider = f"{SOURCE}R1 in out film 3k\nR2 out 0 film 1k\n.model film RES R=1 "
    problem = load(divider + "DEV 1% LOT=10%\n", CLASSES, "R1 = {}")
    assert {p.name: p.tolerance for p in problem.parameters} == {
        "R1": 0, "R1.scatter": 0.01, "R2.scatter": 0.01, "film.lot": 0.1,
    }  # fmt: skip
    assert 10 ** (vertex_gains(problem).max() / 20) == pytest.approx(0.91 / (0.91 + 3 * 0.89))
    tracking = load(divider + "LOT=10%\n", CLASSES)
    assert np.ptp(vertex_gains(tracking)) < 1e-12 and not tracking.basis.constant_parts


def test_models_with_one_track_number_share_their_draw(load):
    problem = load(
        f"{DRIVEN}R1 out a one 10\nR2 a 0 two 5\n"
        ".model one res (r=1 lot/3/uniform 10%)\n.model two res (r=2 lot/3 0.4)\n"
    )
    assert problem.names == ("track3.lot",)
    assert sorted(10 ** (vertex_gains(problem) / 20)) == pytest.approx([17, 20, 23])


@pytest.mark.parametrize("rest", ["DEV/GAUSS 2%", "DEV=2%\n.OPTIONS DISTRIBUTION=GAUSS"])
def test_a_gaussian_tolerance_of_pspice_is_one_sigma(load, rest):
    (found,) = load(f"{PLAIN}C2 out 0 foil 1n\n.model foil CAP C=1 {rest}\n").parameters
    assert (found.name, found.tolerance, found.distribution) == ("C2", 0.06, "normal")


@pytest.mark.parametrize(
    ("line", "right"),
    [
        ("E1 out 0 LAPLACE {2*V(in)} = {1/(1+s/w)^3}", 2 / (1 + S / 1e4) ** 3),
        ("E1 out 0 LAPLACE { V(in, 0) } { {s*s/(s*s+s*w/50+w*w)} }", S**2 / (S**2 + 200 * S + 1e8)),
        ("E1 out 0 in 0 laplace=9*(1/(s+5)-1/(s+2meg)) nfft=64", 9 / (S + 5) - 9 / (S + 2e6)),
        ("G1 0 out in 0 Laplace = 3 + w/s + s/w\nR1 out 0 1", 3 + 1e4 / S + S / 1e4),
        ("B1 out 0 V=-V(in) Laplace=(1-exp(-s*3e-8))/s*w", np.expm1(-3e-8 * S) / S * 1e4),
        ("E1 out 0 in out Laplace=w/s*exp(-s/w/9)", 1 / (1 + S / 1e4 * np.exp(S / 9e4))),
        ("E1 out 0 in 0 Laplace=4", 4 + 0 * S),
        ("E1 out 0 in 0 Laplace=(s**2/w**2+s/w/3+1)**-6", (S**2 / 1e8 + S / 3e4 + 1) ** -6.0),
    ],
)
def test_a_laplace_source_is_its_formula(load, line, right):
    for parameters in ("", 'w = { tolerance = "5%" }'):
        listed = parameters if re.search(r"\bw\b", line) else ""
        problem = load(f"{SOURCE}.param w=10k\n{line}\n", parameters=listed, band=(1, 1e7))
        assert ratio(problem, HERTZ) == pytest.approx(right, rel=1e-7, abs=2e-15)  # at -300 dB
        assert (line[:2] in problem.basis.constant_parts) == (not listed)


def test_a_laplace_source_has_exact_derivatives(load):
    netlist = f"{SOURCE}.param w=9k q=4\nE1 out 0 in 0 Laplace=q*w*s/(s*s+s*w/q+w*w)\n"
    problem = load(netlist, parameters="w = {}\nq = {}")
    found = problem.model.evaluate(Response("gain"), problem.start[None], np.array([1e3]), "all")
    steps = np.diag(1e-6 * problem.start)
    change = gains(problem, problem.start + steps) - gains(problem, problem.start - steps)
    assert found.by_parameter[0, 0] == pytest.approx(change / (2 * steps.diagonal()), rel=1e-6)


@pytest.mark.parametrize(
    "instance",
    [
        "out in out opamp Aol=1k GBW=1Meg",
        "in out p n out level.2 Avol=1k GBW=1Meg Slew=10Meg ilimit=25m rail=0 phimargin=45 in=0",
        "in out 0 0 out level2 Avol=1k GBW=1Meg Vos=0 Rin=1T\n.lib UniversalOpAmp2.lib",
    ],
)
def test_an_op_amp_of_ltspice_has_one_pole(load, instance):
    problem = load(f"{SOURCE}XU1 {instance}\n", CLASSES)
    assert ratio(problem, HERTZ) == pytest.approx(1 / (1 + 1e-3 + S / (2e6 * np.pi)))
    (warning,) = problem.basis.warnings
    assert "(XU1) is replaced by" in warning and not problem.parameters


def expanded(lines):
    source = ProblemReadingContext("p.toml", {"n.cir": f"{PLAIN}{lines}\n".encode()}.__getitem__)
    return ExpandedNetlist(read_netlist(source, "", "n.cir", ())[0], lambda named: named.value)


@pytest.mark.parametrize(
    "lines",
    [
        "X1 out s\n.subckt s p\nD1 p 0 d off\n.model d d is=1f\n.ends",
        "B1 a 0 V=V(in)*V(out)",
        "E1 a 0 VALUE={LIMIT(V(in), -1, 1)}",
        "E1 a 0 VALUE={IF(V(in) > 1, 5, 0)}",
        "B1 a 0 V=sin(1k*time)",
        "E1 a 0 POLY(1) in 0 0 1 0.1",
        "E1 a 0 TABLE {V(in)} = (0,0) (1,1)",
        "G1 a 0 in 0 table=(0 0 1 1)",
        "E1 a 0 in 0 Laplace=1/sqrt(s)",
        "E1 a 0 in 0 Laplace=exp(s)",
        "R2 out 0 R={1k+V(in)}",
        "C2 out 0 m 1n\n.model m cap c=1 vc1=0.1",
        "C2 out 0 Q=1n*x",
        "E1 a 0 VALUE={1u*(TIME-27)}",
        "L1 a 0 1\nK1 L1 1 m\n.model m core",
    ],
)
def test_what_is_not_linear_is_expanded_and_then_needs_a_simulator(lines):
    expansion = expanded(lines)
    with pytest.raises(UnsupportedByEngineError, match=r"n\.cir: line \d+"):
        FlatCircuit(expansion)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (".if (1)\nR2 out 0 1", "not closed"),
        (".else", "has no .if"),
        ("U1 __U1", "U1 has no simulation model"),
        (".if (0)\n.param a=2\n.endif", "disagree on .param inside .if"),
        (".if (0)\n.else if (1)\n.endif", "write .elseif"),
        (".param k={mc(1, 0.1)}\n.if (k > 1)\n.endif", "cannot work out"),
        (".ALIASES\nR2 out 0 1", "no .endaliases"),
        ("R2 out 0 1k m\n.model m res r=2", "disagree on whether r= of m multiplies"),
        ("R2 out 0 m 1k\n.model m cap", "of type RES"),
        ("R2 out 0 m 1k\n.model m res dev=1%", "must follow a parameter"),
        ("R2 out 0 m 1k\n.model m res r=1 dev=50% lot=50%", "through zero"),
        ("R2 out 0 m 1k\n.model m res r=1 tc1=-0.1 t_abs=80", "through zero"),
        ("E1 a 0 in 0 Laplace=1/(s-s)", "not finite"),
        ("E1 a 0 in 0 Laplace=(s+1)**20*s", "limit of order 20"),
        ("E1 a 0 VALUE={V(typo)}", "node 'typo' is floating"),
        ("E1 a 0 VALUE={V(in)/0}", "no finite value"),
        ("E1 a 0 VALUE=", "has no formula"),
        ("B1 a 0 I=V(in) Rpar=1", "rpar= on B1 is not read"),
    ],
)
def test_mistakes_are_named(load, more, said):
    with pytest.raises(tolerance.InputError, match=rf"net\.cir: line \d+: .*{said}"):
        load(f"{PLAIN}{more}\n")


@pytest.mark.parametrize(
    ("lines", "names", "right"),
    [
        ("R1 out 0 {2*mc(r, 0.1)}", ["R1.draw1"], (20, 16.2, 24.2)),
        (
            "R1 out 0 {f(r)}\n.func f(x) {1+flat(1)+wc(x, 0.5)}",
            ["R1.draw1", "R1.draw2"],
            (11, 4.5, 18.5),
        ),
        ("L1 out 0 0 Rser={r+gauss(1)}", ["L1.draw1"], (10, 6, 14)),
        ("G1 out 0 VALUE={V(out)/aunif(r, 2)}", ["G1.draw1"], (10, 7, 13)),
    ],
)
def test_a_random_call_that_a_parameter_changes_gets_its_own_draw(load, lines, names, right):
    problem = load(f"{DRIVEN}.param r=10\n{lines}\n", CLASSES, "r = { tolerance = 1 }")
    found = 10 ** (vertex_gains(problem) / 20)
    assert (found[0], found.min(), found.max()) == pytest.approx(right)
    assert problem.names == ("r", *names) and not problem.basis.warnings
    assert (problem.parameters[1].distribution == "normal") == ("gauss" in lines)
