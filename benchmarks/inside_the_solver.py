"""Assembly with each stabilization, and the solver's use of the memory bandwidth. Prints JSON."""

import dataclasses
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cutfem_cli import load_problem
from cutfem_cli.linalg import smoother, vectors
from cutfem_cli.runtime import memory, threads
from cutfem_cli.studies.setup import Setup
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
    setup = Setup.of(problem)
    regions = setup.unchecked_regions(setup.domain.grid())
    method = problem.single_method()
    found: dict[str, Any] = {}
    for each in dataclasses.replace(method, stabilization="face", h_power=0.0), method:
        (operator,) = setup.models(regions, [each])[0].operators
        matrix = operator.matrix()
        found[each.stabilization] = {
            "entries": matrix.entries,
            "seconds": seconds(operator.matrix, 3),
        }

    first, second = np.ones((2, 50_000_000))
    compact = operator.compact_matrix()
    x = np.ones(matrix.size)
    out = np.zeros(matrix.size)
    sweeps = smoother.gauss_seidel(compact, [])
    stored = sum(array.nbytes for array in compact.arrays)
    moved = {
        "two long vectors read": (2 * first.nbytes, lambda: vectors.dot(first, second)),
        "matrix times vector": (stored + 2 * x.nbytes, lambda: compact.multiply(x, out)),
        "Gauss-Seidel": (stored + 3 * x.nbytes, lambda: sweeps(x, out)),
    }
    found["GB/s"] = {name: size / seconds(work, 21) / 1e9 for name, (size, work) in moved.items()}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
