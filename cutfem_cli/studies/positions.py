"""One point of a condition study: a grid and a position δ, with all methods of one order."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from ..config.specs import Method
from ..fem.model.coupled_matrix import symmetric_matrix
from ..fem.model.model import Model
from ..fem.operators.operator import Operator, SharedMatrices
from ..geometry.grid import Grid
from ..geometry.pieces import Pieces
from ..linalg.extremes import extremes, singular_extremes
from ..linalg.null_space import NullSpace
from ..linalg.ordering import Ordering
from ..linalg.sparse import Sparse
from ..runtime import threads
from .describe import described_operators, tau_of
from .fingerprint import fingerprint
from .setup import Setup


class _Posed(NamedTuple):
    """A method with its τ, and its matrix."""

    method: Method
    matrix: Sparse
    keys: Array
    pieces: Pieces
    null_vectors: list[Array]
    operators: list[Operator]


@dataclass(frozen=True)
class PositionJob:
    """A `points.Job` whose point is the index of a grid, and δ."""

    setup: Setup
    grids: tuple[Grid, ...]

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.setup.problem, "condition", self.grids, of_release=True)

    def __call__(self, point: tuple[int, float]) -> list[dict[str, Any]]:
        """For each method its τ, the unknowns, and the extreme eigenvalues."""
        grid_index, delta = point
        regions = self.setup.unchecked_regions(self.grids[grid_index].behind(delta))
        orderings: dict[int, Ordering] = {}  # for each pattern, which its entries identify
        found = []
        models = self.setup.models(regions, self.setup.problem.methods)
        posed = (
            self._with_bulk(models) if self.setup.equations.is_mixed else self._on_surface(models)
        )
        for method, matrix, keys, pieces, null_vectors, operators in posed:
            if method.scaling == "diagonal":
                null_vectors = [each * np.sqrt(np.abs(matrix.diagonal())) for each in null_vectors]
                matrix = matrix.with_unit_diagonal()
            if matrix.entries not in orderings:
                orderings[matrix.entries] = Ordering.of(matrix, keys)
            is_indefinite = any(each.is_made_indefinite for each in operators)
            is_plain = all(each.is_symmetric for each in operators) and not is_indefinite
            ends_of = extremes if is_plain else singular_extremes
            with threads.serial_blas:  # or another position's use of it would change the last bits
                ends = ends_of(matrix, orderings[matrix.entries], NullSpace(pieces, null_vectors))
            about = {"tau": tau_of(method), "dofs": matrix.size, "indefinite": is_indefinite}
            found.append(about | dataclasses.asdict(ends))
        return found

    def _on_surface(self, models: list[Model]) -> Iterator[_Posed]:
        operators = [model.operators[0] for model in models]
        space = operators[0].space
        if operators[0].coefficients.negative_reaction:
            raise self.setup.problem.equation.reaction.place.error(
                "κ is for reactions that are nowhere negative. Remove it."
            )
        matrices = SharedMatrices(operators)
        for each in operators:
            each.check_solvable()
            yield _Posed(
                each.method,
                matrices.of(each),
                space.unknowns.keys,
                space.pieces,
                each.null_vectors(),
                [each],
            )

    def _with_bulk(self, models: list[Model]) -> Iterator[_Posed]:
        for model in models:
            matrix, null_vectors = symmetric_matrix(model, self.setup.problem.solver)
            keys = np.concatenate([each.space.unknowns.keys for each in model.operators])
            first = min(described_operators(model), key=lambda each: each.space.mesh.is_bulk)
            as_one = Pieces(np.zeros(matrix.size, np.uint32), 1)
            yield _Posed(first.method, matrix, keys, as_one, null_vectors, model.operators)
