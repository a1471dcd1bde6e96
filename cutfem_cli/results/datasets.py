"""Write large arrays in parts, so that Ctrl-C is seen and no large copy is made."""

import h5py
import numpy as np

from cutfem_kernels import lattice
from cutfem_kernels.jit import Array

from ..runtime import threads

_ROWS = 1 << 18


def put(group: h5py.Group, name: str, array: Array) -> None:
    dataset = group.create_dataset(name, array.shape, array.dtype)
    for start, stop in threads.spans(len(array), 8 * _ROWS):
        threads.check_interrupt()
        dataset[start:stop] = array[start:stop]


def put_nodes(group: h5py.Group, name: str, keys: Array, dimension: int) -> None:
    """Lattice keys, as rows of whole coordinates."""
    dataset = group.create_dataset(name, (len(keys), dimension), np.int32)
    for start, stop in threads.spans(len(keys), _ROWS):
        nodes = lattice.unpack(keys[start:stop])[:dimension]
        dataset[start:stop] = np.ascontiguousarray(nodes.T, np.int32)
