"""The edge of an open Γ_h, as straight segments in lattice coordinates."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import clip
from cutfem_kernels.jit import Array

from .pieces import label_pieces
from .triangles import TriangleMesh

_EQUALLY_LONG = 0.02  # loops whose lengths differ by this share may swap from grid to grid


@dataclass(frozen=True)
class Edge:
    starts: Array
    """(segments, 3)"""
    ends: Array
    sides: Array
    """(segments,): the side of a triangle that each lies on."""
    conormals: Array
    """(segments, 3): ν, in the plane of that triangle and out of it."""
    loops: Array
    """(segments,): the connected part of the edge, counted from the longest."""

    @classmethod
    def of(cls, mesh: TriangleMesh | None) -> "Edge":
        """The sides that only one triangle has."""
        if mesh is None or not mesh.sides.lone.any():
            points = np.empty((0, 3))
            return cls(points, points, np.empty(0, int), points, np.empty(0, int))
        lone = np.flatnonzero(mesh.sides.lone)
        vertices = np.stack([mesh.sides.starts[lone], mesh.sides.ends[lone]], axis=1)
        starts, ends = mesh.vertices[vertices.T]
        conormals = np.cross(ends - starts, mesh.normals[lone // 3])
        conormals /= np.maximum(np.hypot.reduce(conormals, axis=1), 1e-300)[:, None]
        labels, _ = label_pieces(vertices.astype(np.uint32), len(mesh.vertices))
        loops = np.unique(labels[vertices[:, 0]], return_inverse=True)[1]
        edge = cls(starts, ends, lone, conormals, loops)
        return dataclasses.replace(edge, loops=edge._loop_ranks()[loops])

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def triangles(self) -> Array:
        return self.sides // 3

    @property
    def lengths(self) -> Array:
        return np.hypot.reduce(self.ends - self.starts, axis=1)

    @property
    def middles(self) -> Array:
        return (self.starts + self.ends) / 2

    @property
    def loop_count(self) -> int:
        return int(self.loops.max(initial=-1)) + 1

    def loop_centres(self) -> Array:
        """(loops, 3)"""
        sums = [np.bincount(self.loops, self.lengths * along) for along in self.middles.T]
        return np.stack(sums, axis=1) / np.bincount(self.loops, self.lengths)[:, None]

    def _loop_ranks(self) -> Array:
        """Loops of about the same length are ordered by the x of their centres, then y, then z."""
        lengths = np.bincount(self.loops, self.lengths)
        centres = self.loop_centres()

        def compare(a: int, b: int) -> int:
            close = _EQUALLY_LONG * max(lengths[a], lengths[b])
            differences = [lengths[b] - lengths[a], *(4 * (centres[a] - centres[b]))]
            return next((int(np.sign(each)) for each in differences if abs(each) > close), 0)

        return np.argsort(sorted(range(len(lengths)), key=functools.cmp_to_key(compare)))

    def only(self, kept: Array) -> "Edge":
        return Edge(*(array[kept] for array in vars(self).values()))

    def split(self, segments: Array, shares: Array) -> "Edge":
        """With each of these segments, which may repeat, cut at that share of its length."""
        owners = np.concatenate([np.arange(len(self)), segments])
        begins = np.concatenate([np.zeros(len(self)), shares])
        order = np.lexsort([begins, owners])
        owners = owners[order]
        begins = begins[order]
        is_last = np.append(np.diff(owners) > 0, True)[: len(owners)]
        stops = np.where(is_last, 1.0, np.roll(begins, -1))
        whole = self.only(owners)
        steps = whole.ends - whole.starts
        parts = dataclasses.replace(
            whole,
            starts=whole.starts + begins[:, None] * steps,
            ends=whole.starts + stops[:, None] * steps,
        )
        return parts.only(stops - begins > 1e-12)

    def split_by_grid(self) -> "Edge":
        """So that each segment lies in one tetrahedron."""
        at_starts = (self.starts @ clip.PLANES.T).ravel()
        at_ends = (self.ends @ clip.PLANES.T).ravel()
        lowest = np.ceil(np.minimum(at_starts, at_ends) + clip.ON_PLANE)
        highest = np.floor(np.maximum(at_starts, at_ends) - clip.ON_PLANE)
        counts = np.maximum(highest - lowest + 1, 0).astype(int)
        which = np.repeat(np.arange(len(counts)), counts)  # a segment and a family of planes
        planes = lowest[which] + np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        shares = (planes - at_starts[which]) / (at_ends - at_starts)[which]
        return self.split(which // len(clip.PLANES), shares)
