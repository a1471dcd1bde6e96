"""The tetrahedra that meet a region: the volume on given sides of one or more surfaces.

They follow from the active meshes of those surfaces alone, which are the *bands*.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.assembly import volume
from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..config.anatomy import Sides
from ..runtime import threads
from .crowded import Crowded, unit_margins
from .inner_nodes import all_keys, inner_keys
from .keys import distinct, has_repeats, places_in, split_into_slabs
from .mesh import ActiveMesh
from .parting import faces_with, parted, vertex_bits, with_each_node_once
from .pieces import Pieces, label_pieces

NEIGHBOUR_OFFSETS = np.concatenate([-lattice.CORNER_OFFSETS[:0:-1], lattice.CORNER_OFFSETS])
"""(15,): the keys of a node and its neighbours in the tetrahedra, less its own. They ascend."""

_NODES = 32_768  # that one thread takes at a time
_BARELY_BEYOND = 1e-300  # the margin of a node on Γ_h itself, for the outside
_IN_A_SHEET = 12.0  # tetrahedra of a node's support that a cleft fills, for each cell of its width
_SPECK = 1e-3  # of a tetrahedron: a piece this small is what is left where surfaces meet


class NoVolume(Exception):
    """The grid has nothing of a region."""


@dataclass(frozen=True, kw_only=True)
class BulkMesh(ActiveMesh):
    """`phi` is negative in the volume. It cuts the tetrahedra that are not `crowded`.

    Away from the bands it is only a sign. A node beyond the volume is listed once for each part of
    that in its support. The `areas` are empty: volumes need quadrature.
    """

    bands: Mapping[str, ActiveMesh]
    """Those of all the problem's surfaces, whether they bound this bulk or not."""
    sides: Sides
    crowded: Crowded
    in_whole_cubes: Array
    """(tetrahedra,): those of a cube that no surface of its own cuts."""
    deep: Array = field(default_factory=lambda: np.empty(0, bool))
    """(nodes,): those two steps or more from all bands, and from the box. It may be empty.

    If not, `tets` leaves out the cubes that have only such corners.
    """

    is_bulk = True

    @functools.cached_property
    def radius(self) -> float:
        return max(self.bands[name].radius for name in self.sides)

    @property
    def is_unbounded(self) -> bool:
        """It lies inside no surface, and so ends at the box."""
        return all(self.sides.values())

    @functools.cached_property
    def within(self) -> Array:
        """(nodes,): those in the volume."""
        return self.phi <= 0

    @functools.cached_property
    def beside_the_band(self) -> Array:
        """(tetrahedra,): those that have a face between three nodes of its own bands."""
        in_bands = _marked(self.keys, [self.bands[name].keys for name in self.sides])
        return np.bitwise_count(vertex_bits(in_bands, self.tets)) >= 3

    @functools.cached_property
    def ghost_weights(self) -> Array:
        """(tetrahedra,): 1 `beside_the_band`, but in a thin cleft only about its width in cells.

        A penalty would otherwise outweigh the equation there.
        """
        if not len(self.crowded):
            return self.beside_the_band
        which, shares = self._crowded_shares()
        around = np.bincount(self.tets.ravel(), shares.repeat(4), len(self.keys))
        widths = np.minimum(around / _IN_A_SHEET, 1.0)[self.tets[which]].max(axis=1)
        weights = self.beside_the_band.astype(float)
        weights[which] *= widths
        return weights

    def _crowded_shares(self) -> tuple[Array, Array]:
        """The crowded elements. Then the volume's share of all, which is 1 for the others."""
        rim = np.flatnonzero(~self.in_whole_cubes)
        which, places = self.crowded.find(self.codes(rim))
        shares = np.ones(len(self.tets))
        shares[rim[which]] = self.crowded.volumes[places]
        return rim[which], shares

    def _findable(self) -> Array:
        """The elements whose nodes all lie in bands. No band can have any other."""
        in_bands = _marked(self.keys, [band.keys for band in self.bands.values()])
        return np.flatnonzero(vertex_bits(in_bands, self.tets) == 15)

    def margins_of(self, elements: Array | slice) -> Array:
        """(elements, cuts, 4), as `Crowded` has them."""
        margins = np.full((len(self.kinds[elements]), self.crowded.margins.shape[1], 4), -1.0)
        values = self.phi[self.tets[elements]]
        is_cut = (values > 0).any(axis=1)
        margins[is_cut, 0] = unit_margins(values[is_cut])
        which, places = self.crowded.find(self.codes(elements))
        margins[which] = self.crowded.margins[places]
        return margins

    def listing_all(self) -> "BulkMesh":
        """The same nodes, with the elements around deep ones too."""
        return bulk_mesh(self.bands, self.sides) if len(self.deep) else self

    def whole_cubes(self, nodes: threads.Span) -> Array:
        """(cubes, 8): the corners of the cubes at these nodes that no surface cuts."""
        corners = _cube_corners(self.keys, nodes)
        return corners[_all_corners(self.within, corners)]

    @property
    def node_slabs(self) -> list[threads.Span]:
        """Ranges of nodes. The cubes at even ones share no corner, and neither do those at odd."""
        return split_into_slabs(self.keys, 1, min(max(len(self.keys) // 32, 1024), _NODES))

    def _with(self, nodes: Array, tets: Array, elements: Array) -> "BulkMesh":
        """With these of its nodes and elements. `tets` has the new numbers."""
        deep = self.deep[nodes] if len(self.deep) else self.deep
        keys = self.keys[nodes]
        return dataclasses.replace(
            self,
            keys=keys,
            phi=self.phi[nodes],
            tets=tets,
            kinds=self.kinds[elements],
            pieces=_pieces(tets, len(keys), deep),
            in_whole_cubes=self.in_whole_cubes[elements],
            deep=deep,
        )

    def _only(self, kept: Array) -> "BulkMesh":
        """With these elements, and with no node that only the others have."""
        is_used = self.deep.copy() if len(self.deep) else np.zeros(len(self.keys), bool)
        tets = self.tets[kept]
        if not len(tets):
            raise NoVolume
        is_used[tets] = True
        numbers = np.cumsum(is_used, dtype=np.uint32) - np.uint32(1)
        return self._with(is_used, numbers[tets], kept)


def bulk_mesh(bands: Mapping[str, ActiveMesh], sides: Sides, lists_all: bool = True) -> BulkMesh:
    """Unless it `lists_all` tetrahedra, it has `deep` nodes. Raises NoVolume."""
    own = [(with_each_node_once(bands[name]), is_outside) for name, is_outside in sides.items()]
    grid = own[0][0].grid
    keys = _nodes(own)
    if not len(keys):
        raise NoVolume
    phi, in_bands = np.full(len(keys), -np.inf), np.zeros(len(keys), np.uint8)
    margins = [_margins(keys, *each) for each in own]
    for nodes, values in margins:
        phi[nodes] = np.maximum(phi[nodes], values)
        in_bands[nodes] += in_bands[nodes] < 2
    phi[in_bands == 0] = -1.0
    is_shared = in_bands > 1
    deep = np.empty(0, bool) if lists_all else _deep(keys, list(bands.values()))
    tets, kinds, in_whole_cubes = _elements(keys, phi <= 0, is_shared, deep)
    mesh = BulkMesh(
        *(grid, keys, phi, tets, kinds, _pieces(tets, len(keys), deep), np.empty(0)),
        bands=bands,
        sides=sides,
        crowded=Crowded.of(keys[:0], [], grid.dimension),
        in_whole_cubes=in_whole_cubes,
        deep=deep,
    )
    if is_shared.any():
        return _without_specks(_parted(_cut_in_turn(mesh, is_shared, margins)))
    # Two parts within a support would have two sheets between them.
    return _parted(mesh) if any(has_repeats(bands[name].keys) for name in sides) else mesh


def _nodes(bands: Sequence[tuple[ActiveMesh, bool]]) -> Array:
    """The keys of those that lie, for each band, on the right side of it or in it."""
    keys = None
    for band in (band for band, is_outside in bands if not is_outside):
        inside = distinct(np.append(inner_keys(band), band.keys), in_runs=True)
        keys = inside if keys is None else keys[_marked(keys, [inside])]
    keys = all_keys(bands[0][0].grid) if keys is None else keys
    holes = [inner_keys(band) for band, is_outside in bands if is_outside]
    return keys[~_marked(keys, holes)] if holes else keys


def _margins(keys: Array, band: ActiveMesh, is_outside: bool) -> tuple[Array, Array]:
    """Those of these nodes that the band has, and its φ_h there with the sign of the region."""
    places = places_in(keys, band.keys).clip(max=len(keys) - 1)
    found = keys.take(places) == band.keys
    values = np.where(band.phi == 0, _BARELY_BEYOND, -band.phi) if is_outside else band.phi
    return places[found], values[found]


def _elements(keys: Array, within: Array, is_shared: Array, deep: Array) -> list[Array]:
    """`tets`, `kinds` and `in_whole_cubes`, of those that may meet the volume."""
    corner_bits = (1 << lattice.CORNER_NUMBERS).sum(axis=1).astype(np.uint8)
    has_shared = is_shared.any()

    def bits(flags: Array) -> Array:
        return np.packbits(flags, axis=1, bitorder="little")

    def at(nodes: threads.Span) -> tuple[Array, Array, Array]:
        corners = _cube_corners(keys, nodes)
        if len(deep):
            corners = corners[~_all_corners(deep, corners)]
        missing, inner = bits(corners < 0), bits(within[corners])
        meets = inner & corner_bits != 0
        if has_shared:  # a cleft may pass between the nodes
            meets |= bits(is_shared[corners]) & corner_bits == corner_bits
        meets &= missing & corner_bits == 0
        cubes, kinds = np.nonzero(meets)
        is_whole = (missing == 0) & (inner == 255)
        vertices = corners[:, lattice.CORNER_NUMBERS][meets]
        return vertices.astype(np.uint32), kinds.astype(np.uint8), is_whole[cubes, 0]

    parts = threads.each(at, threads.spans(len(keys), _NODES))
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _cut_in_turn(
    mesh: BulkMesh, is_shared: Array, margins: Sequence[tuple[Array, Array]]
) -> BulkMesh:
    """With its `crowded` tetrahedra, and without those of them that hold nothing."""
    is_crowded = (vertex_bits(is_shared, mesh.tets) > 0) & (
        vertex_bits(mesh.within, mesh.tets) < 15
    )
    elements = np.flatnonzero(is_crowded)
    tets, codes = mesh.tets[elements], mesh.codes(elements)
    at_nodes = np.full(len(mesh.keys), np.nan)
    cuts = []
    for nodes, values in (each for each in margins if len(each[0])):
        start, stop = np.searchsorted(tets[:, 0], [nodes[0], nodes[-1]])
        at_nodes[nodes] = values
        at_vertices = at_nodes[tets[start:stop]]
        at_nodes[nodes] = np.nan
        (cut,) = np.nonzero(at_vertices.max(axis=1) > 0)
        cuts.append((start + cut, at_vertices[cut]))
    crowded = Crowded.of(codes, cuts, mesh.grid.dimension)
    kept = ~is_crowded
    kept[elements[crowded.find(codes)[0]]] = True
    return dataclasses.replace(mesh, crowded=crowded)._only(kept)


def _parted(mesh: BulkMesh) -> BulkMesh:
    rim = np.flatnonzero(vertex_bits(mesh.within, mesh.tets) < 15)
    passes = faces_with(mesh.within, mesh.tets[rim])
    which, places = mesh.crowded.find(mesh.codes(rim))
    passes[which] = mesh.crowded.passes[places]
    found = parted(mesh, rim, passes, ~mesh.within)
    return mesh if found is None else mesh._with(*found)


def _without_specks(mesh: BulkMesh) -> BulkMesh:
    _, volumes = mesh._crowded_shares()
    pieces = mesh.pieces.labels[mesh.tets[:, 0]]
    is_large = np.bincount(pieces, volumes) > _SPECK
    return mesh if is_large.all() else mesh._only(is_large[pieces])


def _pieces(tets: Array, nodes: int, deep: Array) -> Pieces:
    along_columns = np.flatnonzero(deep).astype(np.uint32)[:, None] - np.array([0, 1], np.uint32)
    return Pieces(*label_pieces(tets, nodes, along_columns))


def _marked(keys: Array, some: Sequence[Array]) -> Array:
    """(keys,): whether each is in one of these arrays, which ascend too."""
    marks = np.zeros(len(keys), bool)
    if not len(keys):
        return marks
    for wanted in some:
        places = places_in(keys, wanted).clip(max=len(keys) - 1)
        marks[places[keys.take(places) == wanted]] = True
    return marks.take(places_in(keys, keys)) if has_repeats(keys) else marks


def _deep(keys: Array, bands: Sequence[ActiveMesh]) -> Array:
    ends = keys[0], keys[-1] + 1
    nearby = [band.keys[slice(*np.searchsorted(band.keys, ends))] for band in bands]
    in_bands = keys[_marked(keys, nearby)]
    near = threads.each(
        lambda offset: _marked(keys, [in_bands + offset]), NEIGHBOUR_OFFSETS.tolist()
    )
    deep = ~np.any(near, axis=0)
    for axis, count in enumerate(bands[0].grid.shape):
        coordinates = (keys >> (2 - axis) * lattice.BITS) & lattice.MASK
        deep &= (coordinates > 1) & (coordinates < count - 1)
    return deep


def _cube_corners(keys: Array, nodes: threads.Span) -> Array:
    corners = np.empty((nodes[1] - nodes[0], 8), np.int32)
    volume.cube_corners(nodes[0], keys, corners)
    return corners


def _all_corners(flags: Array, corners: Array) -> Array:
    """(cubes,): whether all eight exist and have the flag."""
    each = flags.take(corners) & (corners >= 0)
    return each.view(np.uint64)[:, 0] == 0x0101010101010101
