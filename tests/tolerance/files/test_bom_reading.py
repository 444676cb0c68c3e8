"""A BOM's headings, references and figures, as tools and people write them."""

import io
import random
import zipfile

import openpyxl
import pytest

from tolerance.files.bom.headings import BomColumnKind, column_kind_of_heading
from tolerance.files.bom.reading import read_bom
from tolerance.files.bom.references import (
    candidate_bom_designators,
    designators_in_cell,
    unit_implied_by_designator,
)
from tolerance.problem.quantities import parse_quantity

HEADINGS = ["Reference", "Value", "Tolerance", "Power", "MPN", "DNP"]
ROWS = [
    ["R1, R2", "4.7k", "0.1%", "0.125 W", "RT0603B", ""],
    ["C1", "2.2 µF", "±10%", "", "GRM188", ""],
    ["R3", "100", "5%", "1/4W", "", "x"],
]
CLEAN = {
    "R1": ({"value": "4.7 kohm", "tolerance": "0.1%", "ratings.power": "125 mW"}, True),
    "R2": ({"value": "4.7 kohm", "tolerance": "0.1%", "ratings.power": "125 mW"}, True),
    "C1": ({"value": "2.2 µF", "tolerance": "10%"}, True),
    "R3": ({"value": "100 ohm", "tolerance": "5%", "ratings.power": "250 mW"}, False),
}


def as_csv(rows, delimiter=",", newline="\n"):
    quoted = ([f'"{c}"' if delimiter in c else c for c in row] for row in rows)
    return newline.join(map(delimiter.join, quoted)) + newline


def as_workbook(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet.iter_rows() for cell in row):
            if isinstance(cell.value, float) and cell.value < 0.1:
                cell.number_format = "0.0%"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def parts_in(data, sheet=None, warnings=None):
    warn = pytest.fail if warnings is None else warnings.append
    bom = read_bom(data.encode() if isinstance(data, str) else data, "bom", sheet, warn)
    return {
        name: (
            rows[0].parse_part_properties(unit_implied_by_designator(name)).figures,
            rows[0].is_fitted,
        )
        for name, rows in bom.rows.items()
    }


def reading(reference, **cells):
    text = as_csv([["Ref", *cells], [reference, *cells.values()]], ";")
    [row] = read_bom(text.encode(), "bom", None, pytest.fail).rows[reference]
    return row.parse_part_properties(unit_implied_by_designator(reference))


TABLE = [HEADINGS, *ROWS]
EUROPEAN = [[cell.replace(".", ",") for cell in row] for row in TABLE]


@pytest.mark.parametrize(
    "data",
    [
        as_csv(TABLE),
        as_csv(TABLE, "\t", "\r\n").encode("utf-16"),
        as_csv(TABLE, "|").encode("utf-8-sig"),
        as_csv(EUROPEAN, ";").encode("cp1252"),
        as_csv(EUROPEAN, ","),
        *(as_csv(TABLE).replace("µ", "μ").encode(page) for page in ("gbk", "cp949", "cp932")),
        "sep=;\n" + as_csv(TABLE, ";"),
        "Bill of materials; supply, rev. B\nReference:,PCB-12\nDate,2031-01-02\n\n" + as_csv(TABLE),
        as_csv([row[::-1] for row in TABLE]) + ",,,,,\n",
        as_csv(TABLE).replace('"', ""),
        as_csv([HEADINGS, ROWS[0], [], HEADINGS, *ROWS[1:]]),
    ],
)
def test_a_file_reads_alike_however_it_is_saved(data):
    assert parts_in(data) == CLEAN


def test_a_workbook_reads_like_its_csv():
    typed = [["Board 7"], [], HEADINGS, *map(list, ROWS)]
    typed[3][2] = 0.001
    typed[5][1] = 100
    typed[5][5] = True
    assert parts_in(as_workbook({"Cover": [["Title", "Supply"]], "BOM": typed})) == CLEAN


def test_a_sheet_that_repeats_references_is_read_only_if_it_is_chosen():
    data = as_workbook({"A": TABLE, "B": [["Ref", "Value"], ["R1", "1k"]]})
    warnings = []
    assert parts_in(data, warnings=warnings) == CLEAN
    assert "sheet 'B' repeats references" in warnings[0]
    assert parts_in(data, sheet="B") == {"R1": ({"value": "1 kohm"}, True)}


def test_page_settings_that_openpyxl_refuses_are_passed_over():
    stream = io.BytesIO()
    original = zipfile.ZipFile(io.BytesIO(as_workbook({"BOM": TABLE})))
    with zipfile.ZipFile(stream, "w") as copy:
        for name in original.namelist():
            copy.writestr(name, original.read(name).replace(b'left="0.75"', b'left=""'))
    assert b'left=""' in stream.getvalue()
    assert parts_in(stream.getvalue()) == CLEAN


def test_references_may_start_the_descriptions():
    rows = "4,C1-C4 1uF\n1,C5 10uF/50V\n2,R1-R2 47R\n1,R3 1k for Q1\n"
    parts = parts_in(f"Qty,Description\n{rows}", warnings=[])
    assert parts["R2"][0] == {"value": "47 ohm"} and "Q1" not in parts


def test_a_table_without_headings_is_read_with_a_warning():
    warnings = []
    parts = parts_in("R1,1k 1%\nR2,2k2\nC1,10n\nC2,1u\nU1,LM358\n", warnings=warnings)
    assert parts["R1"][0] == {"value": "1 kohm", "tolerance": "1%"}
    assert "Column 1 is used" in warnings[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"Value,Footprint,LCSC\n1k,R0603,C21190\n1n,C0402,C1523\n", "no column of references"),
        (b"", "no column of references"),
        (b"PK\x03\x04 cut short", "no XLSX workbook"),
        (b"\xd0\xcf\x11\xe0", "save it as XLSX"),
        (b"\x89PNG\0\x01\x02\x03" + bytes(range(200)), "not a text file"),
        (b"Ref,Value\n" + b"R1,1k\n" * 20_001, "limit of 20000 rows"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_bom_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        parts_in(data)


@pytest.mark.parametrize(
    ("column", "headings"),
    [
        (
            BomColumnKind.REFERENCES,
            "Reference(s)|Ref|Designator|RefDes|Ref. Des.|Part Reference|位号",
        ),
        (BomColumnKind.VALUE, "Value|Val|Wert|Part Value"),
        (BomColumnKind.TOLERANCE, "Tolerance|Tol.|Tol (%)|TOL %"),
        (BomColumnKind.TEMPCO, "Tempco|TCR|Temperature Coefficient|TC (ppm/K)|Temp. Coeff."),
        (BomColumnKind.POWER, "Power|Power (Watts)|Wattage|Power Rating|Rated Power"),
        (BomColumnKind.VOLTAGE, "Voltage|Voltage - Rated|Rated Voltage|Voltage Rating DC"),
        (BomColumnKind.PART_NUMBER, "MPN|Mfr. #|Manufacturer Part Number 1|Mfg Part No.|P/N|manf#"),
        (BomColumnKind.NOT_FITTED, "DNP|${DNP}|Do not fit|Do Not Populate|DNF|Not Fitted"),
        (
            BomColumnKind.OTHER,
            "Manufacturer|Supplier 1|Footprint|Operating Temperature|Forward Voltage",
        ),
    ],
)
def test_headings(column, headings):
    assert {h: column_kind_of_heading(h) for h in headings.split("|")} == dict.fromkeys(
        headings.split("|"), column
    )


@pytest.mark.parametrize(
    "cell",
    [
        "R1, R2, R3",
        "R1 R2 R3",
        "R1-R3",
        "R1-3",
        "R 1,R 2, R 3",
        "r1 – r3",
        "R1..R3",
        "R1,2,3,",
        "R1 to R3",
        "R1;R2/R3",
    ],
)
def test_lists_of_references(cell):
    assert designators_in_cell(cell) == ["R1", "R2", "R3"]


def test_a_netlist_s_name_finds_its_reference_and_no_other():
    assert designators_in_cell("R08-R10, RLOAD") == ["R08", "R09", "R10", "RLOAD"]
    assert "U1" in candidate_bom_designators("XU1B") and "C4" in candidate_bom_designators("C_C4")
    assert candidate_bom_designators("RL1") == ["RL1"]


@pytest.mark.parametrize(
    ("reference", "text", "figures"),
    [
        ("C1", "100nF/50V/X7R", "100 nF|X7R|50 V"),
        ("C1", "10uF16V", "10 µF|16 V"),
        ("C1", "4u7_6V3_X5R_0603", "4.7 µF|X5R|6.3 V"),
        ("C1", "CAP CER 0.1UF 25V 10% X7R 0402", "100 nF|10%|X7R|25 V"),
        ("C1", "2.2pF ±0.25pF C0G/NP0", "2.2 pF|0.25 pF|C0G"),
        ("C1", "1uF +80/-20% Y5V", "1 µF|['-20%', '80%']|Y5V"),
        ("C1", "10uF 3.3V decoupling", "10 µF"),
        ("C1", "GRM188R71H104KA93D", ""),
        ("C1", "100", ""),
        ("C1", "4700,5pF", "4.7005 nF"),
        ("R1", "4k7", "4.7 kohm"),
        ("R1", "R47 1W", "0.47 ohm|1 W"),
        ("R1", "100/2W", "100 ohm|2 W"),
        ("R1", "10k/1/4W", "10 kohm|250 mW"),
        ("R1", "1/4W 220R", "220 ohm|250 mW"),
        ("R1", "1M +/-5% 200V", "1 Mohm|5%|200 V"),
        ("R1", "10mΩ 0,5% 3W", "0.01 ohm|0.5%|3 W"),
        ("R1", "RES 4.99K OHM 0.1% 1/16W 0402 ±25ppm/°C", "4.99 kohm|0.1%|25 ppm|62.5 mW"),
        ("R1", "1206 10k", "10 kohm"),
        ("R1", "0", "0 ohm"),
        ("R1", "0603", ""),
        ("R1", "R470", ""),
        ("R1", "R005", "5 mohm"),
        ("R1", "4,700", ""),
        ("R1", "10 MOHM", ""),
        ("R1", "3296W-1-103LF", ""),
        ("L1", "FIXED IND 10UH 1.2A 250 MOHM ±20%", "10 µH|20%|1.2 A"),
        ("L1", "600R@100MHz", ""),
        ("D1", "ZENER 5.1V 500MW 5%", ""),
    ],
)
def test_the_figures_in_a_value(reference, text, figures):
    assert "|".join(map(str, reading(reference, Value=text).figures.values())) == figures


def test_a_heading_gives_bare_numbers_their_unit():
    cells = {"Tol (%)": "0,1", "Power (mW)": "100", "TCR": "25", "Voltage": "75"}
    assert list(reading("R1", **cells).figures.values()) == ["0.1%", "25 ppm", "100 mW", "75 V"]
    assert reading("C1", Tempco="X7R", Tolerance="K").figures == {
        "tolerance": "10%",
        "dielectric": "X7R",
    }


def test_what_has_two_meanings_is_not_guessed():
    unclear = reading("R1", Tolerance="0.1", Power="100")
    assert not unclear.figures
    assert list(unclear.faults) == ["tolerance"] and list(unclear.doubts) == ["ratings.power"]
    twice = reading("R1", Value="1k 1%", Description="RES 1K OHM 5%")
    assert twice.figures["tolerance"] == "1%" and "both 1% and 5%" in twice.doubts["tolerance"]


def test_figures_are_found_in_any_order_and_spelling():
    rng = random.Random(0)
    for _ in range(300):
        whole, tenth = rng.randint(1, 99), rng.randint(1, 9)
        percent, volts, share = rng.choice([0.1, 1, 5]), rng.choice([50, 200]), rng.choice([4, 16])
        words = [
            rng.choice([f"{whole}k{tenth}", f"{whole}.{tenth}K", f"{whole},{tenth} kΩ"]),
            rng.choice(["", "±", "+/-"]) + f"{percent}%",
            rng.choice([f"{volts}V", f"{volts} VDC"]),
            rng.choice([f"1/{share}W", f"{1000 / share:g}mW", f"{1 / share} W"]),
            rng.choice(["0603", "1206", "SMD"]),
        ]
        rng.shuffle(words)
        text = rng.choice([" ", ", ", "/", "_"]).join(words)
        numbers = [parse_quantity(f).value for f in reading("R1", Value=text).figures.values()]
        expected = [1000 * whole + 100 * tenth, percent / 100, 1 / share, volts]
        assert numbers == pytest.approx(expected), text


@pytest.mark.parametrize(
    ("reference", "description", "figures"),
    [
        ("C1", "Keramikkondensator 22P, 5%", {"value": "22 pF", "tolerance": "5%"}),
        ("C1", "Capacitor with a 2P header, 5%", {"tolerance": "5%"}),
        ("C1", "贴片电容100nF耐压50V", {"value": "100 nF", "ratings.voltage": "50 V"}),
        ("R1", "电阻4.7K欧姆精度1%", {"value": "4.7 kohm", "tolerance": "1%"}),
        ("R1", "电阻50毫欧", {"value": "0.05 ohm"}),
    ],
)
def test_a_value_is_read_after_the_word_for_its_kind_of_part(reference, description, figures):
    assert reading(reference, Description=description).figures == figures


def test_a_cell_that_is_merged_down_several_rows_counts_in_each():
    rows = [["Ref", "Value", "Tolerance"], ["R1", "1k", "5%"], ["R2", "2k"], ["R3", "3k"]]
    book = openpyxl.load_workbook(io.BytesIO(as_workbook({"BOM": rows})))
    book.active.merge_cells("C2:C3")
    stream = io.BytesIO()
    book.save(stream)
    tolerances = [figures.get("tolerance") for figures, _ in parts_in(stream.getvalue()).values()]
    assert tolerances == ["5%", "5%", None]


def test_a_heading_may_name_the_kind_of_part_before_the_figure():
    cells = {"Resistance Tolerance": "1%", "Resistor Power": "1 W", "Part Max Voltage": "50 V"}
    assert list(reading("R1", **cells).figures.values()) == ["1%", "1 W", "50 V"]


def test_references_go_on_in_the_next_row_where_the_quantity_says_so():
    cyrillic = "\N{CYRILLIC CAPITAL LETTER ES}4"
    rows = [["Ref", "Value", "Qty"], ["C1 C2", "1uF", "4"], [f"C3 {cyrillic}"], ["C5"]]
    bom = read_bom(as_csv(rows).encode(), "bom", None, pytest.fail)
    assert bom.rows["C4"][0].parse_part_properties("F").figures == {"value": "1 µF"}
    alone = bom.rows["C5"][0].parse_part_properties("F")
    assert not alone.figures
    assert "only references" in alone.doubts["value"]


@pytest.mark.parametrize(
    ("reference", "text", "rating"),
    [
        ("R1", "10k 1/15W", 1 / 15),
        ("R1", "10k 4/5 W", 0.8),
        ("R1", "10k 1\\4W", 0.25),
        ("R1", "10k 1/8-1/4W", 0.125),
        ("R1", "10k 0.125 to 0.25W", 0.125),
        ("R1", "10k 0_125W", None),
        ("R1", "4.7/5W", 5),
        ("R1", "5/2W", 2),
        ("C1", "10uF 16-25V", 16),
        ("C1", "10uF 16/25V", 16),
        ("C1", "10uF-0805-25V", 25),
        ("C1", "1uF 1812,100V", 100),
        ("C1", "100nF 104,50V", 50),
    ],
)
def test_a_rating_is_never_read_from_the_end_of_a_fraction_or_a_range(reference, text, rating):
    figures = reading(reference, Value=text).figures
    ratings = [parse_quantity(figures[key]).value for key in figures if key.startswith("ratings.")]
    assert ratings == ([pytest.approx(rating)] if rating else [])


@pytest.mark.parametrize("text", ["4_7uF", "0_1uF", "10-22pF"])
def test_a_value_is_not_read_from_the_second_of_two_joined_numbers(text):
    row = reading("C1", Value=text)
    assert not row.figures
    assert "cannot be read" in row.doubts["value"]
