"""What a stabilization's terms do on one space: their sign, and what they make of constants."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...runtime import threads
from ..assembly.assembler import Assembler, matrix_degree
from ..assembly.face_terms import FaceForm
from ..forms.terms import OnFaces, Term, Varying, value
from ..spaces import batches
from ..spaces.faces import FacePoints, interior_faces
from ..spaces.measures import FACES, ElementMeasure, Measure
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space

_ROUNDING = 1e-10  # of a coefficient


def transposed(term: Term) -> Term:
    return dataclasses.replace(term, trial=term.test, test=term.trial)


def pieces_with_constants(terms: Sequence[Term], space: Space) -> Array:
    """(pieces,): those on which the terms are not zero for a constant trial function."""
    of_values = [term for term in terms if term.trial in (value, OnFaces(0))]
    if not of_values:
        return np.zeros(space.mesh.pieces.count, bool)
    return space.pieces.sums(np.abs(Assembler(space).matrix(of_values) @ np.ones(space.size))) > 0


def are_semidefinite(terms: Sequence[Term], space: Space) -> bool:
    """Whether the terms' integrand, less their `coefficient`, is semidefinite at all points."""
    by_set: dict[Measure, list[Term]] = {}
    for term in terms:
        by_set.setdefault(term.over, []).append(term)
    return all(_are_semidefinite_over(over, group, space) for over, group in by_set.items())


def _are_semidefinite_over(over: Measure, terms: Sequence[Term], space: Space) -> bool:
    def check(points: Points | FacePoints | None) -> bool:
        coefficients: dict[tuple[object, object], Array] = {}
        for term in terms:
            varies = isinstance(term.weight, Varying) and points is not None
            weight = term.weight.at(points) if varies else 1.0  # type: ignore[union-attr, arg-type]
            coefficients[term.trial, term.test] = term.scale * np.atleast_1d(weight)
        return _is_semidefinite(coefficients)

    varying = [term for term in terms if isinstance(term.weight, Varying)]
    if not varying:
        return check(None)
    if over is FACES:
        faces, form = interior_faces(space), FaceForm.of(varying[0], space)
        spans = threads.spans(len(faces.owners), space.batch_size)
        return all(threads.each(lambda span: check(form.points(faces, slice(*span))), spans))
    assert isinstance(over, ElementMeasure)
    rule, degree = over.rule, matrix_degree(over, terms, space)

    def check_batch(batch: Batch) -> bool:
        return check(rule(batch, degree))

    return all(batches.gather("signs", space, check_batch))


@np.errstate(all="ignore")
def _is_semidefinite(coefficients: Mapping[tuple[object, object], Array]) -> bool:
    """The symmetric part of a small matrix at each point, by elimination."""
    quantities = list(dict.fromkeys(each for pair in coefficients for each in pair))
    count = max(map(len, coefficients.values()))
    matrix = np.zeros((len(quantities), len(quantities), count))
    for (trial, test), values in coefficients.items():
        i, j = quantities.index(trial), quantities.index(test)
        matrix[i, j] += values
        matrix[j, i] += values
    for k in range(len(quantities)):
        matrix[k, k] += _ROUNDING * np.abs(matrix[k, k]) + 1e-300
    for k in range(len(quantities)):
        if not (matrix[k, k] > 0).all():
            return False
        rest = slice(k + 1, None)
        matrix[rest, rest] -= matrix[rest, k, None] * (matrix[k, rest] / matrix[k, k])
    return True
