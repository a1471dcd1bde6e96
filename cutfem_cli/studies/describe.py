"""The entries that summaries have in common."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..config.problem import SURFACE, Method
from ..fem.assembly.integrals import Integrals
from ..fem.operators.operator import Operator
from ..fem.spaces.measures import EdgeMeasure
from ..fem.spaces.regions import Bulk
from ..fem.spaces.space import Space
from ..results.content import Summary

if TYPE_CHECKING:
    from ..fem.model.species import SpeciesSystem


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
    return _describe_surface(operator.coefficients.integrals) | describe_method(operator.method)


def describe_species(system: "SpeciesSystem") -> Summary:
    """With the method of the first species on the surface, or else of the first."""
    integrals = [each.integrals for each in system.dynamics.compartments]
    operators = sorted(system.operators, key=lambda each: each.space.mesh.is_bulk)
    summary = _describe_surface(integrals[-1]) | describe_method(operators[0].method)
    bulks = dict(zip(system.regions.bulks, integrals, strict=False))
    return summary | _describe_bulks(system.regions.surface, bulks, system.homes)


def describe_in_bulk(operator: Operator, bulk: Bulk) -> Summary:
    summary = _describe_surface(Integrals(bulk.surface)) | describe_method(operator.method)
    bulks = {bulk.region: operator.coefficients.integrals}
    return summary | _describe_bulks(bulk.surface, bulks, {})


def _describe_bulks(
    surface: Space, bulks: Mapping[str, Integrals], homes: Mapping[str, str]
) -> Summary:
    """`homes` has the region of each species."""
    if not bulks:
        return {}
    regions: Summary = {
        side: {
            "volume": float(each.areas.sum()),
            "dofs": each.space.size,
            "components": len(each.areas),
        }
        for side, each in bulks.items()
    }
    if SURFACE in homes.values():
        regions[SURFACE] = {"dofs": surface.size}
    for region, entry in regions.items():
        entry["species"] = [name for name, home in homes.items() if home == region]
    dofs = sum(entry["dofs"] for entry in regions.values())
    return {"dofs": dofs, "volume": regions[next(iter(bulks))]["volume"], "regions": regions}


def _describe_surface(integrals: Integrals) -> Summary:
    space = integrals.space
    grid = space.grid
    return {
        "dofs": space.size,
        "tetrahedra": space.mesh.simplex_count,
        "dimension": grid.dimension,
        "cells": grid.cells,
        "spacing": grid.spacing,
        "h": grid.h,
        "box": [list(side) for side in grid.box],
        "area": float(integrals.areas.sum()),
        "components": space.mesh.pieces.count,
        **_describe_edge(space),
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
