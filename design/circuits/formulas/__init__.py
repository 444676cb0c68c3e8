"""Sheets of formulas, alone or beside a circuit whose measurements they read."""
