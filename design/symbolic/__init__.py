"""Formulas recorded as graphs, with their exact derivatives and their compiled evaluation."""
