"""Integrands: the words of a bilinear form, a_h, s_h and j_h, and their coefficients and data."""
