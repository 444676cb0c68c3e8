"""Minimax solvers. They know nothing of circuits and print nothing."""
