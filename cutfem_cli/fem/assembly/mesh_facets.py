"""The fast path for a mesh's own triangles, at the orders 1 and 2.

An element may hold many fragments. But a term with a constant coefficient is a fixed linear
function of a few *moments* of them, the integrals of monomials. So no basis function is tabulated.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cutfem_kernels.assembly import moments
from cutfem_kernels.assembly.moments import PAIRS, POWERS
from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...runtime import threads
from ..forms.terms import Term
from ..spaces.batches import scatter
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch
from ..spaces.rules import triangle_rule
from ..spaces.space import Space
from ..spaces.unknowns import lagrange_powers
from . import constant_forms

BATCH_SIZE = 2048


def applies(space: Space) -> bool:
    return space.order <= 2 and not space.mesh.is_level_set


has_closed_form = constant_forms.includes


def add_closed_forms(terms: Sequence[Term], batch: Batch, blocks: Array) -> None:
    order, listed = batch.space.order, batch.space.mesh.fragments
    assert listed is not None
    stiffness, across, mass, in_band, across_band = constant_forms.factors(terms, batch.grid)
    tables = _Tables.of(order)
    rows = blocks.reshape(len(batch), -1)
    rows += in_band * tables.in_band
    with threads.serial_blas:
        if any(term.over is DOMAIN for term in terms):
            degree = 2 * order if mass else max(2 * order - 2, 1)
            found = _moments(batch, degree, with_normals=bool(across))
            table = (mass * tables.mass + stiffness * tables.stiffness)[: _count(max(degree, 2))]
            rows += found @ (np.concatenate([table, across * tables.across]) if across else table)
        if across_band:
            axes = lattice.AXES[batch.kinds]
            normals = np.take_along_axis(listed.element_normals[batch.elements], axes, axis=1)
            rows += normals[:, PAIRS].prod(axis=2) @ (across_band * tables.across_band)


def add_constant_load(space: Space, source: float, vector: Array) -> None:
    basis = source * space.grid.face_area * _basis(space.order)

    def add(part: slice) -> None:
        batch = Batch(space, part)
        loads = _moments(batch, space.order, with_normals=False)[:, : len(basis)] @ basis
        np.add.at(vector, batch.unknowns.ravel(), loads.ravel())

    with threads.serial_blas:
        scatter("load", space.mesh.slabs, BATCH_SIZE, add)


def _moments(batch: Batch, degree: int, with_normals: bool) -> Array:
    """(elements, moments), as `moments.of_fragments` has them. Those up to the degree are exact."""
    order, listed = batch.space.order, batch.space.mesh.fragments
    assert listed is not None and listed.polygons is not None and isinstance(batch.elements, slice)
    polygons = listed.polygons
    plain, of_normals = _count(max(degree, 2)), with_normals * _count(2 * order - 2)
    out = np.zeros((len(batch), plain + len(PAIRS) * of_normals))
    moments.of_fragments(
        constant_size(plain),
        constant_size(of_normals),
        (batch.corners, batch.kinds, polygons.element_starts[batch.elements.start :]),
        (polygons.sizes, polygons.corner_starts, polygons.corners, polygons.sources),
        listed.triangles.normals,
        triangle_rule(degree),
        out,
    )
    return out


def _count(degree: int) -> int:
    """The number of monomials in three variables, up to this degree."""
    return math.comb(degree + 3, 3)


@functools.cache
def _basis(order: int) -> Array:
    """(monomials, n): the coefficients of the basis functions. They are whole numbers."""
    nodes = np.cumsum(lagrange_powers(order)[:, :0:-1], axis=1)[:, ::-1] / order
    return np.linalg.inv((nodes[:, None] ** POWERS[: _count(order)]).prod(axis=2)).round()


class _Tables:
    """(moments, n·n): from an element's moments to the matrices of the `constant_forms`."""

    def __init__(self, order: int) -> None:
        basis = _basis(order)
        powers = POWERS[: len(basis)]
        plain = POWERS[: _count(2 * order)]
        is_product = (powers[:, None] + powers == plain[:, None, None]).all(axis=3)

        def products(left: Array, right: Array) -> Array:
            return np.einsum("mpq,pi,qj->mij", is_product, left, right).reshape(len(plain), -1)

        def slopes(axis: int) -> Array:
            is_lowered = (powers[:, None] + np.eye(3)[axis] == powers).all(axis=2)
            return (is_lowered * powers[:, axis]) @ basis

        of_pairs = np.array(
            [
                products(slopes(a), slopes(b)) + (a != b) * products(slopes(b), slopes(a))
                for a, b in PAIRS
            ]
        )
        self.mass = products(basis, basis)
        self.stiffness = of_pairs[PAIRS[:, 0] == PAIRS[:, 1]].sum(axis=0)
        self.across = np.concatenate(of_pairs[:, : _count(2 * order - 2)])
        # The integrals of the monomials over the tetrahedron, 1 ≥ ξ₀ ≥ ξ₁ ≥ ξ₂ ≥ 0
        in_volume = 1 / np.cumsum(plain[:, ::-1] + 1, axis=1).prod(axis=1)
        self.in_band = in_volume @ self.stiffness
        self.across_band = in_volume @ of_pairs

    @staticmethod
    @functools.cache
    def of(order: int) -> "_Tables":
        return _Tables(order)
