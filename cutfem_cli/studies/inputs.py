"""Open a problem's `fields` of all kinds, and its surface. Each may need the other."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..config.comparisons import Where
from ..config.problem import Problem
from ..config.rewriting import formulas_using
from ..config.specs import DataSpec, DistanceSpec
from ..files.formats import kind_by_signature
from ..formulas.graph import Expr, variables
from ..geometry.domain import Domain
from ..geometry.opening import open_domain
from ..geometry.region import Region
from ..geometry.shapes.field_files import FieldOpener
from ..geometry.shapes.fields_in_time import InTime
from ..runtime.errors import quoted
from ..stepping.schedule import CLOSE
from ..stepping.stops import times_of


@dataclass(frozen=True)
class Inputs:
    domain: Domain
    fields: dict[str, Any]
    """Each is a `DataField`. A film has one for each frame."""
    meanings: dict[str, Expr]
    """The formulas in t that the fields in time stand for."""


def open_inputs(problem: Problem, bulks: tuple[str, ...]) -> Inputs:
    """`bulks` are the regions to compute."""
    fields: dict[str, Any] = {}
    meanings = {}
    opener = FieldOpener(problem)
    for name, spec in problem.fields.items():
        found = _opened(name, spec, opener) if isinstance(spec, DataSpec) else None
        if isinstance(found, InTime):
            _check_use_in_time(problem, name, found)
            fields |= found.frames
            meanings[name] = found.expr
        elif found is not None:
            fields[name] = found

    # A distance that trims the surface is taken on what the other comparisons leave of it.
    distances = {k: spec for k, spec in problem.fields.items() if isinstance(spec, DistanceSpec)}
    where = problem.surface.where
    trimming = problem.needed_fields(_used_by(where)) & set(distances)
    if trimming:
        others = tuple(each for each in where if variables(each.margin).isdisjoint(distances))
        whole = open_domain(problem, _region(others, fields))
        fields |= _distances({k: distances[k] for k in distances if k in trimming}, whole, fields)
    region = _region(where, fields)
    domain = open_domain(problem, region, bulks)
    if region or bulks:  # then a gap beyond them does not matter
        masks = [name for name, field in fields.items() if field.is_a_mask]
        fields = {name: field.within(region, masks) for name, field in fields.items()}
    fields |= _distances({k: distances[k] for k in distances if k not in trimming}, domain, fields)
    return Inputs(domain, fields, meanings)


def _opened(name: str, spec: DataSpec, opener: FieldOpener) -> Any:
    if spec.file is None or kind_by_signature(spec.file) != "HDF5":
        return opener.field(name, spec)
    from .earlier_results import open_result  # slow to import

    return open_result(name, spec, opener.end)


def _used_by(where: Where) -> set[str]:
    return variables(*(each.margin for each in where))


def _region(where: Where, fields: Mapping[str, Any]) -> Region:
    return Region(where, {name: field.with_gaps for name, field in fields.items()})


def _distances(
    specs: Mapping[str, DistanceSpec], domain: Domain, fields: Mapping[str, Any]
) -> dict[str, Any]:
    if not specs:
        return {}
    from ..geometry.distances import distance_field, fine_mesh  # slow to import

    mesh = fine_mesh(domain)
    found: dict[str, Any] = {}
    for name, spec in specs.items():
        known = {key: field.with_gaps for key, field in {**fields, **found}.items()}
        if later := sorted(_used_by(spec.where) - {*"xyz", *known}):
            raise spec.place.error(f"it needs the distance {later[0]}. List that one before it.")
        found[name] = distance_field(spec, mesh, known)
    return found


def _check_use_in_time(problem: Problem, name: str, field: InTime[Any]) -> None:
    """Refuse a field in time where t is not allowed, or at times that it has no data for."""
    equation, spec = problem.equation, field.spec
    fixed = [
        problem.surface.where,
        [each.where for each in problem.fields.values() if isinstance(each, DistanceSpec)],
        [(each.where, each.transfer) for each in problem.boundary],
        [each.capacity for each in equation.species.values()],
        [] if equation.species else [equation, problem.boundary, problem.observe],
    ]
    for formula in formulas_using(fixed, name):
        advice = "Use it in a rate or a flux." if equation.species else "That takes species."
        raise formula.place.error(
            f"{quoted(formula.text)} cannot depend on the time, and {name} from {spec.name} "
            f"does. {advice}"
        )
    if problem.time is None:
        return
    end = problem.time.end
    starts = [each.initial for each in equation.species.values()]
    species = [dataclasses.replace(each, initial=None) for each in equation.species.values()]
    times = [0.0 for _ in formulas_using(starts, name)]
    for event in problem.time.events:
        times += times_of(event, end) if any(formulas_using(event, name)) else []
    pools = [each.formula for each in equation.pools.values()]
    throughout = species, pools, equation.velocity, problem.boundary, problem.observe
    if any(formulas_using([*throughout, problem.surface.speed], name)):
        times += [0.0, end]
    slack = CLOSE * (field.last - field.first)
    for time in (each for each in times if not field.first - slack <= each <= field.last + slack):
        advice = "Add a row for that time"
        if field.frames:
            advice = "Set its 'frame_interval'" if time else "Start it at 0"
        raise spec.place.error(
            f"{spec.name} has data from t = {field.first:.12g} to {field.last:.12g}, and the run "
            f"needs them at t = {time:.12g}. {advice}{', or end the run sooner' * (time > 0)}."
        )
