"""One point of a condition study: a grid and a position δ of the surface, with all methods."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config.problem import Method
from ..fem.operator import Operator, SharedMatrices
from ..geometry.grid import Grid
from ..linalg.extremes import extremes
from ..linalg.null_space import NullSpace
from ..linalg.ordering import Ordering
from .describe import describe_method
from .fingerprint import fingerprint
from .setup import Setup


@dataclass(frozen=True)
class PositionJob:
    """A `points.Job` whose point is the index of a grid, and δ."""

    setup: Setup
    grids: tuple[Grid, ...]
    methods: tuple[Method, ...]

    @property
    def fingerprint(self) -> str:
        methods = [describe_method(method) for method in self.methods]
        return fingerprint(self.setup.problem, "condition", self.grids, methods, of_release=True)

    def __call__(self, point: tuple[int, float]) -> list[dict[str, Any]]:
        """For each method its τ, the unknowns, and the extreme eigenvalues."""
        grid_index, delta = point
        space = self.setup.unchecked_space(self.grids[grid_index].behind(delta))
        coefficients = self.setup.coefficients(space)
        if coefficients.negative_reaction:
            raise self.setup.problem.equation.reaction.place.error(
                "κ is for reactions that are nowhere negative. Remove it."
            )
        operators = [Operator.of(coefficients, method) for method in self.methods]
        matrices = SharedMatrices(operators)
        orderings: dict[int, Ordering] = {}  # for each pattern, which its entries identify
        found = []
        for operator in operators:
            matrix = matrices.of(operator)
            null_vectors = operator.null_vectors()
            if operator.method.scaling == "diagonal":
                null_vectors = [vector * np.sqrt(matrix.diagonal()) for vector in null_vectors]
                matrix = matrix.with_unit_diagonal()
            if matrix.entries not in orderings:
                orderings[matrix.entries] = Ordering.of(matrix, space.unknowns.keys)
            null_space = NullSpace(space.pieces, null_vectors)
            ends = extremes(matrix, orderings[matrix.entries], null_space)
            found.append(
                {"tau": operator.method.tau, "dofs": space.size, **dataclasses.asdict(ends)}
            )
        return found
