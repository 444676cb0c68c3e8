"""The [formulas] table: its syntax, its units, and its names."""
