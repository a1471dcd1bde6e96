"""The bilinear and linear forms. A term adds its element matrices for a batch to `blocks`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cutfem_kernels import dense, elements
from cutfem_kernels.jit import Array

from ..runtime import threads
from .batches import scatter_batches
from .data import Coefficient, Field
from .quadrature import Batch, Points
from .space import Space

TANGENTIAL, NORMAL, FULL = (0, 2), (2, 3), (0, 3)
"""Which derivatives enter a form: ranges of (tangent, tangent, normal)."""

DIRECTIONS = {"tangential": TANGENTIAL, "full": FULL}


@dataclass(frozen=True)
class SurfaceTerm:
    """An integral over K_h."""

    add: Callable[[Points, Array], None]


@dataclass(frozen=True)
class VolumeTerm:
    """An integral over T_h."""

    add: Callable[[Points, Array], None]


@dataclass(frozen=True)
class FaceTerm:
    """weight·j_h. The weight is a number, or has a value for each tetrahedron."""

    weight: float | Array


Term = SurfaceTerm | VolumeTerm | FaceTerm


def weighted(points: Points, coefficient: Coefficient) -> Array:
    return points.weights * (
        coefficient(points.xyz) if coefficient.number is None else coefficient.number
    )


def add_gradients(
    points: Points, weights: Array, directions: tuple[int, int], blocks: Array
) -> None:
    """Σ weights·(Q∇v, Q∇w), where Q projects on the `directions`."""
    table = points.tables[1]
    _add_products(*points.rows(weights), table, table, directions, blocks)


def _add_values(points: Points, weights: Array, test: Array, trial: Array, blocks: Array) -> None:
    shape = len(weights), 1, -1
    _add_products(points.first, weights, test.reshape(shape), trial.reshape(shape), (0, 1), blocks)


def _add_products(
    first: Array,
    weights: Array,
    test: Array,
    trial: Array,
    directions: tuple[int, int],
    blocks: Array,
) -> None:
    n = blocks.shape[1]
    if n < 20:
        elements.add_products((0,) * n, first, weights, test, trial, *directions, blocks)
        return
    work = np.empty((2, 3 * int(np.diff(first).max()), n))
    with threads.serial_blas:
        dense.add_products(first, weights, test, trial, *directions, work, blocks)


def stiffness(form: str, diffusion: Coefficient) -> Term:
    """a_h¹(v, w) = (D∇_Γh v, ∇_Γh w)_Kh, or a_h²(v, w) = (D∇v, ∇w)_Kh."""
    return SurfaceTerm(
        lambda p, blocks: add_gradients(p, weighted(p, diffusion), DIRECTIONS[form], blocks)
    )


def mass(reaction: Coefficient) -> Term:
    """(c·v, w)_Kh."""
    return SurfaceTerm(
        lambda p, blocks: _add_values(p, weighted(p, reaction), p.values, p.values, blocks)
    )


def along(points: Points, velocity: Field) -> tuple[Array, Array]:
    """P_h b·∇N_i, (points, n), and |P_h b|², for the velocity b."""
    slopes, speeds = np.empty(points.values.shape), np.empty(len(points.weights))
    elements.directional_derivatives(
        points.first, *points.tables, velocity(points.xyz), speeds, slopes
    )
    return slopes, speeds


def transport(velocity: Field) -> Term:
    """−(v, P_h b·∇w)_Kh: div_Γ(v·b) in the form that conserves ∫v, as it is zero for w = 1."""
    return SurfaceTerm(
        lambda p, blocks: _add_values(p, -p.weights, along(p, velocity)[0], p.values, blocks)
    )


def load(space: Space, source: Coefficient) -> Array:
    """l_h(w) = (f, w)_Kh, for each basis function w."""
    vector = np.zeros(space.size)
    # A constant takes the mass matrix's rule, or its like, so that the two agree on ∫v.
    degree = (
        2 * space.order + 2 if source.number is None else 1 if space.order == 1 else 2 * space.order
    )

    def add(batch: Batch) -> None:
        points = batch.on_surface(degree)
        elements.add_load(
            batch.size, points.first, weighted(points, source), points.values, batch.dofs, vector
        )

    scatter_batches("load", space, add)
    return vector
