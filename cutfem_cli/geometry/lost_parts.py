"""Find the parts of a surface that slip between the nodes, so that Γ_h lacks them.

The octree is followed where the surface may be but the active mesh is not, and then on to boxes far
smaller than a cell. A point whose sign differs from that of its cell's nodes proves a lost part.
"""

import itertools

import numpy as np

from cutfem_kernels.geometry import lattice
from cutfem_kernels.jit import Array

from ..runtime.errors import first_few, point_text
from .grid import Grid, cell_corners
from .keys import contains, distinct
from .mesh import ActiveMesh
from .octree import Blocks, halved
from .region import Region
from .surface import Surface

_MOST_BLOCKS = 12_000
"""On a level of the search. This bounds its cost, at the price of a blind zone around Γ_h."""
_HALVINGS = 20  # of a cell
_NAMED = 4
_NEIGHBOURS = np.array(list(itertools.product((0, -1, 1), repeat=3)))


def lost_part_warnings(surface: Surface, mesh: ActiveMesh, region: Region) -> list[str]:
    grid = mesh.grid
    cells = _cells_beside_mesh(surface, mesh)
    if region and len(cells):
        cells = _not_cut(surface, grid, cells)
    points = _sign_changes(surface, grid, cells)
    points = points[region.holds(points.T)]
    places = [point_text(point[: grid.dimension]) for point in _apart(points, 3 * grid.spacing)]
    if not places:
        return []
    return [
        f"a small piece or a thin part of the surface near {first_few(places, _NAMED)} slips "
        f"between the nodes, which are {grid.spacing:.3g} apart, and is lost. Use more cells."
    ]


def _cells_beside_mesh(surface: Surface, mesh: ActiveMesh) -> Array:
    """The keys of cells that the surface may meet, though they have no node of the mesh."""
    grid = mesh.grid
    blocks = Blocks.around(grid)
    while blocks.size > 1 and 0 < len(blocks) <= _MOST_BLOCKS:
        blocks = halved(surface, grid, blocks)
        if blocks.size == 1:
            blocks = _without(blocks, mesh.keys, cell_corners(grid.dimension))
        elif len(blocks) > _MOST_BLOCKS:
            blocks = _without(blocks, _occupied(mesh, blocks.size), _NEIGHBOURS)
    return blocks.keys if blocks.size == 1 else np.empty(0, np.int64)


def _not_cut(surface: Surface, grid: Grid, cells: Array) -> Array:
    """The cells whose nodes agree in sign. In the others, Γ_h was seen and trimmed away."""
    nodes = lattice.unpack((cells[:, None] + cell_corners(3) @ lattice.STEPS).ravel())
    inside = surface.values(grid.points(nodes)).reshape(len(cells), 8) <= 0
    return cells[inside.all(axis=1) | ~inside.any(axis=1)]


def _occupied(mesh: ActiveMesh, size: int) -> Array:
    """The keys of blocks of this size that hold a node.

    Each has some size² nodes, so a sample finds nearly all. One that it misses is only followed on.
    """
    within_block = (size - 1) * lattice.STEPS.sum()
    return distinct(mesh.keys[::size] & ~within_block) // size


def _without(blocks: Blocks, keys: Array, offsets: Array) -> Blocks:
    """The blocks that have none of the `keys` at any of the `offsets` from them."""
    rest = blocks.keys
    for offset in offsets @ lattice.STEPS:
        rest = rest[~contains(keys, rest + offset)]
    return Blocks(rest, blocks.size)


def _sign_changes(surface: Surface, grid: Grid, cells: Array) -> Array:
    """Points (n, 3) within the cells, where φ has the other sign than at the nodes."""
    found = [np.empty((0, 3))]
    if not len(cells):
        return found[0]
    corners = cell_corners(grid.dimension).T
    lower = lattice.unpack(cells).astype(float)
    signs = np.sign(surface.values(grid.points(lower)))
    size = 1.0
    for _ in range(_HALVINGS):
        centres = grid.points(lower + size / 2)
        differs = signs * np.sign(surface.values(centres)) < 0
        found.append(centres[:, differs].T)
        if np.count_nonzero(~differs) > _MOST_BLOCKS:
            break
        size /= 2
        lower = (lower[:, ~differs, None] + size * corners[:, None, :]).reshape(3, -1)
        signs = np.repeat(signs[~differs], corners.shape[1])
        may_cut = surface.may_cut(grid.points(lower), grid.points(lower + size))
        if not may_cut.any():
            break
        lower = lower[:, may_cut]
        signs = signs[may_cut]
    return np.concatenate(found)


def _apart(points: Array, distance: float) -> list[Array]:
    """A few of the points, each over `distance` from the others."""
    chosen: list[Array] = []
    while len(points) and len(chosen) <= _NAMED:
        chosen.append(points[0])
        points = points[np.hypot.reduce(points - points[0], axis=1) > distance]
    return chosen
