"""Several surfaces from masks on the same voxels. Each is the boundary of some `phases`."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from cutfem_kernels.jit import Array

from ...config.specs import Box, DataSpec, GridSpec
from ...files.images import Image, read_image, voxel_sides
from ...formulas.graph import Expr
from ...runtime import threads
from ...runtime.errors import warn
from .contouring import has_labels, mask_of
from .cropping import Closed, closed_axes, crop_between, image_box, warn_if_at_the_edge
from .image_surface import extent_of_voxels
from .interpolation import interpolate
from .masks import MASK_SMOOTHING, margins_for, warn_of_lost_parts, widths_for
from .phases import Phase, phases_of, strengths

_FEW_VOXELS = 8
_STEEPEST = 4.0  # slope of the contrast between phases, over the width of the smoothing


@dataclasses.dataclass
class _Division:
    """Some masks on the same voxels."""

    image: Image
    """Its voxels are the numbers of their phases."""
    smoothing: float
    members: dict[str, Array]
    """For each surface, whether each phase is inside it."""

    def add(self, classes: Array, members: Mapping[str, Array]) -> None:
        """Divide it further. The `members` say which classes of voxels each new surface has."""
        count = len(next(iter(members.values())))
        both = self.image.voxels * np.int32(count) + classes
        is_used = np.bincount(both.ravel()) > 0
        is_used[0] = True
        numbers = (np.cumsum(is_used) - 1).astype(np.int32)
        earlier, new = np.divmod(np.flatnonzero(is_used), count)
        self.image = Image(numbers[both], self.image.affine)
        self.members = {name: each[earlier] for name, each in self.members.items()}
        self.members |= {name: each[new] for name, each in members.items()}


def label_surfaces(
    specs: Mapping[str, DataSpec], grid: GridSpec, unit: float | None
) -> dict[str, "LabelSurface"]:
    """Those of these images that are masks or have labels. Each image is read once."""
    by_image: list[tuple[DataSpec, dict[str, DataSpec]]] = []
    for name, spec in specs.items():
        label = spec.label if spec.segment_names else None
        source = dataclasses.replace(spec, label=label, place=next(iter(specs.values())).place)
        if all(source != known for known, _ in by_image):
            by_image.append((source, {}))
        next(alike for known, alike in by_image if known == source)[name] = spec

    divisions: list[_Division] = []
    for _, alike in by_image:
        first = next(iter(alike.values()))
        image = read_image(first, unit=unit, in_plane=grid.dimension == 2)
        smoothing = MASK_SMOOTHING if first.smoothing is None else first.smoothing
        division = next((k for k in divisions if _suits(k, image, smoothing)), None)
        for classes, members in _classes(image.voxels, alike):
            if division is None:
                nothing = Image(np.zeros(image.voxels.shape, np.int32), image.affine)
                divisions.append(division := _Division(nothing, smoothing, {}))
            division.add(classes, members)
    return {name: each for k in divisions for name, each in _surfaces_of(k, specs, grid).items()}


def _suits(division: _Division, image: Image, smoothing: float) -> bool:
    own = division.image
    is_alike = own.voxels.shape == image.voxels.shape and division.smoothing == smoothing
    return is_alike and np.allclose(own.affine, image.affine, atol=1e-6 * abs(own.affine).max())


def _classes(voxels: Array, specs: Mapping[str, DataSpec]) -> list[tuple[Array, dict[str, Array]]]:
    """Arguments for `_Division.add`. All numbered labels take one pass over the voxels."""
    found = []
    numbered = {name: spec for name, spec in specs.items() if spec.label and not spec.segment_names}
    if numbered:
        values = np.unique(voxels)
        table = np.array([has_labels(values, spec) for spec in numbered.values()])
        table = np.column_stack([np.zeros(len(table), bool), table])
        kinds, classes = np.unique(table, axis=1, return_inverse=True)
        of_voxels = classes.ravel()[1:].astype(np.int32)[np.searchsorted(values, voxels)]
        found.append((of_voxels, dict(zip(numbered, kinds, strict=True))))
    for name, spec in specs.items():
        if name not in numbered and (mask := mask_of(voxels, spec)) is not None:
            found.append((mask, {name: np.array([False, True])}))
    return found


def _surfaces_of(
    division: _Division, specs: Mapping[str, DataSpec], grid: GridSpec
) -> dict[str, "LabelSurface"]:
    image, closed = division.image, closed_axes(grid)
    widths = widths_for(voxel_sides(image.affine), division.smoothing)
    phases, losses = phases_of(image.voxels, widths, closed)
    warn_if_at_the_edge(image.voxels, specs[next(iter(division.members))].name, closed)
    _warn_of_dividing_lines(image.voxels, specs[next(iter(division.members))].name)
    if max(losses, default=0.0):
        worst = int(np.argmax(losses))
        names = [name for name, members in division.members.items() if members[worst + 1]]
        innermost = min(names, key=lambda name: division.members[name].sum())
        warn_of_lost_parts(losses[worst], division.smoothing, f"what {innermost} encloses")

    def surface(name: str) -> LabelSurface:
        members = division.members[name]
        return LabelSurface(specs[name], image, phases, members, widths, closed, grid.dimension)

    return dict(zip(division.members, threads.each(surface, list(division.members)), strict=True))


def _warn_of_dividing_lines(phases: Array, image_name: str) -> None:
    is_between = np.zeros(phases.shape, bool)
    for axis in range(3):
        along, found = np.moveaxis(phases, axis, 0), np.moveaxis(is_between, axis, 0)
        before, after = along[:-2], along[2:]
        found[1:-1] |= (along[1:-1] == 0) & (before != after) & (before > 0) & (after > 0)
    touching = sum(np.count_nonzero(_differ(np.moveaxis(phases, axis, 0))) for axis in range(3))
    if (count := np.count_nonzero(is_between)) > max(touching, _FEW_VOXELS):
        warn(
            f"{count:,} voxels of {image_name} part its labels by lines one voxel thin, as a "
            "watershed does. So these do not touch, and smoothing makes the cleft between them "
            "narrower. Give those voxels a label, or set 'smoothing: 0' to keep the cleft."
        )


def _differ(phases: Array) -> Array:
    """Where two labels follow each other along the first axis."""
    return (phases[:-1] != phases[1:]) & (phases[:-1] > 0) & (phases[1:] > 0)


class LabelSurface:
    """φ is the contrast between the strongest phases outside and inside, from −1 to 1.

    Beyond the smoothing's reach it is multiplied to grow as the distance does. So a grid that is
    coarser than the voxels still finds the surface between its nodes.
    """

    expr: Expr | None = None

    def __init__(
        self,
        spec: DataSpec,
        image: Image,
        phases: Sequence[Phase],
        members: Array,
        widths: Array,
        closed: Closed,
        dimension: int,
    ) -> None:
        """The voxels are the numbers of the `phases`, and `members` says which are inside."""
        self.place, self.name = spec.place, spec.name
        self.image_box = image_box(image)[:dimension]
        self._to_voxels = Image(np.empty(0), image.affine).to_voxels
        self._inverse_axes = np.linalg.inv(image.affine[:, :3])
        self._members, self._cubic = members, bool(widths.any())
        own = [each.crop.held for each in phases if members[each.number]]
        ends = np.transpose([np.min(own, axis=0)[:, 0], np.max(own, axis=0)[:, 1]])
        self._crop = crop_between(ends, margins_for(widths), image.voxels.shape, closed)
        self._phases = [each for each in phases if each.meets(self._crop)]
        self._sides = voxel_sides(image.affine)
        self._widths = np.maximum(widths, 0.5)
        self._length = float(np.prod((self._widths * self._sides)[:dimension]) ** (1 / dimension))

        inside = members[self._crop.of(image.voxels)]
        self._extent = extent_of_voxels(inside, self._crop.start, image.affine)[:dimension]
        off_the_rim = ndimage.minimum_filter(inside, 3) == ndimage.maximum_filter(inside, 3)
        self._distances = ndimage.distance_transform_edt(off_the_rim, self._sides).astype("f4")
        """From the voxels on either side of the surface."""

    def extent(self) -> Box:
        return self._extent

    def values(self, points: Array) -> Array:
        return self.jets(points)[0]

    def jets(self, points: Array) -> Array:
        coordinates = self._to_voxels(points)
        jets, factor = self._contrast(coordinates), self._distance(coordinates) / self._length
        factor[0] += 1.0
        jets[1:] = self._inverse_axes.T @ (jets[1:] * factor[0] + jets[0] * factor[1:])
        jets[0] *= factor[0]
        return jets

    def _contrast(self, coordinates: Array) -> Array:
        """(4, n): the contrast between the phases, and its gradient in voxel coordinates."""
        count = coordinates.shape[1]
        background, strongest = np.zeros((4, count)), np.zeros((2, 4, count))
        background[0] = 1.0
        found = strengths(self._phases, coordinates, self._cubic)
        for phase, (near, jets) in zip(self._phases, found, strict=True):
            if not len(near):
                continue
            background[:, near] -= jets
            best = strongest[int(self._members[phase.number])]
            wins = phase.weight * jets[0] > best[0, near]
            best[:, near[wins]] = phase.weight * jets[:, wins]
        outer, inner = strongest
        outer = np.where(background[0] > outer[0], background, outer)
        total = outer[0] + inner[0]
        jets = 2 * (inner[0] * outer - outer[0] * inner) / total**2
        jets[0] = (outer[0] - inner[0]) / total
        return jets

    def _distance(self, coordinates: Array) -> Array:
        """The distance from the voxels at the surface, and its gradient in voxel coordinates."""
        own = coordinates - self._crop.start[:, None]
        jets = interpolate(self._distances, own, cubic=False)
        beyond = self._crop.beyond(own) * self._sides[:, None]
        lengths = np.hypot.reduce(beyond, axis=0)
        jets[0] += lengths
        jets[1:] += beyond * self._sides[:, None] / np.maximum(lengths, 1e-300)
        return jets

    def may_cut(self, lower: Array, upper: Array) -> Array:
        """The box must be near the mask's boundary, and the contrast near enough to zero."""
        centres = self._to_voxels((lower + upper) / 2)
        halves = np.abs(self._inverse_axes) @ (upper - lower) / 2
        reach = np.hypot.reduce((halves + self._widths[:, None] + 1) * self._sides[:, None], axis=0)
        possible = self._distance(centres)[0] <= 1.5 * reach
        change = _STEEPEST * np.hypot.reduce(halves / self._widths[:, None], axis=0)
        unsure = np.flatnonzero(possible & (change < 1))
        possible[unsure] = np.abs(self._contrast(centres[:, unsure])[0]) <= change[unsure]
        return possible
