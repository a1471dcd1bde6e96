"""`fields`: measured data as functions in space, from an image or from a mesh's vertices."""

import copy
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.keys import IMAGE_KEYS
from ...config.problem import DataSpec, Problem
from ...files.formats import CURVATURE, IMAGES, MESHES, TABLES, kind_at
from ...files.images import Image, is_image, read_image
from ...files.mesh_readers import MeshFile
from ...files.meshes import mesh_of, read_mesh
from ...files.vertex_values import read_vertex_values
from ...runtime.errors import nearest_name, point_text
from ..region import Region
from ..triangle_tree import TriangleTree
from .interpolation import interpolate
from .surfaces import refuse_keys

# How far the surface may stray from the data before their coordinates are taken to differ.
_BEYOND_IMAGE = 0.1  # of its length along each axis, and one voxel more
_BEYOND_MESH = 0.2  # of the diagonal of its box

_ON_A_SIDE = 1e-9  # a barycentric coordinate
_ROUNDING = 4e-15  # of an interpolated value
_MOST_LISTED = 12  # names of arrays in a message


@dataclass(frozen=True)
class ImageField:
    """Trilinear between the voxels' centres."""

    spec: DataSpec
    image: Image
    known: Array | None = None
    """If the image has gaps that do not matter: 1 for each voxel that has a value, and else 0."""

    def with_gaps(self, points: Array) -> Array:
        coordinates = self.image.to_voxels(points)
        shape = np.array(self.image.voxels.shape)[:, None]
        from_centre = np.abs(coordinates - (shape - 1) / 2)
        too_far = (from_centre > (0.5 + _BEYOND_IMAGE) * shape + 1).any(axis=0)
        values = interpolate(self.image.voxels, coordinates, cubic=False)[0]
        if self.known is not None:
            weights = interpolate(self.known, coordinates, cubic=False)[0]
            values /= np.where(weights > 0, weights, np.nan)
        _check_covered(self.spec, points, too_far)
        nearest = np.clip(np.rint(np.nan_to_num(coordinates)), 0, shape - 1).astype(int)
        return _without_rounding(values, self.image.voxels[tuple(nearest)])

    def __call__(self, points: Array) -> Array:
        return _finite(self.spec, points, self.with_gaps(points))

    def within(self, region: Region) -> "ImageField":
        """Next to a gap, the voxels that have values stand in for it."""
        known = np.isfinite(self.image.voxels)
        if known.all():
            return self
        filled = Image(np.where(known, self.image.voxels, 0.0), self.image.affine)
        return ImageField(self.spec, filled, known.astype(float))


class MeshField:
    """Linear on the mesh's triangles, and constant along the way to the closest point."""

    def __init__(self, spec: DataSpec, mesh: MeshFile, values: Array) -> None:
        if len(values) != len(mesh.vertices):
            raise spec.place.error(
                f"{spec.name} has {len(values):,} values, "
                f"and the mesh {len(mesh.vertices):,} vertices. "
                "Give one value for each vertex, in the mesh's order."
            )
        self._spec = spec
        self._mesh = mesh
        self._tree = TriangleTree(mesh.vertices, mesh.triangles)
        self._values = _as_doubles(values)
        self._ignored = np.zeros(len(values), bool)
        self._diagonal = np.linalg.norm(np.ptp(mesh.vertices, axis=0))

    @np.errstate(invalid="ignore")
    def with_gaps(self, points: Array) -> Array:
        hits = self._tree.closest(points)
        _check_covered(self._spec, points, hits.distances > _BEYOND_MESH * self._diagonal)
        corners = self._mesh.triangles[hits.triangles]
        # On the side of a triangle, the opposite corner does not matter, even if it is a gap.
        counts = (hits.bary > _ON_A_SIDE) & ~self._ignored[corners]
        weights = np.where(counts, hits.bary, 0.0)
        at_corners = self._values[corners]
        nearest = at_corners[np.arange(len(corners)), weights.argmax(axis=1)]
        values = np.where(counts, weights * at_corners, 0.0).sum(axis=1) / weights.sum(axis=1)
        return _without_rounding(values, nearest)

    def __call__(self, points: Array) -> Array:
        return _finite(self._spec, points, self.with_gaps(points))

    def within(self, region: Region) -> "MeshField":
        """In a triangle with a gap at a corner that is trimmed away, the others stand in for it."""
        gaps = np.flatnonzero(~np.isfinite(self._values))
        field = copy.copy(self)
        field._ignored = np.zeros(len(self._values), bool)
        field._ignored[gaps] = ~region.holds(self._mesh.vertices[gaps].T)
        return field


def open_field(spec: DataSpec, problem: Problem) -> ImageField | MeshField:
    """A function of points (3, n) that refuses gaps in the data, where `with_gaps` gives NaN."""
    shape = problem.surface.shape
    surface = shape if isinstance(shape, DataSpec) else None

    if spec.file is not None:
        kind = kind_at(spec.place, spec.file, (*MESHES, *IMAGES, *TABLES, CURVATURE))
        lists = read_vertex_values(spec.file, kind, spec.array)
        if lists is not None:
            refuse_keys(spec, IMAGE_KEYS, "images")
            return MeshField(spec, _mesh_for_list(spec, surface), _chosen_array(spec, lists))
        if kind in IMAGES:
            return _image_field(spec, on_voxels_of=None)
        refuse_keys(spec, IMAGE_KEYS, "images")
        refuse_keys(spec, ("mesh", "vertices"), "a list of values with no mesh of its own")
        mesh = read_mesh(spec.file)
        return MeshField(spec, mesh, _chosen_array(spec, mesh.arrays))

    if spec.array is not None:
        raise spec.place.error(
            "the key 'array' chooses among the arrays of a file, and this is no file. Remove it."
        )
    if spec.values is not None:
        refuse_keys(spec, IMAGE_KEYS, "images")
        return MeshField(spec, _mesh_for_list(spec, surface), spec.values.values.ravel())
    _check_is_3d(spec)
    follows_surface = surface is not None and is_image(surface) and not spec.voxel_size
    return _image_field(spec, on_voxels_of=surface if follows_surface else None)


def _check_is_3d(spec: DataSpec) -> None:
    """An array of another shape may have been meant for a mesh just as well as for an image."""
    assert spec.image is not None
    shape = spec.image.values.shape
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise spec.place.error(
            f"the array has the shape {shape}. Give a 3D image, or 'values' with one number for "
            "each vertex of a mesh."
        )


def _image_field(spec: DataSpec, on_voxels_of: DataSpec | None) -> ImageField:
    refuse_keys(spec, ("array", "mesh", "vertices"), "values on a mesh")
    image = read_image(spec, on_voxels_of)
    voxels = _smoothed(_as_doubles(image.voxels), spec.smoothing or 0)
    return ImageField(spec, Image(np.ascontiguousarray(voxels), image.affine))


def _smoothed(voxels: Array, width: float) -> Array:
    """Gaps stay as they are. Next to them, the mean is over the voxels that have values."""
    from scipy import ndimage  # slow to import

    known = np.isfinite(voxels)
    if known.all() or not width:
        return ndimage.gaussian_filter(voxels, width, mode="nearest")
    sums = ndimage.gaussian_filter(np.where(known, voxels, 0.0), width, mode="nearest")
    weights = ndimage.gaussian_filter(known.astype(float), width, mode="nearest")
    return np.divide(sums, weights, out=voxels.copy(), where=known)


def _mesh_for_list(spec: DataSpec, surface: DataSpec | None) -> MeshFile:
    """The mesh that the field itself gives, or else that of the surface."""
    if spec.mesh is not None or spec.vertices is not None:
        return mesh_of(spec)
    if surface is not None and not is_image(surface):
        return mesh_of(surface)
    advice = "Name that mesh with 'mesh: FILE'."
    if spec.file is None:
        advice = "Give 'vertices' and 'triangles', or 'mesh: FILE', beside its 'values'."
    raise spec.place.error(f"{spec.name} has values for a mesh's vertices. {advice}")


def _chosen_array(spec: DataSpec, arrays: dict[str, Array]) -> Array:
    """Of a file's arrays with one value a vertex, the one that `array` names, or the only one."""
    scalars = {name: array for name, array in arrays.items() if np.size(array) == len(array)}
    names = list(scalars)
    if not names:
        raise spec.place.error(f"{spec.name} has no values on its vertices. Name a file that has.")
    if spec.array is None and len(names) > 1:
        raise spec.place.error(
            f"{spec.name} has the arrays {', '.join(names[:_MOST_LISTED])}. "
            "Choose one with 'array: NAME'."
        )
    if spec.array is not None and spec.array not in names:
        raise spec.place.error(
            f"{spec.name} has no array '{spec.array}'. {nearest_name(spec.array, names)}"
        )
    return np.ravel(scalars[spec.array or names[0]])


@np.errstate(invalid="ignore", over="ignore")
def _without_rounding(values: Array, nearest: Array) -> Array:
    """Between equal data a field has exactly their value, or `mask >= 1` would hold at random."""
    return np.where(np.abs(values - nearest) < _ROUNDING * np.abs(nearest), nearest, values)


def _as_doubles(values: Array) -> Array:
    with np.errstate(over="ignore"):  # a long double may become Inf, which is refused if it is used
        return values.astype(float)


def _check_covered(spec: DataSpec, points: Array, too_far: Array) -> None:
    if too_far.any():
        raise spec.place.error(
            f"the surface passes through {point_text(points[:, too_far.argmax()])}, far from the "
            f"data in {spec.name}. Check that both have the same coordinates and units."
        )


def _finite(spec: DataSpec, points: Array, values: Array) -> Array:
    """Data may have gaps, as long as the surface does not pass through them."""
    finite = np.isfinite(values)
    if not finite.all():
        name = spec.place.key.split(".")[1]
        raise spec.place.error(
            f"{spec.name} has NaN or Inf near {point_text(points[:, finite.argmin()])}, where the "
            "surface needs its values. Replace them by numbers, or mask that part with 'where' "
            f"under 'surface'. No comparison holds at NaN, so 'where: {name} > -1e300' will do."
        )
    return values
