import hashlib
import io
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.cascades import corners, outcomes
from tests.examples import CASES, ROOT, command, edited, example, written
from tests.tolerance.reports.pages import MATCH, Page
from tolerance.problem.quantities import parse_quantity
from tolerance.reports.contents import ReportContents


def test_names_stay_text_and_nothing_is_fetched():
    text = edited("lowpass5").replace('"stopband"', '"$x_{ & $y"').replace('"passband"', '"_<b>"')
    text = text.replace('"C1"', '"<script>"').replace("\nC1 =", '\n"<script>" =')
    run = tolerance.center(written(f'name = "<script>$x_{{"\n{text}')).run
    done = command("report", run)
    page = Page(done.stdout.strip())
    assert not {"script", "b", "img", "iframe"} & set(page.tags) and page.tags.count("svg") == 6
    assert {
        ("h1", "<script>$x_{"),
        ("th", "<script>"),
        ("text", "<script>"),
        ("text", "$x_{ & $y"),
        ("text", "_<b>"),
    } <= set(page.texts)
    assert all(link == "data:," or link[1:] in page.ids for link in page.links)
    assert len(set(page.ids)) == len(page.ids) and "://" not in Path(run, "report.html").read_text(
        "utf-8"
    )
    for figure in tolerance.figures(run).values():
        figure.savefig(io.BytesIO(), dpi=30)  # outside our own settings, too


def test_the_envelope_holds_every_vertex_and_reaches_the_worst_case():
    problem = example("transformer3")
    result = tolerance.center(problem)
    curves = ReportContents(tolerance.load_run(result.run)).response_envelope_table
    for design, values, worst in (
        ("start", result.start, result.start_error),
        ("final", result.parameters, result.worst_error),
    ):
        own, nominal = curves[curves.design == design], np.array(list(values.values()))
        every = problem.model.evaluate(
            problem.specs[0].response,
            outcomes(problem, corners(6), nominal),
            own.frequency.to_numpy(),
        ).value
        assert np.all(
            (own.low <= every.min(axis=0) + 1e-12) & (own.high >= every.max(axis=0) - 1e-12)
        )
        assert own.high[own.frequency.between(0.5e9, 1.5e9)].max() == pytest.approx(worst, abs=1e-9)


@pytest.mark.parametrize(
    ("job", "name", "plots"),
    [
        (tolerance.check, "reflection-amplifier", 5),
        (tolerance.optimize, "equalizer", 4),
        (tolerance.assign, "lowpass3", 5),
        (partial(tolerance.estimate_yield, samples=500), "lc-lowpass", 4),
    ],
)
def test_every_kind_of_run(job, name, plots):
    assert Page(tolerance.report(job(example(name)))).tags.count("svg") >= plots


def test_a_run_of_the_first_format():
    stored = ROOT / "tests" / "tolerance" / "runs" / "format-1"
    assert "svg" in Page(tolerance.report(stored, "page.html")).tags


def test_only_a_report_is_written_over_and_only_a_finished_run_has_one():
    def stop(step):
        raise KeyboardInterrupt

    run = tolerance.check(example("lowpass3")).run
    assert tolerance.report(run, "a.html") == tolerance.report(run, "a.html")
    Path("notes.html").write_text("mine")
    with pytest.raises(tolerance.InputError, match="is kept"):
        tolerance.report(run, "notes.html")
    with pytest.raises(KeyboardInterrupt):
        tolerance.center(example("lowpass3"), out="cut", progress=stop)
    with pytest.raises(tolerance.InputError, match="resume"):
        tolerance.report("cut")


def number(cell):
    return parse_quantity(cell.split(" | ")[0].lstrip("≤≥▲▼ ")).value


def test_a_divider_has_its_closed_form_in_the_tables():
    Path("divider.cir").write_text("A divider\nV1 in 0 10\nR1 in out 3k\nR2 out 0 1k\n.end\n")
    problem = written("""
        parameters.R2 = { tolerance = "2%", distribution = "normal", aging = ["0%", "+1%"] }
        conditions.V1 = [9, 11]
        circuit = { kind = "spice", file = "divider.cir", tolerances = { resistors = "1%" } }
        specs = [{ name = "tap", response = "voltage", of = "out", upper = "2.8 V", weight = 7 }]
    """)
    result = tolerance.check(problem, seed=5)
    Path(result.run, "corners").mkdir(exist_ok=True)
    Path(result.run, "corners", "mine.cir").touch()
    page = Page(tolerance.report(result))
    high = 1000 * 1.02 * 1.01
    worst = 11 * high / (high + 2970)
    [row] = page.rows("limits")
    assert (row["specification"], row["band"]) == ("tap | voltage, out; weight 7", "DC")
    assert (row["limit"], row["result"]) == ("≤ 2.8 V", "NOT MET") and "proven" not in row
    assert number(row["worst case"]) == pytest.approx(worst, abs=1e-4)
    assert number(row["margin"]) == pytest.approx(2.8 - worst, abs=1e-5)
    assert 2.75 < number(row["Monte Carlo"]) < worst and 2.75 < number(row["RSS"]) < worst
    assert ("p", f"The smallest margin is {row['margin']} on 'tap'.") in page.texts
    assert sorted(page.tables["cases"][1:]) == [
        ["R1", "▼ 2.97 kohm"],
        ["R2", "▲ 1.0302 kohm"],
        ["V1", "▲ 11 V"],
    ]
    parts = {part["parameter"]: part for part in page.rows("parts")}
    assert parts["R2"]["whole range"] == "980 ohm to 1.0302 kohm"
    assert [parts[name]["distribution"][:6] for name in ("R1", "R2")] == ["unifor", "normal"]
    assert page.rows("conditions") == [
        {"condition": "V1", "nominal": "10 V", "range": "9 V to 11 V"}
    ]
    assert {file["file"]: file["SHA-256"] for file in page.rows("files")} == {
        name: hashlib.sha256(Path(name).read_bytes()).hexdigest()
        for name in ("problem.toml", "divider.cir")
    }
    assert ["Seed", "5"] in page.tables["settings"] and "R1 in out 3k" in page.source
    assert ("code", "corners/mine.cir") in page.texts and "response" not in page.ids


def test_the_proven_margin_is_just_below_the_one_that_was_found():
    [row] = Page(tolerance.report(tolerance.check(MATCH, prove=True))).rows("limits")
    assert 0 <= number(row["margin"]) - number(row["proven"]) < 1e-3


def test_a_yield_run_that_fails_says_so_first():
    problem = tolerance.load_problem(MATCH).with_tolerances({"L1": "15%"})
    result = tolerance.estimate_yield(problem, samples=500)
    page = Page(tolerance.report(result))
    assert 0.2 < result.details["yield"] < 1 and 'id="verdict" class="FAIL"' in page.source
    assert [text for tag, text in page.texts if tag == "strong" and text][:1] == ["FAIL"]
    [row] = page.rows("limits")
    assert number(row["Monte Carlo"]) == pytest.approx(result.margins[0].monte_carlo, rel=1e-4)


def test_an_unstable_circuit_is_given_no_margin_and_meets_nothing():
    page = Page(
        tolerance.report(tolerance.check(CASES / "verdicts" / "equal-component-sallen-key.toml"))
    )
    assert ("p", "The circuit is unstable.") in page.texts and "poles" in page.ids
    assert "smallest margin" not in page.source
    assert {row["result"] for row in page.rows("limits")} == {"unstable"}


def test_a_goal_alone_has_no_verdict():
    plain = tolerance.load_problem(MATCH).to_dict()
    plain["specs"][0] |= {"upper": None, "goal": "minimize"}
    page = Page(tolerance.report(tolerance.check(plain)))
    assert "PASS<" not in page.source and [row["result"] for row in page.rows("limits")] == ["goal"]


def test_a_pass_that_monte_carlo_contradicts_is_flagged():
    result = tolerance.check(tolerance.load_problem(MATCH).with_tolerances({"L1": "15%"}))
    assert "Do not rely" not in Page(tolerance.report(result)).source
    manifest = Path(result.run, "manifest.json")  # as if the search had missed every failure
    manifest.write_text(manifest.read_text().replace('"passed": false', '"passed": true'))
    assert "Do not rely on this PASS" in Page(tolerance.report(result)).source


def test_a_value_that_no_outcome_has_gets_a_sentence_and_no_empty_plot():
    plain = tolerance.load_problem(MATCH).to_dict()
    plain["specs"] = [{"response": "upper_cutoff", "band": [1e3, 1e4], "lower": 5e3}]
    page = Page(tolerance.report(tolerance.check(plain)))
    assert ("p", "An outcome has no finite value for 'upper_cutoff'.") in page.texts
    assert not {"numbers", "yield"} & set(page.ids)
