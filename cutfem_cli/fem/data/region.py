"""The formulas in space of one region, as its models and their diagnostics ask for them."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import Diffusion
from ...equations.features import with_spatial_factors
from ...formulas.graph import VARIABLE, Expr, variable
from ...linalg.shared_rows import SharedRows
from ...linalg.sparse import Sparse
from ...runtime.lazy import lazy
from ..assembly.assembler import load_degree
from ..forms.nodes import Nodes
from ..forms.terms import Coefficient
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from ..spaces.space import Space
from .datum import Datum
from .integration import Integrated, add_load, quadratures
from .projection import projection
from .simplices import Simplices
from .subdivision import subdivided

_MOST_KEPT = 32  # data. A film has one for each frame


@runtime_checkable
class _Computed(Protocol):
    """A field that is a function of some V_h."""

    def coefficients_on(self, space: Space) -> Array | None: ...


class Examined:
    """A datum, with what has been found out about it."""

    def __init__(self, datum: Datum, nodes: Nodes, is_fleeting: bool) -> None:
        """One that `is_fleeting` serves for one time only, and gets less work."""
        self.datum = datum
        self._is_fleeting = is_fleeting
        self._nodes = nodes

    @lazy
    def rough(self) -> Simplices | None:
        return subdivided(self.datum, self._is_fleeting)

    @property
    def may_hide(self) -> bool:
        """Whether it may have something between the nodes that they do not show."""
        return bool(self.datum.fields) or self.rough is not None

    @lazy
    def at_nodes(self) -> Array:
        return self._nodes.on_domain(self.datum.expr, self.datum.formula, {})

    @lazy
    def integrated(self) -> Integrated:
        return Integrated.of(self.datum, self.rough, self._values)

    def _values(self, points: Points) -> Array:
        """Ω_h reaches a little beyond its bulk, where a formula need not have a value."""
        datum = self.datum
        inputs = datum.inputs(points)
        if not datum.space.mesh.is_bulk:
            return datum.values(inputs)
        values = datum.program(datum.expr)(inputs)[0]
        if np.isfinite(values).all():
            return values
        return np.where(np.isfinite(values), values, points.interpolate(self.at_nodes))

    def correct(self, load: Array, source: Coefficient) -> None:
        """Mend what `load_vector` gave for this datum as a `source`, in the rough elements."""
        if self.rough is None:
            return
        space = self.datum.space
        elements = np.unique(self.rough.elements)
        for part in np.array_split(elements, 1 + len(elements) // space.batch_size):
            points = DOMAIN.rule(Batch(space, part), load_degree(space, source))
            add_load(points, -points.weights * source.at(points), load)
        for points in quadratures(self.rough):
            add_load(points, points.weights * self._values(points), load)


class RegionData:
    """Examines and projects the formulas in space of one region, and keeps the results."""

    def __init__(self, nodes: Nodes, mass: Callable[[], Sparse | SharedRows]) -> None:
        self._nodes = nodes
        self._mass = mass
        self.in_space = {*"xyz", *nodes.data.fields}
        """The variables that tell a place."""
        self._kept: dict[Expr, Examined] = {}
        self._smooth: set[Expr] = set()
        """Those that have no rough elements. Nothing else of them is worth its memory."""
        self._averages: dict[Expr, Expr] = {}
        self._projections: dict[tuple[Expr, bool], Array] = {}

    def copy(self, nodes: Nodes) -> "RegionData":
        """For a copy of its nodes. What the copy finds out does not add to this one."""
        other = RegionData(nodes, self._mass)
        other._kept, other._smooth = dict(self._kept), set(self._smooth)
        other._averages, other._projections = dict(self._averages), dict(self._projections)
        return other

    def examined(self, expr: Expr, formula: Diffusion, is_fleeting: bool = False) -> Examined:
        """For an `expr` of the coordinates and the fields, which comes from this formula."""
        nodes = self._nodes
        datum = Datum(nodes.space, nodes.data, expr, formula)
        found = self._kept.get(expr) or Examined(datum, nodes, is_fleeting)
        if expr in self._smooth:
            found.rough = None
        elif not is_fleeting and found.may_hide:
            self._kept[expr] = found
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        elif not is_fleeting:
            self._smooth.add(expr)
        return found

    def projected(self, expr: Expr, formula: Diffusion, is_bounded: bool = True) -> Array:
        """(unknowns,): the function that has its amount. `projection` says more."""
        field = self._nodes.data.fields.get(expr.value) if expr.opcode == VARIABLE else None
        if isinstance(field, _Computed):
            own = field.coefficients_on(self._nodes.space)
            if own is not None:
                return own
        if (expr, is_bounded) not in self._projections:
            found = self.examined(expr, formula)
            at_nodes = found.at_nodes
            u = projection(found.integrated, found.rough, self._mass(), at_nodes, is_bounded)
            self._projections[expr, is_bounded] = u
        return self._projections[expr, is_bounded]

    def averaged(self, expr: Expr, formula: Diffusion, all_of_them: bool = False) -> Expr:
        """For a formula of the time and the species too, which is to be taken at the nodes.

        Its factors in space that the nodes would misjudge become variables for their projections.
        On facets that is `all_of_them`, as a node's closest point stands for little of a fold.
        """

        all_of_them |= not self._nodes.space.mesh.is_level_set

        def average(factor: Expr) -> Expr:
            if not (all_of_them or self.examined(factor, formula).may_hide):
                return factor
            if factor not in self._averages:
                name = f"average {len(self._nodes.averages)}"  # which no user can write
                self._nodes.averages[name] = self.projected(factor, formula)
                self._averages[factor] = variable(name)
            return self._averages[factor]

        return with_spatial_factors(expr, self.in_space, average)
