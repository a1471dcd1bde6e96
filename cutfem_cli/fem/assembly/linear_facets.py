"""The fast path for the paper's own case: linear elements on a whole level set.

It gives what `quadrature` and `element_matrices` give, without their tables for each point.
"""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.assembly import linear
from cutfem_kernels.jit import Array

from ..forms.terms import NodalValues, Term, tangential_gradient, value
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch
from ..spaces.rules import triangle_rule
from ..spaces.space import Space
from . import constant_forms

LEAST_ELEMENTS = 100_000
"""On fewer, this path saves milliseconds, and takes seconds more to compile in a first run."""


def applies(space: Space) -> bool:
    is_linear_on_level_set = space.order == 1 and space.mesh.fragments is None
    pays = space.moves or space.element_count >= LEAST_ELEMENTS
    return is_linear_on_level_set and not space.mesh.is_bulk and pays


def has_closed_form(term: Term) -> bool:
    return constant_forms.includes(term) or _is_transport(term)


def _is_transport(term: Term) -> bool:
    """(b·v, ∇_Γh w)_Kh for a b of V_h."""
    form = term.trial, term.test, term.over
    is_linear = isinstance(term.coefficient, NodalValues) and isinstance(term.weight, float)
    return is_linear and form == (value, tangential_gradient, DOMAIN)


def add_closed_forms(terms: Sequence[Term], batch: Batch, blocks: Array) -> None:
    grid = batch.grid
    if constant := [term for term in terms if not _is_transport(term)]:
        factors = constant_forms.factors(constant, grid)
        linear.add_constant_forms(batch.phi, batch.tets, factors, blocks)
    for term in filter(_is_transport, terms):
        assert isinstance(term.coefficient, NodalValues) and isinstance(term.weight, float)
        factor = term.scale * term.weight * grid.face_area / grid.spacing
        elements = batch.phi, batch.tets, batch.kinds, batch.unknowns
        linear.add_transport(*elements, term.coefficient.values, factor, blocks)


class Triangles:
    """The triangles of a batch's facets, with a quadrature rule on them."""

    def __init__(self, batch: Batch, degree: int) -> None:
        self._batch = batch
        self._rule = triangle_rule(degree)
        halves = np.empty(2 * len(batch), np.uint32)
        count = linear.list_triangles(batch.phi, batch.tets, halves)
        self._halves = halves[:count]
        self._shape = len(self._rule), count

        # With the 8, rows are not a power of two apart, and so do not share the cache's lines.
        self._bary = np.empty((3, 4, count | 8))
        self._nodes = np.empty((3, 3, count | 8))
        elements = batch.phi, batch.tets, batch.kinds, batch.space.mesh.keys
        linear.find_corners(*elements, self._halves, self._bary, self._nodes)
        self._areas = np.empty(count)
        linear.triangle_areas(self._bary, batch.grid.face_area, self._areas)

    @property
    def xyz(self) -> Array:
        """(3, points)"""
        grid = self._batch.grid
        out = np.empty((3, *self._shape))
        linear.place_points(self._rule, self._nodes, grid.origin_in_space, grid.spacing, out)
        out[grid.dimension :] = 0.0
        return out.reshape(3, -1)

    def add_load(self, source: Array, vector: Array) -> None:
        """For the source's values at `xyz`."""
        values = np.ascontiguousarray(source).reshape(self._shape)
        unknowns = self._batch.unknowns
        linear.add_load(self._rule, values, self._halves, self._areas, self._bary, unknowns, vector)

    def squared_errors(self, u: Array, exact: Array) -> tuple[float, float]:
        """‖e‖² and ‖P_h∇e‖², for a value and a gradient (4, points)."""
        batch = self._batch
        elements = batch.phi, batch.tets, batch.kinds, batch.unknowns
        triangles = self._halves, self._bary, self._areas
        exact = np.ascontiguousarray(exact).reshape(4, *self._shape)
        return linear.squared_errors(
            *elements, *triangles, self._rule, batch.grid.spacing, u, exact
        )
