"""The steps that every study starts with: surface → grid → active mesh → space."""

import dataclasses
from dataclasses import dataclass

from ..config.problem import Method, Problem
from ..fem.data import Data, Field
from ..fem.mapping import build_space
from ..fem.space import Space
from ..geometry.checks import resolution_warnings
from ..geometry.domain import Domain
from ..geometry.grid import Grid


@dataclass(frozen=True)
class Setup:
    """A problem with its files read. It can be pickled, and then needs no file."""

    problem: Problem
    domain: Domain
    fields: dict[str, Field]

    @classmethod
    def of(cls, problem: Problem) -> "Setup":
        return cls(problem, Domain.of(problem), {})

    @property
    def order(self) -> int:
        return self.problem.methods[0].order

    def space(self, grid: Grid, judged: bool = True) -> tuple[Space, list[str]]:
        """V_h on this grid and, if it is to be `judged`, the warnings about the grid."""
        mesh = self.domain.mesh(grid)
        space, warnings = build_space(mesh, self.domain.surface, self.order)
        return space, (resolution_warnings(mesh) + warnings if judged else [])

    def data(self, grid: Grid) -> Data:
        return Data(
            self.domain.surface, self.fields, self.problem.methods[0].extension, grid.spacing
        )

    def resolved(self, grid: Grid, *methods: Method) -> Problem:
        """The problem with what was chosen for it written in."""
        spec = dataclasses.replace(self.problem.grid, box=self.domain.box)
        if not spec.spacing:
            spec = dataclasses.replace(spec, cells=grid.cells)
        return dataclasses.replace(self.problem, grid=spec, methods=methods or self.problem.methods)
