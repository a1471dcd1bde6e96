"""What the events of a run do to a state: a `stepping.Events`."""

from collections.abc import Callable

from cutfem_kernels.jit import Array

from ...config.specs import Event, SolverSpec, TimeSpec
from ...equations.features import spatial_factors
from ...formulas.graph import constant, substitute, variable
from ...formulas.parser import Formula
from ...runtime.errors import ComputationError, InputError
from ...runtime.notices import Kind, Notice
from ...stepping.stops import event_stops, times_of
from .model import Model
from .steady import consistent


class SpeciesEvents:
    """Applies the events of a run. Those of one time act in the order of their list."""

    def __init__(
        self, time: TimeSpec, model_at: Callable[[float], Model], spec: SolverSpec
    ) -> None:
        self.stops = event_stops(time)
        self.warnings: list[str] = []
        self._model_at, self._spec = model_at, spec
        self._due: dict[float, list[Event]] = {}
        for event in time.events:
            own = {self.stops.until(t) for t in times_of(event, time.end) if self.stops.has(t)}
            for each in own:
                self._due.setdefault(each, []).append(event)
            if not own:
                cause = "the run ends" if event.at[0] > time.end else "its 'until' is"
                names, first = ", ".join(event.set), event.at[0]
                text = f"the event for {names} at t = {first:g} never happens, as {cause} earlier."
                self.warnings.append(Notice(Kind.UNUSED, text))

    def apply(self, state: Array, time: float) -> Array:
        model = self._model_at(time)
        for event in self._due[self.stops.until(time)]:
            before, state = state, state.copy()
            for name, formula in event.set.items():
                try:
                    model.functions(state)[name][:] = _values(model, name, formula, before, time)
                except InputError as error:
                    if time:  # the frames so far are to be kept
                        raise ComputationError(str(error)) from None
                    raise
            if model.algebraic.any():
                state = consistent(model, self._spec, state, time)
        return state


def _values(model: Model, name: str, formula: Formula, state: Array, time: float) -> Array:
    """At the nodes. Its factors in space are projected, so that a sharp one keeps its amount."""
    home = model.compartments[model.equations.species[name].region]
    nodes, data, view = home.nodes, home.region_data, model.views[home.name]
    names = view.uniform_in(formula.expr)
    numbers = map(constant, view.uniform_inputs(names, state, time, 1).ravel().tolist())
    expr = substitute(formula.expr, dict(zip(map(variable, names), numbers, strict=True)))
    shapes, lasting = (set(spatial_factors(k, data.in_space)) for k in (expr, formula.expr))
    if not shapes <= lasting:  # they serve once, and are not to be kept
        nodes = nodes.copy()
        data = data.copy(nodes)
    expr = data.averaged(expr, formula, all_of_them=True)
    return nodes.of_state(expr, formula, view, state, time)
