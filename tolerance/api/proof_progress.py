"""Running a prover, while its progress is shown and stored."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tolerance.api.arguments import Progress
from tolerance.api.session import RunSession
from tolerance.centering.step import Step
from tolerance.formats.paths import PROOF
from tolerance.runs.parquet import CategoricalTextColumn, Columns
from tolerance.worstcase.proof.prover import Prover

_STORING_SECONDS = 10.0  # The whole table is rewritten each time, so that is done only this often.


@dataclass(frozen=True)
class ProofProgress(Step):
    """What a progress callback is given after each round of a proof. Its stage is "proof"."""

    bound: float = math.inf
    cells: int = 0
    reached: float = -math.inf

    @property
    def worst_error(self) -> float:
        return self.reached


def run_prover(session: RunSession, prover: Prover, step: Step, progress: Progress | None) -> bool:
    """Run the proof of the design in `step`. Return false if Ctrl-C stopped it."""
    history = _ProofHistory(prover)
    history.add_round(session.elapsed_solve_seconds)
    due = time.monotonic() + _STORING_SECONDS
    completed = False
    with suppress(KeyboardInterrupt):
        for _ in prover.run_rounds(session.backend):
            history.add_round(session.elapsed_solve_seconds)
            if progress:
                now = vars(step) | {"stage": "proof", "seconds": session.elapsed_solve_seconds}
                progress(
                    ProofProgress(
                        **now,
                        bound=prover.proven_error_bound,
                        cells=prover.bounded_box_count,
                        reached=prover.worst_known_error,
                    )
                )
            if time.monotonic() > due:
                session.writer.write_table(PROOF, history.to_table_columns())
                due = time.monotonic() + _STORING_SECONDS
        completed = True
    session.writer.write_table(PROOF, history.to_table_columns())
    return completed


class _ProofHistory:
    """The worst error and the bound of each limit, after each round of a proof."""

    def __init__(self, prover: Prover) -> None:
        self._subjects = prover.limits
        self._rows: list[tuple[float, ...]] = []

    def add_round(self, seconds: float) -> None:
        """Record each limit's count of sub-boxes, worst error and proven bound at `seconds`."""
        number = len(self._rows) // len(self._subjects)
        self._rows += [
            (
                number,
                seconds,
                index,
                subject.bounded_box_count,
                subject.worst,
                subject.proven_error_bound,
            )
            for index, subject in enumerate(self._subjects)
        ]

    def to_table_columns(self) -> Columns:
        """Return the rounds so far as the run's table `proof`."""
        number, seconds, index, cells, error, bound = np.array(self._rows).T
        limits = [subject.limit for subject in self._subjects if subject.limit]
        return {
            "round": number.astype(np.int64),
            "seconds": seconds,
            "spec": CategoricalTextColumn(
                [limit.spec.name for limit in limits], index.astype(np.int64)
            ),
            "side": CategoricalTextColumn(
                [limit.upper_or_lower for limit in limits], index.astype(np.int64)
            ),
            "cells": cells.astype(np.int64),
            "error": error,
            "bound": bound,
        }
