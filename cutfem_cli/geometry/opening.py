"""From a problem to the domain of its kind of surface, with its box."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..config.anatomy import RegionSpec
from ..config.problem import Problem
from ..config.specs import Box, DataSpec
from ..files.coordinates import Placement
from ..formulas.parser import Formula
from ..runtime.errors import warn
from .domain import Domain
from .extent import enclosing, extent_of, padded
from .level_set import LevelSet
from .level_set_domain import LevelSetDomain
from .mesh_domain import MeshDomain, wanted_part
from .region import Region
from .surface import Surface
from .triangles import TriangleMesh

_MESH_MARGIN = 0.01  # of its longest side. Its triangles, unlike a zero set, stay where they are


def open_domain(problem: Problem, region: Region, bulks: tuple[str, ...] = ()) -> Domain:
    """`bulks` are the regions that are to be computed."""
    regions = {name: problem.anatomy.regions[name] for name in bulks}
    if problem.surface.has_a_given_motion:
        return _moving(problem, regions)

    spec, order = problem.grid, problem.order
    shapes, world = _open_shapes(problem, region)
    first, shape = problem.surface, shapes[problem.anatomy.surfaces[0]]
    if isinstance(shape, TriangleMesh):
        assert isinstance(first.shape, DataSpec)
        if not region and not problem.boundary:
            _notice_if_open(first.shape, shape)
        triangles = wanted_part(shape, region, first.keep == "largest")
        box = spec.box or padded(extent_of(triangles.vertices), _MESH_MARGIN)
        return MeshDomain(spec, box, order, triangles, first.shape.place, world=world)

    surfaces = {name: each for name, each in shapes.items() if not isinstance(each, TriangleMesh)}
    box = spec.box or _box_around(list(surfaces.values()), regions.values(), spec.walls)
    if first.speed:
        from .driven_domain import DrivenDomain  # slow to import

        ((name, surface),) = surfaces.items()
        largest_only = first.keep == "largest"
        return DrivenDomain(spec, box, order, name, regions, surface, largest_only, world=world)
    has_edge = spec.walls and bool(problem.boundary)
    membranes = {
        name: LevelSetDomain(
            spec, box, order, surfaces[name], region, each.keep == "largest", has_edge, world=world
        )
        for name, each in problem.surfaces.items()
    }
    if len(membranes) == 1 and not bulks:
        return next(iter(membranes.values()))
    from .bulk_domain import BulkDomain  # slow to import

    return BulkDomain(spec, box, order, membranes, regions, world=world)


def _moving(problem: Problem, regions: dict[str, RegionSpec]) -> Domain:
    from .motion import Motion, MovingLevelSet  # slow to import
    from .moving_domain import MovingDomain

    assert problem.time is not None
    spec, shape, end = problem.grid, problem.surface.shape, problem.time.end
    motion: Motion
    if isinstance(shape, Formula):
        motion, world = MovingLevelSet(shape, spec.box, spec.dimension), Placement()
    else:
        from .shapes.film import Film

        motion = film = Film(shape, problem.surface.keep == "largest", problem.time)
        world = film.world
    box = spec.box or _with_room(motion.extent(end), regions.values())
    (name,) = problem.anatomy.surfaces
    return MovingDomain(spec, box, problem.order, name, regions, motion, end, world=world)


def _open_shapes(
    problem: Problem, region: Region
) -> tuple[dict[str, Surface | TriangleMesh], Placement]:
    """By their names. Then the unit and the axes of the first file."""
    spec = problem.grid
    shapes: dict[str, Surface | TriangleMesh] = {
        name: LevelSet(each.shape, spec.box, spec.dimension, region, spec.walls)
        for name, each in problem.surfaces.items()
        if isinstance(each.shape, Formula)
    }
    if len(shapes) == len(problem.surfaces):
        return shapes, Placement()
    from .shapes.surfaces import open_shapes  # slow to import

    of_data, world = open_shapes(problem.surfaces, spec)
    return shapes | of_data, world


def _box_around(surfaces: Sequence[Surface], regions: Iterable[RegionSpec], walls: bool) -> Box:
    """Walls stand at the sides of an image."""
    images = [box for each in surfaces if (box := getattr(each, "image_box", None))]
    if walls and images:
        return images[0]
    return _with_room(enclosing([each.extent() for each in surfaces]), regions)


def _with_room(extent: Box, regions: Iterable[RegionSpec]) -> Box:
    return padded(extent) if all(each.inside for each in regions) else _roomy_cube(extent)


def _roomy_cube(extent: Box) -> Box:
    """For an outside. Any number of cells fills a cube, so its volume is the same on all grids."""
    centres = [(low + high) / 2 for low, high in extent]
    longest = max(high - low for low, high in extent)
    digits = 1 - math.floor(math.log10(longest))
    half = round(longest, digits)
    return tuple(
        (round(centre, digits + 1) - half, round(centre, digits + 1) + half) for centre in centres
    )


def _notice_if_open(spec: DataSpec, mesh: TriangleMesh) -> None:
    count = np.count_nonzero(mesh.sides.lone)
    if count:
        warn(
            f"{spec.name} is open, with {count:,} boundary edges, and nothing flows through them. "
            "Set other conditions under 'boundary', or add 'close_holes: true' under 'surface'."
        )
