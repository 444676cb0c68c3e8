"""Nominal design: circuits, responses, specifications, peak search and minimax solvers."""

from design.solvers.minimax import minimax

__all__ = ["minimax"]
