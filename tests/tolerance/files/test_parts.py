"""Included files, part types, dielectric codes and the BOM, in whole problems."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

import tolerance
from tolerance import InputError, Problem
from tolerance.cli import main
from tolerance.files.dielectrics import parse_dielectric_code

BOARD = """
bom = "bom.csv"
[conditions]
temperature = [-40, 85]
[circuit.tolerances]
resistors = { tolerance = "5%", aging = "1%" }
[parts.thin]
match = ["RT0603B*"]
tolerance = "0.1%"
tempco = "25 ppm"
ratings = { power = "1/10 W" }
source = "Datasheet <b>12</b>"
"""
BOM = """Reference,Value,Tolerance,MPN,DNP
R1,10k,,RT0603BRD0710KL,
R2,4k7,1%,,
C1,100nF/50V/X7R,10%,,
R40-R49,1k,about right,,x
"""
DIVIDER = "Divider\nV1 in 0 10\nR1 in out 10k\nR2 out 0 4.7k\n"
CIRCUIT = '[circuit]\nkind = "spice"\nfile = "net.cir"\n'
LEVEL = '[[specs]]\nresponse = "voltage"\nof = "out"\nlower = 3\nupper = 3.4\n'
RATIO = '[formulas]\nratio = "R1 / R2"\n[[specs]]\nresponse = "ratio"\nupper = 2.2\n'


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def load(text=CIRCUIT + LEVEL, board=BOARD, bom=BOM, netlist=DIVIDER):
    problem = f'include = ["../board.toml"]\n{text}'
    write({"b/board.toml": board, "b/bom.csv": bom, "b/a/net.cir": netlist, "b/a/p.toml": problem})
    return tolerance.load_problem("b/a/p.toml")


def part(problem, name):
    return problem.parameters[problem.names.index(name)]


def warnings_of(problem):
    return "\n".join(problem.basis.warnings)


def check(problem, **options):
    return tolerance.check(problem, backend="serial", **options)


def test_a_divider_takes_each_figure_from_its_place():
    problem = load()
    assert not problem.basis.warnings
    high = 4.7 * 1.01 * 1.01
    low = 10 * 0.999 * 0.99 * (1 - 65 * 25e-6)
    upper = next(m for m in check(problem).margins if m.side == "upper")
    assert upper.worst == pytest.approx(10 * high / (high + low), rel=1e-9)
    origins = {(o.parameter, o.key): o.origin for o in problem.basis.origins}
    assert origins["R1", "tolerance"] == "parts.thin in ../board.toml"
    assert origins["R2", "tolerance"] == "../bom.csv row 3"
    assert origins["R2", "aging"] == "circuit.tolerances.resistors in ../board.toml"


@pytest.mark.parametrize("first", range(5))
def test_a_key_comes_from_the_first_place_that_has_it(first):
    entry, cell, key, setting = (
        text if place >= first else ""
        for place, text in enumerate(['tolerance = "1%"', "2%", 'tolerance = "3%"', "tol=4%"])
    )
    problem = load(
        f"[parameters]\nR1 = {{ {entry} }}\n{CIRCUIT}{LEVEL}",
        BOARD.replace('tolerance = "0.1%"', key),
        BOM.replace("10k,,", f"10k,{cell},"),
        DIVIDER.replace("10k", f"10k {setting}"),
    )
    assert part(problem, "R1").tolerance == pytest.approx((first + 1) / 100)


def test_formulas_take_their_parts_from_the_bom():
    problem = load(RATIO)
    assert set(problem.names) == {"temperature", "R1", "R2"} and not problem.basis.warnings
    worst = 10 * 1.001 * (1 + 65 * 25e-6) / (4.7 * 0.99)
    assert check(problem).margins[0].worst == pytest.approx(worst, rel=1e-9)
    listed = load('[parameters]\nR1 = "12k"\nR2 = {}\n' + RATIO)
    assert part(listed, "R1").value == 12e3 and part(listed, "R1").tolerance == 0.001
    assert "R1: The value is 12k in parameters.R1, but 10 kohm in" in warnings_of(listed)


def test_a_parameter_of_another_unit_is_not_the_bom_s_part():
    cascade = """
[parameters]
C1 = {}
r2 = 30
[circuit]
kind = "cascade"
source = 50
load = 50
f0 = "1 MHz"
elements = [
  { type = "capacitor", connect = "shunt", value = "C1" },
  { type = "line", z0 = 50, degrees = "r2" },
]
[[specs]]
response = "insertion_loss"
band = [0, "1 kHz"]
upper = 1
"""
    problem = load(cascade)
    assert (part(problem, "C1").value, part(problem, "C1").tolerance) == (1e-7, 0.1)
    assert not part(problem, "r2").varies and not problem.basis.warnings


@pytest.mark.parametrize(
    ("change", "warning", "ohms"),
    [
        (
            ("R2,4k7", "R2,5k1"),
            "R2: The value is 5.1 kohm in ../bom.csv row 3, but 4.7 kohm in the netlist",
            5100,
        ),
        (("R2,4k7", "R2,4.7"), "R2: The value is 4.7 kohm in the netlist, but 4.7 ohm in", 4700),
        (("R2,4k7", "R2,0R"), "but 0 ohm in ../bom.csv row 3", 4700),
        (("1%,,", "1%,,DNP"), "R2: ../bom.csv row 3 says not fitted", 4700),
        (("R2,", "R3,"), "R2: Not in ../bom.csv", 4700),
        (
            ("10k,,", "10k,1%,"),
            "R1: The tolerance is 1% in ../bom.csv row 2, but 0.1% in parts.thin",
            4700,
        ),
        (
            ("R1,10k", "R1,10k 1/4W"),
            "ratings.power is 250 mW in ../bom.csv row 2, but 1/10 W",
            4700,
        ),
    ],
)
def test_nothing_about_the_bom_is_silent(change, warning, ohms):
    problem = load(bom=BOM.replace(*change))
    [said] = problem.basis.warnings
    assert warning in said and part(problem, "R2").value == ohms


def test_a_part_that_follows_a_parameter_scatters_around_it():
    netlist = DIVIDER.replace("4.7k", "{Rb}") + ".param Rb=5k\n"
    problem = load("[parameters]\nRb = {}\n" + CIRCUIT + LEVEL, netlist=netlist)
    assert part(problem, "R2.scatter").tolerance == 0.01
    assert "R2: The value is 5 kohm in the netlist, but 4.7 kohm" in warnings_of(problem)


def test_a_bench_keeps_the_value_that_it_sets():
    bench = '[benches.low]\nset = { R2 = "1k" }\n' + LEVEL + 'bench = "low"\nname = "low"\n'
    problem = load(CIRCUIT + LEVEL + bench)
    assert (part(problem, "low.R2").value, part(problem, "low.R2").tolerance) == (1e3, 0.01)
    assert not problem.basis.warnings


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"text": '[parameters]\nR1 = { part = "thinn" }\n' + RATIO},
            r"parameters.R1.part: unknown part type 'thinn'; did you mean 'thin'",
        ),
        (
            {"board": BOARD + '[parts.any]\nmatch = "RT*"'},
            r"board.toml: parts.any.match: .*R1 in ../bom.csv row 2, and so does parts.thin",
        ),
        (
            {"board": 'include = ["a/p.toml"]\n' + BOARD},
            r"circle: ../board.toml -> ../a/p.toml -> ../board.toml",
        ),
        (
            {"board": 'include = ["gone.toml"]\n' + BOARD},
            r"board.toml: include: cannot read '../gone.toml'",
        ),
        ({"board": BOARD + "tolerence = 1"}, r"board.toml: parts.thin.tolerence: unknown key"),
        ({"board": BOARD + "= 1"}, r"board.toml: not valid TOML"),
        ({"board": BOARD.replace("power", "watts")}, r"parts.thin.ratings.watts: unknown rating"),
        ({"board": BOARD + 'dielectric = "X7Q"'}, r"parts.thin.dielectric: 'X7Q' is no EIA code"),
        ({"board": BOARD + 'dielectric = "X7R"'}, r"R1: is no capacitor"),
        ({"board": BOARD.replace('"0.1%"', '"1 pF"')}, r"R1.tolerance: .* comes from parts.thin"),
        ({"bom": "Value,Tolerance\n10k,1%\n"}, r"bom: ../bom.csv: it has no column of references"),
        (
            {"bom": BOM.replace("R40-R49", "R9").replace("1%", "tight")},
            r"bom.csv row 3: R2: 'tight'",
        ),
        ({"bom": BOM + "R2,4k7,5%,,"}, r"bom.csv row 6: gives R2 the tolerance 5%, but .* row 3"),
        ({"bom": BOM.replace("4k7,1%,,", "4,7k,1%,X,x")}, r"row 3: R2: it has more cells"),
    ],
)
def test_bad_input_names_the_file_and_the_row_or_key(files, message):
    with pytest.raises(InputError, match=message):
        load(**files)


def test_included_tables_are_merged_key_by_key():
    shared = """
include = "more/base.toml"
[parameters]
R1 = { value = "10k", tolerance = "1%" }
VREF = { value = "0.8 V", tolerance = "1%" }
[conditions]
VIN = [9, 12]
"""
    base = '[parameters]\nR1 = "1k"\nR2 = { value = "5k", range = [4e3, 6e3] }\n'
    write({"b/more/base.toml": base + '[[specs]]\nname = "least"\nresponse = "ratio"\nlower = 1\n'})
    problem = load('[parameters]\nR1 = "12k"\nR2 = { tolerance = "2%" }\n' + RATIO, shared)
    assert [(p.name, p.value, p.tolerance) for p in problem.parameters] == [
        ("R1", 12e3, 0.01),
        ("R2", 5e3, 0.02),
    ]
    assert [spec.name for spec in problem.specs] == ["ratio", "least"]
    assert problem.basis.warnings == (
        "The circuit has no VIN, so conditions.VIN of ../board.toml is not applied.",
    )
    with pytest.raises(InputError, match="stand in an included file"):
        check(replace(problem, specs=problem.specs[:1]))


def test_two_included_files_that_disagree_are_named():
    write({"one.toml": "[parameters]\nR1 = 1\nR2 = 1", "two.toml": "[parameters]\nR2 = 2"})
    write({"p.toml": 'include = ["one.toml", "two.toml"]\n' + RATIO})
    problem = tolerance.load_problem("p.toml")
    assert part(problem, "R2").value == 2
    assert "one.toml and two.toml differ in parameters.R2" in warnings_of(problem)


@pytest.mark.parametrize(
    ("code", "temperatures", "change"),
    [
        ("X7R", (-55, 125), ("-15%", "15%")),
        ("x5r", (-55, 85), ("-15%", "15%")),
        ("Y5V", (-30, 85), ("-82%", "22%")),
        ("Z5U", (10, 85), ("-56%", "22%")),
        ("NP0", (-55, 125), ("-30 ppm", "30 ppm")),
        ("U2J", (-55, 125), ("-870 ppm", "-630 ppm")),
    ],
)
def test_eia_codes(code, temperatures, change):
    assert parse_dielectric_code(code)[1:3] == (temperatures, change)


@pytest.mark.parametrize(
    ("code", "low", "high"),
    [("X7R", 0.85, 1.15), ("Y5V", 0.18, 1.22), ("C0G", 1 - 65 * 30e-6, 1 + 65 * 30e-6)],
)
def test_a_dielectric_bounds_the_change_over_temperature(code, low, high):
    text = '[formulas]\nC = "C1 / 100 nF"\n[[specs]]\nresponse = "C"\nlower = 0\nupper = 2\n'
    problem = load(text, bom=BOM.replace("X7R", code))
    worst = sorted(margin.worst for margin in check(problem).margins)
    assert worst == pytest.approx([0.9 * low, 1.1 * high], rel=1e-9)
    assert ("is specified from -30 to 85 °C" in warnings_of(problem)) == (code == "Y5V")


def test_a_netlist_may_give_the_dielectric():
    problem = load(netlist=DIVIDER + "C9 out 0 1u/25V/X5R\n")
    assert part(problem, "C9").drift[0][:3] == ("dielectric", -0.15, 0.15)


def test_without_a_temperature_a_shared_tempco_is_left_out_with_a_warning():
    board = BOARD.replace("temperature = [-40, 85]", "")
    problem = load(RATIO, board)
    assert not part(problem, "R1").drift and "temperature of R1 is left out" in warnings_of(problem)
    with pytest.raises(InputError, match=r"R1.tempco: needs a range of temperature"):
        load('[parameters]\nR1 = { tempco = "5 ppm" }\n' + RATIO, board)


def test_a_problem_is_edited_without_its_files():
    problem = load("[parameters]\nR1 = {}\n" + CIRCUIT + LEVEL)
    assert Problem.from_dict(problem.to_dict(), "b/a").parameters == problem.parameters
    shutil.rmtree("b")
    changed = problem.with_values({"r1": "11k"}).with_tolerances({"R2": "2%"})
    assert part(changed, "R1") == replace(part(problem, "R1"), value=11e3)
    assert part(changed, "R2") == replace(part(problem, "R2"), tolerance=0.02)


def test_a_run_keeps_its_files_and_its_report_names_each_origin():
    problem = load("[parameters]\nR1 = {}\n" + CIRCUIT + LEVEL, bom=BOM + "R7,=1+1 <script>,,,\n")
    result = tolerance.center(problem, backend="serial", out="run")
    shutil.rmtree("b")
    run = tolerance.load_run(result.run)
    assert run.problem.parameters == problem.parameters
    design = tolerance.load_problem(Path(result.run, "design.toml"))
    assert check(design).worst_error == pytest.approx(result.worst_error)
    assert tolerance.resume(result.run, backend="serial").parameters == result.parameters
    assert CliRunner().invoke(main, ["report", result.run]).exit_code == 0
    page = Path(result.run, "report.html").read_text(encoding="utf-8")
    assert "../bom.csv row 3" in page and "Datasheet &lt;b&gt;12" in page


def test_init_uses_a_bom():
    write({"b/bom.csv": BOM, "b/a/net.cir": DIVIDER + "R9 out 0 1meg\n.op\n"})
    done = CliRunner().invoke(main, ["init", "b/a/net.cir", "--bom", "b/bom.csv", "--json"])
    assert "R9: Not in ../bom.csv" in json.loads(done.stdout)["warnings"][0]
    assert "R2 = {}  # 4.7 kohm ±1%, from the BOM" in Path("b/a/net.toml").read_text("utf-8")
    assert "../bom.csv row 3" in str(tolerance.load_problem("b/a/net.toml").basis.origins)


COMMAND = '[circuit]\nkind = "command"\ncommand = ["sim"]\ntemplate = "net.cir"\nresult = "o.raw"\n'
CASCADE = """
[circuit]
kind = "cascade"
source = 50
load = 50
elements = [
  { type = "resistor", connect = "series", value = "R1" },
  { type = "resistor", connect = "shunt", value = "2 * R2" },
]
[[specs]]
response = "insertion_loss"
frequencies = ["1 kHz"]
upper = "50 dB"
"""


@pytest.mark.parametrize("text", [COMMAND + LEVEL, CASCADE], ids=["command", "cascade"])
def test_any_circuit_takes_the_parts_that_it_names_from_the_bom_and_no_others(text):
    board = BOARD + '[parameters]\nVREF = { value = "2.5 V", tolerance = "1%" }\n'
    problem = load(text, board, netlist="R1 a b {{R1}}\nR2 b 0 {{R2}}\n")
    assert set(problem.names) == {"R1", "R2", "temperature"}
    assert part(problem, "R1").tolerance == pytest.approx(0.001)
    assert part(problem, "R2").value == 4700


def test_a_command_leaves_out_an_included_condition_that_no_template_has():
    problem = load(COMMAND + LEVEL, netlist="R2 b 0 {{R2}}\n")
    assert problem.names == ("R2",)
    assert "conditions.temperature of ../board.toml is not applied" in warnings_of(problem)


def test_a_python_function_gets_the_listed_parts_with_their_figures_from_the_bom():
    write({"b/a/f.py": "def model(p, f):\n    return 0 * f + p['R2'] / 1000\n"})
    text = '[parameters]\nR2 = {}\n[circuit]\nkind = "python"\nfile = "f.py"\n'
    text += '[[specs]]\nresponse = "gain"\nfrequencies = [1]\nupper = 5\n'
    result = tolerance.check(load(text), backend="serial")
    assert result.margins[0].worst == pytest.approx(4.7 * 1.01)


def test_a_value_in_words_is_warned_of():
    problem = load(bom=BOM.replace("4k7", "TBD"))
    assert "its value 'TBD' cannot be read" in warnings_of(problem)


def test_an_included_file_in_another_code_page_is_warned_of(caplog):
    load()
    Path("b/board.toml").write_bytes(BOARD.replace("Datasheet", "Паспорт").encode("cp1251"))
    tolerance.load_problem("b/a/p.toml")
    assert "board.toml: line 12 is not UTF-8" in caplog.text


def test_a_netlists_rating_may_be_any_fraction_of_a_watt():
    netlist = DIVIDER.replace("10k", "10k pwr=3/4W")
    problem = load(f"{CIRCUIT}[stress]\n", board="", netlist=netlist)
    assert [spec.upper for spec in problem.specs] == [0.75]


def test_a_rating_that_differs_between_the_bom_and_the_netlist_is_warned_of():
    netlist = DIVIDER.replace("10k", "10k pwr=0.25").replace("4.7k", "4.7k pwr=0.1")
    bom = "Ref,Value,Power\nR1,10k,1/4W\nR2,4k7,1W\n"
    problem = load(f"{CIRCUIT}[stress]\n", 'bom = "bom.csv"', bom, netlist)
    [warning] = problem.basis.warnings
    assert "R2: The ratings.power is 1 W in ../bom.csv row 3, but 100 mW in the netlist" in warning


@pytest.mark.parametrize("note", ["Not assembled", "do not assemble", "omit"])
def test_a_note_says_that_a_part_is_not_fitted(note):
    problem = load(bom=f"Ref,Value,Note\nR1,10k,\nR2,4k7,{note}\n")
    assert "R2: ../bom.csv row 3 says not fitted" in warnings_of(problem)
