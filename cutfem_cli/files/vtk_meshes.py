"""The triangles of VTK's data sets and of Gmsh's files. A volume mesh gives its boundary."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import read_bytes
from .coordinates import Placement, marked_in
from .failures import check_count, check_room, damaged, library, truncated
from .mesh_file import MeshFile
from .polygons import triangulated
from .vtk_datasets import as_numpy, errors_raised, numeric_arrays, read_legacy, read_xml, vtk

_TITLE_BYTES = 300
# By the start of meshio's name for a cell: VTK's number for it, and its corners, which come first.
_GMSH_CELLS = {
    "triangle": (5, 3),
    "quad": (9, 4),
    "tetra": (10, 4),
    "hexahedron": (12, 8),
    "wedge": (13, 6),
    "pyramid": (14, 5),
}


def read_vtk(path: Path) -> MeshFile:
    return _mesh_of(read_legacy(path), path, read_bytes(path, _TITLE_BYTES))


def read_vtk_xml(path: Path) -> MeshFile:
    return _mesh_of(read_xml(path, path.suffix.lower()), path, b"")


def _mesh_of(dataset: Any, path: Path, title: bytes) -> MeshFile:
    if not dataset.IsA("vtkPointSet"):
        raise damaged(path, ".vtk", f"a {dataset.GetClassName()} is neither a mesh nor an image")
    if not dataset.GetNumberOfPoints():
        return MeshFile(np.empty((0, 3)), np.empty((0, 3), int))
    vertices = as_numpy(dataset.GetPoints().GetData(), path)
    if dataset.IsA("vtkPolyData"):
        triangles = _triangles(vertices, *_faces(dataset, path))
    else:
        triangles = _surface_of(dataset, vertices, path)
    arrays = numeric_arrays(dataset.GetPointData(), path)
    return MeshFile(vertices, triangles, arrays, _placement(dataset, title))


def _placement(dataset: Any, title: bytes) -> Placement:
    space = dataset.GetFieldData().GetAbstractArray("SPACE")
    if space is not None and space.IsA("vtkStringArray") and space.GetNumberOfValues():
        return marked_in(f"SPACE={space.GetValue(0)}".encode())
    return marked_in(title)


def _faces(polydata: Any, path: Path) -> tuple[list[Array], list[Array]]:
    """Its polygons and its strips."""
    return _blocks(polydata.GetPolys(), path), _blocks(polydata.GetStrips(), path)


def _blocks(cells: Any, path: Path) -> list[Array]:
    """The vertices of VTK's cells, in blocks (cells, corners)."""
    if not cells.GetNumberOfCells():
        return []
    offsets = as_numpy(cells.GetOffsetsArray(), path).astype(np.int64)
    vertices = as_numpy(cells.GetConnectivityArray(), path).astype(np.int64)
    sizes = np.diff(offsets)
    if offsets[0] < 0 or sizes.min() < 0 or offsets[-1] > len(vertices):
        raise ValueError("a cell claims more vertices than are listed")
    return [vertices[offsets[:-1][sizes == n, None] + np.arange(n)] for n in np.unique(sizes)]


def _triangles(vertices: Array, polygons: list[Array], strips: list[Array]) -> Array:
    blocks = [triangulated(vertices, block) for block in polygons]
    blocks += [strip[:, k : k + 3] for strip in strips for k in range(strip.shape[1] - 2)]
    return np.concatenate([np.empty((0, 3), np.int64), *blocks])


def _surface_of(grid: Any, vertices: Array, path: Path) -> Array:
    """The boundary of the cells with a volume, or if there are none, the faces."""
    has_volume = False
    grid = _numbered(grid, path)
    if grid.IsA("vtkUnstructuredGrid"):
        if not grid.GetNumberOfCells():
            return np.empty((0, 3), np.int64)
        for block in _blocks(grid.GetCells(), path):  # VTK's filters trust these numbers
            if block.size and not 0 <= block.min() <= block.max() < len(vertices):
                raise ValueError(f"a cell names a vertex beyond the {len(vertices):,} that it has")
        grid, has_volume = _highest_cells(grid, path)

    surface = vtk("vtkFiltersGeometry", path).vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.SetNonlinearSubdivisionLevel(0)  # cells of higher order by their corners
    with errors_raised(path):
        surface.Update()
    if not surface.GetOutput().GetNumberOfPoints():
        return np.empty((0, 3), np.int64)
    numbers = as_numpy(surface.GetOutput().GetPointData().GetArray("number"), path)
    polygons, strips = ([numbers[b] for b in each] for each in _faces(surface.GetOutput(), path))
    if has_volume:
        polygons = [_unshared(vertices, block) for block in polygons]
    return _triangles(vertices, polygons, strips)


def _highest_cells(grid: Any, path: Path) -> tuple[Any, bool]:
    """Without the faces that a volume mesh lists to label them. Also whether it is one."""
    model = vtk("vtkCommonDataModel", path)
    cell = model.vtkGenericCell()
    kinds = {grid.GetCellType(k) for k in range(grid.GetNumberOfCells())}
    solid = []
    for kind in kinds:
        with errors_raised(path):
            cell.SetCellType(kind)
        if cell.GetCellDimension() == 3:
            solid.append(kind)
    if not solid or len(solid) == len(kinds):
        return grid, bool(solid)
    extract = vtk("vtkFiltersExtraction", path).vtkExtractCellsByType()
    extract.SetInputData(grid)
    for kind in solid:
        extract.AddCellType(kind)
    extract.Update()
    return extract.GetOutput(), True


def _numbered(grid: Any, path: Path) -> Any:
    """With no data but the `number` that each point has in the file, which filters pass on."""
    copy = grid.NewInstance()
    copy.CopyStructure(grid)
    numbers = np.arange(grid.GetNumberOfPoints())
    array = vtk("util.numpy_support", path).numpy_to_vtk(numbers, deep=True)
    array.SetName("number")
    copy.GetPointData().AddArray(array)
    return copy


def _unshared(vertices: Array, faces: Array) -> Array:
    """Without the faces between two pieces of a volume, which each has with points of its own."""
    _, places = np.unique(vertices[faces.ravel()] + 0.0, axis=0, return_inverse=True)
    corners = np.sort(places.reshape(faces.shape), axis=1)
    _, which, counts = np.unique(corners, axis=0, return_inverse=True, return_counts=True)
    return faces[counts[which.ravel()] == 1]


def read_gmsh(path: Path) -> MeshFile:
    """Gmsh's own library is under the GPL, so meshio reads its files."""
    check_room(path, 10 * path.stat().st_size, "it")
    content = read_bytes(path)
    if b"$MeshFormat" not in content[:1000]:
        raise damaged(path, "Gmsh", "it does not start with $MeshFormat")
    if not re.search(rb"\$End\w+\s*$", content[-100:]) or b"$EndElements" not in content:
        raise truncated(path, "Gmsh", "its last section has no end")
    for line in re.findall(rb"\$(?:Nodes|Elements)\s+([\d ]+)\r?\n", content):
        check_count(path, int(line.split()[:2][-1]), "nodes or elements")
    content = re.sub(rb"(\$MeshFormat\s+4) ", rb"\1.0 ", content, count=1)  # meshio would take 4.1
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "mesh.msh")
        plain.write_bytes(_with_distinct_views(_without_labels(content)))
        mesh = library("meshio", path).gmsh.read(str(plain))
    arrays = {name: data for name, data in mesh.point_data.items() if not name.startswith("gmsh:")}
    return MeshFile(mesh.points, _surface_of(_as_grid(mesh, path), mesh.points, path), arrays)


def _without_labels(content: bytes) -> bytes:
    """meshio fails where only some parts of a mesh have a physical group."""
    return re.sub(rb"(?s)\$(Entities|PhysicalNames)\r?\n.*?\$End\1\r?\n", b"", content)


def _with_distinct_views(content: bytes) -> bytes:
    """The steps of a view have one name, of which meshio would keep the last."""
    start = re.compile(rb'(\$NodeData\s+\d+\s+")([^"\n]*)')
    names = [name for _, name in start.findall(content)]
    steps = iter([names[:k].count(name) for k, name in enumerate(names)])

    def renamed(match: re.Match[bytes]) -> bytes:
        step = next(steps)
        return match[0] if names.count(match[2]) == 1 else b"%s %d" % (match[0], step)

    return start.sub(renamed, content)


def _as_grid(mesh: Any, path: Path) -> Any:
    support = vtk("util.numpy_support", path)
    kinds = [np.empty(0, np.uint8)]
    sizes = [np.zeros(1, np.int64)]
    corners = [np.empty(0, np.int64)]
    for block in mesh.cells:
        if known := _GMSH_CELLS.get(block.type.rstrip("0123456789")):
            kind, size = known
            kinds.append(np.full(len(block), kind, np.uint8))
            sizes.append(np.full(len(block), size))
            corners.append(block.data[:, :size].astype(np.int64).ravel())
    model = vtk("vtkCommonDataModel", path)
    cells = model.vtkCellArray()
    lists = np.cumsum(np.concatenate(sizes)), np.concatenate(corners)
    cells.SetData(*(support.numpy_to_vtkIdTypeArray(each, deep=True) for each in lists))
    points = vtk("vtkCommonCore", path).vtkPoints()
    points.SetData(support.numpy_to_vtk(np.array(mesh.points, float), deep=True))
    grid = model.vtkUnstructuredGrid()
    grid.SetPoints(points)
    grid.SetCells(support.numpy_to_vtk(np.concatenate(kinds), deep=True), cells)
    return grid
