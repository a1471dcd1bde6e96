"""The benchmarks' problems in ngsxfem. Runs in the peer's environment and prints one JSON line.

The set-up is the fastest that we found. Only the cut tetrahedra of cutfem's own grid are meshed,
straight from NumPy, so both programs solve the same discrete problem. Coefficients are compiled,
and no file is written.
"""

import argparse
import contextlib
import itertools
import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
import xfem
from xfem.lsetcurv import LevelSetMeshAdaptation

X, Y, Z = AXES = ng.x, ng.y, ng.z
SECONDS: dict[str, float] = {}


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    SECONDS[name] = SECONDS.get(name, 0.0) + time.perf_counter() - start


@dataclass(frozen=True)
class Example:
    phi: Callable[[Any, Any, Any], Any]
    """Of the squares of x, y and z, as NumPy arrays or as coefficient functions."""
    exact: Any
    half_box: float


def _genus_5(a: Any, b: Any, c: Any) -> Any:
    terms = a - 1, b - 1, c - 1, a + b - 4, a + c - 4, b + c - 4
    return sum(term * term for term in terms) - 16


def _torus(a: Any, b: Any, c: Any) -> Any:
    root = np.sqrt if isinstance(a, np.ndarray) else ng.sqrt
    from_circle = root(a + b) - 1
    return from_circle * from_circle + c - 0.25


WAVES = ng.sin(math.pi / 2 * X) * ng.sin(math.pi / 2 * Y) * ng.sin(math.pi / 2 * Z)
SPHERE = Example(lambda a, b, c: a + b + c - 1, WAVES, 1.54)
EXAMPLES = {
    "example1": SPHERE,
    "example2": Example(_genus_5, X * Y - 5 * Y + Z + X * Z, 2.3),
    "torus": Example(_torus, WAVES, 1.65),
    "heat": SPHERE,
}


def slope(function: Any) -> Any:
    return ng.CF(tuple(function.Diff(c) for c in AXES))


def laplace_beltrami(u: Any, example: Example) -> Any:
    """On the sphere, with the normal and the curvature that a user would write down."""

    def surface_trace(function: Any) -> Any:
        second = ng.CF(tuple(function.Diff(a).Diff(b) for a in AXES for b in AXES), dims=(3, 3))
        return ng.Trace(second) - normal * (second * normal)

    if example is SPHERE:
        radius = ng.sqrt(X * X + Y * Y + Z * Z)
        normal = ng.CF(AXES) / radius
        curvature = 2 / radius
    else:
        phi = example.phi(X * X, Y * Y, Z * Z)
        length = ng.Norm(slope(phi))
        normal = slope(phi) / length
        curvature = surface_trace(phi) / length
    return surface_trace(u) - curvature * (slope(u) * normal)


def cut_tetrahedra(example: Example, cells: int) -> tuple[Any, Any]:
    """Their points and their nodes. The grid is scanned one layer of cubes at a time."""
    side = cells + 1
    line = np.linspace(-example.half_box, example.half_box, side)
    squares = line * line
    walks = itertools.permutations([side * side, side, 1])
    shapes = np.array([np.cumsum([0, *walk]) for walk in walks])
    corners = np.unique(shapes)

    def plane(i: int) -> Any:
        return (example.phi(squares[i : i + 1], squares[:, None], squares) <= 0).ravel()

    layers = []
    upper = plane(0)
    for i in range(cells):
        lower, upper = upper, plane(i + 1)
        inside = np.concatenate([lower, upper])
        count = len(inside) - corners[-1]
        differs = np.zeros(count, bool)
        for corner in corners[1:]:
            differs |= inside[corner : corner + count] != inside[:count]
        tets = (np.flatnonzero(differs)[:, None, None] + shapes).reshape(-1, 4)
        layers.append(tets[inside[tets].sum(axis=1) % 4 > 0] + i * side * side)
    nodes = np.unique(np.concatenate([np.unique(layer) for layer in layers]))
    numbered = np.concatenate([np.searchsorted(nodes, layer).astype(np.int32) for layer in layers])
    return line[np.column_stack(np.unravel_index(nodes, (side,) * 3))], numbered


class Band:
    """The trace space on the cut tetrahedra."""

    def __init__(self, example: Example, cells: int, order: int) -> None:
        self.order = order
        self.h = math.sqrt(3) * 2 * example.half_box / cells
        self.points, tets = cut_tetrahedra(example, cells)
        raw = netgen.meshing.Mesh(dim=3)
        raw.AddPoints(np.ascontiguousarray(self.points))
        raw.AddElements(dim=3, index=raw.AddRegion("band", dim=3), data=tets, base=0)
        self.mesh = ng.Mesh(raw)
        self.space = ng.H1(self.mesh, order=order)
        if order == 1:
            self.deformation = None
            self.phi = self.function(example.phi(*(self.points**2).T))
        else:
            self._curved = LevelSetMeshAdaptation(
                self.mesh, order=order, threshold=1000, discontinuous_qn=True
            )
            self.deformation = self._curved.CalcDeformation(example.phi(X * X, Y * Y, Z * Z))
            self.phi = self._curved.lset_p1
        self.normal = ng.Normalize(ng.grad(self.phi))

    def function(self, values: Any) -> Any:
        function = ng.GridFunction(self.space)
        function.vec.FV().NumPy()[:] = values
        return function

    def ds(self, degree: int) -> Any:
        return xfem.dCut(self.phi, xfem.IF, deformation=self.deformation, order=degree)

    def matrix(self, diffusion: float, reaction: float) -> Any:
        u, v = self.space.TnT()
        du, dv, n = ng.grad(u), ng.grad(v), self.normal
        form = ng.BilinearForm(self.space, symmetric=True, check_unused=False)
        if diffusion:
            integrand = diffusion * (du * dv - (du * n) * (dv * n)) + reaction * u * v
            penalty = 0.1 * self.h * du * dv if self.order == 1 else (du * n) * (dv * n) / self.h
            form += (diffusion * penalty).Compile() * ng.dx(deformation=self.deformation)
        else:
            integrand = reaction * u * v
        form += integrand.Compile() * self.ds(2 * self.order)
        return form.Assemble().mat

    def errors(self, solution: Any, exact: Any) -> dict[str, float]:
        wrong = ng.grad(solution) - slope(exact)
        wrong -= (wrong * self.normal) * self.normal
        ds = self.ds(2 * self.order + 2)
        l2 = ng.Integrate(((solution - exact) ** 2).Compile() * ds, self.mesh)
        h1 = l2 + ng.Integrate((wrong * wrong).Compile() * ds, self.mesh)
        return {"l2_error": l2**0.5, "h1_error": h1**0.5}


def stationary(band: Band, example: Example, solver: str) -> Any:
    with stage("assemble"):
        matrix = band.matrix(1.0, 1.0)
        source = (example.exact - laplace_beltrami(example.exact, example)).Compile()
        load = ng.LinearForm(source * band.space.TestFunction() * band.ds(2 * band.order + 2))
        load.Assemble()
    with stage("solve"):
        if solver == "jacobi":
            jacobi = matrix.CreateSmoother(band.space.FreeDofs())
            inverse = ng.krylovspace.CGSolver(matrix, jacobi, tol=1e-9, maxiter=50_000)
        else:
            inverse = matrix.Inverse(band.space.FreeDofs(), inverse="sparsecholesky")
        solution = ng.GridFunction(band.space)
        solution.vec.data = inverse * load.vec
    return solution


def heat(band: Band, steps: int, end: float) -> Any:
    """Crank-Nicolson from 1 + xy, with one factorization and one solve a step."""
    with stage("assemble"):
        mass = band.matrix(0.0, 1.0)
        matrix = band.matrix(end / steps / 2, 1.0)
    with stage("evolve"):
        inverse = matrix.Inverse(band.space.FreeDofs(), inverse="sparsecholesky")
        x, y, z = band.points.T
        solution = band.function(1 + x * y / (x * x + y * y + z * z))
        weighted, middle = solution.vec.CreateVector(), solution.vec.CreateVector()
        for _ in range(steps):
            weighted.data = mass * solution.vec
            middle.data = inverse * weighted
            weighted.data = 2 * middle - solution.vec
            solution.vec.data = weighted
    return solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=list(EXAMPLES))
    parser.add_argument("cells", type=int)
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--solver", choices=["jacobi", "cholesky"], default="cholesky")
    options = parser.parse_args()
    ng.SetNumThreads(2)
    ng.ngsglobals.msg_level = 0
    example = EXAMPLES[options.problem]
    with ng.TaskManager():
        with stage("geometry"):
            band = Band(example, options.cells, options.order)
        if options.problem == "heat":
            solution = heat(band, 200, 0.2)
            exact = 1 + X * Y * math.exp(-6 * 0.2)
        else:
            solution = stationary(band, example, options.solver)
            exact = example.exact
        with stage("errors"):
            found = band.errors(solution, exact)
    about = {"dofs": band.space.ndof, "cells": options.cells, "solver": options.solver}
    print(json.dumps(about | found | {"seconds": SECONDS}))


if __name__ == "__main__":
    main()
