import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import tolerance
from tests.cascades import corners, outcomes
from tests.examples import ROOT, command, edited, example, written
from tolerance.reports.contents import Contents


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links, self.ids = [], [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]
        self.ids += [value for name, value in attributes if name == "id"]

    def handle_data(self, text):
        self.texts.append((self.lasttag, text.strip()))


def test_names_stay_text_and_nothing_is_fetched():
    text = edited("lowpass5").replace('"stopband"', '"$x_{ & $y"').replace('"passband"', '"_<b>"')
    text = text.replace('"C1"', '"<script>"').replace("\nC1 =", '\n"<script>" =')
    run = tolerance.center(written(f'name = "<script>$x_{{"\n{text}')).run
    done = command("report", run)
    page = Page(done.stdout.strip())
    assert not {"script", "b", "img", "iframe"} & set(page.tags) and page.tags.count("svg") == 7
    assert {
        ("h1", "<script>$x_{"),
        ("td", "<script>"),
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
    curves = Contents(tolerance.load_run(result.run)).envelopes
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
        (tolerance.assign, "lowpass3", 6),
        (tolerance.estimate_yield, "lc-lowpass", 5),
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
