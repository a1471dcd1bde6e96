"""A shape that no formula gives: its signed distance φ, on a *narrow band* of the lattice.

It moves by a displacement along its normals, which changes φ and keeps it a distance. Where the
normals cross, and for the nodes that join the band, the distance is found again.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.geometry import narrow_band as kernels
from cutfem_kernels.jit import Array

from ..config.specs import Box
from ..formulas.graph import Expr
from ..runtime import threads
from ..runtime.errors import Place
from .as_distance import AsDistance
from .extent import extent_of
from .grid import Grid
from .inner_nodes import with_those_above
from .keys import places_in
from .mesh import ActiveMesh, tetrahedra_of
from .octree import changing_sign, corners_of
from .surface import Surface

# In cells
LONGEST_MOVE = 1.0
_CORE = 3.0  # a band has the nodes within this distance, and all that share a cube with one
_RIM = 3.5  # the distance that a node joins it with, for the time being
_FARTHEST = 5.0
_DIAGONAL = 3**0.5  # no node of a cut tetrahedron is farther from the surface
_RENEWING_MOVE = 0.5  # after so long a move, a node beside the surface has its distance anew
_SOONER = 5.0  # times as fast as the fastest of those, the other nodes have theirs
_AVERAGINGS = 6  # over a node's neighbours, which give a mean over a few cells
_ON_A_NODE = 1e-6
_LEAST_STEEPNESS = 0.5  # of |∇φ|², so that a step beside a ridge does not overshoot

_NODES = 8192  # that one thread takes at a time
_MARGIN = 8
"""Nodes. A band may reach beyond the grid's box, so its keys are those of a larger one."""


@dataclass(frozen=True)
class Moved:
    """A band after a displacement. All else follows from it, so a result file keeps just this."""

    keys: Array
    phi: Array
    """In cells."""
    moves: Array
    """How far the surface has come at each node's foot."""
    speeds: Array
    """The speed that it has set out with there."""
    renewals: Array
    """From 0 to 1: how far a node of a cut tetrahedron is to take its distance anew."""

    @classmethod
    def at_first(cls, surface: Surface, mesh: ActiveMesh, grid: Grid) -> "Moved":
        """The pieces of a surface that a mesh has. The `grid` is the mesh's, or that opened."""
        dimension, offset = grid.dimension, _offset(grid, _MARGIN + grid.margin)
        own = mesh.keys[:: 4 - dimension] + offset
        keys = _widened(_widened(own, dimension), dimension)
        signs = np.full(len(keys), np.nan)
        cut = places_in(keys, own)
        signs[cut] = np.where(mesh.phi[:: 4 - dimension] > 0, 1.0, -1.0)
        kernels.continue_signs(_neighbours(keys), 1.0, signs)
        points = mesh.grid.points(lattice.unpack(keys) - lattice.unpack(np.array([offset])))
        phi = AsDistance(surface, grid.spacing, _FARTHEST).values(points) / grid.spacing
        is_own = np.isfinite(phi) & ((phi > 0) == (signs > 0))
        phi = np.where(is_own, phi, _RIM * signs)
        phi[cut] = phi[cut].clip(-_DIAGONAL, _DIAGONAL)  # where the formula's slope says nothing
        return cls(keys, phi, *np.zeros((3, len(keys))))

    def leads_to(self, mesh: ActiveMesh) -> bool:
        """Whether it is sound, and has the nodes of this mesh on their sides."""
        every = 4 - mesh.grid.dimension
        keys = mesh.keys[::every] + _offset(mesh.grid, _MARGIN)
        if not len(self.keys) or (np.diff(self.keys) <= 0).any():
            return False
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        agrees = (self.keys[places] == keys) & ((self.phi[places] > 0) == (mesh.phi[::every] > 0))
        return bool(agrees.all()) and all(np.isfinite(each).all() for each in vars(self).values())


@dataclass(frozen=True)
class NarrowBand:
    source: Moved
    grid: Grid
    keys: Array
    """(nodes,). In the plane, only those at z = 0."""
    beside: Array
    """(nodes, 6): their neighbours along the axes."""
    phi: Array
    """(nodes,), in cells."""
    feet: Array
    """(nodes, 3): the way from each to its closest point on the surface, in cells."""
    unbiased: Array
    """(nodes,): φ_h, in the grid's unit. It lacks the mean error of linear interpolation."""
    mesh: ActiveMesh
    active: Array
    """The nodes that the mesh has, in the order of its unknowns."""

    @classmethod
    def after(cls, moved: Moved, grid: Grid, least_area: float) -> "NarrowBand | None":
        """None if no piece is left. One of less area is dropped."""
        keys = _widened(moved.keys[np.abs(moved.phi) <= _CORE], grid.dimension)
        if not len(keys):
            return None
        beside = _neighbours(keys)
        places = places_in(moved.keys, keys).clip(max=len(moved.keys) - 1)
        is_old = moved.keys.take(places) == keys
        phi = np.where(is_old, moved.phi.take(places), np.nan)
        kernels.continue_signs(beside, _RIM, phi)
        renewals = moved.renewals.take(places)
        while (band := cls._with_distances(moved, grid, keys, beside, phi, renewals)) is not None:
            specks = band.mesh.areas < least_area
            if not specks.any():
                return band
            within = band._within(specks)
            phi[within] = np.where(phi[within] > 0, -1.0, 1.0)
        return None

    @classmethod
    def _with_distances(
        cls, source: Moved, grid: Grid, keys: Array, beside: Array, phi: Array, renewals: Array
    ) -> "NarrowBand | None":
        """The nodes near the surface take theirs as it moves. So it stays exactly where it stands
        still, and a step that is short changes it little.
        """
        feet = _Feet(keys, beside, phi)
        (codes, active), _ = threads.together(lambda: _cut(keys, phi, grid.dimension), feet.share)
        if not len(codes):
            return None
        feet.refine()
        distances = feet.distances.clip(np.finfo(float).tiny, _FARTHEST)
        shares = np.where(np.abs(phi) < _CORE, min(_SOONER * renewals.max(), 1.0), 1.0)
        shares[active] = renewals[active]
        phi = (1 - shares) * phi + shares * np.where(phi > 0, distances, -distances)
        unbiased = np.empty(len(keys))
        kernels.unbiased(beside, phi, unbiased)
        unbiased *= grid.spacing

        offset = _offset(grid, _MARGIN)
        nodes = with_those_above(keys[active] - offset, grid)
        values = unbiased[active].repeat(4 - grid.dimension)
        mesh = ActiveMesh.of(grid, nodes, values, *tetrahedra_of(codes - 8 * offset, nodes))
        return cls(source, grid, keys, beside, phi, feet.ways, unbiased, mesh, active)

    def _within(self, pieces: Array) -> Array:
        """The nodes that these small pieces enclose: those of the sign that has fewer."""
        labels = self.mesh.pieces.labels[:: 4 - self.grid.dimension]
        is_outside = self.phi[self.active] > 0
        is_a_hole = np.bincount(labels, np.where(is_outside, 1, -1)) < 0
        return self.active[pieces[labels] & (is_outside == is_a_hole[labels])]

    def moved(self, moves: Array, speeds: Array, shift: float, stirring: float) -> Moved:
        """Outwards, by a function on the surface and then by a constant.

        The `stirring` adds to the `renewals` that the moves bring with them.
        """
        moves = self.extended(moves)
        phi = self.phi - (moves + shift) / self.grid.spacing
        renewals = np.abs(moves) / (_RENEWING_MOVE * self.grid.spacing) + stirring
        return Moved(self.keys, phi, moves, self.extended(speeds), renewals.clip(max=1.0))

    def last_step(self) -> tuple[Array, Array]:
        """Its `moves` and `speeds`, as functions on this surface."""
        return self.source.moves[self._in_source], self.source.speeds[self._in_source]

    @functools.cached_property
    def _in_source(self) -> Array:
        keys = self.source.keys
        return places_in(keys, self.keys[self.active]).clip(max=len(keys) - 1).astype(np.intp)

    def extended(self, function: Array) -> Array:
        """(nodes,): a function on the surface, continued along the normals."""
        found = np.empty(len(self.keys))
        kernels.at_feet(np.arange(len(found)), *self._weights, function, found)
        found[self.active] = function
        return found

    def on_the_surface(self, function: Array) -> Array:
        """(unknowns,): the values that a function of the mesh has at the feet of its nodes."""
        found = np.empty(len(self.active))
        kernels.at_feet(self.active, *self._weights, function, found)
        return found

    @functools.cached_property
    def _weights(self) -> tuple[Array, Array]:
        columns, weights = np.empty((len(self.keys), 4), np.uint32), np.empty((len(self.keys), 4))
        kernels.weights_at_feet(self.keys, self.beside, self.feet, self._numbers, columns, weights)
        return columns, weights

    @functools.cached_property
    def _numbers(self) -> Array:
        """(nodes,): the unknown of each, or −1."""
        numbers = np.full(len(self.keys), -1, np.int32)
        numbers[self.active] = np.arange(len(self.active))
        return numbers

    def taken_from(self, earlier: "NarrowBand", function: Array) -> Array:
        """(unknowns,): a function on the surface that has moved to this one."""
        return earlier.extended(function)[self._in_source]

    def points(self) -> Array:
        """(3, unknowns): the feet of the mesh's nodes."""
        nodes = lattice.unpack(self.keys[self.active] - _offset(self.grid, _MARGIN))
        return self.grid.points(nodes + self.feet[self.active].T)

    @functools.cached_property
    def normals_and_curvature(self) -> tuple[Array, Array]:
        """(3, unknowns) and (unknowns,), at those `points`."""
        at_nodes = np.empty((4, len(self.active)))
        kernels.curvatures(self.beside, self.phi, self.active, at_nodes)
        *components, curvature = map(self.on_the_surface, at_nodes)
        normals = np.array(components)
        normals /= np.maximum(np.sqrt((normals * normals).sum(axis=0)), 1e-12)
        return normals, curvature / self.grid.spacing

    @functools.cached_property
    def neighbours_on_the_surface(self) -> Array:
        """(6, unknowns): as `beside`, among the nodes of the mesh."""
        found = self._numbers.take(self.beside.take(self.active, axis=0).T)
        return np.where(found >= 0, found, np.arange(len(self.active)))

    @functools.cached_property
    def ripples(self) -> Array:
        """The curvature, less its mean over a few cells."""
        _, curvature = self.normals_and_curvature
        mean = curvature
        for _ in range(_AVERAGINGS):
            mean = mean.take(self.neighbours_on_the_surface).mean(axis=0)
        return curvature - mean

    def largest_nearby(self, function: Array) -> Array:
        """Of a function on the surface, within two cells."""
        for _ in range(2):
            function = np.maximum(
                function, function.take(self.neighbours_on_the_surface).max(axis=0)
            )
        return function

    def sides_reached(self) -> Array:
        """(axis, end): the sides of the grid's box that the inside reaches."""
        inside = self.keys[self.active[self.phi[self.active] <= 0]]
        nodes = lattice.unpack(inside)[: self.grid.dimension] - _MARGIN
        return np.stack([nodes.min(axis=1) <= 0, nodes.max(axis=1) >= self.grid.shape], axis=1)


@dataclass
class BandSurface:
    """The `Surface` of a narrow band. It knows nothing beyond that."""

    band: NarrowBand = dataclasses.field(repr=False)
    place: Place
    name: str
    expr: Expr | None = None

    def values(self, points: Array) -> Array:
        return self._interpolated(self.band.unbiased, points)[0]

    def jets(self, points: Array) -> Array:
        jets = self._interpolated(self.band.phi, points)
        jets[0] *= self.band.grid.spacing
        return jets

    def closest_points(self, points: Array) -> Array:
        """Those of nodes are their feet. Other points go down the slope, which is straight."""
        corners, shares = self._located(points)
        if not shares.any():
            return points + self.band.grid.spacing * self.band.feet.take(corners, axis=0).T
        for _ in range(2):
            distances, *slopes = self.jets(points)
            steepness = np.maximum(np.square(slopes).sum(axis=0), _LEAST_STEEPNESS)
            points = points - distances / steepness * slopes
        return points

    def _interpolated(self, values: Array, points: Array) -> Array:
        out = np.empty((4, points.shape[1]))
        kernels.interpolate(self.band.beside, values, *self._located(points), out)
        return out

    def _located(self, points: Array) -> tuple[Array, Array]:
        """The node at the corner of each point's cube, and where (3, n) it lies in that."""
        band, grid = self.band, self.band.grid
        nodes = (points - grid.origin_in_space[:, None]) / grid.spacing
        cubes = np.floor(nodes + _ON_A_NODE)
        shares = np.ascontiguousarray(nodes - cubes)
        shares[shares < _ON_A_NODE] = 0.0
        keys = lattice.STEPS @ cubes.astype(np.int64) + _offset(grid, _MARGIN)
        return places_in(band.keys, keys).clip(max=len(band.keys) - 1), shares

    def may_cut(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.shape[1], bool)

    def extent(self) -> Box:
        return extent_of(self.band.points()[: self.band.grid.dimension].T)


def _offset(grid: Grid, nodes: int) -> int:
    """The key of so many steps along each axis."""
    return nodes * int(lattice.STEPS[: grid.dimension].sum())


def _widened(keys: Array, dimension: int) -> Array:
    """With all nodes that share a cube with one of these."""
    for step in lattice.STEPS[:dimension].tolist():
        for _ in range(2):
            room = np.empty(2 * len(keys), np.int64)
            keys = room[: lattice.union_with_shift(keys, step, room)]
        keys = keys - step
    return keys


def _neighbours(keys: Array) -> Array:
    beside = np.empty((len(keys), 6), np.uint32)
    kernels.find_neighbours(keys, beside)
    return beside


def _cut(keys: Array, phi: Array, dimension: int) -> tuple[Array, Array]:
    """The codes of the tetrahedra in which φ changes its sign, and the nodes that those have."""
    cubes = keys[np.abs(phi) <= _CORE]
    if not len(cubes):
        return cubes, cubes
    corners = corners_of(cubes)
    below = corners if dimension == 3 else corners & ~lattice.MASK
    places = places_in(keys, below).clip(max=len(keys) - 1)
    values = np.where(keys.take(places) == below, phi.take(places), np.nan)
    codes, used = changing_sign(cubes, corners, values, values)
    return codes, places[used][:: 4 - dimension].astype(np.intp)


class _Feet:
    """Those of all nodes: guessed and refined at first, and then to be shared and refined again."""

    def __init__(self, keys: Array, beside: Array, phi: Array) -> None:
        self.ways = np.empty((len(keys), 3))
        self.distances = np.empty(len(keys))
        """They are huge where a part of the band has no surface."""
        self._keys = keys
        self._arrays = beside, phi, self.ways, self.distances, np.empty(len(keys), bool)
        kernels.guess_feet(*self._arrays)
        self.refine()

    def share(self) -> None:
        kernels.share_feet(*self._arrays)

    def refine(self) -> None:
        spans = threads.spans(len(self._keys), _NODES)
        threads.each(lambda span: kernels.refine_feet(*span, self._keys, *self._arrays), spans)
