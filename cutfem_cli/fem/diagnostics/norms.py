"""Errors of a discrete solution."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array
from cutfem_kernels.linalg import csr

from ...runtime.errors import ComputationError
from ..assembly import linear_facets, whole_cubes
from ..assembly.assembler import by_measure
from ..assembly.face_terms import face_forms
from ..forms.terms import Field, Term, error_of, tangential_gradient, value
from ..spaces import batches
from ..spaces.faces import interior_faces
from ..spaces.measures import DOMAIN, FACES
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space


@dataclass(frozen=True)
class Errors:
    l2: float
    """‖e‖ on Γ_h, or in the bulk."""
    h1_seminorm: float
    """‖P_h∇e‖"""

    @property
    def h1(self) -> float:
        return math.hypot(self.l2, self.h1_seminorm)


def errors(space: Space, solutions: Sequence[Array], exact: Field) -> list[Errors]:
    """Of each solution. `exact` gives a value and a gradient, (4, points)."""
    return differences(space, solutions, lambda points: [exact(points)] * len(solutions))


def differences(
    space: Space, solutions: Sequence[Array], references: Callable[[Array], Sequence[Array]]
) -> list[Errors]:
    """The errors of solutions that each have a reference of their own."""
    degree = DOMAIN.data_degree(space.order)

    def reference(k: int, points: Array) -> Array:
        return references(points)[k]

    @np.errstate(all="ignore")
    def squares(batch: Batch) -> list[tuple[float, float]]:
        if linear_facets.applies(space):
            triangles = linear_facets.Triangles(batch, degree)
            return list(map(triangles.squared_errors, solutions, references(triangles.xyz)))
        points = DOMAIN.rule(batch, degree)
        return [
            (
                csr.dot(points.weights, value.squared_error(points, u, exact)),
                csr.dot(points.weights, tangential_gradient.squared_error(points, u, exact)),
            )
            for u, exact in zip(solutions, references(points.xyz), strict=True)
        ]

    if whole_cubes.applies(space):
        totals = batches.total("errors", whole_cubes.without_them(space), squares)
        for k, u in enumerate(solutions):
            totals[k] += whole_cubes.squared_errors(
                space, u, functools.partial(reference, k), degree
            )
    else:
        totals = batches.total("errors", space, squares)
    if not np.isfinite(totals).all():
        raise ComputationError("the errors overflow double precision. Rescale the problem.")
    return [Errors(math.sqrt(l2), math.sqrt(h1)) for l2, h1 in totals]


def energy(space: Space, terms: Sequence[Term], u: Array) -> float | None:
    """(Σ term(u_h, u_h))^½, or None if that sum is negative."""
    return energy_error(space, terms, u, lambda points: np.zeros((4, points.shape[1])))


def energy_error(space: Space, terms: Sequence[Term], u: Array, exact: Field) -> float | None:
    """(Σ term(e, e))^½ for e = exact − u_h, or None if that sum is negative."""
    groups = by_measure(terms)

    def square(batch: Batch) -> float:
        total = 0.0
        for measure, group in groups.items():
            points = measure.rule(batch, measure.data_degree(space.order))
            reference = exact(points.xyz)
            if not space.mesh.is_level_set:  # then u^e is constant along n_h
                normals = points.normals
                reference[1:] -= normals * (normals * reference[1:]).sum(axis=0)
            for term in group:
                trial, test = term.quantities
                weights, tensors = term.factors(points)
                if tensors is not None:
                    products = _squared_slope_errors(tensors, points, u, reference[1:])
                elif trial == test:
                    products = trial.squared_error(points, u, reference)
                else:
                    first, second = (error_of(each, points, u, reference) for each in (trial, test))
                    products = first * second
                total += csr.dot(weights, products)
        return total

    total = float(batches.total("energy error", space, square))
    if on_faces := face_forms([term for term in terms if term.over is FACES], space):
        faces = interior_faces(space)
        total += sum(form.of_error(faces, u, exact) for form in on_faces)
    return math.sqrt(total) if total >= 0 else None


def _squared_slope_errors(tensors: Array, points: Points, u: Array, exact: Array) -> Array:
    """(points,): g·D·g for g = P_h(exact − ∇u_h), where exact is (3, points)."""
    frames, of_basis = points.derivatives
    if points.derivatives_are_constant:
        frames, of_basis = points.repeated(frames), points.repeated(of_basis)
    tangents = frames[:, :2]
    discrete = np.einsum("pdn,pn->pd", of_basis[:, :2], points.repeated(u[points.batch.unknowns]))
    errors = np.einsum("pd,pdi->ip", np.einsum("pdi,ip->pd", tangents, exact) - discrete, tangents)
    return np.einsum("ip,ijp,jp->p", errors, tensors, errors)
