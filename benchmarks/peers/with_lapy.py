"""The lowest eigenpairs of a triangle mesh in LaPy. Runs in the peer's environment."""

import json
import sys

import numpy as np
from lapy import Solver, TriaMesh

mesh = np.load(sys.argv[1])
values, _ = Solver(TriaMesh(mesh["vertices"], mesh["triangles"])).eigs(k=int(sys.argv[2]))
print(json.dumps({"dofs": len(mesh["vertices"]), "eigenvalues": values.tolist()}))
