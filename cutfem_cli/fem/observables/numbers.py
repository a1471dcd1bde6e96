"""The observables that are numbers: means, integrals, extremes and values at points."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cutfem_kernels.formulas import opcodes as op
from cutfem_kernels.jit import Array

from ...config.names import TIME, at_time
from ...config.specs import Observable
from ...equations.features import is_linear_in, spatial_factors
from ...equations.switches import JUMPS, sharp_nodes
from ...formulas.calculus import derivatives
from ...formulas.graph import (
    ONE,
    VARIABLE,
    ZERO,
    Expr,
    nodes_of_kind,
    substitute,
    variable,
    variables,
)
from ...formulas.program import Program
from ...linalg import vectors
from ...runtime.errors import point_text, quoted, warn
from ...runtime.lazy import lazy
from ..data.simplices import Simplices
from ..diagnostics.bulk_probe import BulkProbe
from ..diagnostics.measurements import values_on
from ..diagnostics.probe import Probe
from ..forms.at_points import AtPoints, PointFormulas
from ..forms.nodes import OfState
from ..model.model import Model
from ..spaces.quadrature import Points
from .cutting import AtAny, Switches
from .part import Block, Found, Part, Piece

Reader = Callable[[Array, float], float]
"""An observable's value, for a state and its time. It is NaN where there is none."""

_NEUTRAL = {"min": math.inf, "max": -math.inf}
_FAR = 0.05  # of the surface's radius
_BOTH_SIGNS = 0.1  # a formula's smaller extreme over its larger one, from which its signs cancel
_IF_CANCELLING, _IF_OF_ONE_SIGN = 0.1, 1e-3  # of its largest magnitude: its typical size


def reader_of(model: Model, observable: Observable) -> Reader:
    if observable.kind == "value":
        return _at_a_point(model, observable)
    if _has_a_moving_shape(model, observable):
        return lambda state, time: _OverAPart(model, observable, time).read(state, time)
    return _OverAPart(model, observable).read


def _has_a_moving_shape(model: Model, observable: Observable) -> bool:
    """Whether something in it may be sharp in space, and depends on the time but on no species."""
    in_space = model.compartments[observable.region].region_data.in_space
    exprs = observable.formula.expr, *(each.indicator for each in observable.where)
    used = (variables(node) for each in exprs for node in sharp_nodes(each, [TIME]))
    return any(names & in_space and names <= {TIME, *in_space} for names in used)


def typical_size(model: Model, observable: Observable, state: Array, time: float) -> float:
    """The least size that an observable's error is measured against.

    A smaller value may be what is left where larger ones cancel, and its error goes by those.
    """
    home = model.compartments[observable.region]
    values = home.nodes.function([observable.formula.expr], model.views[home.name])(state, time)
    values = home.nodes.within(values[0])
    values = values[np.isfinite(values)]
    low, high = values.min(initial=0.0), values.max(initial=0.0)
    may_cancel = observable.kind in ("min", "max") or min(-low, high) > _BOTH_SIGNS * max(
        -low, high
    )
    size = max(-low, high) * (_IF_CANCELLING if may_cancel else _IF_OF_ONE_SIGN)
    return size * (_OverAPart(model, observable).fixed_size if observable.kind == "integral" else 1)


def _formulas_in(model: Model, region: str, keeps: bool) -> PointFormulas:
    """On a surface, coordinates and fields are those of the closest points, as in a part's rim."""
    home = model.compartments[region]
    data = dataclasses.replace(home.data, extension="closest_point")
    return PointFormulas(home.nodes, data, model.views[region], keeps)


def _at_a_point(model: Model, observable: Observable) -> Reader:
    region, points = _located(model, observable)
    function = _formulas_in(model, region, keeps=True).function([observable.formula.expr])
    return lambda state, time: float(function(state, time)(points)[0, 0])


def _located(model: Model, observable: Observable) -> tuple[str, Points]:
    """The point in its bulk, or else the closest one of the surface."""
    point, region = np.array(observable.at)[:, None], observable.region
    bulk = model.regions.bulks.get(region)
    if bulk:
        probe = BulkProbe(bulk)
        if probe.margins(point)[0] <= 0:
            return region, probe.points_at(point)
        region = bulk.borders[probe.nearest_border(point)[0][0]].name
    surface = model.compartments[region]
    space = surface.space
    closest = Probe(surface.tessellation.near(point[:, 0])).closest(point)
    distance = float(np.linalg.norm(closest.xyz - point))
    given, found = (point_text(each[: space.grid.dimension, 0]) for each in (point, closest.xyz))
    if bulk and distance > space.grid.spacing:
        raise observable.place.error(
            f"the point {given} does not lie in the {observable.region}. The closest point of the "
            f"surface is {found}."
        )
    if distance > max(space.grid.spacing, _FAR * space.mesh.radius) and not space.moves:
        warn(
            f"{observable.place.key}: the point {given} lies well off the surface, so the value "
            "is that at the closest point. Check its coordinates and their unit."
        )
    return region, closest


class _OverAPart:
    """Comparisons in space alone give a fixed `Part`. Each state cuts it along the others."""

    def __init__(self, model: Model, observable: Observable, time: float | None = None) -> None:
        """With a `time`, it serves for that one only."""
        self._model, self._observable, self._is_fleeting = model, observable, time is not None
        self._home = home = model.compartments[observable.region]
        self._view = model.views[home.name]
        exprs = [observable.formula.expr, *(each.indicator for each in observable.where)]
        expr, *indicators = exprs if time is None else (at_time(each, time) for each in exprs)
        self._expr, in_space = expr, home.region_data.in_space
        fixed = [each for each in indicators if variables(each) <= in_space]
        self._fixed = math.prod(fixed, start=ONE)
        self._changing = math.prod((k for k in indicators if k not in fixed), start=ONE)
        both = expr, self._changing
        self._switches = Switches(both, in_space, home.nodes, self._view)
        self._details = sum((k for each in both for k in spatial_factors(each, in_space)), ZERO)
        steps = dict.fromkeys(nodes_of_kind([expr], op.STEP, op.SIGN), variable(TIME))
        steps = {k: time for k, time in steps.items() if not variables(k) <= in_space}
        self._is_level = bool(self._switches) and variables(substitute(expr, steps)) <= {TIME}
        """Whether the formula is constant in an element that no switch crosses."""
        self._is_everywhere = not (observable.where or variables(expr) & in_space)
        self._species = self._view.species_in(expr)
        self._is_linear = self._changing is ONE and is_linear_in(expr, self._species, in_space)

    @lazy
    def _part(self) -> Part:
        observable = self._observable
        if self._is_fleeting:
            return Part(self._home, self._fixed, self._details, observable.formula, True)
        part = Part.of(self._home, self._fixed, self._details, observable.formula)
        if not (part.size or self._home.space.moves):
            texts = dict.fromkeys(quoted(each.formula.text) for each in observable.where)
            raise observable.place.error(
                f"{' and '.join(texts)} holds nowhere {self._home.data.domain}. Check the "
                "comparison, and the unit of the shape."
            )
        return part

    @property
    def fixed_size(self) -> float:
        """That of the part before it is cut for a state."""
        return float(self._home.integrals.areas.sum()) if self._fixed is ONE else self._part.size

    def read(self, state: Array, time: float) -> float:
        is_an_extreme = self._observable.kind in ("min", "max")
        return self._extreme(state, time) if is_an_extreme else self._amount(state, time)

    def _amount(self, state: Array, time: float) -> float:
        if self._is_linear:
            constant, *weights = self._weights
            functions = (self._view.values(name, state) for name in self._species)
            integral = float(constant.sum()) + sum(map(vectors.dot, weights, functions))
            size = self.fixed_size
        else:
            found = self._on_all(_integral_and_size, state, time)
            integral, size = np.reshape(found, (-1, 2)).sum(axis=0).tolist()
        if self._observable.kind == "integral":
            return integral
        return integral / size if size else math.nan

    @lazy
    def _weights(self) -> list[Array]:
        """The loads of the formula's term with no species, and of each species' factor."""
        at_zero = substitute(self._expr, dict.fromkeys(map(variable, self._species), ZERO))
        slopes = [derivatives([self._expr], variable(name))[0] for name in self._species]
        return [self._load(each) for each in (at_zero, *slopes)]

    def _load(self, expr: Expr) -> Array:
        if expr is ZERO:
            return np.zeros(1)
        if expr.number is not None and self._fixed is ONE:
            return expr.number * self._home.integrals.of_basis
        factor, expr = (1.0, expr) if expr.number is None else (expr.number, ONE)
        formulas = _formulas_in(self._model, self._home.name, keeps=False)
        at = self._guarded(*(formulas.function([k])(np.empty(0), 0.0) for k in (expr, self._fixed)))
        return factor * self._part.load(expr, lambda points: at(points)[0])

    def _extreme(self, state: Array, time: float) -> float:
        pick = np.min if self._observable.kind == "min" else np.max
        if self._is_everywhere and self._species:
            return float(pick(self._samples_of_the_region(state, time)))

        def extremes(view: _View) -> list[float]:
            points = [view.share.corners]
            points += [view.share.rule] if self._home.space.order > 1 else []
            samples = (view.values_at(each)[0][view.counted(each)] for each in points)
            return [pick(each) for each in samples if each.size]

        found = [each for some in self._on_all(extremes, state, time) for each in some]
        return float(pick(found)) if found else math.nan

    def _samples_of_the_region(self, state: Array, time: float) -> Array:
        """They are those of a species' own `min` and `max`."""
        model, view = self._model, self._view
        rows = [values_on(model, self._home.name, view.values(k, state)) for k in self._species]
        if self._expr.opcode == VARIABLE:
            return rows[0]
        names = view.uniform_in(self._expr)
        inputs = np.vstack([*rows, view.uniform_inputs(names, state, time, len(rows[0]))])
        return Program([self._expr], list(map(variable, [*self._species, *names])))(inputs)

    def _on_all(self, work: Callable[["_View"], Found], state: Array, time: float) -> list[Found]:
        """For all of the part as this state cuts it. The nodes tell which elements it may cut."""
        kept, fleeting = ([each(state, time) for each in k] for k in self._functions)
        values_at, (*_, holds_at, inputs_at) = self._guarded(*kept[:2]), kept
        switches = self._switches
        if not switches:
            return self._part.each(lambda share: work(_View(share, values_at)))
        levels, holds = self._at_nodes(state, time)
        crossed_in = switches.in_blocks(state, time)

        def uncut(share: Block | Piece) -> tuple[Found, Simplices | None]:
            if isinstance(share, Piece):
                is_crossed = switches.in_piece(share, inputs_at)
                view = _View(share, values_at, ~is_crossed & (holds_at(share.centres)[0] > 0))
                return work(view), share.simplices[is_crossed] if is_crossed.any() else None
            is_crossed, first = crossed_in(share), share.nodes[0]
            own = levels.take(first) if self._is_level else None
            view = _View(share, values_at, ~is_crossed & (holds.take(first) > 0), own)
            return work(view), share.simplices(is_crossed) if is_crossed.any() else None

        shares = self._part.each(uncut)
        found = [each for each, _ in shares]
        if crossed := [each for _, each in shares if each is not None]:
            values_at, (*_, holds_at, inputs_at) = self._guarded(*fleeting[:2]), fleeting
            cut = switches.cut(Simplices.joined(crossed), inputs_at)
            found.append(work(_View(cut, values_at, holds_at(cut.centres)[0] > 0)))
        return found

    def _guarded(self, values_at: AtAny, is_within: AtAny) -> AtAny:
        """A point at the rim may lie just outside, where the formula may have jumped or ended."""
        neutral = _NEUTRAL.get(self._observable.kind, 0.0)
        shows_jumps = bool(neutral and nodes_of_kind([self._expr], *JUMPS))

        def at(points: Points) -> Array:
            values = values_at(points)
            is_doubtful = np.ones(values.shape, bool) if shows_jumps else np.isnan(values)
            if is_doubtful.any():
                values[is_doubtful & (is_within(points) == 0)] = neutral
            return values

        return at if self._observable.where else values_at

    @lazy
    def _functions(self) -> list[list[AtPoints]]:
        """For the part's own points, and for those of what is cut for one state."""
        outputs = [[self._expr], [self._fixed * self._changing], [self._changing]]
        outputs += [self._switches.inputs or [ZERO]]
        formulas = (
            _formulas_in(self._model, self._home.name, k) for k in (self._part.is_kept, False)
        )
        return [list(map(each.function, outputs)) for each in formulas]

    @lazy
    def _at_nodes(self) -> OfState:
        exprs = self._expr if self._is_level else ZERO, self._changing
        return self._home.nodes.function(exprs, self._view)


class _View(NamedTuple):
    """A share of a part, for one state."""

    share: Block | Piece
    values_at: Callable[[Points], Array]
    counts: Array | None = None
    """Which of its members do, unless all."""
    levels: Array | None = None
    """The formula's value in each member of a block, if it has one."""

    def counted(self, points: Points) -> Array | slice:
        return slice(None) if self.counts is None else self.counts.repeat(np.diff(points.first))


def _integral_and_size(view: _View) -> tuple[float, float]:
    share = view.share
    if view.levels is not None and isinstance(share, Block):
        sizes, values = share.sizes[view.counts], view.levels[view.counts]
    else:
        counted = view.counted(share.rule)
        sizes, values = share.rule.weights[counted], view.values_at(share.rule)[0][counted]
    return float(np.einsum("p,p->", sizes, values)), float(sizes.sum())
