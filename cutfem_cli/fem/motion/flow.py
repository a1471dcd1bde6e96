"""A flow in a bulk, where it meets a surface that moves.

The flow's term lets u·w·n_h through each facet, and the surface sweeps up u·V along the true normal
n. Where a cell takes its contents along, the two are to cancel. But n_h is off by O(h), which with
little diffusion would leave ripples of that size. So the flux is corrected to u·w·n.
"""

import numpy as np

from cutfem_kernels.jit import Array

from ..data.integration import add_load
from ..model.model import Model
from ..spaces.measures import DOMAIN
from ..spaces.quadrature import Batch
from .passage import swept_variables


def flow_correction(model: Model, state: Array, time: float) -> Array | None:
    """A load, which changes no mass on any piece of the surface. None if nothing flows."""
    equation, home = model.equations.equation, model.surface
    flowing = [each for each in swept_variables(model) if equation.velocity_of(each.name)]
    if not flowing:
        return None
    view, pieces = model.views[home.name], home.space.pieces
    points = DOMAIN.rule(Batch(home.space, slice(None)), 2)
    normals = home.data.true_normals(home.space.node_points())
    found = np.zeros(model.layout.size)
    for each in flowing:
        bulk, trace = each.compartment, view.traces[each.name]
        components = [k.expr for k in equation.velocity_of(each.name) or ()]
        assert model.behaviour is not None
        components = list(map(model.behaviour.clipped, components))
        flow = bulk.nodes.function(components, model.views[bulk.name])(state, time)[:, trace]
        across = points.interpolate((flow * normals).sum(axis=0))
        across -= sum(points.interpolate(w) * n for w, n in zip(flow, points.normals, strict=True))
        u, load = view.values(each.name, state), np.zeros(home.space.size)
        add_load(points, points.weights * across * points.interpolate(u), load)
        shares = np.abs(home.integrals.of_basis * u)
        sums = pieces.sums(shares)
        load -= shares * pieces.spread(pieces.sums(load) / np.where(sums > 0, sums, np.inf))
        (contact,) = model.regions.bulks[bulk.name].contacts
        view.add(each.name, contact.sides[bulk.name] * load, found)
    return found
