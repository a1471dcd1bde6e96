"""A signed distance φ at the lattice nodes near its zero set. All lengths are in cells.

keys (nodes,) ascend. beside (nodes, 6) has each node's neighbours along −x, +x, −y, +y, −z and +z,
and the node itself for one that is missing. In the plane, all nodes have z = 0.

Between the nodes, φ is the tricubic through the 64 nearest. The *foot* of a node is its closest
point on the zero set of that, as the way (3,) from the node to there.
"""

import math

import numpy as np

from ..jit import Array, Index, inline, kernel
from .lattice import BITS

Four = tuple[float, float, float, float]

_NOWHERE = 1e3  # the distance of a node that has no foot yet
_LEAST_SLOPE = 0.7  # a distance has less only beside a ridge
_FULL_SLOPE = 0.95  # and nearly always more elsewhere
_SMOOTH = 0.4  # the most by which |∇φ|² differs from 1 where it points to the foot
_TRUSTED = 3.3  # the distance beyond which a node may only just have joined the band
_ASTRAY = 0.3  # Newton's method gives up on a smaller slope, or farther than this from the zero set
_ASIDE = 0.1  # along the surface. A foot that errs by this gives the distance to 0.005/radius
_NEARER = 0.05  # by which a neighbour's foot must be nearer, to replace a node's own
_ROUGH_FROM = 4.0  # the distance from which a node will be seen to again before it matters
_MOST_STEPS = 4


@kernel
def find_neighbours(keys: Array, beside: Array) -> None:
    """Fill `beside`."""
    count = keys.shape[0]
    for n in range(count):
        for side in range(6):
            beside[n, side] = n
    for axis in range(3):
        step = 1 << (2 - axis) * BITS
        place = 0
        for n in range(count):
            wanted = keys[n] + step
            while place < count - 1 and keys[place] < wanted:
                place += 1
            if keys[place] == wanted:
                beside[n, 2 * axis + 1] = place
                beside[place, 2 * axis] = n


@kernel
def continue_signs(beside: Array, size: float, phi: Array) -> None:
    """Where φ is NaN, give it this size and the sign of a neighbour."""
    count = phi.shape[0]
    changed = True
    while changed:
        changed = False
        for turn in range(2 * count):
            n = turn if turn < count else 2 * count - 1 - turn
            for side in range(6 if math.isnan(phi[n]) else 0):
                other = phi[beside[n, side]]
                if not math.isnan(other):
                    phi[n] = size if other > 0 else -size
                    changed = True


@inline
def _weights(t: float) -> tuple[Four, Four]:
    """Lagrange's, of the nodes −1 … 2 at 0 ≤ t < 1, and their derivatives."""
    a, c, d = t + 1, t - 1, t - 2
    values = -t * c * d / 6, a * c * d / 2, -a * t * d / 2, a * t * c / 6
    square = 3 * t * t
    slopes = -(square - 6 * t + 2) / 6, (square - 4 * t - 1) / 2, (2 + 2 * t - square) / 2
    return values, (slopes[0], slopes[1], slopes[2], (square - 1) / 6)


@inline
def _row(beside: Array, node: int, axis: int) -> tuple[int, int, int, int]:
    """The nodes −1 … 2 along an axis."""
    after = beside[node, 2 * axis + 1]
    own: Index = np.uint32(node)  # of the same type as the others
    return beside[node, 2 * axis], own, after, beside[after, 2 * axis + 1]


@inline
def _cubic(beside: Array, phi: Array, corner: int, x: float, y: float, z: float) -> Four:
    """φ and ∇φ at a point of the unit cube at this corner."""
    wx, dx = _weights(x)
    wy, dy = _weights(y)
    wz, dz = _weights(z)
    value = gx = gy = gz = 0.0
    planes = _row(beside, corner, 0)
    for a in range(4):
        columns = _row(beside, planes[a], 1)
        in_plane = along_y = along_z = 0.0
        for b in range(4):
            i, j, k, m = _row(beside, columns[b], 2)
            along = wz[0] * phi[i] + wz[1] * phi[j] + wz[2] * phi[k] + wz[3] * phi[m]
            in_plane += wy[b] * along
            along_y += dy[b] * along
            along_z += wy[b] * (dz[0] * phi[i] + dz[1] * phi[j] + dz[2] * phi[k] + dz[3] * phi[m])
        value += wx[a] * in_plane
        gx += dx[a] * in_plane
        gy += wx[a] * along_y
        gz += wx[a] * along_z
    return value, gx, gy, gz if beside[corner, 4] != beside[corner, 5] else 0.0


@inline
def _slope(beside: Array, phi: Array, n: int, axis: int) -> float:
    """By a central difference, or at the rim of the band by a one-sided one."""
    before, after = beside[n, 2 * axis], beside[n, 2 * axis + 1]
    rise = phi[after] - phi[before]
    return rise if before == n or after == n else 0.5 * rise


@inline
def _walk(keys: Array, beside: Array, node: int, i: int, j: int, k: int) -> Index:
    """The node that lies so many steps from this one, or −1 if the way leaves the band."""
    wanted = keys[node] + (i << 2 * BITS) + (j << BITS) + k
    at = np.uint32(node)
    for _ in range(abs(i)):
        at = beside[at, int(i > 0)]
    for _ in range(abs(j)):
        at = beside[at, 2 + int(j > 0)]
    for _ in range(abs(k)):
        at = beside[at, 4 + int(k > 0)]
    return np.int64(at) if keys[at] == wanted else -1


@kernel
def interpolate(beside: Array, phi: Array, corners: Array, shares: Array, out: Array) -> None:
    """out (4, n) = φ and ∇φ, at the points shares (3, n) of the unit cubes at corners (n,)."""
    for p in range(corners.shape[0]):
        n = corners[p]
        x, y, z = shares[0, p], shares[1, p], shares[2, p]
        if x == 0 and y == 0 and z == 0:
            out[0, p] = phi[n]
            for axis in range(3):
                out[1 + axis, p] = _slope(beside, phi, n, axis)
        else:
            out[0, p], out[1, p], out[2, p], out[3, p] = _cubic(beside, phi, n, x, y, z)


@inline
def _length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@kernel
def guess_feet(beside: Array, phi: Array, feet: Array, distances: Array, is_open: Array) -> None:
    """Where φ is smooth, the foot lies down its slope. That is for `refine_feet` to confirm.

    feet (nodes, 3), distances and is_open (nodes,) are as there.
    """
    for n in range(phi.shape[0]):
        x, y, z = _slope(beside, phi, n, 0), _slope(beside, phi, n, 1), _slope(beside, phi, n, 2)
        square = x * x + y * y + z * z
        is_open[n] = abs(square - 1) < _SMOOTH and abs(phi[n]) < _TRUSTED
        share = -phi[n] / square if is_open[n] else 0.0
        feet[n, 0], feet[n, 1], feet[n, 2] = share * x, share * y, share * z
        distances[n] = _NOWHERE


@kernel
def refine_feet(
    start: int,
    stop: int,
    keys: Array,
    beside: Array,
    phi: Array,
    feet: Array,
    distances: Array,
    is_open: Array,
) -> None:
    """Slide the feet of the open nodes start … stop − 1 to their closest points.

    distances (nodes,) has the length of each foot that is known to lie on the zero set, and
    otherwise a huge number. A node stays open if the steps go astray, as they do at a crease.
    """
    for n in range(start, stop):
        x, y, z = feet[n, 0], feet[n, 1], feet[n, 2]
        is_near = distances[n] < _ROUGH_FROM or distances[n] >= _NOWHERE
        for _ in range(_MOST_STEPS if is_open[n] and is_near else 0):
            i, j, k = math.floor(x), math.floor(y), math.floor(z)
            corner = _walk(keys, beside, n, i, j, k)
            if corner < 0:
                break
            value, gx, gy, gz = _cubic(beside, phi, corner, x - i, y - j, z - k)
            slope = _length(gx, gy, gz)
            if not (slope > _ASTRAY and abs(value) < _ASTRAY * slope):
                break
            gx, gy, gz, off = gx / slope, gy / slope, gz / slope, value / slope
            x, y, z = x - off * gx, y - off * gy, z - off * gz
            height = x * gx + y * gy + z * gz  # from the node to the tangent plane there
            length = _length(x, y, z)
            if length * length - height * height < _ASIDE**2 and abs(off) < _ASIDE:
                if abs(height) < distances[n] + _ASIDE:
                    feet[n, 0], feet[n, 1], feet[n, 2] = height * gx, height * gy, height * gz
                    distances[n] = abs(height)
                    is_open[n] = False
                break
            if length < distances[n]:
                feet[n, 0], feet[n, 1], feet[n, 2] = x, y, z
                distances[n] = length
            x, y, z = height * gx, height * gy, height * gz


@inline
def _take_nearest(beside: Array, n: int, feet: Array, distances: Array, is_open: Array) -> None:
    """Of the feet of a node's neighbours, if that is nearer than its own."""
    enough = max(distances[n] - (0.0 if is_open[n] else _NEARER), 0.0) ** 2
    for side in range(6):
        other = beside[n, side]
        step = 1.0 if side & 1 else -1.0
        x = feet[other, 0] + (step if side >> 1 == 0 else 0.0)
        y = feet[other, 1] + (step if side >> 1 == 1 else 0.0)
        z = feet[other, 2] + (step if side >> 1 == 2 else 0.0)
        square = x * x + y * y + z * z
        if square < enough and other != n and distances[other] < _NOWHERE:
            feet[n, 0], feet[n, 1], feet[n, 2] = x, y, z
            distances[n], enough = math.sqrt(square), square
            is_open[n] = True


@kernel
def share_feet(beside: Array, phi: Array, feet: Array, distances: Array, is_open: Array) -> None:
    """Give each node the nearest of its foot, a zero on one of its edges, and its neighbours' feet.

    So a node finds a sheet that comes towards it. Each node that changes becomes open.
    """
    count = phi.shape[0]
    for n in range(count):
        for side in range(6 if abs(phi[n]) < 2 or is_open[n] else 0):
            other = phi[beside[n, side]]
            if (other <= 0) != (phi[n] <= 0):
                share = phi[n] / (phi[n] - other)
                if share < distances[n] - 2 * _NEARER:
                    feet[n, 0] = feet[n, 1] = feet[n, 2] = 0.0
                    feet[n, side >> 1] = share if side & 1 else -share
                    distances[n] = share
                    is_open[n] = True
    for sweep in range(3):
        for turn in range(count):
            n = count - 1 - turn if sweep == 1 else turn
            if is_open[n] or distances[n] >= _NOWHERE or sweep == 0:
                _take_nearest(beside, n, feet, distances, is_open)


@kernel
def weights_at_feet(
    keys: Array, beside: Array, feet: Array, numbers: Array, columns: Array, weights: Array
) -> None:
    """columns and weights (nodes, 4): linear interpolation in the tetrahedron around each foot.

    numbers (nodes,) has a column for some nodes, and −1 for the others, which are left out.
    """
    for n in range(keys.shape[0]):
        i, j, k = math.floor(feet[n, 0]), math.floor(feet[n, 1]), math.floor(feet[n, 2])
        x, y, z = feet[n, 0] - i, feet[n, 1] - j, feet[n, 2] - k
        first = 0 if x >= max(y, z) else 1 if y >= z else 2
        last = 2 if z <= min(x, y) else 1 if y <= x else 0
        high, low = max(x, max(y, z)), min(x, min(y, z))
        middle = x + y + z - high - low
        shares = 1 - high, high - middle, middle - low, low
        axes = first, 3 - first - last, last, last
        node = _walk(keys, beside, n, i, j, k)
        total = 0.0
        for vertex in range(4):
            is_known = node >= 0 and numbers[node] >= 0
            columns[n, vertex] = numbers[node] if is_known else 0
            weights[n, vertex] = shares[vertex] + 1e-12 if is_known else 0.0
            total += weights[n, vertex]
            node = np.int64(beside[node, 2 * axes[vertex] + 1]) if node >= 0 else node
        for vertex in range(4 if total > 0 else 0):
            weights[n, vertex] /= total


@kernel
def at_feet(nodes: Array, columns: Array, weights: Array, function: Array, out: Array) -> None:
    """out (n,) = the function at the feet of the nodes (n,), by the `weights_at_feet`."""
    for p in range(nodes.shape[0]):
        n = np.uint64(nodes[p])
        total = 0.0
        for vertex in range(4):
            total += weights[n, vertex] * function[columns[n, vertex]]
        out[p] = total


@inline
def _second(beside: Array, phi: Array, n: int, a: int, b: int) -> float:
    """∂²φ by the axes a and b, from central differences."""
    before, after = beside[n, 2 * a], beside[n, 2 * a + 1]
    if before == n or after == n:
        return 0.0
    if a == b:
        return phi[before] - 2 * phi[n] + phi[after]
    return 0.5 * (_slope(beside, phi, after, b) - _slope(beside, phi, before, b))


@kernel
def unbiased(beside: Array, phi: Array, out: Array) -> None:
    """out = φ less the mean error of its linear interpolant, Σ ∂ᵢ∂ⱼφ/12 over i ≤ j.

    That fades out beside a ridge of φ, where its slope seems to fall. No node loses more than half
    its value, so none changes its side.
    """
    for n in range(phi.shape[0]):
        bias = 0.0
        if abs(phi[n]) < _TRUSTED:
            square = 0.0
            for a in range(3):
                square += _slope(beside, phi, n, a) ** 2
                for b in range(a + 1):
                    bias += _second(beside, phi, n, a, b) / 12
            bias *= min(max(square - _LEAST_SLOPE, 0.0) / (_FULL_SLOPE - _LEAST_SLOPE), 1.0)
        most = abs(phi[n]) / 2
        out[n] = phi[n] - min(max(bias, -most), most)


@kernel
def curvatures(beside: Array, phi: Array, nodes: Array, out: Array) -> None:
    """out (4, n) = the normal of the level set through each of the nodes (n,), and then its
    curvature (Δφ − n·∇²φ·n)/|∇φ|.
    """
    for p in range(nodes.shape[0]):
        n = nodes[p]
        x, y, z = _slope(beside, phi, n, 0), _slope(beside, phi, n, 1), _slope(beside, phi, n, 2)
        slope = _length(x, y, z)
        normal = x / (slope + 1e-12), y / (slope + 1e-12), z / (slope + 1e-12)
        total = 0.0
        for a in range(3):
            out[a, p] = normal[a]
            total += (1 - normal[a] ** 2) * _second(beside, phi, n, a, a)
            for b in range(a):
                total -= 2 * normal[a] * normal[b] * _second(beside, phi, n, a, b)
        out[3, p] = total / max(slope, _LEAST_SLOPE)
