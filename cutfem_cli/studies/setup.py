"""The steps that every study starts with: surface → grid → active mesh → space."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from typing import Any

from .. import __version__
from ..config.problem import Method, Problem
from ..fem.data import Data, Field
from ..fem.mapping import build_space
from ..fem.space import Space
from ..geometry.checks import Resolution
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
        domain, fields = Domain.of(problem), {}
        for name, spec in problem.fields.items():
            from ..geometry.shapes.fields import open_field  # slow to import

            fields[name] = open_field(spec, problem)
        return cls(problem, domain, fields)

    @property
    def order(self) -> int:
        return self.problem.methods[0].order

    def space(self, grid: Grid, judged: bool = True) -> tuple[Space, list[str]]:
        """V_h on this grid and, if it is to be `judged`, the warnings about the grid."""
        mesh = self.domain.mesh(grid)
        space, warnings = build_space(mesh, self.domain.surface, self.order)
        return space, (Resolution.of(mesh).warnings() + warnings if judged else [])

    def data(self, grid: Grid) -> Data:
        return Data(
            self.domain.surface, self.fields, self.problem.methods[0].extension, grid.spacing
        )

    def fingerprint(self, *more: Any, release: bool = True) -> str:
        """A hash of the problem with its files' contents, of `more`, and perhaps of the release."""
        text = json.dumps(
            [self.problem.as_dict(), repr(more), __version__ * release], sort_keys=True
        )
        for path in self.problem.files():
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()
            text = text.replace(json.dumps(str(path.absolute())), content)
        return hashlib.sha256(text.encode()).hexdigest()

    def resolved(self, grid: Grid, *methods: Method) -> Problem:
        """The problem with what was chosen for it written in."""
        spec = dataclasses.replace(self.problem.grid, box=self.domain.box)
        if not spec.spacing:
            spec = dataclasses.replace(spec, cells=grid.cells)
        return dataclasses.replace(self.problem, grid=spec, methods=methods or self.problem.methods)


def method_entry(method: Method) -> dict[str, Any]:
    """A method as summaries give it."""
    return {
        key: getattr(method, key) for key in ("order", "form", "stabilization", "tau", "h_power")
    }
