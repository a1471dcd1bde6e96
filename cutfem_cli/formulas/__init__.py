"""Formulas: parsed to an expression graph, differentiated, and run as a program."""
