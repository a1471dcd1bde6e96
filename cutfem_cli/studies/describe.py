"""The entries that summaries have in common."""

import itertools

import numpy as np

from ..config.anatomy import SURFACE
from ..config.specs import Method, StudySpec
from ..fem.assembly.integrals import Integrals
from ..fem.model.model import Model
from ..fem.operators.operator import Operator
from ..fem.spaces.measures import EdgeMeasure
from ..fem.spaces.space import Space
from ..files.coordinates import Placement
from ..formulas.graph import variables
from ..results.content import Summary


def describe_method(method: Method) -> Summary:
    """A τ or an `h_power` that the stabilization has no use for is None."""
    summary: Summary = {
        "order": method.order,
        "form": method.form,
        "stabilization": method.stabilization,
        "tau": method.tau,
        "h_power": method.h_power,
    }
    if method.own:
        summary["formulas"] = method.own.texts
    if method.tau_formula:
        summary["tau_formula"] = method.tau_formula.text
    return summary | dict.fromkeys(method.unused_keys)


def tau_of(method: Method) -> float | None:
    return None if "tau" in method.unused_keys else method.tau


def describe_world(world: Placement) -> Summary:
    """What the surface's file states. `Content.world` reads it back."""
    entries = {"unit": world.unit, "anatomical": world.is_anatomical}
    return {key: value for key, value in entries.items() if value}


def layout_of(study: StudySpec) -> Summary:
    """How a study's tables are to be shown, if not as usual."""
    layout = {"side_by_side": study.side_by_side, "columns": list(study.columns or ())}
    return {key: value for key, value in layout.items() if value}


def describe(model: Model) -> Summary:
    """A model's grid, regions and method.

    The method is that of the first species on a surface, or else of the first species.
    """
    first = min(described_operators(model), key=lambda each: each.space.mesh.is_bulk)
    summary = _describe_surface(model.surface.integrals) | describe_method(first.method)
    homes = {} if model.equations.is_stationary else regions_of(model)
    return summary | _describe_regions(model, homes) | _describe_surfaces(model, homes)


def regions_of(model: Model) -> dict[str, str]:
    """The region of each species, by its name."""
    return {each.name: each.compartment.name for each in model.variables}


def described_operators(model: Model) -> list[Operator]:
    """For each species, the operator at t = 0 whose method a summary reports.

    That is its own, or a cross-diffusion's if its own has nothing to stabilize.
    """
    found = []
    for k, own in enumerate(model.operators):
        in_row = [each.operator for (row, _), each in model.transport.items() if row == k]
        found.append(next((each for each in (own, *in_row) if each.stabilization), own))
    return found


def _describe_regions(model: Model, homes: dict[str, str]) -> Summary:
    """`homes` has the region of each species."""
    if not (model.regions.bulks or model.equations.is_mixed):
        return {}
    regions: Summary = {}
    for name, bulk in model.regions.bulks.items():
        volumes = model.compartments[name].integrals.areas
        regions[name] = {"volume": float(volumes.sum()), "dofs": bulk.space.size}
        regions[name]["components"] = len(volumes)
    for name, space in model.regions.surfaces.items():
        if name in homes.values():
            regions[name] = {"dofs": space.size}
    for region, entry in regions.items():
        entry["species"] = [name for name, home in homes.items() if home == region]
    used = [entry for entry in regions.values() if entry["species"] or not homes]
    summary = {"dofs": sum(entry["dofs"] for entry in used), "regions": regions}
    if model.regions.bulks:
        summary["volume"] = next(iter(regions.values()))["volume"]
    return summary


def _describe_surfaces(model: Model, homes: dict[str, str]) -> Summary:
    """The entries of named surfaces, with the area that each shares with what touches it."""
    regions = model.regions
    if list(regions.surfaces) == [SURFACE]:
        return {}
    surfaces: Summary = {}
    for name, space in regions.surfaces.items():
        surfaces[name] = {
            "area": float(model.compartments[name].integrals.areas.sum()),
            "components": space.mesh.pieces.count,
            "species": [species for species, home in homes.items() if home == name],
            "touches": {},
        }
    for contact in regions.contacts.values():
        area = float(model.compartments[contact.name].integrals.areas.sum())
        for name in contact.surfaces:
            touches = surfaces[name]["touches"]
            for other in (k for k in [*contact.sides, *contact.surfaces] if k != name):
                touches[other] = touches.get(other, 0.0) + area
    tetrahedra = sum(space.mesh.simplex_count for space in regions.surfaces.values())
    return {"surfaces": surfaces, "tetrahedra": tetrahedra, "exchanges": _exchanges(model)}


def _exchanges(model: Model) -> list[list[str]]:
    """Sets of species, each in another bulk, that are in each other's fluxes."""
    species = model.equations.species
    found: list[list[str]] = []
    named = {
        k: variables(*(flux.expr for flux in each.flux.values())) for k, each in species.items()
    }
    for name, other in itertools.combinations(species, 2):
        if name in named[other] and other in named[name]:
            joined = [each for each in found if {name, other} & set(each)]
            members = {name, other}.union(*joined)
            if len({species[k].region for k in members}) == len(members):
                found = [each for each in found if each not in joined]
                found.append([k for k in species if k in members])
    return found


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
        "box": [list(side) for side in grid.inner_box],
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
