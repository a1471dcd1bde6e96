"""Which regions and other surfaces touch each facet of a surface."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cutfem_kernels.geometry import cut
from cutfem_kernels.jit import Array

from .bulk import BulkMesh
from .crowded import are_same, in_whole_prisms, unit_margins
from .keys import contains
from .mesh import ActiveMesh
from .parting import vertex_bits

OUTSIDE_IT, THROUGH, INSIDE_IT, APART = -1, 0, 1, 2
"""Where a region lies, seen from a facet. The first and third are the signs of its outward normal.

A facet that another surface has too counts as going THROUGH that.
"""


class Adjacency(NamedTuple):
    sides: Array
    """(elements of the surface,)"""

    @property
    def touches(self) -> Array:
        return self.sides != APART


def adjacencies(
    surface: str, bands: Mapping[str, ActiveMesh], bulks: Mapping[str, BulkMesh]
) -> dict[str, Adjacency]:
    """The adjacency of each region and other surface that touches this surface anywhere."""
    band = bands[surface]
    near = {
        name: contains(other.keys, band.keys)
        for name, other in bands.items()
        if name != surface and band.may_meet(other)
    }
    found = {k: _shared(band, bands[k]) for k, is_near in near.items() if is_near.any()}
    for name, bulk in bulks.items():
        is_outside = bulk.sides.get(surface)
        side = THROUGH if is_outside is None else OUTSIDE_IT if is_outside else INSIDE_IT
        if list(bulk.sides) == [surface]:
            found[name] = np.full(len(band.tets), side, np.int8)
        elif band.may_meet(bulk):
            marks = [np.zeros(len(band.keys), bool), *(near[k] for k in bulk.sides if k in near)]
            found[name] = _sides(band, bulk, side, np.any(marks, axis=0))
    return {name: Adjacency(sides) for name, sides in found.items() if (sides != APART).any()}


def _shared(band: ActiveMesh, other: ActiveMesh) -> Array:
    places = other.elements_like(band)
    (elements,) = np.nonzero(places >= 0)
    own = unit_margins(band.phi[band.tets[elements]])
    theirs = unit_margins(other.phi[other.tets[places[elements]]])
    return _listed(band, elements, are_same(theirs, own) | are_same(theirs, -own), THROUGH)


def _sides(band: ActiveMesh, bulk: BulkMesh, usual: int, is_near: Array) -> Array:
    """It is on the `usual` side, but at the nodes that are near another of its surfaces."""
    places = bulk.elements_like(band)
    (elements,) = np.nonzero(places >= 0)
    found, touches = np.full(len(elements), usual, np.int8), np.ones(len(elements), bool)
    (doubtful,) = np.nonzero(vertex_bits(is_near, band.tets[elements]))
    if len(some := elements[doubtful]):
        own, margins = unit_margins(band.phi[band.tets[some]]), bulk.margins_of(places[some])
        inside, outside = (are_same(margins, sign * own[:, None]) for sign in (1, -1))
        found[doubtful] = np.asarray(inside.any(axis=1), np.int8) - np.asarray(outside.any(axis=1))
        touches[doubtful] = (inside | outside | _hold_on_facets(band, some, margins)).all(axis=1)
    if (is_through := found == THROUGH).any():
        touches &= _passes_through(band, elements, touches & is_through) | ~is_through
    return _listed(band, elements, touches, found)


def _listed(band: ActiveMesh, elements: Array, touches: Array, sides: Array | int) -> Array:
    """The side for each element of the band: APART but where one of these `touches`."""
    found = np.full(len(band.tets), APART, np.int8)
    touches = in_whole_prisms(touches, band.codes(elements), band.grid.dimension)
    found[elements] = np.where(touches, sides, APART)
    return found


def _hold_on_facets(band: ActiveMesh, elements: Array, margins: Array) -> Array:
    """(elements, cuts): whether each margin is negative on most of the facet."""
    holds: Array = margins.max(axis=2) < 0
    (doubtful,) = np.nonzero(~holds.all(axis=1))
    tets = band.tets[elements[doubtful]]
    rows = np.arange(len(tets))[:, None]
    inner, outer = np.moveaxis(cut.POLYGON[vertex_bits(band.phi <= 0, tets)], 2, 0)
    phi = band.phi[tets]
    shares = (phi[rows, inner] / (phi[rows, inner] - phi[rows, outer]))[:, :, None]
    at_vertices = margins[doubtful].swapaxes(1, 2)
    at_corners = (1 - shares) * at_vertices[rows, inner] + shares * at_vertices[rows, outer]
    holds[doubtful] = at_corners.min(axis=1) + at_corners.max(axis=1) < 0
    return holds


def _passes_through(band: ActiveMesh, elements: Array, is_within: Array) -> Array:
    """Whether most of each element's piece lies within a region. Less is the grid's error."""
    pieces = band.pieces.labels[band.tets[:, 0]]
    within = np.bincount(pieces[elements[is_within]], minlength=band.pieces.count)
    apart = np.bincount(pieces) - np.bincount(pieces[elements], minlength=band.pieces.count)
    return (within > apart)[pieces[elements]]
