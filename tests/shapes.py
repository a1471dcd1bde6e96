"""Meshes and images for the tests, and the files that hold them."""

import itertools
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull


def sphere(count=1500, radius=1.0, centre=(0, 0, 0)):
    """Its triangles have no consistent orientation."""
    z = (2 * np.arange(count) + 1) / count - 1
    angle, ring = np.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - z * z)
    vertices = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], axis=1)
    return (radius * vertices + centre).round(6), ConvexHull(vertices).simplices.astype(np.int64)


def cuboid(low=(-1, -1, -1), high=(1, 1, 1)):
    """With quadrilaterals."""
    faces = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    return np.array(list(itertools.product(*zip(low, high, strict=True))), float), np.array(faces)


def together(*meshes):
    starts = np.cumsum([0, *(len(vertices) for vertices, _ in meshes)])
    faces = [
        list(face + start)
        for (_, own), start in zip(meshes, starts, strict=False)
        for face in np.asarray(own)
    ]
    return np.concatenate([vertices for vertices, _ in meshes]), faces


def as_text(kind, vertices, faces):
    points = [" ".join(map(repr, point)) for point in np.asarray(vertices, float).tolist()]
    polygons = [" ".join(map(str, (len(face), *face))) for face in faces]
    if kind == "obj":
        lines = ["# a test", "o shape", *(f"v {p}" for p in points), "vt 0 0", "vn 0 0 1"]
        lines += ["f " + " ".join(f"{v + 1}/1/1" for v in face) for face in faces]
    elif kind == "off":
        lines = ["OFF", f"{len(points)} {len(faces)} 0", *points, *polygons]
    elif kind == "ply":
        lines = [
            "ply",
            "format ascii 1.0",
            f"element vertex {len(points)}",
            *(f"property double {a}" for a in "xyz"),
        ]
        lines += [
            f"element face {len(faces)}",
            "property list uchar int vertex_indices",
            "end_header",
            *points,
            *polygons,
        ]
    elif kind == "vtk":
        lines = [
            "# vtk DataFile Version 3.0",
            "a test",
            "ASCII",
            "DATASET POLYDATA",
            f"POINTS {len(points)} double",
        ]
        lines += [
            *points,
            f"POLYGONS {len(faces)} {sum(len(face) + 1 for face in faces)}",
            *polygons,
        ]
    else:
        facets = ([face[0], *pair] for face in faces for pair in itertools.pairwise(face[1:]))
        loops = ("\n".join(f"  vertex {points[v]}" for v in facet) for facet in facets)
        lines = [
            "solid test",
            *(f"facet normal 0 0 0\n outer loop\n{loop}\n endloop\nendfacet" for loop in loops),
            "endsolid test",
        ]
    return "\n".join(lines) + "\n"


def save(name, vertices, faces):
    Path(name).write_text(as_text(name.rpartition(".")[2], vertices, faces))
    return name


def distances(shape, affine, centre):
    """Of each voxel's centre from a point of the world."""
    voxels = np.indices(shape).reshape(3, -1)
    return np.linalg.norm((affine[:3, :3] @ voxels).T + affine[:3, 3] - centre, axis=1).reshape(
        shape
    )


def sheet(place, columns, rows):
    """The image of the unit square under place(s, t) → (x, y, z). Seams are left unwelded."""
    s, t = np.meshgrid(np.linspace(0, 1, columns + 1), np.linspace(0, 1, rows + 1), indexing="ij")
    vertices = np.stack(np.broadcast_arrays(*place(s.ravel(), t.ravel())), axis=1).astype(float)
    a = np.arange(s.size).reshape(s.shape)[:-1, :-1].ravel()
    b = a + rows + 1
    return vertices, np.concatenate([np.stack([a, b, b + 1], 1), np.stack([a, b + 1, a + 1], 1)])


def hairpin(gap=0.004, width=0.5):
    """A strip of length 2 + gap, folded back on itself, with a vertex at every 0.05."""
    along = np.r_[np.linspace(0, 1, 21), np.linspace(1, 0, 21)]
    height = np.repeat([0.0, gap], 21)
    return sheet(
        lambda s, t: (
            along[(41 * s).round().astype(int)],
            width * t,
            height[(41 * s).round().astype(int)],
        ),
        41,
        10,
    )


def as_surface(vertices, triangles, **keys):
    return {"vertices": vertices, "triangles": np.array(triangles)} | keys


def area_of(vertices, triangles):
    a, b, c = vertices[np.array(triangles)].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
