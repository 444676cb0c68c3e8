"""What the figures draw, read back from their artists."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_hex

import tolerance
from design.specs.ratios import s_matrix_row_and_column
from tests.examples import example, written
from tests.tolerance.reports.pages import DIPLEXER, MATCH
from tolerance.reports import style
from tolerance.reports.contents import ReportContents


def drawn(result, name):
    with style.matplotlib_style_context():
        return ReportContents(tolerance.load_run(result.run)).plot_functions_by_name[name]()


def keys(legend):
    """Each entry's text, with the colour of its line."""
    texts = [text.get_text() for text in legend.get_texts()]
    boxes = [row.get_children()[0] for column in legend._legend_handle_box.get_children()
             for row in column.get_children()]  # fmt: skip
    return {
        text: to_hex(box.get_children()[-1].get_color())
        for text, box in zip(texts, boxes, strict=True)
    }


def test_a_diplexers_legend_tells_its_channels_and_their_limits_apart():
    figure = drawn(tolerance.check(DIPLEXER), "response")
    match, losses = map(keys, figure.legends)
    assert match == {"nominal, in its envelope": style.BLUE, "limit": style.RED}
    low, high = style.COLOURS[:2]
    assert losses == {
        "channel 2": low,
        "limit, channel 2": low,
        "channel 3": high,
        "limit, channel 3": high,
        "spot limit, channel 3": high,
    }
    lines = figure.axes[1].lines
    for line in (line for line in lines if len(line.get_xdata()) > 100):
        passes_low = np.interp(20e6, *line.get_data()) < 1
        assert line.get_color() == (low if passes_low else high)
    # Only the two envelopes are shaded. A limit is hatched, upwards if it is an upper one.
    assert len(figure.axes[1].collections) == 2
    hatched = {
        x.get_ydata()[0]: x.get_path_effects()[0]._angle for x in lines if x.get_path_effects()
    }
    assert hatched[0.5] > 0 > hatched[15]
    for panel in figure.axes:  # the nominal curve is in view, though the match is nearly perfect
        assert panel.lines[0].get_ydata().min() < panel.get_ylim()[1]


@pytest.mark.parametrize("frequency", [0, 1000])
def test_a_specification_at_one_frequency_has_a_bar_and_no_empty_plot(frequency):
    problem = written(f"""
        parameters.R = {{ value = 20, tolerance = "5%", min = 10 }}
        circuit = {{ kind = "cascade", source = 50, load = 50, elements = [
          {{ type = "resistor", connect = "series", value = "R" }}] }}
        specs = [{{ response = "insertion_loss", frequencies = [{frequency}], upper = 1 }}]
    """)
    figures = tolerance.figures(tolerance.center(problem))
    assert "frequencies" not in figures and ("response" in figures) == bool(frequency)
    [bar] = figures["numbers"].axes[0].patches
    losses = 20 * np.log10(1 + np.array([10, 10.5]) / 100)
    assert [bar.get_x(), bar.get_x() + bar.get_width()] == pytest.approx(losses)


def test_the_smith_chart_shows_the_reflection_with_the_real_load():
    panel = drawn(tolerance.check(MATCH), "smith").axes[0]
    w = 2 * np.pi * 868e6
    z = 1 / (1j * w * 5.6e-12 + 1 / (12 - 18j + w * 7e-9 * (1j + 1 / 40)))
    points = {x.get_color(): x.get_xydata() @ [1, 1j] for x in panel.lines}
    assert points[style.BLUE] == pytest.approx([(z - 50) / (z + 50)])
    assert np.abs(points[style.RED]) == pytest.approx(0.2)  # a VSWR of 1.5


@pytest.mark.parametrize("name", ["multiplexer5", "reflection-amplifier", "lc-lowpass"])
def test_a_reflection_has_the_magnitude_that_is_specified(name):
    problem = example(name)
    response = problem.model.look_up_response(
        "reflection", *((2, None) if name[0] == "l" else (None, None))
    )
    points, at = (
        problem.start * np.array([[1], [1.01]]),
        problem.specs[0].domain.sample_frequencies(7),
    )
    magnitude = problem.model.evaluate(response, points, at).value
    reflections = problem.model.reflection_coefficients(
        s_matrix_row_and_column(response)[0], points, at
    )
    assert np.abs(reflections) == pytest.approx(magnitude)


def test_the_poles_are_those_of_the_closed_form():
    Path("filter.cir").write_text(
        "Sallen-Key\nV1 in 0 AC 1\nR1 in a 1k\nR2 a b 1k\nC1 a out 4n\nC2 b 0 1n\n"
        "E1 out 0 b 0 1\n.end\n"
    )
    problem = written("""
        specs = [{ response = "gain", output = "out", band = [1e3, 1e4], upper = 1 }]
        circuit = { kind = "spice", file = "filter.cir", tolerances.capacitors = "5%" }
    """)
    plane, damping = drawn(tolerance.check(problem), "poles").axes
    marks = {line.get_marker(): line.get_xydata() for line in plane.lines}
    roots = np.roots([1e6 * 4e-18, 2e3 * 1e-9, 1]) / (2 * np.pi)
    assert np.sort(marks["x"] @ [1, 1j]) == pytest.approx(np.sort(roots))
    ratios = {line.get_marker(): line.get_ydata() for line in damping.lines}
    least = 0.5 * np.sqrt(0.95 / 1.05)
    assert [*ratios["x"], *ratios["o"], min(ratios["."])] == pytest.approx([0.5, least, least])
