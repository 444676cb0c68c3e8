"""Netlists as people and programs write them."""

import os
import random
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.model import Response
from tests.examples import CONFIGS
from tolerance.spice.numbers import NUMBER, number_from_match

FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "1200"))
PLAIN = "RC\nV1 in 0 AC 1\nR1 in out 4700\nC1 out 0 2e-9\n"


def gains(problem):
    return problem.model.evaluate(Response("gain"), problem.start[None], np.array([1e3, 5e4])).value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1M", 1e-3), ("1MEG", 1e6), ("4k7", 4700), ("4R7", 4.7), ("2000PF", 2e-9), ("1F", 1e-15),
        ("2.2µF", 2.2e-6), ("2μ2", 2.2e-6), ("10Ohm", 10), ("1e3k", 1e6), ("2mil", 50.8e-6),
        ("1kΩ", 1e3), (".5n", 5e-10), ("100R", 100), ("1Meg5", 1.5e6), ("3mH", 3e-3),
    ],
)  # fmt: skip
def test_numbers(text, value):
    assert number_from_match(NUMBER.fullmatch(text)) == value


LTSPICE = """* C:\\Users\\me\\rc.asc
V1 N001 0 SINE(0 1 1k) AC 1 Rser=700
R1 OUT N001 4K pwr=0.25 ; the top one
C1 out 0 0.002µ V=50 Irms=0 Rser=0 Lser=0 mfg="Some Maker" type="X7R"
.lib C:\\Program Files\\LTspice\\lib\\cmp\\standard.dio
.ac dec 100 1 1Meg
.backanno
.end
"""
KICAD = """.title KiCad schematic
.save all
.probe alli
V1 Net-_R1-Pad1_ GND DC 0 SIN( 0 1 1k 0 0 0 ) AC 1
R1 Net-_R1-Pad1_ /out 4k7
C1 /out GND 2000PF
.end
"""
NGSPICE = """R9 in a title
.param big = 2 * half  half=2350 $ a comment
.func twice(x) {2*x}
.include "parts/c lib.inc"
v1 in gnd dc 5 ac
r1 in
* between the two halves
+ out r='big' tc1=0.001
X1 out holder params: c={twice(1n)}
.control
shell touch ran
R7 out 0 1
.endc
.END
Q1 after the end
"""


@pytest.mark.parametrize("netlist", [LTSPICE, KICAD, NGSPICE], ids=["ltspice", "kicad", "ngspice"])
@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16", "utf-16-le", "utf-8-sig"])
def test_dialects_read_like_the_plain_netlist(load, netlist, encoding):
    Path("parts").mkdir()
    Path("parts/c lib.inc").write_text(".lib more.lib typical\n")
    Path("parts/more.lib").write_text(
        ".lib fast\nD1 a b d\n.endl\n.lib typical\n.SUBCKT holder p c=1\nC1 p 0 {c}\n.ENDS\n"
        ".subckt unused a\nQ1 a a a q\n.ends\n.endl\n"
    )
    saved = netlist.replace("\n", "\r\n").encode(encoding)
    assert gains(load(saved)) == pytest.approx(gains(load(PLAIN)), rel=1e-12)
    assert not Path("ran").exists()


def test_tolerances_are_picked_up(load):
    problem = load(
        "t\n.param tol=0.02 shared=1k\n.func wc(n,t,i) if(run==9,n,n*(1+t))\n"
        ".step param run 0 9 1\n"
        "V1 in 0 AC 1\nR1 in a 1k tol=5\nC1 a 0 {mc(10u, tol)}\nR2 a b {wc(10k, tol, 1)}\n"
        "R3 b out {shared} tol=1%\nR4 out 0 {aunif(2k, 30)}\nC2 out 0 1n\nX1 out s\n"
        ".subckt s p\nR1 p 0 1meg tol=10\nC1 p 0 1p\n.ends\n",
        'output = "V(out)"\ntolerances = { capacitors = "7%" }',
        'r2 = {}\nShared = { tolerance = "3%" }\nR1 = { tolerance = 2, value = "2k" }',
    )
    assert {p.name: (p.value, p.tolerance, p.fixed) for p in problem.parameters} == {
        "r2": (1e4, 0.02, False), "Shared": (1e3, 0.03, False), "R1": (2e3, 2, False),
        "C1": (1e-5, 0.02, True), "R3.scatter": (1, 0.01, True), "R4": (2e3, 30, True),
        "C2": (1e-9, 0.07, True), "X1.R1": (1e6, 0.1, True),
    }  # fmt: skip


CHAIN = "".join(f".param p{i + 1}={{p{i}*p{i}}}\n" for i in range(30))
CALLS = [[f"X{k} a s{i}\n" for k in range(9)] for i in range(12)]
NEST = "".join(f".subckt s{i + 1} a\n" + "".join(CALLS[i]) + ".ends\n" for i in range(12))


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("Q1 out in 0 q\n.model q npn", "line 5: Q1 is a transistor, which needs ngspice"),
        ("* note\nD1 out 0 d\n.model d d", "line 6: D1 is a diode"),
        ("E1 a 0 value={v(out)**2}", "not a linear gain"),
        ("R2 lost gone 1k", "line 5: node 'lost' is floating"),
        ("E1 a 0 typo 0 2", "node 'typo' is floating"),
        ("V2 in 0 DC 5", "loop of voltage sources"),
        ("V2 a 0 AC 1\nR2 a out 1k", "circuit.source.*v1, v2"),
        ("R2 out 0 4,7k", "after its value"),
        ("R2 out 0 10 k", "after its value"),
        ("R2 out 0", "has no value"),
        ("r1 out 0 5", "already"),
        ("R2 out 0 1k width=3", "width= on R2 is not read"),
        ("R2 out 0 1k tc1=-0.1\n.temp 80", "temperature"),
        ("I2 out 0 AC {mc(1,0.1)}", "must be a constant"),
        ("R2 out 0 {nope}", "'nope' has no value"),
        ("R2 out 0 {__import__('os')}", "line 5"),
        ("R2 out 0 1e999999999", "out of range"),
        ("R2 out 0 {9**(9**(9**9))}", "no finite value"),
        ("R2 out 0 {" + "(" * 4000 + "1" + ")" * 4000 + "}", "at most"),
        (".param a={b} b={a}\nR2 out 0 {a}", "through itself"),
        (".func f(x) {f(x)+f(x)}\nR2 out 0 {f(1)}", "deep"),
        (f".param p0={{mc(1,0.1)}}\n{CHAIN}R2 out 0 {{p30}}", "operations"),
        (f".subckt s0 a\nR1 a 0 1\n.ends\n{NEST}X1 out s12", "5000 parts"),
        (".subckt s a\nX1 a s\n.ends\nX1 out s", "holds itself"),
        (".include net.cir", "includes itself"),
        (".include absent.inc", "line 5: cannot read 'absent.inc'"),
        ("X1 out opamp", "no .subckt or .model defines opamp"),
        ("K1 L1 L2 1", "needs the inductor l1"),
        (".alter", "line 5: '.alter' is not read"),
    ],
    ids=lambda text: text[:25],
)
def test_mistakes_are_named(load, more, said):
    with pytest.raises(tolerance.InputError, match=said):
        load(f"{PLAIN}{more}\n", 'output = "out"\nengine = "builtin"')


def test_a_loose_end_is_named_but_allowed(load):
    problem = load(PLAIN + "C2 out typo 1n\n")
    assert gains(problem) == pytest.approx(gains(load(PLAIN)))
    assert "line 5: node 'typo' is floating" in problem.basis.warnings[0]


def test_fuzzed_netlists_give_a_circuit_or_a_clear_error(load):
    rng, loaded = random.Random(1), 0
    texts = [
        LTSPICE,
        KICAD,
        NGSPICE.replace(".include", "*"),
        (CONFIGS / "sallen-key.cir").read_text(),
    ]
    texts.append(
        PLAIN
        + "T1 out 0 a 0 Z0=50 F={mc(1g,0.1)}\nL1 a 0 1u m=2\nL2 a b 1u\nK1 L1 L2 .5\nH1 b 0 V1 3\n"
    )
    scraps = [
        *"{}()=+-*/^,;$'\" \n0µ.ßİ²٣",
        "mc(",
        "1e308",
        "params:",
        ".ends",
        ".param",
        "ac",
        "0",
        "x",
        "pow(",
        "min()",
        "tol=",
    ]
    for _ in range(FUZZ_ROUNDS):
        text = rng.choice(texts)
        for _ in range(rng.randint(1, 3)):
            at, other = rng.randrange(len(text)), rng.randrange(len(text))
            new = rng.choice([rng.choice(scraps), "", text[other : other + rng.randint(1, 30)]])
            text = text[:at] + new + text[at + rng.choice([0, 0, 1, 4]) :]
        try:
            loaded += gains(load(text)).shape == (1, 2)
        except tolerance.InputError as error:
            assert str(error).startswith("problem.toml: ")
    assert loaded > FUZZ_ROUNDS / 10


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16", "utf-16-be"])
def test_the_centered_netlist_differs_only_in_the_values(load, encoding):
    text = (
        "µ filter\r\n.param rr = 1k\r\nV1 in 0 AC 1\r\nR1 in  out {rr} ; 5 µ\r\n"
        "C1 out 0 {mc( 10n, 0.05)}\r\nR2 out 0\r\n+ 4k7 tol=1\r\n"
    )
    bounds = 'rr = { max = "1.5k" }\nC1 = { max = "22n" }\nR2 = { min = "3.3k" }'
    result = tolerance.center(load(text.encode(encoding), parameters=bounds))
    new = text.replace("1k", "1.5k").replace("10n", "22n").replace("4k7", "3.3k")
    assert Path(result.run, result.details["netlist"]).read_bytes() == new.encode(encoding)
    Path("net.cir").unlink()
    again = tolerance.check(tolerance.load_run(result.run).design)
    assert again.worst_error == pytest.approx(result.worst_error)


def test_a_value_that_instances_share_cannot_be_designed(load):
    netlist = PLAIN + "X1 out s\nX2 out s\n.subckt s p\nR1 p 0 1k\n.ends\n"
    with pytest.raises(tolerance.InputError, match="several instances"):
        load(netlist, parameters='"X1.R1" = {}')


def test_a_param_that_scales_a_part_stays_positive(load):
    netlist = (
        "t\n.param c=2n k=3 d=1\nV1 in 0 AC 1\nR1 in out {k*1k}\nC1 out 0 {c}\nR2 out 0 {9k+d}\n"
    )
    found = load(netlist, parameters="c = {}\nk = {}\nd = {}").parameters
    assert [(p.unit, p.positive) for p in found] == [("F", True), ("", True), ("", False)]
