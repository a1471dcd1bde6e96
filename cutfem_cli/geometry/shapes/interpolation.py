"""Values and gradients between the voxels of an image."""

import numpy as np

from cutfem_kernels.geometry import voxels as kernels
from cutfem_kernels.jit import Array


def interpolate(voxels: Array, coordinates: Array, *, cubic: bool) -> Array:
    """The value and gradient (4, n) at voxel coordinates (3, n), by a B-spline or trilinearly."""
    out = np.empty((4, coordinates.shape[1]))
    kernels.interpolate(voxels, cubic, np.ascontiguousarray(coordinates), out)
    return out
