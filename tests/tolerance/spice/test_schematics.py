"""LTspice schematics: their connections, their symbols, their errors and their copies."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import tolerance
from tests.examples import written
from tests.schematics import HEAD, drawing, symbol_text
from tolerance.cli import main
from tolerance.files.netlists.schematic_text import netlist_text_of_schematic

SOURCE = ("voltage", "V1", "in 0", "10")
DIVIDER = (SOURCE, ("res", "R1", "in out", "3k"), ("res", "R2", "out 0", "1k"))
PROBLEM = """
[parameters]
{parameters}
[circuit]
kind = "spice"
file = "{file}"
tolerances = {{ resistors = "1%" }}
[[specs]]
response = "voltage"
of = "out"
lower = 4.5
upper = 5.5
"""
TWO_PINS = {"a": (0, 0), "b": (96, 0)}


def problem(file="a.asc", parameters=""):
    return written(PROBLEM.format(file=file, parameters=parameters))


def nominal(given):
    return tolerance.check(given).margins[0].nominal


def lines_of(text):
    Path("a.asc").write_text(text)
    return netlist_text_of_schematic("a.asc", ())[0].splitlines()[1:-2]


@pytest.mark.parametrize(
    ("turn", "first", "second"),
    [
        ("R0", "16 16", "16 96"), ("R90", "-16 16", "-96 16"), ("R180", "-16 -16", "-16 -96"),
        ("R270", "16 -16", "96 -16"), ("M0", "-16 16", "-16 96"), ("M90", "16 16", "96 16"),
        ("M180", "16 -16", "16 -96"), ("M270", "-16 -16", "-96 -16"),
    ],
)  # fmt: skip
def test_pins_turn_with_their_symbol(turn, first, second):
    part = f"SYMBOL res 0 0 {turn}\nSYMATTR InstName load\nSYMATTR Value 1k\n"
    assert lines_of(f"{HEAD}FLAG {first} a\nFLAG {second} b\n{part}") == ["Rload a b 1k"]


def test_wires_join_at_ends_and_pins_but_not_where_they_cross():
    wires = "WIRE -64 16 64 16\nWIRE 16 96 48 96\nWIRE 48 96 48 -32\nWIRE 48 -32 96 -80\n"
    labels = "FLAG -64 16 top\nFLAG 96 -80 Anode\nFLAG 48 96 GND\n"
    part = "SYMBOL res 0 0 R0\nSYMATTR InstName R1\nSYMATTR SpiceLine tol=1\nSYMATTR Value 1k\n"
    assert lines_of(HEAD + wires + labels + part) == ["R1 top 0 1k tol=1"]


def test_devices_get_their_fourth_node_and_their_models():
    text = drawing(
        ("npn", "Q1", "c b e", ""),
        ("nmos", "M1", "d g s", "BSS123"),
        directives=[r".op\n.lib C:\\new\\a.lib"],
    )
    assert lines_of(text + "TEXT 0 0 Left 2 ;.tran 1\n") == [
        "Q1 c b e 0 NPN",
        "M1 d g s s BSS123",
        ".op",
        r".lib C:\\new\\a.lib",
        ".model NPN NPN",
        ".lib standard.mos",
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-8-sig"])
def test_the_centered_schematic_differs_only_in_its_values(encoding):
    parts = [SOURCE, ("res", "R1", "in out", "3k"), ("res", "R2", "out 0", "{low}")]
    text = drawing(*parts, ("cap", "C1", "out 0", "1µ"), directives=[r"* 5 µA\n.param low=1k"])
    text = text.replace("\n", "\r\n")
    Path("a.asc").write_bytes(text.encode(encoding))
    result = tolerance.center(problem(parameters="R1 = {}\nlow = {}"), out="run")
    before, after = text.split("\n"), Path("run/centered/a.asc").read_bytes().decode(encoding)
    changed = [new for old, new in zip(before, after.split("\n"), strict=True) if old != new]
    assert [line.rstrip("0123456789.k\r") for line in changed] == [
        "SYMATTR Value ",
        r"TEXT 0 400 Left 2 !* 5 µA\n.param low=",
    ]
    assert all(line.endswith("\r") for line in changed) and result.passed
    assert nominal(problem("run/centered/a.asc")) == pytest.approx(result.margins[0].nominal)


def test_a_block_takes_its_settings_and_its_copy_stays_beside_the_schematic(monkeypatch):
    Path("sheets").mkdir()
    Path("sheets/Leg.asy").write_text(symbol_text(TWO_PINS))
    Path("sheets/leg.asc").write_text(
        drawing(("res", "R1", "a b", "{r}"), directives=[".param r=3k"])
    )
    parts = [SOURCE, ("leg", "X1", "in out", ""), ("leg", "X2", "out 0", "")]
    text = drawing(*parts, pins={"leg": TWO_PINS.values()}) + "SYMATTR SpiceLine r=1k\n"
    Path("sheets/a.asc").write_text(text)
    Path("work").mkdir()
    monkeypatch.chdir("work")
    assert nominal(problem("../sheets/a.asc")) == pytest.approx(2.5)
    copies = problem("../sheets/a.asc").rewriter({})
    assert len(copies) == 3 and len({Path(name).parent for name in copies}) == 1


def test_an_installed_ltspice_is_searched_and_a_run_opens_without_it(monkeypatch):
    library = Path("local/LTspice/lib").absolute()
    for folder in ("sym/Parts", "sub"):
        (library / folder).mkdir(parents=True)
    (library / "sym/Parts/PAD.asy").write_text(
        symbol_text(TWO_PINS, Prefix="X", SpiceModel="pads.lib", Value="shown", Value2="pad")
    )
    (library / "sub/Pads.lib").write_text(".subckt pad a b\nR1 a b 1k\n.ends\n")
    pins = {"Parts\\\\pad": TWO_PINS.values()}
    Path("a.asc").write_text(drawing(*DIVIDER, ("Parts\\\\pad", "U1", "in out", ""), pins=pins))
    monkeypatch.setenv("LOCALAPPDATA", str(library.parents[1]))
    tolerance.check(problem(), out="run")
    shutil.rmtree("local")
    Path("a.asc").unlink()
    assert nominal("run/design.toml") == pytest.approx(10 / 1.75)


def test_a_symbol_beside_the_schematic_goes_before_the_stock():
    Path("res.asy").write_text(symbol_text(TWO_PINS, Prefix="R", Value="5"))
    text = drawing(("res", "R1", "a b", ""), pins={"res": TWO_PINS.values()})
    assert lines_of(text) == ["R1 a b 5"]


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (
            "SYMBOL Mine\\\\res 64 640 R0\nSYMATTR InstName U7",
            r"U7 at \(64, 640\).*Mine/res is unk",
        ),
        ("SYMBOL cap 64 640 R0\nSYMATTR InstName C1", r"C1 at \(64, 640\): C1 has no value"),
        ("SYMATTR Value {absent}", r"line 18, R2 at \(640, 0\):.*absent"),
        ("<<<<<<< HEAD", "line 18: '<<<<<<< HEAD' is no record"),
        ("FLAG 0 640 D[0:7]", "is a bus"),
        ("WIRE 1 0 999999999 0", "too long"),
        ("FLAG 656 16 mid\nTEXT 0 0 Left 2 !R3 mid out 1k", "also has the label"),
        (
            "SYMBOL cap 64 640 R0\nSYMATTR InstName C1\nSYMATTR Value 1n\n"
            "TEXT 8 8 Left 2 !.ic V(n003)=1",
            r"the directive at \(8, 8\): n003 is a net that LTspice numbers",
        ),
    ],
)
def test_an_error_names_its_place(more, said):
    Path("a.asc").write_text(drawing(*DIVIDER) + more)
    with pytest.raises(tolerance.InputError, match=said):
        problem()


def test_the_command_prints_the_netlist_and_warns_of_an_open_pin():
    parts = [*DIVIDER, ("cap", "C1", "out open", "1n")]
    Path("a.asc").write_text(drawing(*parts, directives=[".meas op v FIND V(N001)"]))
    printed = CliRunner().invoke(main, ["netlist", "a.asc"])
    assert "C1 out N_C1_2 1n\n" in printed.stdout and "Warning" not in printed.stdout
    given = json.loads(CliRunner().invoke(main, ["netlist", "a.asc", "--json"]).stdout)
    open_pin, numbered = given["warnings"]
    assert "pin 2 of C1, at (976, 64), touches nothing" in open_pin and "N001" in numbered
    assert given["netlist"] == printed.stdout


@pytest.mark.parametrize(
    "directive",
    [
        r".param low table(2.5, 1, 9k, 2, 500, 4, 2.5k)\nR2 out 0 {low}",
        r"R2 out 0 {max(1k,\n+ -5k)}",
        r"X1 out leg M=0\n.subckt leg a\nR1 a 0 {1k+M}\n.ends",
        r"X1 out leg\n.lib stray.lib",
    ],
)
def test_ltspices_own_syntax_is_read(directive):
    Path("stray.lib").write_text("HCMOS MODELS\nR9 out 0 1\n.subckt leg a\nR1 a 0 1k\n.ends\n")
    Path("a.asc").write_text(drawing(*DIVIDER[:2], directives=[directive]))
    assert nominal(problem()) == pytest.approx(2.5)


def test_the_worst_row_of_a_stepped_table_is_found():
    stepped = r".step param row list 1 2 3\nR2 out 0 {table(row, 1, 1k, 2, 9k, 3, 2k)}"
    Path("a.asc").write_text(drawing(*DIVIDER[:2], directives=[stepped]))
    highest = max(margin.worst for margin in tolerance.check(problem()).margins)
    # The steps are the tolerance of R2, so only R1 takes that of its class.
    assert highest == pytest.approx(10 * 9 / (9 + 2.97), rel=1e-4)


@pytest.mark.parametrize(
    ("part", "said"),
    [
        (("diode", "D1", "out 0", "1N4148"), r"defines 1N4148.*come with LTspice.*\.model line"),
        (("voltage", "V2", "out out", "AC 1"), r"V2 at \(960, 0\): V2 is shorted"),
    ],
)
def test_a_missing_standard_model_and_a_shorted_source_are_explained(part, said):
    Path("a.asc").write_text(drawing(*DIVIDER, part))
    with pytest.raises(tolerance.InputError, match=said):
        problem()
