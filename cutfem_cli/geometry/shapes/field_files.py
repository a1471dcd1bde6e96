"""Open the `fields` of a problem, in the coordinates of its surface."""

import dataclasses
from pathlib import Path

import numpy as np

from cutfem_kernels.jit import Array

from ...config.keys import IMAGE_KEYS
from ...config.problem import Problem
from ...config.specs import ALL_FRAMES, DataSpec, Equation, entries_of
from ...files.choice import chosen
from ...files.failures import check_room
from ...files.formats import CURVATURE, IMAGES, MESHES, TABLES, kind_at
from ...files.images import (
    Image,
    frames_of_film,
    is_flat,
    is_image,
    on_same_voxels,
    read_image,
    world_of_image,
)
from ...files.mesh_file import MeshFile
from ...files.meshes import mesh_of
from ...files.vertex_values import ALL_COLUMNS, read_vertex_values
from ...formulas.graph import Expr, variables
from ...runtime.errors import first_few, quoted, warn
from .fields import ImageField, MeshField, as_doubles
from .fields_in_time import InTime, course, film, frames_until
from .surfaces import refuse_keys

_KINDS = (*MESHES, *IMAGES, *TABLES, CURVATURE)


Field = ImageField | MeshField
"""A function of points (3, n) that refuses gaps in the data, where `with_gaps` gives NaN."""


def _used_outside(equation: Equation) -> set[str]:
    used: list[Expr] = []
    unbounded = [name for name, spec in equation.anatomy.regions.items() if not spec.inside]
    for name in (name for region in unbounded for name in equation.names_in(region)):
        species = equation.species[name]
        formulas = species.rate, species.initial, species.exact, species.capacity
        used += [each.expr for each in (*formulas, *(equation.velocity_of(name) or ())) if each]
        for diffusion in species.diffusion, *species.cross_diffusion.values():
            used += entries_of(diffusion)
    return variables(*used)


class FieldOpener:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.end = problem.time.end if problem.time else 0.0
        """No later frame of a film is needed."""
        shapes = [each.shape for each in problem.surfaces.values()]
        self._surface = next((each for each in shapes if isinstance(each, DataSpec)), None)
        if self._surface is not None and self._surface.later_files:
            self._surface = self._surface.of_frame(0)
        self._surface_mesh = None
        self._unit = None
        if self._surface is not None and is_image(self._surface):
            self._unit = world_of_image(self._surface).unit
        elif self._surface is not None:
            self._surface_mesh = mesh_of(self._surface)
            self._unit = self._surface_mesh.placement.unit

    def field(self, name: str, spec: DataSpec) -> Field | InTime[Field]:
        if spec.file is None and spec.array is not None:
            raise spec.place.error(
                "the key 'array' chooses among the arrays of a file, and this is no file. "
                "Remove it."
            )
        if spec.frame == ALL_FRAMES:
            return self._film(name, spec)
        vertex_count = len(self._surface_mesh.vertices) if self._surface_mesh else None
        in_time: InTime[Field] | None = None
        if self._problem.equation.species:
            in_time = course(name, spec, vertex_count)
        return in_time or self._in_space(name, spec)

    def _film(self, name: str, spec: DataSpec) -> InTime[Field]:
        """Of the volumes of an image, or of several lists of values for one mesh."""
        one = dataclasses.replace(spec, frame=None, frame_interval=None)
        lists = _lists_of_a_film(one)
        if lists is None and spec.file and not is_image(spec):
            refuse_keys(spec, ("frame",), "images and lists of values")
        times = spec.time_between_frames * np.arange(len(lists) if lists else frames_of_film(spec))
        wanted = frames_until(times, self.end)
        frames: list[Field] = []
        if lists:
            mesh = self._mesh_for_list(one)
            like = None
            for frame in wanted:
                values = self._on_all_vertices(one, lists[frame], len(mesh.vertices))
                frames.append(
                    like := MeshField(one, mesh, values, self._is_the_surface(mesh), like)
                )
        else:
            for frame in wanted:
                frames.append(found := self._in_space(name, dataclasses.replace(one, frame=frame)))
                if isinstance(found, ImageField) and not frame:
                    need = found.image.voxels.nbytes * len(wanted)
                    check_room(Path(spec.name), need, f"its {len(wanted):,} frames")
        return film(name, spec, times, frames)

    def _in_space(self, name: str, spec: DataSpec) -> Field:
        values = _list_in(spec)
        if values is not None:
            refuse_keys(spec, IMAGE_KEYS, "images")
            mesh = self._mesh_for_list(spec)
            values = self._on_all_vertices(spec, values, len(mesh.vertices))
            return MeshField(spec, mesh, values, self._is_the_surface(mesh))

        refuse_keys(spec, ("mesh", "vertices", "mask"), "a list of values with no mesh of its own")
        if spec.file is None:
            if self._problem.grid.dimension == 3:
                _check_is_3d(spec)
            follows_surface = self._surface_mesh is None and not spec.voxel_size
            return self._image_field(name, spec, follows_surface)
        if is_image(spec):
            return self._image_field(name, spec, self._follows_image(spec))
        refuse_keys(spec, IMAGE_KEYS, "images")
        mesh = self._mesh(spec)
        _point_out_cell_arrays(spec, mesh)
        return MeshField(spec, mesh, _chosen_array(spec, mesh.arrays), self._is_the_surface(mesh))

    def _is_the_surface(self, mesh: MeshFile) -> bool:
        own = self._surface_mesh
        if own is None or not np.array_equal(own.triangles, mesh.triangles):
            return False
        return np.array_equal(own.vertices, mesh.vertices)

    def _follows_image(self, spec: DataSpec) -> bool:
        """Keys that place the surface's image also place a field on the same voxels."""
        surface = self._surface
        if surface is None or self._surface_mesh or spec.voxel_size or spec.coordinates:
            return False
        return bool(surface.voxel_size or surface.coordinates) and on_same_voxels(spec, surface)

    def _mesh(self, spec: DataSpec) -> MeshFile:
        """The surface's own file is placed as the surface is."""
        path = spec.mesh or spec.file
        own = self._surface and self._surface.file
        is_own = path and own and spec.vertices is None and path.resolve() == own.resolve()
        if is_own and self._surface_mesh and spec.coordinates is None:
            return self._surface_mesh
        return mesh_of(spec, self._unit)

    def _image_field(self, name: str, spec: DataSpec, follows_surface: bool) -> ImageField:
        in_plane = self._problem.grid.dimension == 2 and is_flat(spec)
        image = read_image(spec, self._surface if follows_surface else None, self._unit, in_plane)
        fills_the_box = name in _used_outside(self._problem.equation)
        voxels = _smoothed(as_doubles(image.voxels), spec.smoothing or 0)
        return ImageField(
            spec, Image(np.ascontiguousarray(voxels), image.affine), None, fills_the_box
        )

    def _mesh_for_list(self, spec: DataSpec) -> MeshFile:
        """The mesh that the field itself gives, or else that of the surface."""
        if spec.mesh is not None or spec.vertices is not None:
            return self._mesh(spec)
        if self._surface_mesh is not None:
            return self._surface_mesh
        advice = (
            "Name that mesh with 'mesh: FILE'. Data in time need a column t, and one of values."
        )
        if spec.file is None:
            advice = "Give 'vertices' and 'triangles', or 'mesh: FILE', beside its 'values'."
        raise spec.place.error(f"{spec.name} has values for a mesh's vertices. {advice}")

    def _on_all_vertices(self, spec: DataSpec, values: Array, count: int) -> Array:
        """With gaps outside its mask, if the list has values only within that."""
        if spec.mask is not None:
            within = _as_mask(_list_in(DataSpec(spec.place, file=spec.mask)))
            if len(within) != count or len(values) not in (count, within.sum()):
                raise spec.place.error(
                    f"{spec.name} has {len(values):,} values, and the mask {spec.mask} marks "
                    f"{within.sum():,} of {len(within):,} vertices. The mesh has {count:,}."
                )
        elif len(values) < count:
            masks = [mask for mask in self._trimming_masks(count) if mask.sum() == len(values)]
            if len(masks) != 1:
                return values  # which is refused
            (within,) = masks
        else:
            return values
        spread = np.full(count, np.nan)
        spread[within] = as_doubles(values[within] if len(values) == count else values)
        return spread

    def _trimming_masks(self, count: int) -> list[Array]:
        """Those of the lists that `surface.where` names."""
        named = variables(*(each.formula.expr for each in self._problem.surface.where))
        fields = self._problem.fields.items()
        specs = [spec for name, spec in fields if name in named and isinstance(spec, DataSpec)]
        masks = [_as_mask(_list_in(spec)) for spec in specs]
        return [mask for mask in masks if len(mask) == count]


def _list_in(spec: DataSpec) -> Array | None:
    """Its values for the vertices of some mesh, or None if it is an image or has its own mesh."""
    if spec.file is None:
        return None if spec.values is None else spec.values.values.ravel()
    kind = kind_at(spec.place, spec.file, _KINDS)
    lists = read_vertex_values(spec.file, kind, spec.array)
    return None if lists is None else _chosen_array(spec, lists)


def _lists_of_a_film(spec: DataSpec) -> list[Array] | None:
    """One for each time, or None if it is no such film. An array has a column for each."""
    lists = None
    if spec.file is not None:
        named = read_vertex_values(spec.file, kind_at(spec.place, spec.file, _KINDS), ALL_COLUMNS)
        lists = None if named is None else [np.ravel(each) for each in named.values()]
    elif (given := spec.values or spec.image) and given.values.ndim <= 2:
        lists = list(given.values.reshape(len(given.values), -1).T)
    if lists is not None and (len(lists) < 2 or spec.array):
        raise spec.place.error(
            "a film needs a list of values for each time, and takes all of them. Remove "
            f"{'the key array' if spec.array else 'frame: all'}."
        )
    return lists


def _as_mask(values: Array | None) -> Array:
    return np.empty(0, bool) if values is None else np.nan_to_num(values) != 0


def _chosen_array(spec: DataSpec, arrays: dict[str, Array]) -> Array:
    """Of a file's arrays with one value a vertex, the one that `array` names, or the only one."""
    scalars = {name: array for name, array in arrays.items() if np.size(array) == len(array)}
    if spec.array in arrays and spec.array not in scalars:
        raise spec.place.error(
            f"the array '{spec.array}' of {spec.name} has several components, and a field has "
            "one. Save the one that you mean as an array of its own."
        )
    if not scalars:
        raise spec.place.error(f"{spec.name} has no values on its vertices. Name a file that has.")
    values = np.ravel(chosen(spec, scalars, "array"))
    if values.dtype.kind not in "biuf":
        raise spec.place.error(f"the values in {spec.name} are not real numbers. Convert them.")
    return values


def _point_out_cell_arrays(spec: DataSpec, mesh: MeshFile) -> None:
    advice = "A field has its values on the vertices: convert them, as ParaView's filters can."
    if spec.array in mesh.on_cells and spec.array not in mesh.arrays:
        raise spec.place.error(f"the array '{spec.array}' of {spec.name} is on cells. {advice}")
    if spec.array is None and mesh.on_cells and len(mesh.arrays) < 2:
        names = first_few([quoted(name) for name in mesh.on_cells], 3)
        warn(f"{spec.name} has {names} on its cells, which is left out. {advice}")


def _check_is_3d(spec: DataSpec) -> None:
    """An array of another shape may have been meant for a mesh just as well as for an image."""
    assert spec.image is not None
    shape = spec.image.values.shape
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise spec.place.error(
            f"the array has the shape {shape}. Give a 3D image, or 'values' with one number for "
            "each vertex of a mesh."
        )


def _smoothed(voxels: Array, width: float) -> Array:
    """Gaps stay as they are. Next to them, the mean is over the voxels that have values."""
    from scipy import ndimage  # slow to import

    known = np.isfinite(voxels)
    if known.all() or not width:
        return ndimage.gaussian_filter(voxels, width, mode="nearest")
    sums = ndimage.gaussian_filter(np.where(known, voxels, 0.0), width, mode="nearest")
    weights = ndimage.gaussian_filter(known.astype(float), width, mode="nearest")
    return np.divide(sums, weights, out=voxels.copy(), where=known)
