"""Surfaces that touch get the very same facets there, and surfaces that cross are refused.

Two surfaces touch on an edge of the grid if their true zeros on it are the same. Their φ_h are then
made proportional at its ends. Where they part again, linear functions would leave a void between
them that is as wide as a cell. So that line is moved onto the nearest nodes, which errs as much
in as out.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.errors import point_text
from .grid import Grid
from .keys import contains
from .mesh import ActiveMesh
from .parting import vertex_bits
from .pieces import label_pieces
from .surface import Surface

TOUCHING = 5e-4
"""Cells. A gap or an overlap that is thinner counts as none."""

_CROSSING = 4e-3  # cells: a thinner overlap is let pass
_MOST_STEPS = 30
_ON_A_NODE = 1e-9  # cells
_NEGLIGIBLE = 1e-4
_ROUNDED_OUT = 2 / 3  # of the way to a node. Of neighbours the outermost counts, so ½ errs outwards
_FAR_SAMPLES = 2_000
_EDGES = np.array(list(itertools.combinations(range(4), 2)))
_THIRD_VERTICES = np.array([[v for v in range(4) if v not in edge] for edge in _EDGES])


@dataclass(frozen=True)
class Cut:
    """A surface with its band, which lists each node once."""

    name: str
    surface: Surface
    band: ActiveMesh
    sampled_on: Grid
    """Where φ_h has its values from. It lies a little beside the band's own grid."""

    def points(self, nodes: Array) -> Array:
        return self.sampled_on.points(lattice.unpack(self.band.keys[nodes]))

    def zeros(self, edges: Array) -> Array:
        """(3, edges): on the true surface, for pairs of nodes (edges, 2) whose signs differ."""
        starts, ends = (self.points(nodes) for nodes in edges.T)
        return starts + self.shares(edges) * (ends - starts)

    def shares(self, edges: Array) -> Array:
        """(edges,): how far along each the true zero lies, by the Illinois method."""
        starts, ends = (self.points(nodes) for nodes in edges.T)
        earlier, latest = np.zeros(len(edges)), np.ones(len(edges))
        at_earlier, at_latest = self.surface.values(starts), self.surface.values(ends)
        k = np.arange(len(edges))
        for _ in range(_MOST_STEPS):
            steps = (earlier[k] - latest[k]) * at_latest[k] / (at_latest[k] - at_earlier[k])
            values = self.surface.values(starts[:, k] + (latest[k] + steps) * (ends - starts)[:, k])
            is_past = (values <= 0) != (at_latest[k] <= 0)
            earlier[k] = np.where(is_past, latest[k], earlier[k])
            at_earlier[k] = np.where(is_past, at_latest[k], at_earlier[k] / 2)
            latest[k] += steps
            at_latest[k] = values
            k = k[np.abs(steps) > TOUCHING / 16]
            if not len(k):
                break
        return latest

    def heights(self, points: Array) -> Array:
        """The signed distances, in cells, of points that are very close to the true surface."""
        jets = self.surface.jets(points)
        slopes = np.hypot.reduce(jets[1:], axis=0)
        return jets[0] / np.maximum(slopes * self.band.grid.spacing, 1e-300)

    def slope(self) -> float:
        """The median slope of φ_h, as its rise over one cell."""
        rises = np.diff(self.band.phi[self.band.tets[:: 1 + len(self.band.tets) // 999]], axis=1)
        return float(np.median(np.hypot.reduce(rises, axis=1)))


def welded(cuts: Mapping[str, Cut]) -> dict[str, ActiveMesh]:
    """The surfaces' bands, with new values of φ_h where they touch each other."""
    bands = {name: cut.band for name, cut in cuts.items()}
    pairs = list(_pairs_that_come_close(cuts))
    seams = threads.each(_seam, pairs)
    tied: dict[str, list[Array]] = {}
    for (one, other), seam in zip(pairs, seams, strict=True):
        tied.setdefault(one.name, []).append(seam.of_one)
        tied.setdefault(other.name, []).append(seam.of_other)
    nodes = {name: np.unique(np.concatenate(found)) for name, found in tied.items()}
    nodes = {name: found for name, found in nodes.items() if len(found)}
    if not nodes:
        return bands
    depths = {name: np.abs(bands[name].phi) / cuts[name].slope() for name in nodes}

    keys = np.unique(np.concatenate([bands[name].keys[own] for name, own in nodes.items()]))
    places = {name: np.searchsorted(keys, bands[name].keys[own]) for name, own in nodes.items()}
    common, is_enclosed = np.full(len(keys), np.inf), np.zeros(len(keys), bool)
    for name, own in nodes.items():
        common[places[name]] = np.minimum(common[places[name]], depths[name][own])
        is_enclosed[places[name]] |= bands[name].phi[own] <= 0
    common[np.searchsorted(keys, np.concatenate([each.on_the_line for each in seams]))] = 0.0
    common = np.maximum(common, _least_depths(keys, is_enclosed, pairs[0][0].band.grid.dimension))
    for name, own in nodes.items():
        depths[name][own] = common[places[name]]
        bands[name] = _with_depths(cuts[name], depths[name])
    return bands


def _least_depths(keys: Array, is_enclosed: Array, dimension: int) -> Array:
    """The least |φ_h| of tied nodes, in cells.

    These differ vastly among the nodes of any face, and are least outside all surfaces. So a face
    whose nodes all lie on the surfaces goes with one of them, for every surface alike.
    """
    ranks = lattice.unpack(keys)[:dimension].sum(axis=0) % (dimension + 1)
    return _ON_A_NODE * _NEGLIGIBLE ** (ranks + 4.0 * ~is_enclosed)


def _with_depths(cut: Cut, depths: Array) -> ActiveMesh:
    """A part of either side that has only nodes on the surface has no volume, and is dropped."""
    band = cut.band
    edges = band.tets[:, _EDGES][~_cut_edges(cut, band.tets)]
    parts, _ = label_pieces(edges, len(depths))
    has_volume = (np.bincount(parts, depths > _ON_A_NODE) > 0)[parts]
    is_outside = (band.phi > 0) == has_volume
    is_cut = vertex_bits(is_outside, band.tets) % 15 != 0
    if not is_cut.any():
        return band
    nodes, tets = np.unique(band.tets[is_cut], return_inverse=True)
    phi = cut.slope() * np.where(is_outside, depths, -depths)[nodes]
    tets = tets.reshape(-1, 4).astype(np.uint32)
    return ActiveMesh.of(band.grid, band.keys[nodes], phi, tets, band.kinds[is_cut], band.is_open)


class _Seam(NamedTuple):
    of_one: Array
    """The nodes of its band that are tied to those of the other."""
    of_other: Array
    on_the_line: Array
    """The keys of those of them at which the two part."""


def _seam(pair: tuple[Cut, Cut]) -> _Seam:
    one, other = pair
    _check_not_crossing(one, other)
    tets, twins, touches = _common_elements(one, other)
    is_tied = np.zeros(tets.shape, bool)
    for (a, b), touches_there in zip(_EDGES, touches.T, strict=True):
        is_tied[touches_there, a] = is_tied[touches_there, b] = True
    sides = 2 * (one.band.phi[tets] > 0) + (other.band.phi[twins] > 0)
    nearest = _nearest_to_the_line(one, other, tets, touches, sides)
    is_tied[nearest] = True
    return _Seam(tets[is_tied], twins[is_tied], one.band.keys[tets[nearest]])


def _pairs_that_come_close(cuts: Mapping[str, Cut]) -> Iterator[tuple[Cut, Cut]]:
    """The pairs of surfaces whose bands have a node in common."""
    for one, other in itertools.combinations(cuts.values(), 2):
        if one.band.may_meet(other.band) and contains(one.band.keys, other.band.keys).any():
            yield one, other


def _cut_edges(cut: Cut, tets: Array) -> Array:
    """(tetrahedra, 6): whether the signs differ on each edge."""
    outside = cut.band.phi[tets] > 0
    return outside[:, _EDGES[:, 0]] != outside[:, _EDGES[:, 1]]


def _common_elements(one: Cut, other: Cut) -> tuple[Array, Array, Array]:
    """Their nodes in each band, (elements, 4), and on which of their edges the surfaces touch."""
    places = other.band.elements_like(one.band)
    tets, twins = one.band.tets[places >= 0], other.band.tets[places[places >= 0]]
    touches = _cut_edges(one, tets) & _cut_edges(other, twins)
    if touches.any():
        pairs = np.ascontiguousarray(tets[:, _EDGES][touches])
        codes, numbers = np.unique(pairs.view(np.uint64)[:, 0], return_inverse=True)
        edges = codes.view(np.uint32).reshape(-1, 2)
        touches[touches] = (np.abs(other.heights(one.zeros(edges))) <= TOUCHING)[numbers]
    return tets, twins, touches


def _nearest_to_the_line(
    one: Cut, other: Cut, tets: Array, touches: Array, sides: Array
) -> tuple[Array, Array]:
    """Elements and vertices: one for each face whose third node is beyond an edge's two sides."""
    elements, edges, third = np.nonzero(touches[:, :, None].repeat(2, axis=2))
    faces = np.column_stack([_EDGES[edges], _THIRD_VERTICES[edges, third]])
    a, b, c = sides[elements[:, None], faces].T
    is_beyond = (c != a) & (c != b)
    elements, faces, beyond = elements[is_beyond], faces[is_beyond], c[is_beyond]
    nodes = tets[elements[:, None], faces]
    if not len(nodes):
        return elements, elements
    first, second, last = (one.points(each) for each in nodes.T)
    shares = one.shares(nodes[:, :2])
    points = (1 - _ROUNDED_OUT) * (first + shares * (second - first)) + _ROUNDED_OUT * last
    goes_on = 2 * (one.surface.values(points) > 0) + (other.surface.values(points) > 0) != beyond
    return elements, faces[np.arange(len(faces)), np.where(goes_on, 2, shares > 0.5)]


def _check_not_crossing(one: Cut, other: Cut) -> None:
    """Each piece of the one must stay on one side of the other."""
    band, spacing = one.band, one.band.grid.spacing
    is_near = vertex_bits(contains(other.band.keys, band.keys), band.tets) > 0
    tets = band.tets[is_near]
    edges = tets[np.arange(len(tets))[:, None], _EDGES[_cut_edges(one, tets).argmax(axis=1)]]
    edges = np.unique(np.ascontiguousarray(edges).view(np.uint64)).view(np.uint32).reshape(-1, 2)
    zeros = one.zeros(edges)
    heights = other.heights(zeros)
    far = band.tets[~is_near, 0][:: 1 + len(band.tets) // _FAR_SAMPLES]
    far_signs = other.surface.values(one.points(far)) if len(far) else np.empty(0)
    pieces, far_pieces = band.pieces.labels[edges[:, 0]], band.pieces.labels[far]
    inside, outside = (
        np.union1d(pieces[sign * heights > _CROSSING], far_pieces[sign * far_signs > 0])
        for sign in (-1, 1)
    )
    if len(crossing := np.intersect1d(inside, outside)):
        sizes = np.where(np.isin(pieces, crossing), np.abs(heights), np.inf)
        point = zeros[: band.grid.dimension, np.where(sizes > _CROSSING, sizes, np.inf).argmin()]
        place = point_text(np.round(point / spacing, 3) * spacing)
        raise other.surface.place.error(
            f"{other.name} crosses {one.name} near {place}. "
            "Surfaces may touch, but not cross. Move one of them, or cut it back to the other: "
            "with max(φ, -ψ) for formulas, or in an image with other labels and one 'smoothing'."
        )
