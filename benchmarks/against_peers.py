"""The comparisons with ngsxfem and LaPy."""

import functools
from collections.abc import Callable

import numpy as np

from harness import OUT, Record, brief, cutfem, in_turn, peer, show
from shapes import sphere_mesh

ngsxfem = functools.partial(peer, "with_ngsxfem.py")
_TORUS = (
    "surface.level_set=(sqrt(x^2 + y^2) - 1)^2 + z^2 - 1/4",
    "grid.box=[-1.65, 1.65]",
)


def _check_agreement(pair: Record, tolerance: float) -> None:
    if abs(pair["cutfem"]["l2_error"] / pair["peer"]["l2_error"] - 1) > tolerance:
        raise RuntimeError(f"the two programs disagree: {pair}")


def _same_problem(name: str, cells: int) -> Record:
    """The peer's Cholesky factorization is its faster solver on small grids only."""
    solver = "jacobi" if cells > 80 else "cholesky"
    pair = in_turn(
        lambda: cutfem("solve", f"{name}.yaml", f"grid.cells={cells}", "method.tau=0.1"),
        lambda: ngsxfem(name, cells, "--solver", solver),
        runs=5 if cells <= 40 else 1,
    )
    _check_agreement(pair, 1e-4)
    return show(f"{name}, {cells} cells, against {solver}", pair)


def speed() -> Record:
    """Order 1, on both of the paper's surfaces."""
    return {
        "example1": [_same_problem("example1", cells) for cells in (40, 80, 160, 320, 640)],
        "example2": [_same_problem("example2", 320)],
    }


def _ours_at(name: str, order: int, cells: int) -> Record:
    settings = "method=null", f"method.order={order}", f"grid.cells={cells}"
    return cutfem("solve", "example1.yaml", *settings, *(_TORUS if name == "torus" else ()))


def _theirs_at(name: str, order: int, cells: int) -> Record:
    return ngsxfem(name, cells, "--order", order)


def _first_to_reach(target: float, run: Callable[[int], Record], cells: int, order: int) -> Record:
    """From a grid that is too coarse, by steps that fall short of what the rate asks for."""
    while (record := run(cells))["l2_error"] > target:
        cells = max(int(cells * (record["l2_error"] / target) ** (1 / (order + 2.5))), cells + 1)
    return record


def _race(name: str, target: float) -> Record:
    """Each program takes its own best order and grid. Order 2 would need millions of unknowns."""
    ours = {}
    theirs = {}
    for order in 3, 4:
        ours[order] = _first_to_reach(target, functools.partial(_ours_at, name, order), 24, order)
    for order in 4, 3:
        run = functools.partial(_theirs_at, name, order)
        if order == 3:  # a far coarser grid may be too slow already
            trial = run(2 * ours[order]["cells"] // 3)
            if trial["wall"] > theirs[4]["wall"] and trial["l2_error"] > target:
                continue
        theirs[order] = _first_to_reach(target, run, ours[order]["cells"] - 1, order)
    best = [
        min((record["wall"], order, record["cells"]) for order, record in records.items())[1:]
        for records in (ours, theirs)
    ]
    pair = in_turn(lambda: _ours_at(name, *best[0]), lambda: _theirs_at(name, *best[1]), runs=2)
    return show(f"{name} to an L2 error of {target:g}, with the (order, cells) {best}", pair)


def orders() -> Record:
    """Error against time at each order, and the races to a given error."""
    grids = {2: (20, 40, 80), 3: (10, 20, 40), 4: (10, 20, 32)}
    found: Record = {
        who: {order: [run("example1", order, n) for n in cells] for order, cells in grids.items()}
        for who, run in (("cutfem", _ours_at), ("peer", _theirs_at))
    }
    found["race"] = _race("example1", 2e-7)
    found["race on the torus"] = _race("torus", 1e-6)
    found["large"] = _ours_at("example1", 2, 332)
    print("order 2, 332 cells:", brief(found["large"]))
    return found


def heat() -> Record:
    """Heat flow at 321,000 unknowns, to the error of the peer's 200 steps."""

    def ours(frames: int, *settings: str) -> Record:
        time = f"time={{end: 0.2, save_interval: 0.2/{frames}}}"
        record = cutfem("evolve", "heat.yaml", "grid.cells=320", time, *settings)
        return record | {"l2_error": record["species"]["c"]["l2_error"][-1]}

    def stationary() -> Record:
        return cutfem("solve", "example1.yaml", "grid.cells=320")

    pair = show("heat", in_turn(lambda: ours(1), lambda: ngsxfem("heat", 320)))
    if pair["cutfem"]["l2_error"] > pair["peer"]["l2_error"]:
        raise RuntimeError(f"cutfem's error is too large: {pair}")
    found = {"against the peer": pair}
    for label, settings in (
        ("with the errors of each", ()),
        ("with no exact solution", ("equation.species.c={initial: 1 + x*y}",)),
    ):
        frames = found[label] = in_turn(stationary, functools.partial(ours, 50, *settings), 2)
        print(f"50 frames, {label}: {frames['ratio']:.1f} solves; {brief(frames['peer'])}")
    return found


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
