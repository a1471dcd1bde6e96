"""Real meshes against LaPy, and a real scan. The variable GEOMETRY names their folder."""

import functools
import os
from pathlib import Path

import numpy as np

from cutfem_cli.files.meshes import read_mesh
from cutfem_cli.geometry.shapes.repair import oriented, welded
from harness import OUT, Record, brief, cutfem, in_turn, median, peer, show

_CORTEX = "fsLR_32k_midthickness-lh.vtk"
_CAD_PART = "idler_riser.STL"
_SCAN = "pve_2.nii.gz"
_MOST_SUBDIVISIONS = 5


def _ours(command: str, path: Path, *settings: str, count: int | None = None) -> Record:
    nothing_else = "grid=null", "method=null", "equation=null", f"surface.file={path}"
    options = ("--count", count) if count else ()
    return cutfem(command, "example1.yaml", *nothing_else, *settings, options=options)


def _race(path: Path, count: int) -> Record:
    """To 1% in the worst eigenvalue. LaPy gets the mesh welded, and subdivided as it needs."""
    mesh = read_mesh(path)
    mesh = oriented(welded(mesh.vertices, mesh.triangles))
    mesh = mesh.only(np.arange(len(mesh.cells)))  # LaPy cannot have unused vertices
    np.savez(OUT / "mesh.npz", vertices=mesh.vertices, triangles=mesh.cells)
    truth = np.array(_ours("eigen", path, "grid.cells=400", count=count)["eigenvalues"][1:])

    def error(record: Record) -> float:
        return float(np.abs(record["eigenvalues"][1:] / truth - 1).max())

    for subdivisions in range(_MOST_SUBDIVISIONS + 1):
        record = peer("with_lapy.py", OUT / "mesh.npz", count, subdivisions)
        print(f"LaPy, {subdivisions} subdivisions: {error(record):.2%} off, {brief(record)}")
        if error(record) <= 0.01:
            break
    pair = in_turn(
        lambda: _ours("eigen", path, count=count),
        lambda: peer("with_lapy.py", OUT / "mesh.npz", count, subdivisions),
        runs=5 if record["wall"] < 20 else 1,
    )
    errors = f"{error(pair['cutfem']):.2%} and {error(pair['peer']):.2%} off"
    return show(f"{count} modes of {path.name}, {errors}", pair)


def meshes() -> Record:
    """Eigenvalues of a cortex and a CAD part, and multigrid on the cortex."""
    if "GEOMETRY" not in os.environ:
        print(f"Skipped: set GEOMETRY to a folder with {_CORTEX} and {_CAD_PART}.")
        return {}
    folder = Path(os.environ["GEOMETRY"]).resolve()
    found = {"cortex": _race(folder / _CORTEX, 50), "cad": _race(folder / _CAD_PART, 10)}
    equation = "equation={reaction: 4e-4, source: sin(x/50) + y*z/2500}"
    found["multigrid"] = _ours("solve", folder / _CORTEX, equation, "grid.cells=470")
    print("the cortex with 470 cells:", brief(found["multigrid"]))
    return found


def cortex() -> Record:
    """Smoothing and a front on a cortex to 1%, against cotangent elements on the mesh as it is."""
    if "GEOMETRY" not in os.environ:
        print(f"Skipped: set GEOMETRY to a folder with {_CORTEX}.")
        return {}
    path = Path(os.environ["GEOMETRY"]).resolve() / _CORTEX
    x, y, z = read_mesh(path).vertices[1000]
    seed = f"exp(-((x - {x})^2 + (y - {y})^2 + (z - {z})^2)/50)"
    jobs = {
        "smooth": ("{initial: sin(x/4)*sin(y/4)*sin(z/4)}", 18, 10),
        "front": (f"{{diffusion: 4, rate: u*(1 - u), initial: {seed}}}", 20, 200),
    }
    found = {}
    for job, (species, end, steps) in jobs.items():
        settings = f"equation.species.u={species}", f"time={{end: {end}, save_interval: {end}}}"
        ours = functools.partial(_ours, "evolve", path, *settings, "grid.accuracy=0.01")
        theirs = functools.partial(peer, "with_cotangents.py", path, job, steps)
        pairs = [(ours(), theirs()) for _ in range(5 if job == "smooth" else 1)]
        own, other = (median(list(records)) for records in zip(*pairs, strict=True))
        found[job] = {"cutfem": own, "peer": other, "ratio": other["wall"] / own["wall"]}
        show(f"{job}, {1 / found[job]['ratio']:.1f} times as long", found[job])
        print(f"  mass {own['species']['u']['mass'][-1]:.1f} against {other['mass']:.1f}")
    return found


def scan() -> Record:
    """A noisy scan of a brain, at two million unknowns."""
    if "GEOMETRY" not in os.environ:
        print(f"Skipped: set GEOMETRY to a folder with {_SCAN}.")
        return {}
    equation = "equation={reaction: 4e-4, source: sin(x/50) + y*z/2500}"
    path = Path(os.environ["GEOMETRY"]).resolve() / _SCAN
    record = _ours("solve", path, "surface.level=0.5", equation, "grid.cells=310")
    print(f"{record['solver']}: {brief(record)}, {record['seconds']}")
    return record
