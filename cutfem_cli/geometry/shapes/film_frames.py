"""The surface in each frame of a film, with one warning of each kind for all of them."""

import re
import warnings

import numpy as np

from ...config.specs import DataSpec
from ...files.coordinates import Placement
from ...files.images import frames_of_film, is_image, world_of_image
from ...files.meshes import mesh_of
from ...runtime import progress
from ...runtime.errors import InputError, collected_warnings, plural, warn
from ..triangles import TriangleMesh
from .grey_values import NO_LEVEL
from .image_surface import MASK_SMOOTHING_IN_MOTION, ImageSurface
from .surfaces import refuse_keys, solid_triangles

_OF_A_SIDE = 0.25  # of a mesh's usual triangle: the size of a detail, such as a crease
_SPECK = 0.25  # of the largest piece's area


def count_frames(spec: DataSpec) -> int:
    if spec.later_files:
        return 1 + len(spec.later_files)
    if not is_image(spec):
        raise spec.place.error(
            f"{spec.name} is one mesh, and is no film. Give a list or a pattern of files, one for "
            "each time, or remove 'frame'."
        )
    return frames_of_film(spec)


def surfaces_of_frames(
    spec: DataSpec, count: int, largest_only: bool
) -> tuple[list[TriangleMesh], float, Placement]:
    """Then the size of their finest details, and the unit and the axes of the first."""
    meshes: list[TriangleMesh] = []
    details = []
    notices: list[list[str]] = [[] for _ in range(count)]
    levels = {}
    first = spec.of_frame(0)
    world = world_of_image(first) if is_image(first) else mesh_of(first).placement
    with progress.task("reading", count) as advance:
        for frame in range(count):
            with warnings.catch_warnings(), collected_warnings(notices[frame]):
                warnings.simplefilter("ignore")
                try:
                    mesh, detail, level = _surface(spec.of_frame(frame), world.unit)
                    if largest_only:
                        mesh = _largest_piece(spec, mesh, meshes[-1] if meshes else None)
                except InputError as error:
                    raise InputError(f"{error} That is in frame {frame}.") from None
            if level is not None:
                levels[frame] = level
            meshes.append(mesh)
            details.append(detail)
            advance(1)
    _warn_once([[each for each in own if not each.startswith(NO_LEVEL)] for own in notices])
    if levels:
        _warn_of_levels(spec, levels)
    return meshes, min(details), world


def _surface(spec: DataSpec, unit: float | None) -> tuple[TriangleMesh, float, float | None]:
    """That of one frame, the size of its finest details, and any level that was assumed."""
    if is_image(spec):
        refuse_keys(spec, ("close_holes",), "meshes")
        image = ImageSurface(spec, MASK_SMOOTHING_IN_MOTION, unit=unit)
        return image.triangles(), image.shortest_side, image.assumed_level
    mesh = solid_triangles(spec, unit)
    return mesh, _OF_A_SIDE * float(np.median(mesh.longest_sides)), None


def _largest_piece(spec: DataSpec, mesh: TriangleMesh, before: TriangleMesh | None) -> TriangleMesh:
    """It must not give way to another one, while the one of the frame `before` is still there."""
    pieces, _ = mesh.sides.pieces
    areas = np.bincount(pieces, mesh.areas)
    if before is not None:
        middles = mesh.vertices[mesh.cells].mean(axis=1)
        centres = np.array([np.bincount(pieces, mesh.areas * along) / areas for along in middles.T])
        low, high = before.vertices.min(axis=0), before.vertices.max(axis=0)
        stays = ((low <= centres.T) & (high >= centres.T)).all(axis=1)
        if not stays[areas.argmax()] and stays[areas > _SPECK * areas.max()].any():
            raise spec.place.error(
                f"another piece of {spec.name} becomes the largest, so the surface would jump to "
                "it. Remove 'keep', or crop or label the image."
            )
    return mesh.only(pieces == areas.argmax())


def _warn_once(notices: list[list[str]]) -> None:
    """They are listed by frame. Those that differ only in their numbers are of one kind."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for frame, messages in enumerate(notices):
        for message in messages:
            kinds.setdefault(re.sub(r"[-+\d.,e]+", "", message), []).append((frame, message))
    for (frame, message), *others in kinds.values():
        if len(others) < len(notices) - 1 or any(other != message for _, other in others):
            more = f", and likewise in {plural(len(others), 'other frame')}" if others else ""
            message += f" That is in frame {frame}{more}."
        warn(message)


def _warn_of_levels(spec: DataSpec, levels: dict[int, float]) -> None:
    frames = sorted(levels, key=levels.__getitem__)
    low, high = levels[frames[0]], levels[frames[-1]]
    if low == high:
        warn(f"{NO_LEVEL} {spec.name}, so {low:.4g} is assumed.")
        return
    warn(
        f"{NO_LEVEL} {spec.name}, so each frame gets its own: from {low:.4g} in frame {frames[0]} "
        f"to {high:.4g} in frame {frames[-1]}. That follows bleaching, but any other change of the "
        "level moves the surface."
    )
