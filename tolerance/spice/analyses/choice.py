"""Which analysis gives a response, and which one a .meas line belongs to."""

from __future__ import annotations

from design.model import Response
from design.specs.ratios import s_matrix_row_and_column
from tolerance.spice.analyses.ac import AcSweep
from tolerance.spice.analyses.base import Analysis
from tolerance.spice.analyses.dc import DcSweep
from tolerance.spice.analyses.injections import ImpedanceSweep, LoopGainSweep
from tolerance.spice.analyses.noise import NoiseSweep
from tolerance.spice.analyses.operating_point import BiasAnalysis
from tolerance.spice.analyses.poles import POLES, PoleFittingSweep
from tolerance.spice.analyses.threshold import ThresholdSweep
from tolerance.spice.analyses.transient import TransientAnalysis
from tolerance.spice.bench import Bench

# The analyses that a .meas can belong to, by the keyword of their lines.
ANALYSES: dict[str, type[Analysis]] = {
    kind.keyword: kind for kind in (TransientAnalysis, AcSweep, DcSweep, BiasAnalysis)
}


def analysis_for_response(response: Response, bench: Bench, band: tuple[float, float]) -> Analysis:
    """Return the analysis that gives a specification's response. An AC sweep covers `band`."""
    if response == POLES:
        return PoleFittingSweep()
    if response.loop:
        return LoopGainSweep(band, loop=response.loop)
    if response.type.is_impedance:
        return ImpedanceSweep(band, of=response.of)
    if response.analysis == "ac":
        return AcSweep(
            band, s_matrix_row_and_column(response)[1] if bench.ports else response.input
        )
    if response.analysis == "noise":
        return NoiseSweep(band, 0, of=response.of)
    if response.sweep:
        return ThresholdSweep(response.sweep.source, response.sweep.start, response.sweep.stop)
    return TransientAnalysis(bench.setup.transient) if response.window else BiasAnalysis()
