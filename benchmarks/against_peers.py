"""The comparisons with ngsxfem and LaPy."""

import functools

import numpy as np

from harness import OUT, Record, brief, cutfem, in_turn, median_of, peer, show
from shapes import sphere_mesh

ngsxfem = functools.partial(peer, "with_ngsxfem.py")
TARGET_ERROR = 2e-7


def _same_problem(name: str, cells: int) -> Record:
    solver = "jacobi" if cells > 80 else "cholesky"
    pair = in_turn(
        lambda: cutfem("solve", f"{name}.yaml", f"grid.cells={cells}", "method.tau=0.1"),
        lambda: ngsxfem(name, cells, "--solver", solver),
        runs=5 if cells <= 40 else 1,
    )
    # The peer's bisected mesh has other diagonals, so the errors are close but not equal.
    if not 0.75 < pair["cutfem"]["l2_error"] / pair["peer"]["l2_error"] < 1.33:
        raise RuntimeError(f"the two programs disagree on {name}: {pair}")
    return show(f"{name}, {cells} cells", pair)


def speed() -> Record:
    """Order 1, on both of the paper's surfaces."""
    return {
        "example1": [_same_problem("example1", cells) for cells in (40, 80, 160, 320, 640)],
        "example2": [_same_problem("example2", 320)],
    }


def _ours_at(order: int, cells: int) -> Record:
    return cutfem(
        "solve", "example1.yaml", "method=null", f"method.order={order}", f"grid.cells={cells}"
    )


def _fastest_to_target(by_order: Record) -> tuple[int, int]:
    """The order and the cells, among each order's coarsest grid that is accurate enough."""
    enough = {
        order: [r for r in runs if r["l2_error"] <= TARGET_ERROR]
        for order, runs in by_order.items()
    }
    return min(
        (runs[0]["wall"], order, runs[0]["cells"]) for order, runs in enough.items() if runs
    )[1:]


def orders() -> Record:
    """Error against time at each order, and the race to an error of 2e-7."""
    grids = {2: (20, 40, 80, 160), 3: (20, 40, 72, 80), 4: (10, 20, 32, 34)}
    found: Record = {"cutfem": {}, "peer": {}}
    for order, cells in grids.items():
        found["cutfem"][order] = [
            median_of(3, functools.partial(_ours_at, order, n)) for n in cells
        ]
        found["peer"][order] = [
            ngsxfem("example1", n, "--order", order) | {"cells": n} for n in cells
        ]
    best = {who: _fastest_to_target(by_order) for who, by_order in found.items()}
    race = in_turn(
        lambda: _ours_at(*best["cutfem"]),
        lambda: ngsxfem("example1", best["peer"][1], "--order", best["peer"][0]),
        runs=3,
    )
    found["race"] = show(f"L2 error below {TARGET_ERROR:g}, (order, cells) {best}", race)
    found["large"] = _ours_at(2, 332)
    print("order 2, 332 cells:", brief(found["large"]))
    return found


def heat() -> Record:
    """200 steps at 321,000 unknowns."""
    settings = "grid.cells=320", "time={end: 0.2, step: 0.001, save_every: 200}"

    def ours() -> Record:
        record = cutfem("evolve", "heat.yaml", *settings)
        return record | {"l2_error": record["species"]["c"]["l2_error"][-1]}

    return show("heat", in_turn(ours, lambda: ngsxfem("heat", 320)))


def spectrum() -> Record:
    """50 eigenpairs at 300,000 unknowns."""
    vertices, triangles = sphere_mesh(300_000)
    np.savez(OUT / "sphere.npz", vertices=vertices, triangles=triangles)
    pair = in_turn(
        lambda: cutfem("eigen", "example1.yaml", "grid.cells=310", options=("--count", 50)),
        lambda: peer("with_lapy.py", OUT / "sphere.npz", 50, 0),
    )
    if not np.allclose(
        pair["cutfem"]["eigenvalues"], pair["peer"]["eigenvalues"], rtol=2e-3, atol=1e-6
    ):
        raise RuntimeError(f"the two programs disagree on the spectrum: {pair}")
    return show("50 eigenpairs", pair)
