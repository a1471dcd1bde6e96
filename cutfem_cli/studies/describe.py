"""The entries that summaries have in common."""

from ..config.problem import Method
from ..fem.operator import Operator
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
        **describe_method(operator.method),
    }
