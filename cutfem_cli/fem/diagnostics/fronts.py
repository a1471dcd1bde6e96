"""Fronts and layers of a solution that are thinner than the grid resolves.

A front that is thinner than a cell moves at a wrong speed or not at all, on every such grid alike.
Two things must hold for a warning: a species is steep on the grid, and its equation has a length
there that is short against the spacing. Either alone is common in problems that are resolved.
"""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...config.specs import Tensor, TimeSpec
from ...formulas import tensors
from ...formulas.graph import Expr, constant, substitute, variable, variables
from ...formulas.program import Program
from ...geometry.bulk import BulkMesh
from ...stepping.schedule import CLOSE, expected_frames, frame_times_near
from ..forms.diffusivity import principal_values
from ..model.compartment import Variable
from ..model.model import Model
from .unresolved import Effect, Unresolved, place_text

# Shares of a species' range, within one element
_STEEP = 0.45
_SHEER = 0.75  # for each order. It is too much whatever the equation
_GENTLE = 0.35

# Spacings over a length of the equation: the most that counts as resolved, and what is asked for.
# At the first, a bistable front has its speed within a few percent.
_OF_A_FRONT = 1.6, 1.2
OF_A_LAYER = 1.2, 0.8
_OF_THE_ORDER = 0.6  # the power that a front gains by: it is pinned by elements, and not by nodes

_NOTICEABLE_RANGE = 0.05  # of its size
_FADED = 1e-3  # of its largest size
_NO_DIFFUSION = 1e-6  # of a tensor's strongest diffusion: a weakest below that counts as zero
_STEEPEST = 256  # elements, in which the equation is asked
_PIECES = 4  # of an element's range, over which a rate's slopes are taken
_LOOKS = (1 / 64, 1 / 32, 1 / 16, *np.arange(1, 8) / 8)  # shares of a run


class FrontWatch:
    """Looks at some states of a run, since a front may have died or arrived by its end."""

    def __init__(self, time: TimeSpec) -> None:
        """Where frames are many it looks at those, which a run that is resumed still has."""
        self._end = time.end
        self._times = [share * time.end for share in _LOOKS]
        if (time.step or time.save_interval) and expected_frames(time, 0.0) >= 2 * len(_LOOKS):
            self._times = [each for each in frame_times_near(time, self._times) if each]
        self._worst: dict[str, Unresolved] = {}
        self._more: list[Unresolved] = []

    def is_due(self, time: float) -> bool:
        return time == self._end or bool(self._times and time >= self._times[0] * (1 - CLOSE))

    def look(
        self, model: Model, state: Array, time: float, more: Iterable[Unresolved] = ()
    ) -> None:
        """It keeps the narrowest of any `more` that were found in this state."""
        self._more = _narrowest([*self._more, *more])
        self._times = [each for each in self._times if each * (1 - CLOSE) > time]
        for name, found in _in_state(model, state, time, time == self._end):
            before = self._worst.get(name)
            if before is None or (found.effect is Effect.HIDES and found.spacing < before.spacing):
                what = f"at t = {time:.4g}, {found.what}"
                self._worst[name] = Unresolved(what, found.spacing, found.effect)

    @property
    def found(self) -> list[Unresolved]:
        return _narrowest([*self._worst.values(), *self._more])


def fronts_at_rest(model: Model, state: Array) -> list[Unresolved]:
    return _narrowest([found for _, found in _in_state(model, state, math.inf, True)])


def _narrowest(found: list[Unresolved]) -> list[Unresolved]:
    """The one finding to report, as the others mostly follow it.

    It is the narrowest of those that an estimate of the error is most likely to miss.
    """
    return sorted(found, key=lambda each: (-each.effect.value, each.spacing))[:1]


def _in_state(
    model: Model, state: Array, time: float, is_last: bool
) -> Iterator[tuple[str, Unresolved]]:
    """Before the last state only fronts count, as all else may be a jump of the start."""
    for each in model.variables:
        group = model.group_of(each.name)
        if model.algebraic[each.number] or (group.is_linear and not is_last):
            continue
        u = state[each.part]
        whole = float(np.ptp(u))
        size = max(np.abs(u).max(), _FADED / _NOTICEABLE_RANGE * model.scales.peaks[each.number])
        if not whole > _NOTICEABLE_RANGE * size:
            continue
        lows, highs = _steep_pairs(each, u, _STEEP * whole)
        if len(lows) and (found := _judged(model, each, state, time, is_last, (lows, highs))):
            yield each.name, found


def _steep_pairs(each: Variable, u: Array, least: float) -> tuple[Array, Array]:
    """The lowest and the highest node of the elements that rise by more, the steepest first."""
    space = each.compartment.space
    tables = [space.unknowns.elements.unknowns]
    if isinstance(space.mesh, BulkMesh) and len(space.mesh.deep):
        tables = [*tables, *map(space.mesh.whole_cubes, space.mesh.node_slabs)]
    lows, highs = [], []
    for table in tables:
        values = [u.take(unknowns) for unknowns in table.T]
        rises = functools.reduce(np.maximum, values) - functools.reduce(np.minimum, values)
        steep = table[rises > least]
        rows = np.arange(len(steep))
        lows.append(steep[rows, u[steep].argmin(axis=1)])
        highs.append(steep[rows, u[steep].argmax(axis=1)])
    low, high = np.concatenate(lows), np.concatenate(highs)
    steepest = np.argsort(u[low] - u[high])[:_STEEPEST]
    return low[steepest], high[steepest]


@np.errstate(all="ignore")
def _judged(
    model: Model,
    each: Variable,
    state: Array,
    time: float,
    is_last: bool,
    pairs: tuple[Array, Array],
) -> Unresolved | None:
    """What the grid fails to resolve, if anything, where a species is steep between these nodes."""
    space, name = each.compartment.space, each.name
    spacing = space.grid.spacing
    group = model.group_of(name)
    now = time if math.isfinite(time) else 0.0
    diffusion = diffusion_at_nodes(model, each, state, now)[np.stack(pairs)].max(axis=0)
    slopes = _slopes(model, each, state, now, pairs)

    def found(text: str, pair: int, needed: float, effect: Effect) -> Unresolved:
        ends = [int(nodes[pair]) for nodes in pairs]
        place = np.mean(
            [each.compartment.nodes.points(slice(k, k + 1))[:, 0] for k in ends], axis=0
        )
        return Unresolved(text.format(name, place_text(space, place)), needed, effect)

    rising = (slopes > 0) & (not group.is_linear)
    growth = (slopes * rising).sum(axis=0) / np.maximum(rising.sum(axis=0), 1)
    lengths = np.where(diffusion > 0, np.sqrt(diffusion / growth), np.inf)
    most, wanted = np.multiply(_OF_A_FRONT, space.order**_OF_THE_ORDER * lengths.min())
    if spacing > most:
        text = "{} has a front at {}, which may move at a wrong speed or stand still"
        return found(text, int(lengths.argmin()), wanted, Effect.HIDES)
    if not is_last:
        return None

    flows = bool(group.equation.velocity_of(name))
    is_crossed = any(species.cross_diffusion for species in group.species.values())
    if not (flows or is_crossed):
        decay = np.maximum(-slopes.min(axis=0), 0.0) + each.capacity.mean() / time
        lengths = np.where((diffusion > 0) & (growth == 0), np.sqrt(diffusion / decay), np.inf)
        most, wanted = np.multiply(OF_A_LAYER, space.order * lengths.min())
        if spacing > most:
            text = f"{{}} has a layer at {{}} that is about {lengths.min():.2g} thick"
            return found(text, int(lengths.argmin()), wanted, Effect.SLOWS)

    u = state[each.part]
    steepness = (u[pairs[1][0]] - u[pairs[0][0]]) / np.ptp(u)
    may_sharpen = flows or not group.is_plain
    if may_sharpen and steepness > _SHEER * space.order:
        text = "{} runs through most of its range within one cell, at {}"
        effect = Effect.HIDES if is_crossed else Effect.SHOWS
        return found(text, 0, spacing * _GENTLE / steepness, effect)
    return None


def diffusion_at_nodes(model: Model, each: Variable, state: Array, time: float) -> Array:
    """(nodes,): the species' own. Of a tensor the weakest, unless that is zero."""
    home, given = each.compartment, model.equations.species[each.name].diffusion
    outputs = (
        tensors.weakest_and_strongest(*principal_values(given, home.space))
        if isinstance(given, Tensor)
        else [given.expr]
    )
    values = np.nan_to_num(home.nodes.function(outputs, model.views[home.name])(state, time))
    return np.where(values[0] > _NO_DIFFUSION * values[-1], values[0], values[-1])


def _slopes(
    model: Model, each: Variable, state: Array, time: float, pairs: tuple[Array, Array]
) -> Array:
    """(pieces, pairs): of the rate by the species, on its way from each low node to the high one.

    They are differences, so that a threshold counts. The other species go their own way meanwhile.
    """
    home = each.compartment
    view = model.views[home.name]
    rate: Expr = model.equations.species[each.name].rate.expr
    others = [name for name in view.species_in(rate) if name != each.name]
    pools = {variable(k): constant(view.pools[k](state, time)) for k in view.uniform_in(rate)[1:]}
    rate = substitute(rate, pools)
    in_space = sorted(variables(rate) - {TIME, *model.names})
    low, high = pairs
    rows = [*home.nodes.data_rows(in_space), *(view.values(name, state) for name in others)]
    shares = (np.arange(_PIECES) + 0.5) / _PIECES
    middles = [np.outer(1 - shares, row[low]) + np.outer(shares, row[high]) for row in rows]
    way = np.linspace(state[each.part][low], state[each.part][high], _PIECES + 1)
    program = Program([rate], list(map(variable, [*in_space, *others, TIME, each.name])))
    before, after = (
        program(np.reshape([*middles, np.full(own.shape, time), own], (-1, own.size))).reshape(
            own.shape
        )
        for own in (way[:-1], way[1:])
    )
    return np.nan_to_num((after - before) / np.diff(way, axis=0), posinf=0.0, neginf=0.0)
