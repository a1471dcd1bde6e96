"""The lowest eigenpairs of a triangle mesh in LaPy. Runs in the peer's environment."""

import json
import sys

import numpy as np
from lapy import Solver, TriaMesh

path, count, subdivisions = sys.argv[1:]
arrays = np.load(path)
mesh = TriaMesh(arrays["vertices"], arrays["triangles"])
mesh.refine_(int(subdivisions))
values, _ = Solver(mesh).eigs(k=int(count))
print(json.dumps({"dofs": len(mesh.v), "eigenvalues": values.tolist()}))
