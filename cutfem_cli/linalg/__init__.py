"""Sparse matrices, linear solvers and eigensolvers.

They know no method. A solver sees a `system.System`: a matrix, the positions of its unknowns, its
null space, and a candidate for the near-kernel.
"""
