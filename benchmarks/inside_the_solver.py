"""Assembly with each stabilization, and the solver's use of the memory bandwidth. Prints JSON."""

import dataclasses
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cutfem_cli import load_problem
from cutfem_cli.runtime import memory, threads
from cutfem_cli.solvers import krylov
from cutfem_cli.solvers.multigrid import Multigrid
from cutfem_cli.studies.stationary import prepare
from harness import ROOT


def seconds(work: Callable[[], Any], runs: int) -> float:
    work()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    threads.set_threads(2)
    memory.keep_work_arrays()
    problem = load_problem(ROOT / "configs/example1.yaml", ["grid.cells=640"])
    operator, method, _ = prepare(problem, 0.0, needs_source=True)
    face = dataclasses.replace(method, stabilization="face", h_power=0.0)
    found: dict[str, Any] = {
        each.stabilization: {
            "entries": len(operator.matrix(each).data),
            "seconds": seconds(lambda each=each: operator.matrix(each), 3),
        }
        for each in (method, face)
    }
    matrix, first, second = operator.matrix(method), np.ones(50_000_000), np.ones(50_000_000)
    x, out = np.ones(matrix.size), np.zeros(matrix.size)
    sweeps = Multigrid.of(
        matrix, operator.space, faces=False, symmetric=True, second=False
    ).relaxations[0]
    stored = sum(array.nbytes for array in matrix.arrays)
    found["GB/s"] = {
        "two long vectors read": 2
        * first.nbytes
        / seconds(lambda: krylov.dot(first, second), 9)
        / 1e9,
        "matrix times vector": (stored + 2 * x.nbytes)
        / seconds(lambda: matrix.multiply(x, out), 21)
        / 1e9,
        "Gauss-Seidel": 2 * (stored + 4 * x.nbytes) / seconds(lambda: sweeps(x, out), 21) / 1e9,
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
