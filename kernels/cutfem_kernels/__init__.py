"""Numba kernels of cutfem: arrays in, arrays out. Internal; the public API is `cutfem_cli`.

Every kernel is serial, releases the GIL and writes into arrays that its caller owns. The caller
runs it on several threads over disjoint ranges. Node numbers are uint32 and lattice keys int64.
"""
