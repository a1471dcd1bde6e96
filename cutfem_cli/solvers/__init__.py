"""Linear solvers and eigensolvers for the matrices of `fem`."""
