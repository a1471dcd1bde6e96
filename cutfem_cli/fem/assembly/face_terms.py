"""The matrices and the values of terms over the faces F_h."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...runtime import threads
from ..forms.terms import Field, OnFaces, Term, Varying, by_element, normal_jump
from ..spaces.faces import FacePoints, Faces, face_rule, mean_gradients
from ..spaces.space import Space

_FACES = 8192  # that one thread takes at a time


@dataclass(frozen=True)
class FaceForm:
    """The sum of terms that differ only in factors that are constant on each face."""

    space: Space
    trial: OnFaces
    test: OnFaces
    varying: Varying | None
    factor: float | Array = 1.0
    """A number, or one for each owner."""

    @classmethod
    def of(cls, term: Term, space: Space) -> "FaceForm":
        """Without the term's scale, coefficient, and any weight that is constant on each face."""
        assert isinstance(term.trial, OnFaces) and isinstance(term.test, OnFaces)
        varying = term.weight if isinstance(term.weight, Varying) else None
        return cls(space, term.trial, term.test, varying)

    @property
    def is_the_same_on_all(self) -> bool:
        """Whether all faces of a kind have the same matrix."""
        return self.varying is None and np.ndim(self.factor) == 0 and not self._is_curved_bulk

    def of_kinds(self) -> Array:
        """(kinds, n, n): without the factors."""
        space = self.space
        parts = [
            size * _reference_matrices(space.order, space.grid.dimension, trial, test)
            for trial, test, size in self._products()
        ]
        return space.grid.face_area * np.sum(parts, axis=0)

    def matrices(self, faces: Faces, part: slice) -> Array:
        """(faces, n, n)"""
        kinds = faces.patches.kinds[part]
        if self.varying is None:
            matrices = self.of_kinds().take(kinds, axis=0)
        else:
            points = self.points(faces, part)
            weights = points.weights * self.varying.at(points).reshape(len(kinds), -1)
            tables = points.rule.tables
            matrices = np.zeros((len(kinds), tables.shape[-1], tables.shape[-1]))
            for trial, test, size in self._products():
                weighted = tables[kinds, test] * (size * weights[:, :, None])
                matrices += np.einsum("fqi,fqj->fij", weighted, tables[kinds, trial])
        if self._is_curved_bulk:
            shifts, slopes = self._straightening(faces, part)
            matrices -= np.einsum(
                "fia,faj->fij", np.einsum("fik,fka->fia", matrices, shifts), slopes
            )
            matrices -= np.einsum(
                "fai,faj->fij", slopes, np.einsum("fka,fkj->faj", shifts, matrices)
            )
        matrices *= np.reshape(self._factors(faces, part), (-1, 1, 1))
        return matrices

    def of_error(self, faces: Faces, u: Array, exact: Field) -> float:
        """Its value for v = w = exact − u_h, where `exact` has no jumps.

        It multiplies the jumps themselves. In u·A·u, rounding would hide those of a smooth u.
        """

        def over(span: threads.Span) -> float:
            part = slice(*span)
            points = self.points(faces, part)
            values = u[faces.patches.unknowns[part]]
            if self._is_curved_bulk:
                shifts, slopes = self._straightening(faces, part)
                values -= np.einsum("fia,fa->fi", shifts, np.einsum("faj,fj->fa", slopes, values))
            weights = points.weights * np.reshape(self._factors(faces, part), (-1, 1))
            if self.varying:
                weights *= self.varying.at(points).reshape(weights.shape)

            @functools.cache
            def error(derivatives: int) -> Array:
                table = points.rule.tables[points.kinds, derivatives]
                if derivatives:
                    return np.einsum("fqi,fi->fq", table, values[:, :1] - values)
                given = exact(points.xyz)[0].reshape(weights.shape)
                return given - np.einsum("fqi,fi->fq", table, values)

            return sum(
                size * float((weights * error(trial) * error(test)).sum())
                for trial, test, size in self._products()
            )

        return sum(threads.each(over, threads.spans(len(faces.owners), _FACES)))

    def points(self, faces: Faces, part: slice) -> FacePoints:
        space = self.space
        lowest = min(trial + test for trial, test, _ in self._products())
        degree = 2 * space.order + (2 if self.varying else -lowest)
        rule = face_rule(space.order, degree, space.grid.dimension)
        return FacePoints(space, rule, faces.owners[part], faces.patches.kinds[part])

    def _factors(self, faces: Faces, part: slice) -> float | Array:
        is_array = isinstance(self.factor, np.ndarray)
        return np.take(self.factor, faces.owners[part]) if is_array else self.factor

    def _products(self) -> list[tuple[int, int, float]]:
        """The derivatives of the trial and of the test function, and a factor for their tables."""
        spacing = self.space.grid.spacing
        if self.trial is normal_jump:
            counts = range(1, self.space.order + 1)
            return [(m, m, (math.factorial(m) * spacing) ** -2) for m in counts]
        trial, test = self.trial.derivatives, self.test.derivatives
        return [(trial, test, spacing ** -(trial + test))]

    @property
    def _is_curved_bulk(self) -> bool:
        return self.space.mesh.is_bulk and self.space.shifts is not None

    def _straightening(self, faces: Faces, part: slice) -> tuple[Array, Array]:
        """The shifts (faces, n, 3) of the nodes, and the patches' mean gradients (faces, 3, n).

        A smooth function has kinks before Θ_h, which a curved bulk must not penalize. So there each
        node's value is first taken back to where the node was, along the mean gradient.
        """
        assert self.space.shifts is not None
        slopes = mean_gradients(self.space.order)[faces.patches.kinds[part]]
        return self.space.shifts[faces.patches.unknowns[part]], slopes


def weight_by_element(term: Term, space: Space) -> float | Array:
    """A weight that varies within a face is left to the `FaceForm`."""
    return 1.0 if isinstance(term.weight, Varying) else by_element(term.weight, space)


def face_forms(terms: Sequence[Term], space: Space) -> list[FaceForm]:
    """Terms over FACES, summed into one form for each pair of quantities and varying weight."""
    forms: dict[object, FaceForm] = {}
    for term in terms:
        form = FaceForm.of(term, space)
        factor = term.scale * weight_by_element(term, space) * by_element(term.coefficient, space)
        key = form.trial, form.test, form.varying
        before = forms[key].factor if key in forms else 0.0
        forms[key] = dataclasses.replace(form, factor=before + factor)
    return list(forms.values())


@functools.cache
def _reference_matrices(order: int, dimension: int, trial: int, test: int) -> Array:
    """(kinds, n, n): for so many derivatives of each function, on a grid of spacing 1."""
    rule = face_rule(order, 2 * order - trial - test, dimension)
    matrices = np.einsum(
        "kq,kqi,kqj->kij", rule.weights, *rule.tables[:, [test, trial]].swapaxes(0, 1)
    )
    centring = np.eye(matrices.shape[1]) - 1 / matrices.shape[1]  # constants have no jump
    matrices = centring @ matrices if test else matrices
    return matrices @ centring if trial else matrices
