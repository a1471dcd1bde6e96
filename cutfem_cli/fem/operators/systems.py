"""Describe an operator's matrices to the solvers, which know no method."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from cutfem_kernels.geometry import cut
from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...geometry.mesh import ActiveMesh
from ...linalg.null_space import NullSpace
from ...linalg.sparse import Sparse
from ...linalg.system import Matrix, NearKernel, Positions, System
from ...runtime import threads
from ..spaces.anchors import rough_heights
from ..spaces.measures import FACES
from ..spaces.space import Space
from .operator import Operator

_FACTORIZE_UP_TO = {1: 30_000, 2: 50_000, 3: 100_000, 4: 1_500_000}
"""Unknowns, by order. These are where the solvers' times cross in docs/performance.md."""
_FACTORIZE_UNSTABILIZED_UP_TO = 120_000
_FACTORIZE_COUPLED_UP_TO = {1: 60_000, 2: 80_000}
"""Those of all species on a surface together."""
_IF_KEPT = 5  # times as many, if the matrix is the same at all times
_FACTORIZE_WITH_A_BULK_UP_TO = {2: 400_000, 3: 6_000}
"""Unknowns for each order, by the dimension."""
_SINGLE_PRECISION_FROM = 20_000  # unknowns
_LOCAL_REACH = 8.0  # cells that diffusion covers in a step
_ALIGNED = np.cos(0.2)  # Γ_h is nearly parallel to a face of the grid within this angle
_MOST_ALIGNED = 0.12  # of the nodes, as they are factorized


def stationary_system(operator: Operator, matrix: Matrix) -> System:
    """For the operator's own matrix."""
    space = operator.space
    coefficients = operator.coefficients
    stabilization = operator.stabilization
    has_face_terms = stabilization.couples_neighbours or coefficients.convection_dominated
    reach = 2 if has_face_terms or any(term.over is FACES for term in operator.penalty_terms) else 1
    near_kernel = None
    if not stabilization.holds_normal_slope:
        near_kernel = functools.partial(_near_kernel, space, has_face_terms)
    symmetric = operator.is_symmetric
    positive = not coefficients.negative_reaction and not coefficients.convection_dominated
    positive &= operator.has_plain_stabilization
    well_conditioned = symmetric and positive and stabilization.holds_normal_slope
    return System(
        matrix=matrix,
        positions=_positions(space, reach),
        null_space=NullSpace(space.pieces, operator.null_vectors()),
        symmetric=symmetric,
        positive=positive,
        nearly_singular=not stabilization.holds_small_cuts,
        near_kernel=near_kernel,
        factorize_first=_factorization_is_faster(operator),
        single_precision_first=well_conditioned and space.size >= _SINGLE_PRECISION_FROM,
    )


def time_step_system(operator: Operator, matrix: Sparse, a: float, is_exact: bool) -> System:
    """For a definite mass matrix plus a times the operator's.

    A factor serves many steps, unless the surface moves. One solve with it `is_exact`, or else
    only needs a few digits.
    """
    space = operator.space
    reach = math.sqrt(a * abs(operator.coefficients.diffusion.mean)) / space.grid.spacing
    return dataclasses.replace(
        stationary_system(operator, matrix),
        null_space=NullSpace(space.pieces, []),
        factorize_first=not space.moves or space.grid.dimension == 2,
        single_precision_first=False,
        solved_roughly=not is_exact and space.size >= _SINGLE_PRECISION_FROM,
        is_local=space.moves and reach < _LOCAL_REACH,
    )


def factorizes_coupled(
    spec: SolverSpec,
    has_bulk: bool,
    unknowns: float,
    order: int,
    dimension: int,
    changes: bool = True,
) -> bool:
    """Whether the one matrix of coupled species is factorized. The memory estimate asks too."""
    if has_bulk:
        is_small = unknowns <= order * _FACTORIZE_WITH_A_BULK_UP_TO[dimension]
        return spec.kind == "direct" or (spec.kind == "auto" and is_small)
    if spec.kind == "auto":
        most = _FACTORIZE_COUPLED_UP_TO.get(order, math.inf) * (1 if changes else _IF_KEPT)
        return dimension == 2 or unknowns <= most
    return spec.kind != "multigrid"


def for_coupled_multigrid(operator: Operator) -> tuple[Positions, Callable[[], NearKernel] | None]:
    """For one of several species on a surface. On a level set, their penalty holds the slope."""
    space = operator.space
    positions = _positions(space, 2)
    if space.mesh.is_level_set or operator.stabilization.holds_normal_slope:
        return positions, None
    return positions, functools.partial(_near_kernel, space, True)


def _positions(space: Space, reach: int) -> Positions:
    return Positions(space.unknowns.keys, space.order, reach, space.in_sheets)


def _factorization_is_faster(operator: Operator) -> bool:
    space = operator.space
    if space.grid.dimension == 2:  # the factor of a curve's matrix has almost no fill
        return True
    if space.order > 1 and not operator.stabilization.holds_normal_slope:
        return True
    if not operator.stabilization.holds_small_cuts:
        return space.size <= _FACTORIZE_UNSTABILIZED_UP_TO
    return space.size <= _FACTORIZE_UP_TO[space.order]


def _near_kernel(space: Space, has_face_terms: bool) -> NearKernel:
    """φ_h times any smooth function nearly vanishes on Γ_h, and so has almost no energy.

    On a mesh, the nodes' heights over their own sheets stand in for φ_h.
    """
    mesh = space.mesh
    if not mesh.is_level_set:
        heights = rough_heights(space)
        weights = (heights / max(np.abs(heights).max(), 1e-3)).astype(np.float32)
        return NearKernel(weights, rough=np.empty(0, int))
    weights = space.from_vertices(mesh.phi / np.abs(mesh.phi).max()).astype(np.float32)
    if space.grid.dimension == 2:  # a curve has terraces at many slopes, and is cheap to factorize
        return NearKernel(weights, rough=np.arange(space.size))
    if space.order > 1 or has_face_terms:
        return NearKernel(weights, rough=np.empty(0, int))
    return NearKernel(weights, rough=_aligned(_face_alignment(mesh)))


def _face_alignment(mesh: ActiveMesh) -> Array:
    """(nodes,): the largest cosine between n_h and the normal of a face of the grid, or 0."""
    cosines = np.zeros(len(mesh.keys), np.float32)

    def measure(slab: threads.Span) -> None:
        cut.plane_alignment(mesh.phi, mesh.tets[slice(*slab)], cosines)

    threads.each(measure, mesh.slabs)
    return cosines


def _aligned(cosines: Array) -> Array:
    """The unknowns where Γ_h is nearly parallel to faces of the grid.

    There it crosses the planes of nodes in wide terraces, and φ_h·g costs no energy for a g that
    jumps from one terrace to the next. No coarse grid holds such a g.
    """
    sample = cosines[::37]
    threshold = np.quantile(np.append(sample[sample > 0], 0), 1 - _MOST_ALIGNED)
    return np.flatnonzero(cosines > max(_ALIGNED, threshold))
