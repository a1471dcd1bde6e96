"""`fields`: measured data as functions in space, from an image or from a mesh's vertices."""

import copy
import dataclasses
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.specs import DataSpec
from ...files.images import Image, voxel_sides
from ...files.mesh_file import MeshFile
from ...runtime.errors import point_text
from ...runtime.lazy import lazy
from ..region import Region
from ..triangle_tree import TriangleTree
from ..triangles import TriangleMesh
from .details import Details, details_of_image, details_of_mesh, extremes_of
from .interpolation import interpolate

# How far the surface may stray from the data before their coordinates are taken to differ.
_BEYOND_IMAGE = 0.1  # of its length along each axis, and one voxel more
_BEYOND_MESH = 0.2  # of the diagonal of its box
_OFF_MESH = 0.03  # of that diagonal: from here on, the data are said to miss the surface

_ON_A_SIDE = 1e-9  # a barycentric coordinate
_ROUNDING = 4e-15  # of an interpolated value


@dataclass(frozen=True)
class ImageField:
    """Trilinear between the voxels' centres."""

    spec: DataSpec
    image: Image
    known: Array | None = None
    """If the image has gaps that do not matter: 1 for each voxel that has a value, and else 0."""
    fills_the_box: bool = False
    """An outside bulk needs it. That may well reach beyond the image, whose edge then goes on."""

    is_on_the_surface = False
    is_a_mask = False

    @lazy
    def extremes(self) -> tuple[float, float]:
        return extremes_of(self.image.voxels)

    @lazy
    def details(self) -> Details | None:
        return details_of_image(self.image)

    def with_gaps(self, points: Array, refuses_far: bool = True) -> Array:
        coordinates = self.image.to_voxels(points)
        shape = np.array(self.image.voxels.shape)[:, None]
        from_centre = np.abs(coordinates - (shape - 1) / 2)
        too_far = (from_centre > (0.5 + _BEYOND_IMAGE) * shape + 1).any(axis=0)
        values = interpolate(self.image.voxels, coordinates, cubic=False)[0]
        if self.known is not None:
            weights = interpolate(self.known, coordinates, cubic=False)[0]
            values /= np.where(weights > 0, weights, np.nan)
        _check_covered(self.spec, points, too_far & (refuses_far and not self.fills_the_box))
        nearest = np.clip(np.rint(np.nan_to_num(coordinates)), 0, shape - 1).astype(int)
        return _without_rounding(values, self.image.voxels[tuple(nearest)])

    def __call__(self, points: Array) -> Array:
        return refuse_gaps(self.spec, points, self.with_gaps(points))

    def misses(self, points: Array, slack: float) -> Array:
        """Whether each point lies outside the voxels, by over half of one and `slack`."""
        shape = np.array(self.image.voxels.shape)
        from_centre = np.abs(self.image.to_voxels(points).T - (shape - 1) / 2)
        allowed = shape / 2 + 0.5 + slack / voxel_sides(self.image.affine)
        return (from_centre > allowed).any(axis=1)

    def within(self, region: Region, masks: Collection[str]) -> "ImageField":
        """Next to a gap, the voxels that have values stand in for it."""
        known = np.isfinite(self.image.voxels)
        if known.all():
            return self
        filled = Image(np.where(known, self.image.voxels, 0.0), self.image.affine)
        return dataclasses.replace(self, image=filled, known=known.astype(float))


class MeshField:
    """Linear on the mesh's triangles, and constant along the way to the closest point."""

    fills_the_box = False

    def __init__(
        self,
        spec: DataSpec,
        mesh: MeshFile,
        values: Array,
        is_on_the_surface: bool,
        like: "MeshField | None" = None,
    ) -> None:
        """It `is_on_the_surface` if its mesh is the one that the problem's surface is made of.

        It shares the search for closest points with one `like` it, on the same mesh.
        """
        if len(values) != len(mesh.vertices):
            raise spec.place.error(
                f"{spec.name} has {len(values):,} values, "
                f"and the mesh {len(mesh.vertices):,} vertices. "
                "Give one value for each vertex, in the mesh's order. If they are for the "
                "vertices within a mask, name that with 'mask: FILE'."
            )
        self.spec = spec
        self._mesh = mesh
        self._triangles = mesh.triangles
        self._tree: TriangleTree = (
            like._tree if like else TriangleTree(mesh.vertices, mesh.triangles)
        )
        self._values = as_doubles(values)
        self._ignored = np.zeros(len(values), bool)
        self._diagonal = np.linalg.norm(np.ptp(mesh.vertices, axis=0))
        self.is_on_the_surface = is_on_the_surface
        self.extremes = extremes_of(self._values)
        known = self._values[np.isfinite(self._values)]
        self.is_a_mask = bool(np.isin(known, self.extremes).all())

    @lazy
    def details(self) -> Details | None:
        mesh = TriangleMesh(self._mesh.vertices, self._mesh.triangles)
        return details_of_mesh(mesh, np.where(self._ignored, np.nan, self._values))

    @np.errstate(invalid="ignore")
    def with_gaps(self, points: Array, refuses_far: bool = True) -> Array:
        hits = self._tree.closest(points)
        too_far = hits.distances > _BEYOND_MESH * self._diagonal
        _check_covered(self.spec, points, too_far & refuses_far)
        corners = self._triangles[hits.triangles]
        # On the side of a triangle, the opposite corner does not matter, even if it is a gap.
        usable = ~self._ignored[corners]
        weights = np.where((hits.bary > _ON_A_SIDE) & usable, hits.bary, 0.0)
        weights = np.where(weights.any(axis=1, keepdims=True), weights, usable)
        counts = weights > 0
        at_corners = self._values[corners]
        nearest = at_corners[np.arange(len(corners)), weights.argmax(axis=1)]
        values = np.where(counts, weights * at_corners, 0.0).sum(axis=1) / weights.sum(axis=1)
        return _without_rounding(values, nearest)

    def __call__(self, points: Array) -> Array:
        return refuse_gaps(self.spec, points, self.with_gaps(points))

    def misses(self, points: Array, slack: float) -> Array:
        """Whether each point lies well off the mesh, and by `slack` more."""
        return self._tree.closest(points).distances > _OFF_MESH * self._diagonal + slack

    def within(self, region: Region, masks: Collection[str]) -> "MeshField":
        """In a triangle on the edge, the other corners stand in for one whose value means nothing.

        That is a gap that is trimmed away, or any value that one of the fields `masks` leaves out.
        """
        gaps = np.flatnonzero(~np.isfinite(self._values))
        field = copy.copy(self)
        field._ignored = region.masks_out(self._mesh.vertices.T, masks)
        if region:
            field._ignored[gaps] = ~region.holds(self._mesh.vertices[gaps].T)
        field.extremes = extremes_of(self._values[~field._ignored])
        has_values = ~field._ignored[self._triangles].all(axis=1)
        if has_values.any() and not has_values.all():
            field._triangles = self._triangles[has_values]
            field._tree = TriangleTree(self._mesh.vertices, field._triangles)
        return field


@np.errstate(invalid="ignore", over="ignore")
def _without_rounding(values: Array, nearest: Array) -> Array:
    """Between equal data a field has exactly their value, or `mask >= 1` would hold at random."""
    return np.where(np.abs(values - nearest) < _ROUNDING * np.abs(nearest), nearest, values)


def as_doubles(values: Array) -> Array:
    with np.errstate(over="ignore"):  # a long double may become Inf, which is refused if it is used
        return values.astype(float)


def _check_covered(spec: DataSpec, points: Array, too_far: Array) -> None:
    if too_far.any():
        raise spec.place.error(
            f"its value is needed at {point_text(points[:, too_far.argmax()])}, far from the "
            f"data in {spec.name}. Check that those and the surface have the same "
            "coordinates and units."
        )


def refuse_gaps(spec: DataSpec, points: Array, values: Array) -> Array:
    """Data may have gaps, as long as the surface does not pass through them."""
    finite = np.isfinite(values)
    if not finite.all():
        name = spec.place.key.split(".")[1]
        raise spec.place.error(
            f"{spec.name} has NaN or Inf near {point_text(points[:, finite.argmin()])}, where its "
            "values are needed. Replace them by numbers or, with no bulk, mask that part with "
            f"'where' under 'surface'. No comparison holds at NaN, so 'where: {name} > -1e300' "
            "will do."
        )
    return values
