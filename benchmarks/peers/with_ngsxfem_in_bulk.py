"""Elliott and Ranner's problem in ngsxfem. Runs in the peer's environment and prints one JSON line.

Only the tetrahedra of cutfem's own grid that meet the ball are meshed, straight from NumPy. Uncut
ones take plain quadrature. The solver is CG, with Gauss-Seidel in the ball and a factorization on
the sphere. No file is written.
"""

import itertools
import json
import math
import sys
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
import xfem
from with_ngsxfem import SECONDS, SPHERE, X, Y, laplace_beltrami, slope, stage

IN_BALL = ng.exp(X - X * X + Y - Y * Y)
ON_SPHERE = (1 + X - 2 * X * X + Y - 2 * Y * Y) * IN_BALL


class Ball:
    def __init__(self, cells: int) -> None:
        side = cells + 1
        line = np.linspace(-SPHERE.half_box, SPHERE.half_box, side)
        squares = line * line
        phi = SPHERE.phi(squares[:, None, None], squares[:, None], squares).ravel()
        walks = itertools.permutations([side * side, side, 1])
        shapes = np.array([np.cumsum([0, *walk]) for walk in walks])
        inside = phi <= 0
        has_inner_corner = np.zeros(len(phi), bool)
        for corner in np.unique(shapes):
            has_inner_corner[: len(phi) - corner] |= inside[corner:]
        tets = (np.flatnonzero(has_inner_corner)[:, None, None] + shapes).reshape(-1, 4)
        inner_vertices = inside[tets].sum(axis=1)
        tets = tets[inner_vertices > 0]
        is_used = np.zeros(len(phi), bool)
        is_used[tets] = True
        nodes = np.flatnonzero(is_used)
        numbers = np.cumsum(is_used, dtype=np.int32) - 1

        raw = netgen.meshing.Mesh(dim=3)
        raw.AddPoints(line[np.column_stack(np.unravel_index(nodes, (side,) * 3))].copy())
        raw.AddElements(dim=3, index=raw.AddRegion("ball", dim=3), data=numbers[tets], base=0)
        self.h = math.sqrt(3) * (line[1] - line[0])
        self.mesh = ng.Mesh(raw)
        self.in_volume = ng.H1(self.mesh, order=1)
        self.phi = ng.GridFunction(self.in_volume)
        self.phi.vec.FV().NumPy()[:] = phi[nodes]
        self.normal = ng.Normalize(ng.grad(self.phi))
        self.uncut = ng.BitArray((inner_vertices[inner_vertices > 0] == 4).tolist())
        self.cut = ~self.uncut
        in_band = ng.Compress(self.in_volume, xfem.GetDofsOfElements(self.in_volume, self.cut))
        self.space = ng.FESpace([self.in_volume, in_band], dgjumps=True)
        self.faces = xfem.GetFacetsWithNeighborTypes(self.mesh, a=self.cut | self.uncut, b=self.cut)

    def ds(self, degree: int) -> Any:
        return xfem.dCut(self.phi, xfem.IF, definedonelements=self.cut, order=degree)

    def integral(self, integrand: Any, degree: int, bonus: int = 0) -> Any:
        """Over the volume. The `bonus` is on NGSolve's own degree, for the uncut elements."""
        integrand = integrand.Compile()
        parts = xfem.dCut(self.phi, xfem.NEG, definedonelements=self.cut, order=degree)
        whole = ng.dx(definedonelements=self.uncut, bonus_intorder=bonus)
        return integrand * whole + integrand * parts

    def tangential(self, vector: Any) -> Any:
        return vector - (vector * self.normal) * self.normal


def assembled(ball: Ball) -> tuple[Any, Any]:
    (u, v), (w, z) = ball.space.TnT()
    form = xfem.RestrictedBilinearForm(ball.space, facet_restriction=ball.faces, check_unused=False)
    form += ball.integral(ng.grad(u) * ng.grad(w) + u * w, 2)
    on_sphere = ball.tangential(ng.grad(v)) * ng.grad(z) + v * z + (u - v) * (w - z)
    form += on_sphere.Compile() * ball.ds(2)
    along_normal = (ng.grad(v) * ball.normal) * (ng.grad(z) * ball.normal) / ball.h
    form += along_normal.Compile() * ng.dx(definedonelements=ball.cut)
    ghost = 0.1 / ball.h**2 * (u - u.Other()) * (w - w.Other())
    form += ghost.Compile() * xfem.dFacetPatch(definedonelements=ball.faces)

    f = (5 - (1 - 2 * X) ** 2 - (1 - 2 * Y) ** 2) * IN_BALL
    g = 2 * ON_SPHERE - IN_BALL - laplace_beltrami(ON_SPHERE, SPHERE)
    load = ng.LinearForm(ball.space)
    load += ball.integral(f * w, 2) + (g * z).Compile() * ball.ds(4)
    return form.Assemble().mat, load.Assemble().vec


def solved(ball: Ball, matrix: Any, load: Any) -> tuple[Any, int]:
    in_volume = ng.BitArray(ball.space.ndof)
    in_volume.Clear()
    in_volume[: ball.in_volume.ndof] = True
    on_sphere = matrix.Inverse(~in_volume, inverse="sparsecholesky")
    preconditioner = matrix.CreateSmoother(in_volume, GS=True) + on_sphere
    inverse = ng.krylovspace.CGSolver(matrix, preconditioner, tol=1e-8, maxiter=20_000)
    solution = ng.GridFunction(ball.space)
    solution.vec.data = inverse * load
    return solution, inverse.iterations


def errors(ball: Ball, solution: Any) -> dict[str, dict[str, float]]:
    u, v = solution.components

    def norms(over: Any, value: Any, gradient: Any) -> dict[str, float]:
        l2, slopes = (ng.Integrate(over(each * each), ball.mesh) for each in (value, gradient))
        return {"l2_error": l2**0.5, "h1_error": (l2 + slopes) ** 0.5}

    along_sphere = ball.tangential(ng.grad(v) - slope(ON_SPHERE))
    return {
        "u": norms(lambda e: ball.integral(e, 4, -1), u - IN_BALL, ng.grad(u) - slope(IN_BALL)),
        "v": norms(lambda e: e.Compile() * ball.ds(4), v - ON_SPHERE, along_sphere),
    }


def main() -> None:
    ng.SetNumThreads(2)
    ng.ngsglobals.msg_level = 0
    with ng.TaskManager():
        with stage("geometry"):
            ball = Ball(int(sys.argv[1]))
        with stage("assemble"):
            matrix, load = assembled(ball)
        with stage("solve"):
            solution, iterations = solved(ball, matrix, load)
        with stage("errors"):
            found = errors(ball, solution)
    about = {"dofs": ball.space.ndof, "iterations": iterations, "seconds": SECONDS}
    print(json.dumps(about | {"species": found}))


if __name__ == "__main__":
    main()
