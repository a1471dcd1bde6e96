"""Write large arrays in parts, so that Ctrl-C is seen and no large copy is made."""

from collections.abc import Callable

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


def put_computed(
    group: h5py.Group,
    name: str,
    shape: tuple[int, ...],
    kind: type,
    rows: Callable[[int, int], Array],
) -> None:
    """An array that is never held whole: `rows` gives those from a start to a stop."""
    dataset = group.create_dataset(name, shape, kind)
    for start, stop in threads.spans(shape[0], _ROWS):
        threads.check_interrupt()
        dataset[start:stop] = rows(start, stop)


def put_nodes(group: h5py.Group, name: str, keys: Array, dimension: int) -> None:
    """Lattice keys, as rows of whole coordinates."""

    def rows(start: int, stop: int) -> Array:
        return np.ascontiguousarray(lattice.unpack(keys[start:stop])[:dimension].T, np.int32)

    put_computed(group, name, (len(keys), dimension), np.int32, rows)
