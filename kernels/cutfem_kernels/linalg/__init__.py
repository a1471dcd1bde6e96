"""Sparse matrices, their factorizations and multigrid."""
