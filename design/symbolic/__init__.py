"""Formulas as graphs: built once, differentiated exactly, evaluated by one compiled loop."""
