"""The drifting sphere in ngsxfem. Runs in the peer's environment and prints one JSON line.

It is the method of Lehrenfeld, Olshanskii and Xu, with BDF2, on cutfem's own grid. Only the swept
tetrahedra are meshed, and each step's cut and band are marked in NumPy. No file is written.
"""

import itertools
import json
import sys
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
import xfem
from with_ngsxfem import SECONDS, X, Y, Z, slope, stage

SPEED = 0.2
HALF_BOX = 1.5


def distance(points: Any, time: float) -> Any:
    found = np.linalg.norm(points - (SPEED * time, 0, 0), axis=-1) - 1
    return found - 1e-12 * (np.abs(found) < 1e-12)  # ngsxfem wants no node on the surface


class Track:
    """The tetrahedra that the sphere meets at some time."""

    def __init__(self, cells: int, times: Any) -> None:
        side = cells + 1
        line = np.linspace(-HALF_BOX, HALF_BOX, side)
        self.spacing = line[1] - line[0]
        points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=3).reshape(-1, 3)
        near = np.flatnonzero(np.abs(distance(points, 0.5)) < SPEED / 2 + 2 * self.spacing)
        walks = itertools.permutations([side * side, side, 1])
        tets = (near[:, None, None] + [np.cumsum([0, *walk]) for walk in walks]).reshape(-1, 4)
        nodes, self._tets = np.unique(tets, return_inverse=True)
        self.points = points[nodes]
        nodes, self._tets = np.unique(self._tets[self._met(times)], return_inverse=True)
        self.points = self.points[nodes]

        raw = netgen.meshing.Mesh(dim=3)
        raw.AddPoints(self.points)
        region = raw.AddRegion("track", dim=3)
        raw.AddElements(dim=3, index=region, data=self._tets.astype(np.int32), base=0)
        self.mesh = ng.Mesh(raw)

    def _met(self, times: Any) -> Any:
        inside = np.array([distance(self.points, time) < 0 for time in times])
        vertices = self._tets.T
        return inside.any(axis=0)[vertices].any(axis=0) & ~inside.all(axis=0)[vertices].all(axis=0)

    def met(self, times: Any) -> Any:
        return ng.BitArray(self._met(times).tolist())


def follow(track: Track, times: Any) -> dict[str, Any]:
    step = times[1]
    space = ng.H1(track.mesh, order=1)
    phi, solution, earlier = (ng.GridFunction(space) for _ in range(3))
    cut, band = (ng.BitArray(track.mesh.ne) for _ in range(2))
    now, rate = ng.Parameter(0), ng.Parameter(1 / step)
    normal = ng.Normalize(ng.grad(phi))

    def tangential(vector: Any) -> Any:
        return vector - (vector * normal) * normal

    def ds(degree: int) -> Any:
        return xfem.dCut(phi, xfem.IF, definedonelements=cut, order=degree)

    u, w = space.TnT()
    along = tangential(ng.grad(u))
    form = xfem.RestrictedBilinearForm(space, element_restriction=band, check_unused=False)
    form += ((rate * u + SPEED * along[0]) * w + along * ng.grad(w)).Compile() * ds(2)
    extension = (ng.grad(u) * normal) * (ng.grad(w) * normal)
    strength = SPEED + 1 / (2 * step * SPEED + track.spacing)
    form += (strength * extension).Compile() * ng.dx(definedonelements=band)
    load = ng.LinearForm(space)
    load += (earlier * w).Compile() * ds(2)
    exact = 1 + (X - SPEED * now + Y + Z) * ng.exp(-2 * now)
    slope_error = tangential(ng.grad(solution) - slope(exact))
    squares = [((solution - exact) ** 2).Compile(), (slope_error * slope_error).Compile()]

    values = solution.vec.FV().NumPy()
    values[:] = 1 + track.points.sum(axis=1) / np.linalg.norm(track.points, axis=1)
    before = values.copy()
    errors = []
    for k in range(1, len(times)):
        with stage("geometry"):
            now.Set(times[k])
            phi.vec.FV().NumPy()[:] = distance(track.points, times[k])
            cut[:] = track.met(times[k : k + 1])
            band[:] = track.met(times[k : k + 3])
            free = xfem.GetDofsOfElements(space, band)
        with stage("assemble"):
            memory = 0.5 if k > 1 else 0.0  # the first step is Euler's
            rate.Set((1 + memory) / step)
            earlier.vec.FV().NumPy()[:] = ((1 + 2 * memory) * values - memory * before) / step
            before = values.copy()
            form.Assemble(reallocate=True)
            load.Assemble()
        with stage("solve"):
            smoother = form.mat.CreateSmoother(free, GS=True)
            inverse = ng.GMRESSolver(form.mat, smoother, tol=1e-7, maxiter=400)
            load.vec.data -= form.mat * solution.vec
            solution.vec.data += inverse * load.vec
        with stage("errors"):
            errors.append([ng.Integrate(each * ds(4), track.mesh) ** 0.5 for each in squares])
    return {"dofs": free.NumSet(), "l2_error": errors[-1][0], "largest_l2_error": max(errors)[0]}


def main() -> None:
    ng.SetNumThreads(2)
    ng.ngsglobals.msg_level = 0
    cells, steps = map(int, sys.argv[1:])
    times = np.linspace(0, 1, steps + 1)
    with ng.TaskManager():
        with stage("geometry"):
            track = Track(cells, times)
        found = follow(track, times)
    print(json.dumps(found | {"seconds": SECONDS}))


if __name__ == "__main__":
    main()
