"""Cascades, which are two-ports in a row, and the searches for their worst vertex."""
