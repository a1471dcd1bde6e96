"""Symmetric matrices that couple only the two ends of a tetrahedron's edge, stored by halves.

Such an edge leads from a node back by d = 4·dx + 2·dy + dz, where each step is 0 or 1.
data (rows, 8) has the diagonal in column 0, and the entry for the neighbour in direction d in
column d. Those of the directions 2m and 2m + 1 differ in z alone, so they follow each other among
the sorted keys, and one number finds both: behind (rows, 3) has the first for m = 1, 2 and 3.
Where a neighbour is missing, its entry is zero and some node near it stands in.

The half above the diagonal is never read by row. A row *spreads* its entries to its neighbours
instead, into sums (beyond − first,) that belong to one `Slab` and start at zero.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.lattice import BITS, CORNER_NUMBERS, CORNER_OFFSETS, CUBE_CORNERS, search
from ..intrinsics import prefetch
from ..jit import Array, Index, inline, kernel

# (kind, vertex i, vertex j): the direction from i back to j, for j ≤ i.
_DIRECTIONS = CORNER_NUMBERS[:, :, None] ^ CORNER_NUMBERS[:, None, :]
# (kind, vertex): one bit for each of those directions.
_DIRECTION_BITS = np.tril(1 << _DIRECTIONS).sum(axis=2).astype(np.uint8)

_AHEAD = 512  # entries of `data` that are fetched before they are needed
_ONE = np.uint32(1)


class Slab(NamedTuple):
    """The rows start … stop − 1 couple only to the rows first … beyond − 1."""

    first: np.uint32
    start: np.uint32
    stop: np.uint32
    beyond: np.uint32


@kernel
def find_neighbours(start: int, stop: int, keys: Array, behind: Array) -> None:
    """behind[row, m − 1] = the place in `keys` where the neighbour in direction 2m belongs."""
    for m in range(3):
        offset = CORNER_OFFSETS[2 * m + 2]
        row = np.uint64(start)
        place = np.uint64(search(keys, keys[row] - offset))
        while row < np.uint64(stop):
            # Either moves on. A branch here could not be predicted.
            behind[row, m] = place
            too_low = keys[place] < keys[row] - offset
            place += np.uint64(too_low)
            row += np.uint64(not too_low)


@kernel
def add_blocks(tets: Array, kinds: Array, blocks: Array, data: Array, used: Array) -> None:
    """Add symmetric element matrices (elements, 4, 4). used (rows,) gets a bit for each entry."""
    for e in range(tets.shape[0]):
        kind = kinds[e]
        for i in range(4):
            row = tets[e, i]
            used[row] |= _DIRECTION_BITS[kind, i]
            for j in range(i + 1):
                data[row, np.uint8(_DIRECTIONS[kind, i, j])] += blocks[e, i, j]


@inline
def _before(node: Index) -> Index:
    """The node before this one. The very first stands in for its own."""
    return np.uint32(max(node, _ONE) - _ONE)


@inline
def _pair_product(data: Array, behind: Array, row: Index, m: int, x: Array) -> float:
    node = behind[row, m - 1]
    return data[row, 2 * m] * x[node] + data[row, 2 * m + 1] * x[_before(node)]


@inline
def _product_behind(data: Array, behind: Array, row: Index, x: Array) -> float:
    """Σ a_ij·x_j over the directions 2 to 7. The nearest come last, as they may be just written."""
    far = _pair_product(data, behind, row, 3, x) + _pair_product(data, behind, row, 2, x)
    return far + _pair_product(data, behind, row, 1, x)


@inline
def _spread(
    data: Array, behind: Array, row: Index, value: float, first: np.uint32, sums: Array
) -> None:
    """sums[j − first] += a_ij·value over the directions 2 to 7."""
    for m in range(1, 4):
        node = behind[row, m - 1]
        sums[node - first] += data[row, 2 * m] * value
        sums[_before(node) - first] += data[row, 2 * m + 1] * value


@kernel
def multiply(slab: Slab, data: Array, behind: Array, x: Array, sums: Array, out: Array) -> float:
    """out = A·x on the slab. Returns its share of x·out."""
    first, start, stop, beyond = slab
    for row in range(start, stop):
        prefetch(data, 8 * row + _AHEAD)
        value = x[row]
        along_z = data[row, 0] * value + data[row, 1] * x[_before(row)]
        sums[row - first] = along_z + _product_behind(data, behind, row, x)
        sums[_before(row) - first] += data[row, 1] * value
        _spread(data, behind, row, value, first, sums)
    for row in range(stop, beyond):
        _spread(data, behind, row, x[row], first, sums)
    total = 0.0
    for row in range(start, stop):
        out[row] = sums[row - first]
        total += x[row] * sums[row - first]
    return total


@inline
def _inverse(diagonal: float) -> float:
    """Zero for a row of zeros."""
    size = abs(np.float64(diagonal))
    return 1 / size if size > 1e-300 else 0.0


@kernel
def gauss_seidel(slab: Slab, data: Array, behind: Array, b: Array, x: Array, sums: Array) -> None:
    """A sweep forwards and one backwards over the slab, for A = L + D + U.

    With s = U·x₀, the first solves (L + D)·x₁ = b − s, and the second D·x₂ = D·x₁ + s − U·x₂.
    """
    first, start, stop, beyond = slab
    for row in range(start, beyond):
        prefetch(data, 8 * row + _AHEAD)
        sums[_before(row) - first] += data[row, 1] * x[row]
        _spread(data, behind, row, x[row], first, sums)

    latest = 0.0  # the neighbour along z stays in a register, as each row has to wait for it
    for row in range(start, stop):
        prefetch(data, 8 * row + _AHEAD)
        inverse = _inverse(data[row, 0])
        rest = b[row] - sums[row - first] - _product_behind(data, behind, row, x)
        latest = inverse * rest - (inverse * data[row, 1]) * latest
        x[row] = latest

    for row in range(stop, beyond):
        _spread(data, behind, row, -x[row], first, sums)
    coupling = 0.0
    for count in range(stop - start):
        row = _before(stop - count)
        prefetch(data, 8 * row - _AHEAD)
        inverse = _inverse(data[row, 0])
        latest = (x[row] + inverse * sums[row - first]) - (inverse * coupling) * latest
        x[row] = latest
        coupling = data[row, 1]
        _spread(data, behind, row, -latest, first, sums)


@inline
def _neighbour(behind: Array, row: Index, direction: int) -> Index:
    node = behind[row, (direction >> 1) - 1] if direction > 1 else np.uint32(row)
    return _before(node) if direction & 1 else node


@kernel
def find_twins(slab: Slab, data: Array, behind: Array, likeness: float, out: Array) -> int:
    """As `multigrid.find_twins`. out (stop − start, 2)."""
    count = 0
    for row in range(slab.start, slab.stop):
        inverse = _inverse(data[row, 0])
        for direction in range(1, 8):
            a = data[row, direction]
            other = _neighbour(behind, row, direction)
            if (a * inverse) * abs(a) > likeness * abs(data[other, 0]):
                out[count, 0] = other
                out[count, 1] = row
                count += 1
                break
    return count


def _coarse_directions() -> Array:
    """(parity of a node, direction, 2, 2): the direction between its parents and its neighbour's.

    All four are vertices of one coarse tetrahedron.
    """
    node, step, m, n = np.ix_(range(8), range(8), range(2), range(2))
    parent = (CUBE_CORNERS[node] + m[..., None]) // 2
    other = (CUBE_CORNERS[node] - CUBE_CORNERS[step] + n[..., None]) // 2
    return (np.abs(parent - other) @ (4, 2, 1)).astype(np.uint8)


_COARSE_DIRECTIONS = _coarse_directions()


@kernel
def galerkin(
    slab: Slab, keys: Array, data: Array, behind: Array, parents: Array, weights: Array, out: Array
) -> None:
    """Add the slab's share of PᵀAP to out (coarse rows, 8), but only half of it to the diagonal.

    P is as in `multigrid`, with parents (rows, 2).
    """
    for row in range(slab.start, slab.stop):
        prefetch(data, 8 * row + _AHEAD)
        key = keys[row]
        parity = np.uint8((key >> 2 * BITS - 2) & 4 | (key >> BITS - 1) & 2 | key & 1)
        for direction in range(8):
            other = _neighbour(behind, row, direction)
            value = data[row, direction] * (1.0 if direction else 0.5)
            if weights.shape[0]:
                value = value * weights[row] * weights[other]
            for m in range(2):
                for n in range(2):
                    later = max(parents[row, m], parents[other, n])
                    out[later, _COARSE_DIRECTIONS[parity, direction, m, n]] += value
