"""The layer that a surface drives before it through a bulk, or leaves empty behind it.

At the speed V it is D/(κ·V) thick.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ..diagnostics.fronts import OF_A_LAYER, diffusion_at_nodes
from ..diagnostics.unresolved import Effect, Unresolved, place_text
from ..model.compartment import Variable
from ..model.model import Model
from .passage import swept_variables

_SAFE_ADVANCE = 0.25  # cells, for any diffusion
_SAFE_SHARE = 0.15  # of the layer's thickness, for any spacing
_STEEP = 0.4  # of a species' largest value in an element
_NOTICEABLE = 0.05  # of its size


def outruns_diffusion(model: Model, state: Array, time: float, moves: Array, size: float) -> bool:
    """Whether a step of this size, with these moves (3, unknowns) of the surface, is unstable.

    What it sweeps up is taken from the states before it. So it must be short against a cell, or
    else against the layer.
    """
    ways = np.hypot.reduce(moves, axis=0)
    is_far = ways > _SAFE_ADVANCE * model.surface.space.grid.spacing
    return bool(is_far.any()) and any(
        (is_far & (ways**2 > _SAFE_SHARE * size * _diffusion(model, each, state, time))).any()
        for each in swept_variables(model)
    )


@np.errstate(all="ignore")
def unresolved_layers(model: Model, state: Array, time: float, velocity: Array) -> list[Unresolved]:
    """For the surface's velocity (3, unknowns). As for a front, a species must be steep too."""
    home, view = model.surface, model.views[model.surface.name]
    speeds = np.hypot.reduce(velocity, axis=0)
    elements = home.space.unknowns.elements.unknowns
    found = []
    for each in swept_variables(model):
        against = speeds
        if flow := model.equations.equation.velocity_of(each.name):
            along = home.nodes.function([k.expr for k in flow], view)(state, time) * velocity
            against = np.abs(speeds - along.sum(axis=0) / (speeds * _capacity(model, each)))
        lengths = np.where(against > 0, _diffusion(model, each, state, time) / against, np.inf)
        values = view.values(each.name, state)[elements]
        sizes = np.abs(values).max(axis=1)
        is_steep = np.ptp(values, axis=1) > _STEEP * sizes
        is_steep &= sizes > _NOTICEABLE * np.abs(state[each.part]).max()
        lengths = np.where(is_steep, lengths[elements].max(axis=1), np.inf)
        most, wanted = np.multiply(OF_A_LAYER, lengths.min())
        if 0 < most < home.space.grid.spacing:
            node = elements[lengths.argmin(), 0]
            place = place_text(home.space, home.space.node_points(slice(node, node + 1))[:, 0])
            what = (
                f"at t = {time:.4g}, the surface sweeps {each.name} into a layer at {place} that "
                f"is about {lengths.min():.2g} thick"
            )
            found.append(Unresolved(what, wanted, Effect.SLOWS))
    return found


def _diffusion(model: Model, each: Variable, state: Array, time: float) -> Array:
    """(unknowns of the surface,): over the capacity."""
    trace = model.views[model.surface.name].traces[each.name]
    return diffusion_at_nodes(model, each, state, time)[trace] / _capacity(model, each)


def _capacity(model: Model, each: Variable) -> Array:
    trace = model.views[model.surface.name].traces[each.name]
    return each.capacity if len(each.capacity) == 1 else each.capacity[trace]
