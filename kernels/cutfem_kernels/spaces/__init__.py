"""Basis functions and quadrature points, on elements, facets and faces."""
