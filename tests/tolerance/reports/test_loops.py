"""The figures of a loop, an impedance and gains of different kinds."""

import numpy as np
import pytest

import tolerance
from tests.tolerance.spice.test_loops import ENGINES, LOADED, check, margins, problem


@pytest.mark.parametrize("engine", ENGINES)
def test_each_quantity_has_the_plot_that_engineers_know(engine):
    band = {"band": [1e3, 1e7]}
    specs = [
        {"response": "phase_margin", "loop": "VINJ", "lower": 10, **band},
        {"response": "impedance", "of": "Out", "upper": 2e3, **band},
        {"response": "gain", "of": "Out", "input": "V1", "upper": 20, **band},
        {"response": "gain", "of": "Out", "input": "Iload", "upper": 70, **band},
    ]
    netlist = LOADED.format(ends="top out") + "Iload out 0 0\n"
    result = check(problem(specs, netlist, engine, {"CT": {"tolerance": "20%"}}))
    figures = tolerance.figures(result)

    gain, phase = figures["loops"].axes
    assert gain.get_title("left") == "loop gain, at VINJ" and phase.get_xscale() == "log"
    [bar] = [line for line in phase.lines if line.get_linewidth() == 2]
    assert bar.get_xdata()[0] == pytest.approx(margins()["crossover"], rel=1e-2)
    assert np.ptp(bar.get_ydata()) == pytest.approx(margins()["phase_margin"], abs=0.1)
    assert [text.get_text().strip() for text in phase.texts] == [
        f"{result.margins[0].worst:.3g} deg"
    ]
    scales = {panel.get_title("left"): panel.get_yscale() for panel in figures["response"].axes}
    assert scales == {
        "impedance, Out": "log",
        "gain, Out from V1": "linear",
        "gain, Out from Iload": "linear",
    }
