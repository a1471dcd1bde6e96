"""Rates that are integrated by quadrature, where the nodes would not do.

A bulk species has other values at the nodes than on the surface. So on a surface that has a bulk,
all rates and fluxes take one rule on Γ_h, and what one species loses, another gains exactly. And in
a bulk, a formula in space may mean nothing at the nodes beyond it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...config.names import TIME
from ...formulas.graph import COORDINATES, ZERO, Expr, split_sum, substitute, variable, variables
from ...formulas.parser import Formula
from ...formulas.program import Program
from ...formulas.tensors import NORMAL
from ...linalg.blocks import Block
from ...linalg.sparse import Sparse
from ...runtime.lazy import lazy
from ..assembly.assembler import Assembler
from ..forms import bilinear
from ..forms.nodes import Nodes
from ..forms.terms import PointValues
from ..spaces import batches
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch, Points
from .immobile import SlopesAcrossTheBand
from .kinetics import NO_JACOBIAN, Rates, constant_jacobian, slopes_of

_MOST_KEPT = 150_000  # linear elements, whose quadrature points stay in memory

AtPoints = Callable[[Points, Array, float], Array]
"""Values (outputs, points), for a state and a time."""


class IntegratedKinetics:
    """A `Kinetics`. On the surface, the state ends with the traces, whose rates are the fluxes."""

    def __init__(
        self,
        nodes: Nodes,
        rates: Sequence[Expr],
        formulas: Sequence[Formula],
        sources: Callable[[float], Array] | None = None,
        immobile: Sequence[int] = (),
    ) -> None:
        """Messages quote the `formulas`. The `sources` give further load vectors.

        The `immobile` rows of the state are the species on the surface that nothing moves.
        """
        self._space = nodes.space
        self._data = nodes.data
        self._species = nodes.species
        self._rates = rates
        self._formulas = formulas
        self._sources = sources
        self.inert = all(rate is ZERO for rate in rates) and sources is None
        self.coupled = bool(variables(*rates) & set(nodes.species))
        self._slopes = slopes_of(rates, nodes.species)
        self._constant = constant_jacobian(self._slopes) if self.coupled else NO_JACOBIAN
        pairs = [
            (i, j)
            for i, j in itertools.product(immobile, repeat=2)
            if self._slopes[i * len(nodes.species) + j] is not ZERO
        ]
        self._across = SlopesAcrossTheBand(pairs, self._middles) if pairs else None
        self._keeps = self._space.element_count * self._space.order**3 <= _MOST_KEPT
        self._assembler = Assembler(self._space, keep=self._keeps)
        self._kept_rows: dict[tuple[Points, str], Array] = {}
        changing, fixed = zip(
            *(split_sum(rate, {TIME, *nodes.species}) for rate in rates), strict=True
        )
        self._fixed_terms = fixed
        self._evaluate = self._function(changing)
        at_rest = dict.fromkeys(map(variable, nodes.species), ZERO)
        self._is_a_matrix = self.coupled and self._constant is not None
        self._is_a_matrix &= all(substitute(each, at_rest) is ZERO for each in changing)

    def __call__(self, state: Array, time: float) -> Rates:
        jacobian = functools.cache(lambda: self.jacobian(state, time))
        if self.inert:
            return Rates(None, None, jacobian)
        if self._is_a_matrix:
            loads = np.einsum("ij,jn->in", jacobian()[:, :, 0], [self._mass @ u for u in state])
        else:
            loads = self._loads(self._evaluate, state, time)
        loads += self._fixed_loads
        if self._across:
            self._across.add_loads(jacobian(), state, loads)
        return Rates(None, loads + self._sources(time) if self._sources else loads, jacobian)

    @lazy
    def _fixed_loads(self) -> Array:
        """Of the terms that name neither the time nor a species."""
        state = np.empty((len(self._species), self._space.size))
        return self._loads(self._function(self._fixed_terms), state, 0.0)

    def _loads(self, evaluate: AtPoints, state: Array, time: float) -> Array:
        loads: Array = np.zeros(state.shape)

        def add(points: Points) -> None:
            size = constant_size(points.batch.basis_count)
            unknowns = points.batch.unknowns
            for load, rate in zip(loads, evaluate(points, state, time), strict=True):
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

    def jacobian(self, state: Array, time: float) -> Array:
        """At the middles of the elements' parts."""
        if self._constant is not None:
            return self._constant
        values = self._evaluate_slopes(self._middles, state, time)
        return _finite(values).reshape(len(state), len(state), -1)

    @lazy
    def _evaluate_slopes(self) -> AtPoints:
        return self._function(self._slopes)

    @lazy
    def _middles(self) -> Points:
        return DOMAIN.rule(Batch(self._space, slice(None)), 1)

    @property
    def pieces_of_places(self) -> Array:
        points = self._middles
        return points.repeated(self._space.pieces.labels[points.batch.unknowns[:, 0]])

    def blocks(self, state: Array, time: float) -> list[Block]:
        def weighted_mass(slope: Expr) -> Sparse:
            evaluate = self._function([slope])
            weight = PointValues(lambda points: _finite(evaluate(points, state, time)[0]))
            return self._assembler.matrix([bilinear.mass(weight)])

        matrix = functools.cache(weighted_mass)
        blocks = [
            Block(i, j, matrix(slope))
            if slope.number is None
            else Block(i, j, self._mass, slope.number)
            for (i, j), slope in zip(np.ndindex(len(state), len(state)), self._slopes, strict=True)
            if slope is not ZERO
        ]
        return blocks + self._across.blocks(self.jacobian(state, time)) if self._across else blocks

    @lazy
    def _mass(self) -> Sparse:
        return self._assembler.matrix([bilinear.mass()])

    def check_at_start(self, state: Array) -> None:
        loads = self(state, 0.0).loads
        if loads is None or np.isfinite(loads).all():
            return
        row = int(np.isfinite(loads).all(axis=1).argmin())
        extra = [*NORMAL, *map(variable, [TIME, *self._species])]
        check = self._data.evaluator([self._rates[row]], self._formulas[row], "at t = 0", extra)

        def on(points: Points) -> None:
            traces = np.stack([np.zeros(len(points)), *map(points.interpolate, state)])
            check(self._data.where(points.xyz), self._data.normals(points), traces)

        self._on_all(on)

    def _function(self, outputs: Sequence[Expr]) -> AtPoints:
        used = variables(*outputs)
        species = [k for k, name in enumerate(self._species) if name in used]
        fixed: dict[str, Sequence[Expr]] = {"where": COORDINATES, "normals": NORMAL}
        fixed |= {f"field {name}": [variable(name)] for name in self._data.fields}
        fixed = {key: each for key, each in fixed.items() if used & variables(*each)}
        inputs = [each for group in fixed.values() for each in group]
        inputs += [variable(TIME), *(variable(self._species[k]) for k in species)]
        program = Program(outputs, inputs)

        def at(points: Points, state: Array, time: float) -> Array:
            rows = [self._fixed(points, key) for key in fixed]
            rows.append(np.full((1, len(points)), time))
            rows += [points.interpolate(state[k])[None] for k in species]
            return program(np.concatenate(rows))

        return at

    def _fixed(self, points: Points, key: str) -> Array:
        """Rows of inputs that change with neither the time nor the species."""
        if (points, key) in self._kept_rows:
            return self._kept_rows[points, key]
        if key == "where":
            rows = self._data.where(points.xyz)
        elif key == "normals":
            rows = self._data.normals(points)
        else:
            rows = self._data.fields[key.removeprefix("field ")](self._fixed(points, "where"))[None]
        if self._keeps:
            self._kept_rows[points, key] = rows
        return rows


def _finite(slopes: Array) -> Array:
    """As in `Nodes.function`, a derivative that is not finite is taken as zero."""
    slopes[~np.isfinite(slopes)] = 0.0
    return slopes
