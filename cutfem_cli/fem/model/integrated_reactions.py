"""Rates that are integrated by quadrature, where the nodes would not do.

A bulk species has other values at the nodes than on the surface. So on a surface that has a bulk,
all rates and fluxes take one rule on Γ_h, and what one species loses, another gains exactly. And in
a bulk, a formula in space may mean nothing at the nodes beyond it.
"""

import functools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...config.names import TIME
from ...equations.switches import has_switches, scale_of
from ...formulas.graph import COORDINATES, ZERO, Expr, split_sum, substitute, variable, variables
from ...formulas.program import Program
from ...formulas.tensors import NORMAL
from ...linalg.blocks import Block
from ...linalg.sparse import Sparse
from ...runtime.lazy import lazy
from ..assembly.assembler import Assembler
from ..forms import bilinear
from ..forms.nodes import StateView
from ..forms.terms import PointValues
from ..spaces import batches
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from .compartment import Compartment
from .immobile import SlopesAcrossTheBand
from .reactions import LazyJacobian, Rate, Reactions

_MOST_KEPT = 150_000  # linear elements, whose quadrature points stay in memory

AtPoints = Callable[[Array, float], Callable[[Points], Array]]
"""For a state and a time, the function that gives values (outputs, points)."""


class IntegratedReactions(Reactions):
    at_nodes = False

    def __init__(
        self,
        compartment: Compartment,
        view: StateView,
        rates: Sequence[Rate],
        immobile: Collection[str],
    ) -> None:
        """The `immobile` species are those on the surface that nothing moves."""
        super().__init__(compartment, view, rates)
        self._space = space = compartment.space
        self._data = compartment.data
        self._names = names = [each.name for each in self.variables]
        pairs = [(i, j) for i, j, _ in self._pairs() if {names[i], names[j]} <= set(immobile)]
        self._across = SlopesAcrossTheBand(pairs, self._middles) if pairs else None
        self._keeps = space.element_count * space.order**3 <= _MOST_KEPT
        self._assembler = Assembler(space, keep=self._keeps)
        self._kept_rows: dict[tuple[Points, str], Array] = {}
        changing, self._fixed_terms = zip(
            *(split_sum(rate, {TIME, *names}) for rate in self._exprs), strict=True
        )
        self._evaluate = self._function(changing)
        at_rest = dict.fromkeys(map(variable, names), ZERO)
        self._is_a_matrix = not variables(*self._slopes) & {TIME, *names}
        self._is_a_matrix &= all(substitute(each, at_rest) is ZERO for each in changing)
        self._is_a_matrix &= not has_switches(changing, names)

    def add(self, state: Array, time: float, a: float, vector: Array) -> LazyJacobian:
        slopes = functools.cache(lambda: self.slopes(state, time))
        loads = self._loads_at(state, time)
        if self._across:
            self._across.add_loads(slopes(), self._rows_of(state), loads)
        for each, load in zip(self.variables, loads, strict=True):
            vector[each.part][self._view.traces.get(each.name, slice(None))] += a * load
        return lambda: self._over_capacity(slopes()) if self.is_coupled else None

    def _rows_of(self, state: Array) -> Array:
        return np.stack([self._view.values(name, state) for name in self._names])

    def _loads_at(self, state: Array, time: float) -> Array:
        """(species, nodes)"""
        if not self._is_a_matrix:
            return self._loads(self._evaluate, state, time) + self._fixed_loads
        rows, loads = self._rows_of(state), self._fixed_loads.copy()
        for i, j, matrix, factor in self._fixed_matrices:
            loads[i] += factor * (matrix @ rows[j])
        return loads

    @lazy
    def _fixed_loads(self) -> Array:
        """Of the terms that name neither the time nor a species."""
        if all(term is ZERO for term in self._fixed_terms):
            return np.zeros((len(self._names), self._space.size))
        return self._loads(self._function(self._fixed_terms), np.empty(0), 0.0)

    def _loads(self, evaluate: AtPoints, state: Array, time: float) -> Array:
        loads: Array = np.zeros((len(self._names), self._space.size))
        at = evaluate(state, time)

        def add(points: Points) -> None:
            size = constant_size(points.batch.basis_count)
            unknowns = points.batch.unknowns
            for load, rate in zip(loads, at(points), strict=True):
                rate *= points.weights
                elements.add_load(size, points.first, rate, points.values, unknowns, load)

        self._on_all(add)
        return loads

    def _on_all(self, work: Callable[[Points], object]) -> None:
        space = self._space
        degree = DOMAIN.matrix_degree(space.order, 0)

        def run(part: slice) -> None:
            with np.errstate(all="ignore"):
                work(self._assembler.points(Batch(space, part), DOMAIN, degree))

        batches.scatter("rates", space.mesh.slabs, space.batch_size, run)

    def slopes(self, state: Array, time: float) -> Array:
        """At the middles of the elements' parts."""
        if self._constant_slopes is not None:
            return self._constant_slopes
        values = self._evaluate_slopes(state, time)(self._middles)
        return _finite(values).reshape(len(self._names), len(self._names), -1)

    @lazy
    def _evaluate_slopes(self) -> AtPoints:
        return self._function(self._slopes)

    @lazy
    def _middles(self) -> Points:
        return DOMAIN.rule(Batch(self._space, slice(None)), 1)

    def blocks(self, state: Array, time: float) -> list[Block]:
        matrices = self._fixed_matrices if self._is_a_matrix else self._matrices(state, time)
        if self._across:
            matrices = matrices + self._across.matrices(self.slopes(state, time))
        numbers = [each.number for each in self.variables]
        traces = [self._view.traces.get(name) for name in self._names]
        return [
            Block(numbers[i], numbers[j], matrix, factor, traces[i], traces[j])
            for i, j, matrix, factor in matrices
        ]

    @lazy
    def _fixed_matrices(self) -> list[tuple[int, int, Sparse, float]]:
        return self._matrices(np.empty(0), 0.0)

    def _matrices(self, state: Array, time: float) -> list[tuple[int, int, Sparse, float]]:
        """For each slope its row and its column, and a matrix with its factor."""

        @functools.cache
        def weighted_mass(slope: Expr) -> Sparse:
            at = self._function([slope])(state, time)
            weight = PointValues(lambda points: _finite(at(points)[0]))
            return self._assembler.matrix([bilinear.mass(weight)])

        return [
            (i, j, self._mass, slope.number) if slope.number else (i, j, weighted_mass(slope), 1.0)
            for i, j, slope in self._pairs()
        ]

    @lazy
    def _mass(self) -> Sparse:
        return self._assembler.matrix([bilinear.mass()])

    def check_at_start(self, state: Array) -> None:
        is_finite = np.isfinite(self._loads(self._function(self._exprs), state, 0.0)).all(axis=1)
        if is_finite.all():
            return
        rate = self._rates[int(is_finite.argmin())]
        species, scaled = self._view.names_in(rate.expr)
        averages = self.compartment.nodes.averages
        extra = [*NORMAL, variable(TIME), *map(scale_of, scaled), *map(variable, species)]
        extra += map(variable, averages)
        functions = [*(self._view.values(name, state) for name in species), *averages.values()]
        check = self._data.evaluator([rate.expr], rate.formula, "at t = 0", extra)

        def on(points: Points) -> None:
            uniform = self._view.uniform_inputs(0.0, scaled, len(points))
            traces = [points.interpolate(u)[None] for u in functions]
            check(self._data.where(points.xyz), self._data.normals(points), uniform, *traces)

        self._on_all(on)

    def _function(self, outputs: Sequence[Expr]) -> AtPoints:
        used = variables(*outputs)
        view = self._view
        species, scaled = view.names_in(*outputs)
        fixed: dict[str, Sequence[Expr]] = {"where": COORDINATES, "normals": NORMAL}
        fixed |= {
            f"field {name}": [variable(name)] for name in self.compartment.nodes.fields_in(*outputs)
        }
        fixed = {key: each for key, each in fixed.items() if used & variables(*each)}
        inputs = [each for group in fixed.values() for each in group]
        inputs += [variable(TIME), *map(scale_of, scaled), *map(variable, species)]
        program = Program(outputs, inputs)

        def for_state(state: Array, time: float) -> Callable[[Points], Array]:
            functions = [view.values(name, state) for name in species]

            def at(points: Points) -> Array:
                rows = [self._fixed(points, key) for key in fixed]
                rows.append(view.uniform_inputs(time, scaled, len(points)))
                return program(
                    np.concatenate(rows + [points.interpolate(u)[None] for u in functions])
                )

            return at

        return for_state

    def _fixed(self, points: Points, key: str) -> Array:
        """Rows of inputs that change with neither the time nor the species."""
        if (points, key) in self._kept_rows:
            return self._kept_rows[points, key]
        if key == "where":
            rows = self._data.where(points.xyz)
        elif key == "normals":
            rows = self._data.normals(points)
        elif (name := key.removeprefix("field ")) in self.compartment.nodes.averages:
            rows = points.interpolate(self.compartment.nodes.averages[name])[None]
        else:
            rows = self._data.fields[name](self._fixed(points, "where"))[None]
        if self._keeps:
            self._kept_rows[points, key] = rows
        return rows


def _finite(slopes: Array) -> Array:
    """As in `Nodes.function`, a derivative that is not finite is taken as zero."""
    slopes[~np.isfinite(slopes)] = 0.0
    return slopes
