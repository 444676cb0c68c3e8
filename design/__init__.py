"""Nominal design: circuits, responses, specifications, peak search and minimax solvers."""
