"""Whether a grid suits a surface: it must hold it, resolve it, and fit in memory."""

import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import cut, lattice
from cutfem_kernels.jit import Array

from ..config.problem import Box, GridSpec
from ..runtime import memory, threads
from ..runtime.errors import InputError, point_text
from .extent import padded
from .grid import Grid
from .mesh import ActiveMesh
from .octree import Slab, estimate_unknowns
from .surface import Surface

_OPPOSED, _TURNED = -0.8, math.cos(math.radians(40))
_TURNED_SHARE = 0.08


def box_text(box: Box) -> str:
    sides = [f"[{low:.15g}, {high:.15g}]" for low, high in box]
    return sides[0] if len(set(sides)) == 1 else f"[{', '.join(sides)}]"


def check_size(surface: Surface, spec: GridSpec, grid: Grid, order: int, bytes_each: float) -> None:
    """Refuse a grid that is too fine. `bytes_each` is the run's need for each linear unknown."""
    room = memory.available_bytes()
    if bytes_each * math.prod(n + 1.0 for n in grid.shape) > room / 2:
        unknowns = estimate_unknowns(surface, grid)
        if (need := bytes_each * unknowns) > room:
            fits = max(1, int(grid.cells * math.sqrt(0.8 * room / need)))
            fits -= fits % 10 ** max(len(str(fits)) - 2, 0)
            raise spec.size_place.error(
                f"{grid.cells:,} cells need about {memory.size_text(need)} of memory, and "
                f"{memory.size_text(room)} is available. About {fits} cells would fit."
            )
    if (grid.cells + 4) * order > lattice.MASK:
        raise spec.size_place.error(
            f"the lattice has room for {lattice.MASK // order - 4:,} cells a side at order "
            f"{order}, "
            f"not {grid.cells:,}. Use a smaller box or a larger spacing."
        )
    if grid.spacing < 1e-12 * np.abs(grid.box).max():
        raise spec.box_place.error(
            "double precision cannot tell this grid's nodes apart. Move the surface to the origin."
        )


def check_closed(surface: Surface, spec: GridSpec, grid: Grid, parts: list[Slab]) -> None:
    """Refuse a surface that leaves the box."""

    def sides(part: Slab) -> Array:
        inside = lattice.unpack(part.keys[part.phi <= 0])
        return np.stack([inside.min(axis=1) == 0, inside.max(axis=1) == grid.shape], axis=1)

    crossed = np.any(threads.each(sides, parts), axis=0)
    if crossed.any():
        names = [
            f"{'-+'[end]}{'xyz'[axis]} ({'xyz'[axis]} = {grid.box[axis][end]:g})"
            for axis, end in np.argwhere(crossed)
        ]
        try:
            advice = f"This would do: box: {box_text(padded(surface.extent()))}"
        except InputError:
            advice = "It seems to go on for ever, and it must be closed: cap it with max(φ, …)."
        raise spec.box_place.error(
            f"the surface leaves the box through the side{'s' * (len(names) > 1)} "
            f"{', '.join(names)}. {advice}"
        )


def nothing_cut(surface: Surface, spec: GridSpec, grid: Grid) -> InputError:
    """Say why no cell is cut."""
    extent = surface.extent()
    advice = f"box: {box_text(padded(extent))}"
    beyond = [
        f"{'-+'[end]}{'xyz'[axis]}"
        for axis, (own, given) in enumerate(zip(extent, grid.box, strict=True))
        for end, outside in enumerate((own[0] < given[0], own[1] > given[1]))
        if outside
    ]
    if beyond:
        return spec.box_place.error(
            f"there is no surface in the box: it lies beyond the side{'s' * (len(beyond) > 1)} "
            f"{', '.join(beyond)}. This would do: {advice}"
        )
    return spec.size_place.error(
        f"no surface in the box at this spacing, {grid.spacing:g}: it slips between the nodes. "
        f"Use more cells{f', or {advice}' if spec.box else '.'}"
    )


@dataclass(frozen=True)
class Resolution:
    """How much the normal turns among the tetrahedra around a node."""

    turned_share: float
    """Of the nodes, those where it turns by over 40°. Creases alone give few."""
    least_cosine: float
    worst_point: Array

    @classmethod
    def of(cls, mesh: ActiveMesh) -> "Resolution":
        seen, least = (
            np.zeros((len(mesh.keys), 3), np.float32),
            np.full(len(mesh.keys), 2, np.float32),
        )

        def compare(span: threads.Span) -> None:
            own = slice(*span)
            cut.normal_agreement(mesh.phi, mesh.tets[own], mesh.kinds[own], seen, least)

        threads.alternately(compare, mesh.slabs)
        worst = least.argmin()
        point = mesh.grid.points(lattice.unpack(mesh.keys[[worst]]))[:, 0]
        return cls(np.count_nonzero(least < _TURNED) / len(least), float(least[worst]), point)

    @property
    def too_coarse(self) -> bool:
        return self.turned_share > _TURNED_SHARE

    def warnings(self) -> list[str]:
        found, worst = [], point_text(self.worst_point)
        if self.too_coarse:
            found.append(
                "the grid is too coarse for the curvature: "
                f"at {self.turned_share:.0%} of the nodes "
                f"the surface turns by over 40° within a cell, most near {worst}. Use more cells."
            )
        if self.least_cosine < _OPPOSED:
            found.append(
                "two sheets of the surface, or the sides of a thin part, are closer than a cell "
                f"near {worst}. They share nodes and are coupled there. "
                "Use more cells to part them."
            )
        return found
