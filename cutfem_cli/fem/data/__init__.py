"""Formulas in space that the grid may not resolve: their integrals, projections and widths."""
