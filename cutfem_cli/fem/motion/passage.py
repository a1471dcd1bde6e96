"""What one step's motion makes of the species, and what the user should know of it.

A *carried vector* is a state, followed by one density on the surface for each species that the
surface sweeps through a bulk. `bulk_transfer` says what that is. A state by itself has them zero.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_kernels.jit import Array

from ...geometry.keys import places_in
from ...geometry.pieces import Pieces
from ...geometry.sweep import Sweep
from ...runtime.errors import first_few, point_text
from ..model.compartment import Variable
from ..model.model import Model
from ..spaces.space import Space
from ..spaces.unknowns import unknown_keys
from .bulk_transfer import BulkTransfer
from .transfer import Transfer

_NAMED = 3  # places in a message


def swept_variables(model: Model) -> list[Variable]:
    """The variables of a bulk that hold something, and that have no value on the surface."""
    species, surface = model.equations.species, model.surface.name
    return [
        each
        for each in model.variables
        if each.compartment.is_bulk
        and not (model.algebraic[each.number] or surface in species[each.name].value)
    ]


def swept_load(model: Model, densities: Array) -> Array:
    """The load of the part of a carried vector which follows the state."""
    load = np.zeros(model.layout.size)
    surface, variables = model.surface, swept_variables(model)
    for each, density in zip(variables, densities.reshape(len(variables), -1), strict=True):
        model.views[surface.name].add(each.name, surface.plain_mass @ density, load)
    return load


class Passage:
    def __init__(self, before: Model, after: Model, sweep: Sweep, transfer: Transfer) -> None:
        self._before, self._after = before, after
        self._on_surface = transfer
        self._in_bulks = {
            name: BulkTransfer(before.regions.space(name), after.regions.space(name))
            for name in before.equations.bulks
        }
        self._swept = [each.number for each in swept_variables(before)]
        self._advances: list[Array] = []
        self.moves: Array | None = None
        """(3, unknowns after): those of the surface, if it sweeps anything."""
        if self._swept:
            keys = unknown_keys(sweep.band.keys, sweep.band.grid.dimension)
            old, new = (places_in(keys, k.surface.space.unknowns.keys) for k in (before, after))
            advances = sweep.advances()
            self._advances = [advances[old], advances[new]]
            self.moves = advances[new] * sweep.normals[new].T

    def __call__(self, vector: Array, tolerance: float) -> Array:
        """Carry a vector to the new surface and bulks."""
        before = self._before
        state, densities = np.split(vector, [before.layout.size])
        shape = len(self._swept), before.surface.space.size
        densities = densities.reshape(shape) if len(densities) else np.zeros(shape)
        parts = [self._function(k, state[k.part], tolerance) for k in before.variables]
        for k, density in zip(self._swept, densities, strict=True):
            functions = state[before.layout.parts[k]], parts[k]
            parts.append(self._density(k, functions, density, tolerance))
        return np.concatenate(parts)

    def _function(self, old: Variable, u: Array, tolerance: float) -> Array:
        """On the surface it is κ·u that moves. A species with no κ is carried too, as a guess."""
        if old.compartment.is_bulk:
            return self._in_bulks[old.compartment.name](u)
        new = self._after.variables[old.number]
        before, after = (np.where(k.capacity > 0, k.capacity, 1.0) for k in (old, new))
        load = old.compartment.mass @ (before * u)
        return self._on_surface(load, new.integrals, tolerance) / after

    def _density(
        self, number: int, functions: tuple[Array, Array], density: Array, tolerance: float
    ) -> Array:
        """A swept density with what this step adds, by the trapezoidal rule.

        The error of that rule is then made up, so that each piece of the bulk keeps its total.
        """
        models = self._before, self._after
        region = models[0].variables[number].compartment.name
        transfer = self._in_bulks[region]
        halves, amounts, traces = [], [], []
        for model, u, advance in zip(models, functions, self._advances, strict=True):
            each, (contact,) = model.variables[number], model.regions.bulks[region].contacts
            held = each.capacity * u
            traces.append(contact.traces[region])
            halves.append(-contact.sides[region] * advance * held[traces[-1]] / 2)
            amounts.append(each.integrals.of_basis * held)
        old, new = (model.surface for model in models)
        found = self._on_surface(old.mass @ (density + halves[0]), new.integrals, tolerance)
        found += halves[1]

        in_bulks = transfer.before, transfer.after
        before, after = (
            Pieces(pieces.labels[trace], pieces.count)
            for pieces, trace in zip(in_bulks, traces, strict=True)
        )
        lacking = in_bulks[0].sums(amounts[0]) - in_bulks[1].sums(amounts[1])
        lacking += before.sums(old.integrals.of_basis * density)
        lacking -= after.sums(new.integrals.of_basis * found)
        shape = np.abs(found)
        shape = np.where(after.spread(after.sums(shape) > 0), shape, 1.0)
        room = after.sums(new.integrals.of_basis * shape)
        return found + shape * after.spread(np.divide(lacking, room, out=0 * room, where=room > 0))

    def events(self, state: Array, is_driven: bool) -> Iterator[str]:
        """Whoever gives a motion knows where it splits and merges, but not that bulks mix early."""
        transfer = self._on_surface
        old, new = self._before.surface.space, self._after.surface.space
        if transfer.jumps:
            yield (
                "the surface jumps over whole cells at once, so where its mass lands is only a "
                "guess."
            )
        if transfer.lost is not None and transfer.lost.any():
            masses = [text for each in self._before.variables if (text := self._loss(each, state))]
            with_masses = f", with the mass {', '.join(masses)}" if masses else ""
            places = _places(old, transfer.lost)
            yield f"a piece of the surface vanishes near {places}{with_masses}."
        if transfer.new is not None and transfer.new.any():
            yield (
                f"a piece of the surface appears near {_places(new, transfer.new)}. The species "
                "start from 0 on it."
            )
        if is_driven and transfer.parting.any():
            yield f"the surface pinches off, into pieces near {_places(new, transfer.parting)}."
        if (is_driven or self._in_bulks) and transfer.merging.any():
            places = _places(old, transfer.merging)
            yield f"the pieces near {places} merge, or come so close that they share their species."

    def _loss(self, each: Variable, state: Array) -> str:
        """Empty for a bulk that loses no piece, and for a species that is zero everywhere."""
        home, u = each.compartment, state[each.part]
        lost = self._in_bulks[home.name].lost if home.is_bulk else self._on_surface.lost
        if lost is None or not (lost.any() and u.any()):
            return ""
        return f"{(each.integrals.of_basis * lost * u).sum():.4g} of {each.name}"


def _places(space: Space, unknowns: Array) -> str:
    """The centres of the pieces that have these."""
    labels = space.pieces.labels
    points = space.node_points()[: space.grid.dimension]
    digits = 1 - int(np.floor(np.log10(space.grid.spacing)))
    pieces = np.unique(labels[unknowns])[: _NAMED + 1]
    centres = [points[:, labels == piece].mean(axis=1).round(digits) for piece in pieces]
    return first_few([point_text(centre) for centre in centres], _NAMED)
