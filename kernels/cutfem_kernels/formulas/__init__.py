"""Formulas as programs, run on numbers or on intervals."""
