"""Solve with a matrix of cutfem's in SciPy or PyAMG. Runs in the peer's environment.

Only the solver's own seconds count, and it gets the options that suit such a matrix.
"""

import json
import sys
import time

import numpy as np
import pyamg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

job, folder = sys.argv[1:]
matrix = scipy.sparse.load_npz(f"{folder}/system.npz")
vectors = np.load(f"{folder}/vectors.npz")


def superlu():
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


found = {}
start = time.perf_counter()
if job.startswith("superlu"):
    superlu().solve(vectors["load"])
elif job == "pyamg":  # with the near-kernel that our own multigrid is told of
    candidates = np.stack([np.ones(matrix.shape[0]), vectors["phi"]], axis=1)
    residuals = []
    solver = pyamg.smoothed_aggregation_solver(scipy.sparse.csr_matrix(matrix), B=candidates)
    solver.solve(vectors["load"], tol=1e-9, accel="cg", maxiter=2000, residuals=residuals)
    found["iterations"] = len(residuals) - 1
else:  # the system is the stiffness matrix plus the mass matrix, which is a shift of −1
    mass = scipy.sparse.load_npz(f"{folder}/mass.npz")
    inverse = LinearOperator(matrix.shape, superlu().solve)
    values, _ = eigsh(matrix - mass, 50, mass, sigma=-1, OPinv=inverse, tol=1e-7)
    found["eigenvalues"] = np.sort(values).tolist()
print(json.dumps(found | {"solve": time.perf_counter() - start}))
