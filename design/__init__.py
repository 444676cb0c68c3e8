"""Nominal design: circuits, responses, specifications, peak search and minimax solvers."""

from design.solvers.public import minimax

__all__ = ["minimax"]
