"""The terms of a method's stabilization, on a space.

`config.stabilizations` has the formulas of s_h, j_h and the normal gradient term.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from ...config import stabilizations as written
from ...config.specs import Method
from ...config.stabilizations import GHOST, SPACING, TAU, H, Part
from ...equations.stabilization import Integral, stabilization_of
from ...formulas.bilinear import NORMAL_SLOPE, TANGENTIAL, Operand, Taken
from ...formulas.graph import Expr, constant, substitute, variables
from ...formulas.normal_form import is_zero
from ...formulas.tensors import NORMAL
from ...geometry.bulk import BulkMesh
from ...geometry.grid import Grid
from ...geometry.mesh import ActiveMesh
from ...runtime.errors import quoted
from ..spaces.measures import BAND, FACES, FACETS, Measure, with_room
from ..spaces.space import Space
from . import terms
from .data import SurfaceData
from .terms import AnyCoefficient, ElementValues, OnFaces, Quantity, Term, Varying

MASS_PENALTY = 0.03
_MEASURES: dict[str, Measure] = {written.BAND: BAND, written.FACES: FACES, written.SURFACE: FACETS}


def terms_of(method: Method, space: Space, tau: float) -> list[Term]:
    """The terms of the method's stabilization, with this τ. Their `coefficient` is 1."""
    stabilization = stabilization_of(method)
    if not space.mesh.is_level_set and stabilization.needs_orientation:
        raise stabilization.place.error(
            "the triangles of a mesh have no side that n points to, and this stabilization changes "
            "with the sign of n. Let each term have n twice, or use 'surface: {as: solid}'."
        )
    grid = space.grid
    known = {TAU: constant(tau), H: constant(grid.h), SPACING: constant(grid.spacing)}
    found = []
    for part, coefficient, trial, test in _with_whole_gradients(stabilization.integrals, grid):
        coefficient = substitute(coefficient, known)
        over = _MEASURES[part.over]
        if coefficient.number is None:
            weight = _varying(coefficient, part, grid)
            found.append(Term(1.0, trial, test, with_room(over), weight=weight))
        elif not math.isfinite(coefficient.number):
            raise part.formula.place.error(
                f"{quoted(part.formula.text)} is not finite for τ = {tau:g} and h = {grid.h:.4g}. "
                "Check its divisors and powers."
            )
        else:
            varies = any(isinstance(each, terms.DerivativeAlong) for each in (trial, test))
            over = with_room(over) if varies else over
            found.append(Term(1.0, trial, test, over, coefficient.number))
    return found


def _with_whole_gradients(
    integrals: Sequence[Integral], grid: Grid
) -> Iterator[tuple[Part, Expr, Quantity | OnFaces, Quantity | OnFaces]]:
    """The two parts of (∇v, ∇w) become one term again, if they have the same coefficient."""
    squares = {
        (each.part.over, each.product.trial): each.product.coefficient
        for each in integrals
        if each.product.trial == each.product.test
    }
    for each in integrals:
        part, coefficient = each.part, each.product.coefficient
        along, across = (squares.get((part.over, key)) for key in (TANGENTIAL, NORMAL_SLOPE))
        is_whole = along is not None and across is not None and is_zero(along - across)
        if is_whole and each.operands == (TANGENTIAL, TANGENTIAL):
            yield part, coefficient, terms.gradient, terms.gradient
        elif not (is_whole and each.operands == (NORMAL_SLOPE, NORMAL_SLOPE)):
            trial, test = (_quantity(operand, part, grid) for operand in each.operands)
            yield part, coefficient, trial, test


def _quantity(operand: Operand, part: Part, grid: Grid) -> Quantity | OnFaces:
    if part.over == written.FACES:
        return OnFaces(operand.derivatives)
    if operand.taken is Taken.ALONG:
        vectors = _data(grid).evaluator(operand.vector, part.formula)
        return terms.DerivativeAlong(vectors, operand.vector)
    if operand.derivatives > 1:
        return terms.NormalDerivative(operand.derivatives)
    plain = {TANGENTIAL: terms.tangential_gradient, NORMAL_SLOPE: terms.normal_derivative}
    return plain.get(operand, terms.value)


def _varying(coefficient: Expr, part: Part, grid: Grid) -> Varying:
    if not variables(coefficient) & variables(*NORMAL):
        in_space = _data(grid).evaluator([coefficient], part.formula)
        return Varying(lambda points: in_space(points.xyz)[0])
    evaluate = _data(grid).evaluator([coefficient], part.formula, "", NORMAL)
    return Varying(lambda points: evaluate(points.xyz, points.normals)[0])


def _data(grid: Grid) -> SurfaceData:
    """Coefficients are taken where a point lies, with any extension."""
    return SurfaceData(None, {}, "formula", grid)


def default_tau(method: Method, mesh: ActiveMesh, diffusion: float) -> float:
    """A τ with the right unit, so that a problem and its scaled copy have the same solution."""
    stabilization = stabilization_of(dataclasses.replace(method, tau=None))
    usual, length_power = stabilization.usual_tau
    tau = usual * diffusion / (method.radius or mesh.radius) ** length_power
    if stabilization.adds_diffusion and mesh.fragments is not None:
        # Around what is thinner than a cell, T_h is out of proportion with Γ_h.
        tau *= min(mesh.grid.h * mesh.area / mesh.volume, 1.0)
    return tau


def in_bulk(method: Method) -> Method:
    """The method as a bulk has it: the ghost penalty, whatever form the surface has."""
    return dataclasses.replace(
        method, form="tangential", stabilization=GHOST, h_power=1.0, own=None, tau_formula=None
    )


def ghost_term(coefficient: AnyCoefficient, factor: float, mesh: ActiveMesh) -> Term:
    """factor·(coefficient·n_F·[∇v], n_F·[∇w]) on the faces beside the band of a bulk."""
    assert isinstance(mesh, BulkMesh)
    beside = ElementValues(mesh.ghost_weights)
    return Term(coefficient, terms.normal_jump, terms.normal_jump, FACES, factor, weight=beside)


def mass_penalty(space: Space, coefficient: AnyCoefficient = 1.0) -> Term:
    """0.03·h/k²·(coefficient·n_h·∇v, n_h·∇w)_Th, which makes a mass matrix on Γ_h definite."""
    factor = MASS_PENALTY * space.grid.h / space.order**2
    return Term(coefficient, terms.normal_derivative, terms.normal_derivative, BAND, factor)
