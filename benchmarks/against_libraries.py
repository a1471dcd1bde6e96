"""Our own solvers against those of libraries, on the same matrices."""

import tempfile

import numpy as np
import scipy.sparse

from cutfem_cli import load_problem, matrices
from harness import ROOT, Record, cutfem, peer

_CELLS = "grid.cells=320"
_FLOW = ("equation.velocity=[-y, x, 0]",)


def solvers() -> Record:
    """Cholesky and LU against SuperLU, multigrid against PyAMG, and Lanczos against ARPACK."""
    ours = {
        "superlu": lambda: cutfem("solve", "example1.yaml", _CELLS, "solver.kind=direct"),
        "superlu_flow": lambda: cutfem(
            "solve", "example1.yaml", _CELLS, *_FLOW, "solver.kind=direct"
        ),
        "pyamg": lambda: cutfem("solve", "example1.yaml", _CELLS, "solver.kind=multigrid"),
        "arpack": lambda: cutfem("eigen", "example1.yaml", _CELLS, options=("--count", 50)),
    }
    found: Record = {}
    with tempfile.TemporaryDirectory() as folder:
        for job, run in ours.items():
            _save_matrices(folder, *(_FLOW if job == "superlu_flow" else ()))
            own = run()
            other = peer("with_libraries.py", job, folder)
            if not np.allclose(own.get("eigenvalues", 0), other.get("eigenvalues", 0), atol=1e-5):
                raise RuntimeError(f"the eigenvalues differ: {own}, {other}")
            seconds = own["seconds"]["solve"]
            counts = [record.get("iterations") for record in (other, own)]
            print(f"{job}: {other['solve']:.2f} s against {seconds:.2f} s; iterations {counts}")
            found[job] = {"cutfem": own, "peer": other}
    return found


def _save_matrices(folder: str, *settings: str) -> None:
    parts = matrices(load_problem(ROOT / "configs/example1.yaml", [_CELLS, *settings]))
    scipy.sparse.save_npz(f"{folder}/system.npz", parts.system, compressed=False)
    scipy.sparse.save_npz(f"{folder}/mass.npz", parts.mass, compressed=False)
    np.savez(f"{folder}/vectors.npz", load=parts.load, phi=(parts.nodes**2).sum(axis=1) - 1)
