"""Building the model of a netlist that goes to ngspice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tolerance.external.ngspice.batches import HOW_TO_INSTALL, program
from tolerance.external.ngspice.model import BATCH, STEP, TRANSIENT_STEP, Ngspice
from tolerance.files.netlists.needs import Needs
from tolerance.files.parameters import Parameters
from tolerance.files.source import Source
from tolerance.spice.bench import Bench
from tolerance.spice.cards import NeedsSimulatorError, NetlistError
from tolerance.spice.expansion import Expansion
from tolerance.spice.flattening import Circuit
from tolerance.spice.measures import Measures
from tolerance.spice.setup import read_setup

_ONLY_IN_TIME = "only a transient is specified, in which a pole shows only once it is excited"


def require_ngspice(source: Source, why: str) -> None:
    """Refuse a problem that needs ngspice where that is missing. A stored run still opens."""
    if not (source.stored or program()):
        raise source.error("circuit", f"{why}, so ngspice is needed. {HOW_TO_INSTALL}")


@contextmanager
def for_ngspice() -> Iterator[None]:
    """Say what to do about a part that cannot be written for ngspice either."""
    try:
        yield
    except NeedsSimulatorError as error:
        advice = 'Write it another way, or run your own simulator with kind = "command"'
        raise NetlistError(f"{error}, which cannot be passed to ngspice. {advice}.") from None


class Simulated:
    """Reads what ngspice needs besides the parts. It may add parameters, so `model` comes later."""

    def __init__(
        self, source: Source, expansion: Expansion, circuit: Circuit, bench: Bench, needs: Needs
    ) -> None:
        with source.at("circuit.file"), for_ngspice():
            setup = read_setup(expansion, circuit.nodes, needs.timed)
        self._source, self._circuit, self._needs = source, circuit, needs
        self._bench, self._measures = (
            replace(
                bench, setup=setup, amplitudes={n: p.drive for n, p in circuit.sources.items()}
            ),
            Measures(expansion.top, bench.names),
        )
        for number, name in needs.measures:
            with source.at(f"specs[{number}].of"):
                self._measures.read(name)

    def model(self, parameters: Parameters, timeout: float) -> Ngspice:
        """Return the model, which gives each outcome `timeout` seconds."""
        needs, measures = self._needs, self._measures.found
        analyses = {
            measure.analysis.keyword for measure in measures.values() if measure.kind != "param"
        }
        linearised = needs.small_signal or bool(analyses & {"ac", "op"})
        return Ngspice(
            names=tuple(parameters.tables),
            step=TRANSIENT_STEP if needs.windows or "tran" in analyses else STEP,
            units={},
            batch=BATCH,
            bench=self._bench,
            timeout=timeout,
            measures=measures,
            unchecked="" if linearised else _ONLY_IN_TIME,
            runs_nominal=not self._source.stored,
        )
