"""Two jobs in time with LaPy's cotangent elements. Runs in the peer's environment.

The mass is lumped, and one factorization serves all steps of BDF2, whose rate is extrapolated.
"""

import json
import sys

import numpy as np
from lapy import Solver, TriaMesh
from scipy.sparse.linalg import splu

path, job, steps = sys.argv[1:]
mesh = TriaMesh.read_vtk(path)
points = mesh.v = mesh.v.astype(float)
elements = Solver(mesh, lump=True)
weights = elements.mass.diagonal()
diffusion, growth, end, start = {
    "smooth": (1, 0, 18, np.sin(points / 4).prod(axis=1)),
    "front": (4, 1, 20, np.exp(-((points - points[1000]) ** 2).sum(axis=1) / 50)),
}[job]

a = 2 / 3 * end / int(steps)
matrix = (elements.mass + a * diffusion * elements.stiffness).tocsc()
factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def stage(base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    return factor.solve(weights * (base + a * growth * guess * (1 - guess)))


# The first step ends halfway between two of Euler's with the same matrix.
first = stage(start, start)
earlier, latest = start, (first + stage(first, first)) / 2
for _ in range(int(steps) - 1):
    earlier, latest = latest, stage((4 * latest - earlier) / 3, 2 * latest - earlier)
norm = np.sqrt(weights @ latest**2)
print(json.dumps({"dofs": len(points), "mass": weights @ latest, "norm": norm}))
