"""Netlists that lean on libraries: vendors' models, and process kits with their corners."""

import os
import shutil
from pathlib import Path

import pytest

import tolerance
from tolerance import InputError, Problem

NEEDS_NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
LEVEL = {"response": "voltage", "of": "out", "upper": 100}
DIODE_VOLTS = 0.69289  # 5 V through 1 kohm into IS=1e-14 at 27 °C, by Shockley's equation


def load(cards, files=None, circuit=None, **tables):
    for name, text in {"net.cir": f"A bench\n{cards}\n", **(files or {})}.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")
    keys = {"kind": "spice", "file": "net.cir"} | (circuit or {})
    return Problem.from_dict({"circuit": keys, "specs": [LEVEL]} | tables)


def worst(problem):
    return [margin.worst for margin in tolerance.check(problem, backend="serial").margins]


@NEEDS_NGSPICE
@pytest.mark.parametrize(
    ("card", "library"),
    [
        ("D1 out 0 DX", ".model DX D(IS=1e-14)"),
        ("D1 out 0 DX", ".model\xa0DX D(IS=1e-14)"),
        ("X1 out clamp", ".model DX D(IS=1e-14)\n.subckt clamp a\nD1 a 0 DX\n.ends"),
        ("D1 out 0 DY\n.model DY AKO:DX D(CJO=1p)", ".model DX D(IS=1e-14)"),
    ],
)
def test_a_device_s_model_is_found_in_the_libraries(card, library):
    cards = f"V1 in 0 5\nR1 in out 1k\n{card}"
    problem = load(cards, {"vendor/a.lib": library}, {"libraries": ["vendor"]})
    assert worst(problem) == pytest.approx([DIODE_VOLTS], abs=1e-4)


@pytest.mark.parametrize("copies", [1, 3])
def test_m_on_an_instance_stands_for_parallel_copies(copies):
    blocks = ".subckt leg a\nV1 a b 1\nR1 b 0 2k m=2\nI1 a 0 1m\nX1 a inner m=2\n.ends\n"
    blocks += ".subckt inner a\nG1 a 0 a 0 1m\n.ends\nV1 in 0 10\nR1 in out 1k\n"
    written_out = "\n".join(f"X{number} out leg" for number in range(copies))
    assert worst(load(f"{blocks}X1 out leg m={copies}")) == pytest.approx([10 / (1 + 3 * copies)])
    assert worst(load(blocks + written_out)) == pytest.approx([10 / (1 + 3 * copies)])


def test_a_resistor_may_have_a_model_and_then_its_value():
    cards = ".model warm r tc1=0.01\nV1 in 0 3\nR1 in out warm r=1k\nR2 out 0 1k\n.temp 127"
    assert worst(load(cards)) == pytest.approx([1.0])


def test_a_potentiometer_may_be_turned_to_its_ends():
    cards = ".param pos=0.5\nV1 p 0 12\nR1 p out 10k\nR2 out 0 1.5k\n"
    cards += "Ra out w {10k*(1-pos)}\nRb w 0 {10k*pos}"
    assert worst(load(cards, conditions={"pos": [0, 1]})) == pytest.approx([18 / 13], rel=1e-6)


def test_an_op_amp_that_only_ltspice_can_run_keeps_its_stand_in():
    library = ".subckt level2 p n vp vm o\nA1 n p 0 0 0 0 o 0 OTA G=1\n.ends"
    cards = "V1 in 0 1\nVp vp 0 5\nXU1 in out vp 0 out level2 Avol=1Meg\n.lib UniversalOpAmp2.lib"
    problem = load(cards, {"UniversalOpAmp2.lib": library})
    assert worst(problem) == pytest.approx([1], abs=1e-5)
    assert "only LTspice has" in problem.basis.warnings[0]


@NEEDS_NGSPICE
@pytest.mark.parametrize("count", [3, 30])
def test_a_transistor_finds_its_bin_when_the_sizes_come_first(count):
    bins = "".join(
        f".model n.{n} nmos lmin={n}u lmax={n + 1}u wmin=1u wmax=9u level=54 vth0={n * 0.4}\n"
        for n in range(1, count)
    )
    bins += bins.replace(" nmos", "00 nmos").replace("wmin=1u wmax=9u", "wmin=9u wmax=20u")
    cards = f".subckt fet d l=1\nM1 d d 0 0 n w=5 l={{l}}\n{bins}.ends\n"
    cards += ".option scale=1u\nI1 0 out 1u\nX1 out fet l="
    [short], [long] = (worst(load(cards + length)) for length in ("1.99", "2.01"))
    assert long - short == pytest.approx(0.4, abs=0.03)


def kit(unused):
    """Return a library with two corners, and many lines of definitions that nothing uses."""
    spare = "".join(f".model m{n}.1 nmos\n" + "+ vto=1\n" * 99 for n in range(unused // 100))
    corners = {"tt": "1k", "ss": "3k"}
    text = "".join(
        f".lib {n}\n.param rs={r}\n.lib kit.lib all\n.endl\n" for n, r in corners.items()
    )
    used = ".subckt body a b\nR1 a b sheet r={rs}\n.ends\n.subckt res a b\nX1 a b body\n.ends\n"
    return f"{text}.lib all\n{spare}{used}.model sheet r\n.subckt broken\n.param x\n.ends\n.endl\n"


def test_corners_are_benches_and_only_the_definitions_in_use_are_read():
    cards = ".lib kit.lib tt\nV1 in 0 4\nR1 in out 1k\nX1 out 0 res m=1"
    tables = {
        "benches": {"slow": {"section": "SS"}},
        "specs": [LEVEL, LEVEL | {"bench": "slow", "name": "slow"}],
    }
    problem = load(cards, {"kit.lib": kit(300_000)}, **tables)
    assert worst(problem) == pytest.approx([2, 3]) and not problem.basis.warnings
    assert b".lib kit.lib ss" in problem.rewriter({})["slow/net.cir"]
    with pytest.raises(InputError, match=r"benches.slow.section.ff: is on no .lib line"):
        load(cards, **tables | {"benches": {"slow": {"section": {"ff": "ss"}}}})


DOUBLING = "".join(f".func f{n}(x) {{f{n - 1}(x)+f{n - 1}(x)}}\n" for n in range(1, 31))
MODELS = "".join(f".model m{n} d\n" for n in range(3000))
USES = "".join(f"X{n} out big\n" for n in range(1000))


@pytest.mark.parametrize(
    ("cards", "library", "message"),
    [
        ("X1 out amp\n.lib a.lib", "* LTspice Encrypted File\n* Begin:\n 1A 2B", "is encrypted"),
        (
            "X1 out amp\n.lib a.lib",
            ".subckt amp a\n$CDNENCSTART\n1a\n$CDNENCFINISH\n.ends",
            "amp is encr",
        ),
        ("D1 out 0 DY\n.model DY AKO:DX D", "", r"defines DX.*--library"),
        ("X1 out s m=2\n.lib a.lib", ".subckt s a\nV1 a b 0\nH1 b 0 V1 1\n.ends", "for each copy"),
        (f".func f0(x) {{x}}\n{DOUBLING}R2 out 0 {{f30(1)}}", "", "limit of 3000 calls"),
        (f".subckt big a\n{MODELS}R1 a 0 1\n.ends\n{USES}", "", "parts and models in all"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_refused_by_name(cards, library, message):
    with pytest.raises(InputError, match=message):
        load(f"V1 in 0 1\nR1 in out 1k\n{cards}", {"a.lib": library})


@NEEDS_NGSPICE
def test_a_transient_of_billions_of_steps_is_refused():
    with pytest.raises(InputError, match="100,000,000 steps"):
        load("V1 out 0 1\nR1 out 0 1\n.tran 1p 1", specs=[LEVEL | {"window": [0, 1]}])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_an_include_that_is_a_pipe_is_refused():
    os.mkfifo("pipe.inc")
    with pytest.raises(InputError, match="a device or a pipe"):
        load("V1 out 0 1\nR1 out 0 1\n.include pipe.inc")


def test_a_centered_netlist_runs_no_command_unannounced():
    script = ".control\nshell echo hello\n.endc\n"
    files = {"vendor/a.lib": f"{script}.subckt leg a\nR1 a 0 1k\n.ends\n"}
    cards = f"V1 in 0 1\nR1 in out 1k\nX1 out leg\n{script}"
    keys = {"parameters": {"R1": {"min": "1k", "max": "2k"}}}
    result = tolerance.center(load(cards, files, {"libraries": ["vendor"]}, **keys), out="runs")
    [warning] = [warning for warning in result.warnings if "shell command" in warning]
    assert warning.startswith("centered/net.cir")
    assert "* shell echo" in Path(result.run, "centered/vendor/a.lib").read_text()
