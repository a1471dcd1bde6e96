"""Split the elements in which a datum is *rough*: it jumps there, or is narrower than a cell.

Interval arithmetic finds them, so nothing is missed between samples. Three things make a datum
rough. A field has details that are finer than the element. An operation of the formula, such as
exp, changes by most of its size there. Or a comparison switches there: such an element is cut
along the switch, once its parts are so small that the switch is flat in them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cutfem_kernels.formulas import opcodes as op
from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ...equations.features import WAVES, narrow_operations, switch_arguments
from ...formulas.graph import variables
from ...formulas.program import Program
from ...geometry.edge import Edge
from ...geometry.grid import Grid
from ...geometry.keys import contains, distinct
from ...geometry.triangles import TriangleMesh
from ...runtime import threads
from ..spaces.quadrature import Batch
from .datum import Datum
from .simplices import Simplices

if TYPE_CHECKING:  # slow to import
    from ...geometry.shapes.details import Details

_MOST_OF_A_SIZE = 0.75  # of an operation's largest magnitude: a larger change in a simplex is rough
_MOST_OF_A_WAVE = 1.5
"""That share for a sine or a cosine on a mesh, where every datum is integrated. A wave has no
tails, and the margin doubles its change."""
_MARGIN = 0.5  # of a simplex, on each side: the neighbours of a peak hold its tails
_CURVED = 0.05  # the same for a switch, as the surface bulges between the corners
_FLAT = 5e-4  # of a switch's rise in a simplex: how far it may be from linear
ALL_BUT_FLAT = 0.25  # the same, up to which a plane may still take the place of a switch
_ROUNDS = 60  # of bisection. A length is halved by two or three
_MOST_SIMPLICES = 20_000  # that one cause may add, on a coarse grid
_MORE_FOR_EACH = 2_000  # operation, which is about what one peak takes
_MOST_FOR_A_FIELD = 300_000
_MOST_FOR_AN_INSTANT = 4_000  # for a datum that serves only one time
_MOST_SEGMENTS = 4_000  # of an edge
_EDGE_ROUNDS = 16
_SAMPLED = 200  # elements
_BLOCK = 8  # cells
_BY_BLOCKS_FROM = 40_000  # nodes
_AT_A_TIME = 50_000  # elements

Test = Callable[[Simplices], Array]
"""Whether each is to be split further."""


def subdivided(datum: Datum, is_fleeting: bool = False, cuts_all: bool = False) -> Simplices | None:
    """The simplices that fill a datum's rough elements, or None if there are none.

    Where a switch is still bent after all the splitting that is afforded, quadrature samples it
    with no bias. If it `cuts_all`, a plane takes its place there, which leaves less scatter.
    """
    narrow = _NarrowOperations(datum)
    switches = _switches_of(datum)
    details = _details_of(datum)
    tests: list[Test] = [narrow.in_simplices, *(each.in_simplices for each in switches)]
    tests += [_has_details(each, 1.0) for each in details]

    def rough_among(elements: Array) -> Simplices:
        simplices = Simplices.of(datum, elements)
        is_rough = np.any([test(simplices) for test in tests], axis=0)
        return simplices[np.isin(simplices.elements, simplices.elements[is_rough])]

    candidates = _candidates(datum, narrow, switches)
    parts = threads.each(
        lambda span: rough_among(candidates[slice(*span)]),
        threads.spans(len(candidates), _AT_A_TIME),
    )
    if not any(map(len, parts)):
        return None
    simplices = Simplices.joined(parts)
    most = (_MOST_FOR_AN_INSTANT if is_fleeting else _MOST_SIMPLICES) + datum.space.size // 10
    for each in details:  # where they are few, each must be right by itself
        simplices = _refined(simplices, _has_details(each, 1.0), max(most, _MOST_FOR_A_FIELD))
        simplices = _refined(simplices, _has_details(each, 0.5), most)
    simplices = narrow.refine(simplices, most)
    for switch in switches:
        simplices = switch.cut(simplices, most, ALL_BUT_FLAT if cuts_all else _FLAT)
    return simplices


def subdivided_edge(datum: Datum, edge: Edge) -> Edge:
    """With the segments in which the datum is rough halved until they are not, or are tiny."""
    narrow = _NarrowOperations(datum)
    switches = _switches_of(datum)
    space, most = datum.space, len(edge) + _MOST_SEGMENTS
    for _ in range(_EDGE_ROUNDS):
        batch = Batch(space, space.mesh.elements_at(edge.triangles, edge.middles))
        places = [datum.data.where(batch.at(nodes).xyz) for nodes in (edge.starts, edge.ends)]
        ends = [np.vstack([at, *(f.with_gaps(at) for f in datum.fields.values())]) for at in places]
        narrow.learn(np.hstack(ends))
        lower, upper = np.min(ends, axis=0), np.max(ends, axis=0)
        widening = _MARGIN * (upper - lower)
        is_rough = narrow.in_boxes(lower - widening, upper + widening)
        for switch in switches:
            is_rough |= switch.may_switch(lower, upper)
        for details in _details_of(datum):
            is_rough |= details.finer_than(lower[:3], upper[:3], 0.5)
        rough = np.flatnonzero(is_rough)
        if not len(rough) or len(edge) + len(rough) > most:
            break
        edge = edge.split(rough, np.full(len(rough), 0.5))
    return edge


def _refined(simplices: Simplices, test: Test, most: int) -> Simplices:
    """Bisect until the test holds for none, or that would add over `most`."""
    done = []
    for _ in range(_ROUNDS):
        threads.check_interrupt()
        is_marked = test(simplices)
        most -= int(is_marked.sum())
        if most < 0 or not is_marked.any():
            break
        done.append(simplices[~is_marked])
        simplices = simplices[is_marked].bisected()
    return Simplices.joined([*done, simplices])


def _details_of(datum: Datum) -> list["Details"]:
    """Those of its fields, but for any that Γ_h's own triangles hold exactly."""
    fields = [field for name, field in datum.fields.items() if not datum.is_linear_on_facets(name)]
    return [field.details for field in fields if field.details]


def _has_details(details: "Details", share: float) -> Test:
    def test(simplices: Simplices) -> Array:
        lower, upper = simplices.boxes()
        return details.finer_than(lower[:3], upper[:3], share)

    return test


def _candidates(datum: Datum, narrow: "_NarrowOperations", switches: list["Switch"]) -> Array:
    """The elements that may be rough, judged by their cubes and by a mesh's triangles.

    On a fine grid, whole blocks are ruled out first.
    """

    def may_be_rough(lower: Array, upper: Array) -> Array:
        lower, upper = _with_fields(datum, lower, upper)
        found = narrow.in_boxes(lower, upper)
        for switch in switches:
            found |= switch.may_switch(lower, upper)
        for details in _details_of(datum):
            found |= details.finer_than(lower[:3], upper[:3])
        return found

    mesh, grid = datum.region.mesh, datum.region.grid
    keys = mesh.keys
    if not (narrow or switches or datum.fields):
        return np.empty(0, int)
    if len(keys) > _BY_BLOCKS_FROM:
        of_nodes = keys & ~((_BLOCK - 1) * lattice.STEPS.sum())
        blocks = distinct(of_nodes[np.append(True, of_nodes[1:] != of_nodes[:-1])])
        blocks = blocks[may_be_rough(*_around_cubes(grid, blocks, _BLOCK))]
        if not len(blocks):
            return np.empty(0, int)
        nodes = np.flatnonzero(contains(blocks, of_nodes))
    else:
        nodes = np.arange(len(keys))
    is_marked = np.zeros(len(keys), bool)
    is_marked[nodes] = may_be_rough(*_around_cubes(grid, keys[nodes], 1))
    if not is_marked.any():
        return np.empty(0, int)
    elements = np.flatnonzero(is_marked[datum.space.mesh.tets[:, 0]])
    if mesh.fragments is None or mesh.is_level_set:
        return elements
    by_triangles = may_be_rough(*_around_triangles(grid, mesh.fragments.triangles))
    return np.intersect1d(elements, mesh.fragments.elements[by_triangles[mesh.fragments.sources]])


def _around_cubes(grid: Grid, corners: Array, cells: int) -> tuple[Array, Array]:
    """The corners of boxes, for the cubes of so many cells at these keys."""
    nodes = lattice.unpack(corners)
    return grid.points(nodes - _MARGIN), grid.points(nodes + (cells + _MARGIN))


def _around_triangles(grid: Grid, mesh: TriangleMesh) -> tuple[Array, Array]:
    corners = mesh.vertices.T[:, mesh.cells.T]
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    widening = _MARGIN * (upper - lower).max(axis=0)
    return grid.points(lower - widening), grid.points(upper + widening)


def _with_fields(datum: Datum, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds of all the datum's inputs, from those of the coordinates."""
    ranges = np.reshape([field.extremes for field in datum.fields.values()], (-1, 2, 1))
    ranges = ranges.repeat(lower.shape[1], axis=2)
    return np.vstack([lower, ranges[:, 0]]), np.vstack([upper, ranges[:, 1]])


class _NarrowOperations:
    """The operations of a datum that are smooth, but may make a narrow feature."""

    def __init__(self, datum: Datum) -> None:
        operations = narrow_operations(datum.expr)
        self._programs = list(map(datum.program, operations))
        of_waves = _MOST_OF_A_SIZE if datum.region.mesh.is_level_set else _MOST_OF_A_WAVE
        self._shares = [
            of_waves if each.opcode in WAVES else _MOST_OF_A_SIZE for each in operations
        ]
        self._sizes = np.zeros(len(self._programs))
        """The largest magnitudes that they are known to have on the domain. Off it they may be
        far larger, as exp(100·z) is above a sphere."""
        if self._programs:
            space = datum.region
            sample = np.linspace(0, space.element_count - 1, _SAMPLED).astype(int)
            self.learn(datum.inputs(Batch(space, np.unique(sample)).in_domain(1)))

    def __len__(self) -> int:
        return len(self._programs)

    def learn(self, inputs: Array) -> None:
        for k, program in enumerate(self._programs):
            values = np.abs(program(inputs))
            self._sizes[k] = values.max(initial=self._sizes[k], where=np.isfinite(values))

    @np.errstate(invalid="ignore", over="ignore")
    def in_boxes(self, lower: Array, upper: Array) -> Array:
        found = np.zeros(lower.shape[1], bool)
        for program, most in zip(self._programs, self._shares * self._sizes, strict=True):
            low, high = program.bounds(lower, upper)
            found |= high - low > most
        return found

    def in_simplices(self, simplices: Simplices) -> Array:
        return self.in_boxes(*simplices.boxes(_MARGIN))

    def refine(self, simplices: Simplices, most: int) -> Simplices:
        """As the simplices close in on a peak, they tell how high it is."""

        def test(part: Simplices) -> Array:
            self.learn(part.inputs.reshape(-1, part.inputs.shape[2]).T)
            return self.in_simplices(part)

        return _refined(simplices, test, most + _MORE_FOR_EACH * len(self)) if self else simplices


def _switches_of(datum: Datum) -> list["Switch"]:
    return [
        Switch(datum.program(each), opcode, _CURVED * variables(each).isdisjoint(datum.fields))
        for opcode, each in switch_arguments(datum.expr)
    ]


class Switch:
    """A datum jumps or bends where this argument passes zero, or for a `floor` any whole number."""

    def __init__(self, argument: Program, opcode: int, margin: float, flat: float = _FLAT) -> None:
        """The `margin` widens the boxes of simplices. They are split until it is so `flat`."""
        self._program, self._margin, self._flat = argument, margin, flat
        self._is_periodic = opcode == op.FLOOR

    def may_switch(self, lower: Array, upper: Array) -> Array:
        low, high = self._program.bounds(lower, upper)
        if self._is_periodic:
            return np.floor(low) < np.floor(high)
        return (low <= 0) & (high >= 0) & (low < high)

    def in_simplices(self, simplices: Simplices) -> Array:
        return self.may_switch(*simplices.boxes(self._margin))

    def cut(self, simplices: Simplices, most: int, most_bent: float) -> Simplices:
        """Cut the simplices along the switch, after bisections that add at most `most`.

        Those in which it is still bent by more than `most_bent` are left whole.
        """
        simplices = _refined(simplices, self._is_bent, most)
        is_near = self.in_simplices(simplices)
        near = simplices[is_near]
        values, bends = self._shape(near)
        is_flat = np.abs(bends) <= most_bent
        values, bends = values[is_flat], bends[is_flat, None]
        # The mean of a parabola's excess over its chords is this share of that at the centre.
        share = values.shape[1] / (values.shape[1] + 1)
        excess = share * bends * np.ptp(values, axis=1, keepdims=True)
        cut = near[is_flat].cut(values + np.where(np.abs(bends) > _FLAT, excess, 0.0))
        return Simplices.joined([simplices[~is_near], near[~is_flat], cut])

    def _is_bent(self, simplices: Simplices) -> Array:
        found = self.in_simplices(simplices)
        found[found] = ~(np.abs(self._shape(simplices[found])[1]) <= self._flat)
        return found

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def _shape(self, simplices: Simplices) -> tuple[Array, Array]:
        """The argument at the corners, and at the centre its excess over them, as a share of its
        rise. That is infinite where it may switch more than once.
        """
        centres = simplices.inputs_at(simplices.corners.mean(axis=1, keepdims=True))
        inputs = np.concatenate([simplices.inputs, centres], axis=1).T
        found = self._program(inputs.reshape(len(inputs), -1)).reshape(inputs.shape[1:])
        if self._is_periodic:
            found -= np.rint(found[-1])
        values = found[:-1]
        rises, excess = np.ptp(values, axis=0), found[-1] - values.mean(axis=0)
        bends = np.where(excess == 0, 0.0, excess / rises)
        return values.T, np.where(rises < (0.5 if self._is_periodic else np.inf), bends, np.inf)
