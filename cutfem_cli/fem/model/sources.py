"""Terms of a rate that name no species, where they are integrated rather than interpolated."""

import dataclasses
from collections.abc import Callable

from cutfem_kernels.jit import Array

from ...config.anatomy import BOX_SIDES
from ...config.names import TIME, at_time
from ...equations.exact import Source, exact_inflow
from ...equations.system import Equations
from ...formulas.graph import ZERO, variables
from ...formulas.tensors import NORMAL
from ..assembly.assembler import load_vector
from ..data.integration import add_load
from ..spaces.measures import EdgeMeasure
from ..spaces.walls import side_of_a_bulk
from .compartment import Variable


class SourceTerm:
    """l_h(w) = (f, w), for one variable."""

    def __init__(self, variable: Variable, source: Source, equations: Equations) -> None:
        self.variable = variable
        self._source = source
        self._through_box = _through_box(variable, equations)
        self._uses_time = TIME in variables(source.expr) & equations.changing
        self.changes = self._uses_time or bool(self._through_box and equations.uses_time)
        self._is_given = not equations.species[variable.name].exact  # an exact solution is smooth
        self._latest: tuple[float, Array] | None = None
        self.is_zero = source.expr is ZERO and not self._through_box

    def load(self, time: float) -> Array:
        """The latest one is kept, so it must not be changed."""
        time = time if self.changes else 0.0
        if self._latest is None or self._latest[0] != time:
            self._latest = time, self.assemble(time)
        return self._latest[1]

    def assemble(self, time: float, extension: str | None = None) -> Array:
        """By default with the method's extension of the data."""
        source, compartment = self._source, self.variable.compartment
        expr = at_time(source.expr, time) if self._uses_time else source.expr
        data = dataclasses.replace(
            compartment.data, extension=extension or compartment.data.extension
        )
        coefficient = data.scalar(source.formula, expr, source.relation)
        vector = load_vector(compartment.space, coefficient)
        if self._is_given and coefficient.number is None:
            examined = compartment.region_data.examined(expr, source.formula, self._uses_time)
            examined.correct(vector, coefficient)
        for add in self._through_box:
            add(time, vector)
        return vector


Inflow = Callable[[float, Array], None]
"""Adds to a load, for a time."""


def _through_box(variable: Variable, equations: Equations) -> list[Inflow]:
    """What an exact solution lets into a bulk, through the sides of the box that have no value."""
    home, species = variable.compartment, equations.species[variable.name]
    if not (species.exact and home.is_bulk and equations.is_manufactured):
        return []
    names = [
        side for side in BOX_SIDES[: 2 * home.space.grid.dimension] if side not in species.value
    ]
    sides = filter(None, (side_of_a_bulk(home.space, side) for side in names))
    return [_through(side, variable, equations) for side in sides]


def _through(sides: EdgeMeasure, variable: Variable, equations: Equations) -> Inflow:
    compartment, exact = variable.compartment, equations.species[variable.name].exact
    assert exact is not None
    points = sides.points
    normals = dict(zip(NORMAL, sides.conormals, strict=True))
    expr = exact_inflow(equations.equation, variable.name, exact, NORMAL)
    inflow = compartment.data.over_time(expr, exact, points.xyz, "or its gradient", normals)

    def add(time: float, load: Array) -> None:
        add_load(points, points.weights * inflow(time), load)

    return add
