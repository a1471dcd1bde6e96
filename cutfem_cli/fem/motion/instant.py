"""The species' equations at one time of a motion."""

import dataclasses
from dataclasses import dataclass

from ...config.specs import SolverSpec
from ...geometry.mesh import ActiveMesh
from ...geometry.surface import Surface
from ...geometry.sweep import Cut
from ..model.compartment import compartments_of
from ..model.model import Model
from ..model.step_solver import StepSolver
from ..spaces.regions import Regions
from ..spaces.space import Space


def space_on(mesh: ActiveMesh) -> Space:
    return dataclasses.replace(Space.flat(mesh, 1), moves=True)


@dataclass(frozen=True, eq=False)
class Instant:
    """A Model on that time's surface and bulks, as if they stood still."""

    time: float
    surface: Surface
    model: Model
    solver: StepSolver

    @classmethod
    def like(
        cls, first: Model, time: float, surface: Surface, space: Space, spec: SolverSpec
    ) -> "Instant":
        """With the equations and the method of the `first` model."""
        equations, name = first.equations, first.surface.name
        regions = Regions.between({name: space}, first.regions.sides, equations.varying_bulks)
        data = dataclasses.replace(first.surface.data, surface=surface, time=time)
        compartments = compartments_of(regions, {name: data}, equations)
        model = Model(equations, compartments, first.method, None, first.behaviour)
        return cls(time, surface, model, StepSolver(model, spec))

    @property
    def cut(self) -> Cut:
        return self.surface, self.model.surface.space.mesh
