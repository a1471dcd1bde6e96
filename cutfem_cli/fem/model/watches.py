"""The formulas of a model that may hide a pulse, each as the rate that it amounts to."""

from collections.abc import Iterator, Mapping

from cutfem_kernels.formulas import opcodes as op

from ...config.names import TIME
from ...config.specs import entries_of
from ...equations.signs import Signs
from ...equations.switches import ramps_for, sharp_nodes, sharp_part
from ...formulas.calculus import derivatives
from ...formulas.graph import ZERO, Expr, apply, constant, substitute, variable, variables
from ...formulas.program import Program
from ...stepping.pulses import Watch
from ..forms.nodes import Nodes, StateView
from .compartment import Compartments, Variable

_AT_ONCE = constant(1e30)  # the rate at which a species takes on its value on an edge


def watches_of(
    signs: Signs, each: Variable, compartments: Compartments, views: Mapping[str, StateView]
) -> Iterator[Watch]:
    """Those that act on one variable."""
    equations = signs.equations
    species = equations.species[each.name]
    region = each.compartment.name
    grid = each.compartment.space.grid
    inverse = 1 / float(each.capacity.mean() or 1.0)
    own = variable(each.name)

    def watch(
        formula: Expr, where: str, factor: Expr | float, damping: Expr, is_relative: bool = False
    ) -> Iterator[Watch]:
        sharp = sharp_nodes(formula, equations.changing)
        if not sharp:
            return
        nodes, view = compartments[where].nodes, views[where]
        clocks = []
        if variables(*sharp) == {TIME}:
            clocks = [_watch(each, [node, ZERO], nodes, view) for node in sharp]
        outputs = [factor * sharp_part(formula, equations.changing), damping]
        yield _watch(each, list(map(signs.clipped, outputs)), nodes, view, is_relative, clocks)

    if species.is_algebraic:  # it has no memory, but those that it acts on do
        reactions = [(rate, where, _AT_ONCE) for rate, where in equations.reactions_of(each.name)]
    else:  # the first is its rate. The others are fluxes, which act on a layer of one cell
        reactions = [
            (rate, where, constant(inverse / (1.0 if k == 0 else grid.spacing)))
            for k, (rate, where) in enumerate(equations.reactions_of(each.name))
        ]
    for rate, where, factor in reactions:
        rate = compartments[where].region_data.averaged(rate, species.rate)
        rate = substitute(rate, ramps_for([rate], list(equations.species), 0.0))
        yield from watch(rate, where, factor, -factor * derivatives([rate], own)[0])
        for name in equations.through_pools(variables(rate)) & set(equations.pools):
            pool = equations.pools[name]
            if sharp_nodes(pool.integrand, [TIME]):  # its samples may hide a pulse as well
                size = 1.0 if pool.is_mean else compartments[pool.region].integrals.areas.sum()
                yield from watch(pool.integrand, pool.region, factor * size, ZERO)

    for given in equations.transport_of(each.name):
        is_velocity = given in (equations.equation.velocity_of(each.name) or ())
        per_cell = inverse / grid.spacing ** (1 if is_velocity else 2)
        for entry in dict.fromkeys(entries_of(given)):
            yield from watch(entry, region, per_cell, per_cell * apply(op.ABS, entry), True)

    fluxes = [entry.flux for entry in equations.edge_entries_of(each.name)]
    for data, where in equations.placed_edge_data(each.name):
        if data in fluxes:
            yield from watch(data.expr, where, inverse / grid.spacing, ZERO)
        else:
            yield from watch(data.expr, where, _AT_ONCE, _AT_ONCE)


def _watch(
    each: Variable,
    outputs: list[Expr],
    nodes: Nodes,
    view: StateView,
    is_relative: bool = False,
    clocks: list[Watch] | None = None,
) -> Watch:
    names, inputs = nodes.inputs_in_time(outputs, view, may_be_one_place=True)
    return Watch(each.number, Program(outputs, names), inputs, is_relative, clocks or ())
