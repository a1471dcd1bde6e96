"""The entries that summaries have in common."""

import numpy as np

from ..config.problem import Method
from ..fem.measures import EdgeMeasure
from ..fem.operator import Operator
from ..fem.space import Space
from ..results.content import Summary


def describe_method(method: Method) -> Summary:
    return {
        "order": method.order,
        "form": method.form,
        "stabilization": method.stabilization,
        "tau": method.tau,
        "h_power": method.h_power,
    }


def describe(operator: Operator) -> Summary:
    """Its grid and its method."""
    space = operator.space
    grid = space.grid
    return {
        "dofs": space.size,
        "tetrahedra": space.mesh.simplex_count,
        "dimension": grid.dimension,
        "cells": grid.cells,
        "spacing": grid.spacing,
        "h": grid.h,
        "box": [list(side) for side in grid.box],
        "area": float(operator.coefficients.integrals.areas.sum()),
        "components": space.mesh.pieces.count,
        **_describe_edge(space),
        **describe_method(operator.method),
    }


def _describe_edge(space: Space) -> Summary:
    loops = []
    if len(space.mesh.edge):
        edge = EdgeMeasure.of(space, space.mesh.edge.split_by_grid())
        weights = edge.points.weights
        lengths = np.bincount(edge.loops, weights)
        sums = np.stack([np.bincount(edge.loops, weights * along) for along in edge.points.xyz])
        for length, centre in zip(lengths.tolist(), (sums / lengths).T.tolist(), strict=True):
            loops.append({"length": length, "centre": centre})
    return {"boundary_length": float(sum(loop["length"] for loop in loops)), "edge_loops": loops}
