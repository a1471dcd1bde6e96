"""Formulas of the time and the species, taken at the nodes.

A node lies off the surface, so its data are those of its closest point. That keeps them constant
along the normal, as the stabilization wants them, and within the formulas' range on the surface.
In a bulk they are those of the node itself, and `beyond` says what the nodes beyond it get.
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...config.specs import Diffusion
from ...equations.switches import scale_of
from ...formulas.graph import COORDINATES, Expr, variable, variables
from ...formulas.in_time import for_each_time
from ...formulas.program import Program
from ...formulas.tensors import NORMAL
from ...runtime import threads
from ...runtime.errors import quoted
from ...runtime.lazy import lazy
from ...stepping.layout import Layout
from ..spaces.anchors import Anchors
from ..spaces.beyond import Beyond, inner_unknowns
from ..spaces.space import Space
from .data import SurfaceData

_NODES = 8192  # that one thread takes at a time
_BEYOND_EDGE = 0.05  # cells

OfState = Callable[[Array, float], Array]
"""Values (outputs, nodes), for a state and a time."""


@dataclass(frozen=True)
class StateView:
    """How the formulas of one region read the species from a state."""

    layout: Layout
    numbers: Mapping[str, int]
    traces: Mapping[str, Array]
    """On a surface: for each species of another region, its unknowns on the surface's nodes."""
    scales: Array
    """(species,): their typical sizes, which change during a run."""
    pools: Mapping[str, Callable[[Array, float], float]] = field(default_factory=dict)
    """Their values, for a state and a time."""

    def species_in(self, *exprs: Expr) -> list[str]:
        used = variables(*exprs)
        return [name for name in self.numbers if name in used]

    def uniform_in(self, *exprs: Expr) -> list[str]:
        """The time, and the other variables of these that are the same everywhere."""
        used = variables(*exprs)
        scales = [scale_of(name).value for name in self.numbers]
        return [TIME, *(name for name in [*scales, *self.pools] if name in used)]

    def values(self, name: str, state: Array) -> Array:
        values = state[self.layout.parts[self.numbers[name]]]
        return values[self.traces[name]] if name in self.traces else values

    def add(self, name: str, load: Array, vector: Array) -> None:
        """The transpose of `values`. Two sheets around a thin part have the same trace."""
        part = vector[self.layout.parts[self.numbers[name]]]
        if name in self.traces:
            np.add.at(part, self.traces[name], load)
        else:
            part += load

    def uniform_inputs(self, names: Sequence[str], state: Array, time: float, count: int) -> Array:
        """(names, count): rows with the values of those that `uniform_in` gave."""
        known = {TIME: time}
        if len(names) > 1:
            known |= {scale_of(name).value: self.scales[k] for name, k in self.numbers.items()}
        numbers = [
            known[name] if name in known else self.pools[name](state, time) for name in names
        ]
        return np.array(numbers)[:, None].repeat(count, axis=1)


NO_SPECIES = StateView(Layout(()), {}, {}, np.empty(0))


class Nodes:
    def __init__(self, space: Space, data: SurfaceData) -> None:
        self.space = space
        self.data = data
        self.averages: dict[str, Array] = {}
        """Functions of V_h, which formulas name as they name fields. `data.region` adds them."""

    def copy(self) -> "Nodes":
        """It shares all that is known so far, and keeps its further averages to itself."""
        other = copy.copy(self)
        other.averages = dict(self.averages)
        return other

    def fields_in(self, *exprs: Expr) -> list[str]:
        """The fields and the averages that these use."""
        return sorted(variables(*exprs) & {*self.data.fields, *self.averages})

    @lazy
    def _points(self) -> tuple[Array, Array] | None:
        return None if self.space.mesh.is_bulk else _data_points(self.space, self.data)

    def points(self, part: slice = slice(None)) -> Array:
        """(3, nodes): where they take their coordinates. Those of a bulk are too many to keep."""
        return self._points[0][:, part] if self._points else self.space.node_points(part)

    def text_of(self, node: int) -> str:
        return self.data.text_of(self.points(slice(node, node + 1))[:, 0])

    def function(
        self, outputs: Sequence[Expr], view: StateView = NO_SPECIES, slopes_from: int | None = None
    ) -> OfState:
        """The outputs may use NORMAL. Those from `slopes_from` on are derivatives.

        A derivative may be infinite, as that of c^0.3 is at 0. It only guides an iteration, and
        is then taken as zero.
        """
        function_at = for_each_time(outputs, lambda own: self._function(own, view, slopes_from))
        return lambda state, time: function_at(time)(state, time)

    def _function(
        self, outputs: Sequence[Expr], view: StateView, slopes_from: int | None
    ) -> OfState:
        used = variables(*outputs)
        fields = self.fields_in(*outputs)
        has_points = bool(used & variables(*COORDINATES))
        inputs = [*(COORDINATES if has_points else ()), *map(variable, fields)]
        fixed = [self._fields(fields)]
        if has_points and self._points:
            fixed.insert(0, self._points[0])
        takes_points = has_points and not self._points
        if used & variables(*NORMAL):
            inputs += NORMAL
            fixed.append(self._normals)
        species, uniform_names = view.species_in(*outputs), view.uniform_in(*outputs)
        inputs += map(variable, [*uniform_names, *species])
        program = Program(outputs, inputs)
        spans = threads.spans(self.space.size, _NODES)

        def at(state: Array, time: float) -> Array:
            out = np.empty((len(outputs), self.space.size))
            uniform = view.uniform_inputs(uniform_names, state, time, self.space.size)
            whole = [*fixed, uniform, *(view.values(name, state)[None] for name in species)]

            def evaluate(span: threads.Span) -> None:
                part = slice(*span)
                rows = [each[:, part] for each in whole]
                out[:, part] = program(
                    np.concatenate([self.points(part), *rows] if takes_points else rows)
                )
                if slopes_from is not None:
                    slopes = out[slopes_from:, part]
                    slopes[~np.isfinite(slopes)] = 0.0

            threads.each(evaluate, spans)
            return out

        return at

    def checked(
        self, expr: Expr, source: Diffusion, relation: str, given: Mapping[str, Array]
    ) -> Array:
        """The values, which must be finite. `given` has those of further variables."""
        fields = self.fields_in(expr)
        given = {**given, **dict(zip(fields, self._fields(fields), strict=True))}
        evaluate = self.data.without_fields().evaluator(
            [expr], source, relation, list(map(variable, given))
        )

        _ = self._points  # on all threads, and not once on each

        def part_of(span: threads.Span) -> Array:
            part = slice(*span)
            return evaluate(self.points(part), *(each[None, part] for each in given.values()))[0]

        return np.concatenate(threads.each(part_of, threads.spans(self.space.size, _NODES)))

    def of_state(
        self, expr: Expr, source: Diffusion, view: StateView, state: Array, time: float
    ) -> Array:
        """As `checked`, for a formula of the time and the species."""
        return self.checked(
            expr, source, f"at t = {time:g}", self.inputs_of(expr, view, state, time)
        )

    def inputs_of(self, expr: Expr, view: StateView, state: Array, time: float) -> dict[str, Array]:
        """The values of its variables that change."""
        names = view.uniform_in(expr)
        given = dict(
            zip(names, view.uniform_inputs(names, state, time, self.space.size), strict=True)
        )
        return given | {name: view.values(name, state) for name in view.species_in(expr)}

    def inputs_in_time(
        self, exprs: Sequence[Expr], view: StateView, may_be_one_place: bool = False
    ) -> tuple[list[Expr], OfState]:
        """The variables of these, and the rows of all but the first one, which is the time."""
        species, (_, *uniform) = view.species_in(*exprs), view.uniform_in(*exprs)
        in_space = sorted(variables(*exprs) - {TIME, *uniform, *species})
        is_one_place = may_be_one_place and not (species or in_space)
        fixed = np.empty((0, 1)) if is_one_place else self.data_rows(in_space)

        def inputs(state: Array, time: float) -> Array:
            _, *numbers = view.uniform_inputs([TIME, *uniform], state, time, fixed.shape[1])
            return np.vstack([fixed, *numbers, *(view.values(name, state) for name in species)])

        return list(map(variable, [TIME, *in_space, *uniform, *species])), inputs

    def data_rows(self, names: Sequence[str]) -> Array:
        """(names, nodes): the values of coordinates and fields."""
        points = dict(zip("xyz", self.points(), strict=True)) if set(names) & set("xyz") else {}
        rows = [points[name] if name in points else self._fields([name])[0] for name in names]
        return np.reshape(rows, (len(names), self.space.size))

    def within(self, values: Array) -> Array:
        """Of values (…, nodes), those that are not beyond a bulk."""
        if not self.space.mesh.is_bulk:
            return values
        return values[..., inner_unknowns(self.space)]

    def on_domain(self, expr: Expr, source: Diffusion, given: Mapping[str, Array]) -> Array:
        """As `checked`. Beyond a bulk, the formula counts only where it goes on smoothly."""
        if not self.space.mesh.is_bulk or not variables(expr) & variables(*COORDINATES):
            return self.checked(expr, source, "", given)
        fields = self.fields_in(expr)
        program = Program([expr], [*COORDINATES, *map(variable, [*fields, *given])])
        rows = [self.points(), self._fields(fields), *(each[None] for each in given.values())]
        values = program(np.concatenate(rows))[0]
        wrong = ~np.isfinite(values) & self._beyond.inner
        if wrong.any():
            raise source.place.error(
                f"{quoted(source.text)} is NaN or Inf at {self.text_of(int(wrong.argmax()))}. "
                "It must be finite in the bulk: guard it with abs or max."
            )
        return self._beyond.without_jumps(values)

    def _fields(self, names: list[str]) -> Array:
        return np.reshape(list(map(self._field, names)), (len(names), self.space.size))

    def _field(self, name: str) -> Array:
        if name in self.averages:
            return self.averages[name]
        field = self.data.fields[name]
        if self._points:
            return field(self._points[1])
        return self._beyond.continued(field(self.points()[:, self._beyond.inner]))

    @functools.cached_property
    def _beyond(self) -> Beyond:
        return Beyond(self.space)

    @functools.cached_property
    def _normals(self) -> Array:
        if self.data.surface is None:
            return Anchors.of(self.space).normals.T
        return self.data.true_normals(self.points())


def _data_points(space: Space, data: SurfaceData) -> tuple[Array, Array]:
    """(3, nodes): where the nodes take their coordinates, and where their fields.

    Beyond an edge, formulas go on smoothly. Fields may have no values there, and on a mesh they
    must not come from another sheet, so they are taken on Γ_h itself.
    """
    grid = space.grid
    if not space.mesh.is_level_set:
        anchors = Anchors.of(space)
        return grid.points(anchors.feet.T), grid.points(anchors.points.T)

    def closest(span: threads.Span) -> Array:
        return data.closest_points(space.node_points(slice(*span)))

    points = np.concatenate(threads.each(closest, threads.spans(space.size, _NODES)), axis=1)
    if space.mesh.fragments is None or not data.fields:
        return points, points
    on_surface = grid.points(Anchors.of(space).points.T)
    beyond = np.hypot.reduce(on_surface - points, axis=0) > _BEYOND_EDGE * grid.spacing
    return points, np.where(beyond, on_surface, points)
