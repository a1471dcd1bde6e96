"""Triangle meshes for the benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull


def sphere_mesh(count: int) -> tuple[Any, Any]:
    """The unit sphere, with `count` vertices spread evenly on a Fibonacci spiral."""
    z = (2 * np.arange(count) + 1) / count - 1
    angle, radius = np.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - z * z)
    vertices = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=1)
    return vertices, ConvexHull(vertices).simplices


def write_stl(path: Path, vertices: Any, triangles: Any) -> None:
    records = np.zeros(
        len(triangles), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("extra", "<u2")]
    )
    records["corners"] = vertices[triangles]
    path.write_bytes(bytes(80) + len(triangles).to_bytes(4, "little") + records.tobytes())
