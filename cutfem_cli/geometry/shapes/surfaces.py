"""Open the surfaces that are given by meshes or images, as files or as arrays."""

from collections.abc import Mapping

import numpy as np

from ...config.keys import IMAGE_KEYS
from ...config.specs import DataSpec, GridSpec, SurfaceSpec
from ...files.coordinates import Placement
from ...files.images import is_image, world_of_image
from ...files.mesh_file import MeshFile
from ...files.meshes import mesh_of
from ...runtime.errors import InputError, warn
from ..surface import Surface
from ..triangles import TriangleMesh
from . import repair
from .mesh_surface import MeshSurface

_OF_IMAGES = ("level", "label", "array", *IMAGE_KEYS)


def open_shapes(
    surfaces: Mapping[str, SurfaceSpec], grid: GridSpec
) -> tuple[dict[str, Surface | TriangleMesh], Placement]:
    """Open the surfaces that are no formulas, each as its own triangles or as a function φ.

    Also returns the unit and the axes of the first, which all are put in.
    """
    specs = {k: each.shape for k, each in surfaces.items() if isinstance(each.shape, DataSpec)}
    images = {name: spec for name, spec in specs.items() if is_image(spec)}
    shapes: dict[str, Surface | TriangleMesh] = {}
    first = next(iter(specs))
    world = world_of_image(specs[first]) if first in images else None
    for name, spec in specs.items():
        if name in images:
            refuse_keys(spec, ("close_holes",), "meshes")
            continue
        refuse_keys(spec, _OF_IMAGES, "images")
        if grid.dimension == 2:
            raise spec.place.error(
                "a mesh is a surface in space, and grid.dimension is 2. Give the curve as a "
                "'level_set' in x and y or as a 2D image, or remove grid.dimension."
            )
        given = mesh_of(spec, world.unit if world else None)
        world = world or given.placement
        shapes[name] = _shape_of_mesh(spec, given, surfaces[name].read_as)
    assert world is not None
    if images and len(surfaces) > 1:
        from .label_surface import label_surfaces  # SciPy's filters are slow to import

        shapes |= label_surfaces(images, grid, world.unit)
    for name in [name for name in images if name not in shapes]:
        from .image_surface import MASK_SMOOTHING, MASK_SMOOTHING_IN_MOTION, ImageSurface

        smoothing = MASK_SMOOTHING_IN_MOTION if surfaces[name].speed else MASK_SMOOTHING
        image = ImageSurface(images[name], smoothing, grid, world.unit)
        shapes[name] = image if surfaces[name].read_as == "solid" else image.triangles()
    return shapes, world


def solid_triangles(spec: DataSpec, unit: float | None) -> TriangleMesh:
    """Those of a mesh that must be closed, anticlockwise from outside."""
    refuse_keys(spec, _OF_IMAGES, "images")
    solid = _solid(spec, _welded(spec, mesh_of(spec, unit)))
    return TriangleMesh(solid.vertices, np.ascontiguousarray(solid.triangles))


def _welded(spec: DataSpec, given: MeshFile) -> TriangleMesh:
    mesh = repair.welded(given.vertices, given.triangles)
    if not mesh.areas.any():
        raise spec.place.error(f"{spec.name} has no area: all its triangles are degenerate.")
    return mesh


def _shape_of_mesh(spec: DataSpec, given: MeshFile, read_as: str) -> Surface | TriangleMesh:
    mesh = _welded(spec, given)
    is_open = mesh.sides.lone.any()
    if read_as == "solid":
        return MeshSurface(spec, _solid(spec, mesh))
    if is_open and not spec.close_holes:
        return repair.oriented(mesh)

    if not is_open and not mesh.sides.is_manifold:
        # Closed shells with edges in common touch. Otherwise the sheets meet as soap films do.
        if read_as == "auto" and repair.was_closed(given.vertices, given.triangles):
            return MeshSurface(spec, _solid(spec, mesh))
        return repair.oriented(mesh)
    if not is_open and mesh.sides.pieces[1] == 1:
        return repair.oriented(mesh)
    try:
        solid = repair.solid_from(mesh)
    except repair.NotASolid as error:
        if is_open:
            raise _no_solid(spec, error) from None
        return repair.oriented(mesh)
    _report_holes(spec, solid)
    closed = TriangleMesh(solid.vertices, np.ascontiguousarray(solid.triangles))
    if read_as == "auto" and closed.sides.pieces[1] > 1 and repair.shells_overlap(solid):
        return MeshSurface(spec, solid)
    return closed


def _solid(spec: DataSpec, mesh: TriangleMesh) -> repair.Solid:
    try:
        solid = repair.solid_from(mesh)
    except repair.NotASolid as error:
        raise _no_solid(spec, error) from None
    _report_holes(spec, solid)
    return solid


def _no_solid(spec: DataSpec, cause: repair.NotASolid) -> InputError:
    return spec.place.error(
        f"{spec.name} is no closed surface: {cause}. Give one that is, or take its triangles as "
        "they are, with 'as: facets' and no 'close_holes'."
    )


def _report_holes(spec: DataSpec, solid: repair.Solid) -> None:
    """A solid with holes is refused, unless they are to be closed."""
    if not solid.boundary_edges:
        return
    edges = f"{solid.boundary_edges:,} boundary edges"
    if not spec.close_holes:
        raise spec.place.error(
            f"{spec.name} is open: it has {edges}, and a solid must be closed. "
            "To have its holes closed, add 'close_holes: true' under 'surface'."
        )
    warn(f"the holes of {spec.name}, with {edges}, were closed with fans.")


def refuse_keys(spec: DataSpec, keys: tuple[str, ...], meant_for: str) -> None:
    for key in keys:
        value = getattr(spec, key)
        if value is not None and value is not False:
            raise spec.place.error(
                f"the key '{key}' is for {meant_for}, and {spec.name} is none. Remove it."
            )
