"""The benchmarks' problems in ngsxfem. Runs in the peer's environment and prints one JSON line.

The set-up is the fastest that we found: a coarse mesh refined at the surface only, unknowns in the
band only, compiled coefficients, and no output file.
"""

import argparse
import json
import math
import time
from typing import Any

import ngsolve as ng
import numpy as np
import xfem
from ngsolve.meshes import MakeStructured3DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

X, Y, Z = AXES = ng.x, ng.y, ng.z


def example(name: str) -> tuple[Any, Any, float, int]:
    """φ, the exact solution, half the box, and the fewest cells that see the whole surface."""
    if name == "example1":
        waves = [ng.sin(math.pi / 2 * c) for c in AXES]
        return X * X + Y * Y + Z * Z - 1, waves[0] * waves[1] * waves[2], 1.54, 8
    terms = [c * c - 1 for c in AXES] + [a * a + b * b - 4 for a, b in ((X, Y), (X, Z), (Y, Z))]
    return sum(term * term for term in terms) - 16, X * Y - 5 * Y + Z + X * Z, 2.3, 20


def slope(function: Any) -> Any:
    return ng.CF(tuple(function.Diff(c) for c in AXES))


def laplace_beltrami(u: Any, phi: Any) -> Any:
    rise = slope(phi)
    length = ng.Norm(rise)
    normal = rise / length

    def surface_trace(function: Any) -> Any:
        second = ng.CF(tuple(function.Diff(a).Diff(b) for a in AXES for b in AXES), dims=(3, 3))
        return ng.Trace(second) - normal * (second * normal)

    return surface_trace(u) - surface_trace(phi) / length * (slope(u) * normal)


class Band:
    """The trace space on a mesh that has `cells` cells a side at the surface."""

    def __init__(self, phi: Any, half: float, cells: int, fewest: int, order: int) -> None:
        base, self.order, self.h = cells, order, math.sqrt(3) * 2 * half / cells
        while base % 2 == 0 and base // 2 >= fewest:
            base //= 2
        self.mesh = MakeStructured3DMesh(
            hexes=False, nx=base, mapping=lambda *p: tuple(half * (2 * c - 1) for c in p)
        )
        phi, self.deformation = phi.Compile(), None
        for _ in range(round(math.log2(cells / base))):
            xfem.RefineAtLevelSet(self.linear(phi))
            self.mesh.Refine()
        if order == 1:
            self.phi = self.linear(phi)
            whole = self.phi.space
        else:
            self._curved = LevelSetMeshAdaptation(
                self.mesh, order=order, threshold=1000, discontinuous_qn=True
            )
            self.deformation, self.phi = self._curved.CalcDeformation(phi), self._curved.lset_p1
            whole = ng.H1(self.mesh, order=order)
        self.cut = xfem.CutInfo(self.mesh, self.phi).GetElementsOfType(xfem.IF)
        self.space = ng.Compress(whole, xfem.GetDofsOfElements(whole, self.cut))
        self.normal = ng.Normalize(ng.grad(self.phi))

    def linear(self, phi: Any) -> Any:
        linear = ng.GridFunction(ng.H1(self.mesh, order=1), autoupdate=False)
        xfem.InterpolateToP1(phi, linear)
        return linear

    def ds(self, degree: int) -> Any:
        return xfem.dCut(
            self.phi,
            xfem.IF,
            definedonelements=self.cut,
            deformation=self.deformation,
            order=degree,
        )

    def tangential(self, vector: Any) -> Any:
        return vector - (vector * self.normal) * self.normal

    def matrix(self, diffusion: float, reaction: float) -> Any:
        u, v = self.space.TnT()
        du, dv, n = ng.grad(u), ng.grad(v), self.normal
        form = ng.BilinearForm(self.space, symmetric=True, check_unused=False)
        if diffusion:
            integrand = diffusion * (du * dv - (du * n) * (dv * n)) + reaction * u * v
            penalty = 0.1 * self.h * du * dv if self.order == 1 else (du * n) * (dv * n) / self.h
            form += (diffusion * penalty).Compile() * ng.dx(
                definedonelements=self.cut, deformation=self.deformation
            )
        else:
            integrand = reaction * u * v
        form += integrand.Compile() * self.ds(2 * self.order)
        return form.Assemble().mat

    def errors(self, solution: Any, exact: Any) -> dict[str, float]:
        wrong, ds = self.tangential(ng.grad(solution) - slope(exact)), self.ds(2 * self.order + 2)
        l2 = ng.Integrate(((solution - exact) ** 2).Compile() * ds, self.mesh)
        h1 = l2 + ng.Integrate((wrong * wrong).Compile() * ds, self.mesh)
        return {"l2_error": l2**0.5, "h1_error": h1**0.5}


def stationary(band: Band, phi: Any, exact: Any, solver: str) -> Any:
    matrix, solution = band.matrix(1.0, 1.0), ng.GridFunction(band.space)
    source = (exact - laplace_beltrami(exact, phi)).Compile()
    load = ng.LinearForm(
        source * band.space.TestFunction() * band.ds(2 * band.order + 2)
    ).Assemble()
    if solver == "jacobi":
        inverse = ng.krylovspace.CGSolver(
            matrix, matrix.CreateSmoother(band.space.FreeDofs()), tol=1e-9, maxiter=50_000
        )
    else:
        inverse = matrix.Inverse(band.space.FreeDofs(), inverse="sparsecholesky")
    solution.vec.data = inverse * load.vec
    return solution


def heat(band: Band, steps: int, end: float) -> Any:
    """Crank-Nicolson from 1 + xy, with one factorization and one solve a step."""
    mass, solution = band.matrix(0.0, 1.0), ng.GridFunction(band.space)
    inverse = band.matrix(end / steps / 2, 1.0).Inverse(
        band.space.FreeDofs(), inverse="sparsecholesky"
    )
    start = band.linear(1 + X * Y / (X * X + Y * Y + Z * Z + 1e-30))
    active = np.array(xfem.GetDofsOfElements(band.phi.space, band.cut), bool)
    solution.vec.FV().NumPy()[:] = start.vec.FV().NumPy()[active]
    weighted, middle = solution.vec.CreateVector(), solution.vec.CreateVector()
    for _ in range(steps):
        weighted.data = mass * solution.vec
        middle.data = inverse * weighted
        weighted.data = 2 * middle - solution.vec
        solution.vec.data = weighted
    return solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["example1", "example2", "heat"])
    parser.add_argument("cells", type=int)
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--solver", choices=["jacobi", "cholesky"], default="cholesky")
    options = parser.parse_args()
    ng.SetNumThreads(2)
    ng.ngsglobals.msg_level = 0
    phi, exact, half, fewest = example(options.problem.replace("heat", "example1"))
    clock = [time.perf_counter()]
    with ng.TaskManager():
        band = Band(phi, half, options.cells, fewest, options.order)
        clock.append(time.perf_counter())
        if options.problem == "heat":
            solution, exact = heat(band, 200, 0.2), 1 + X * Y * math.exp(-6 * 0.2)
        else:
            solution = stationary(band, phi, exact, options.solver)
        clock.append(time.perf_counter())
        found = band.errors(solution, exact)
    stages = {
        "geometry": clock[1] - clock[0],
        "solve": clock[2] - clock[1],
        "errors": time.perf_counter() - clock[2],
    }
    print(json.dumps({"dofs": band.space.ndof, **found, "seconds": stages}))


if __name__ == "__main__":
    main()
