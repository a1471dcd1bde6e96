"""One CSR matrix for m fields on the same unknowns. Field a at unknown i has the row m·i + a.

Each entry of the fields' common pattern (indptr, indices) becomes a dense m × m block.
"""

import numpy as np

from .jit import Array, kernel


@kernel
def lay_out(indptr: Array, indices: Array, m: int, out_indptr: Array, out_indices: Array) -> None:
    """out_indptr (m·rows + 1,); out_indices (m²·entries,)."""
    place = 0
    for i in range(indptr.shape[0] - 1):
        for a in range(m):
            out_indptr[m * i + a] = place
            for k in range(indptr[i], indptr[i + 1]):
                for b in range(m):
                    out_indices[place] = m * indices[k] + b
                    place += 1
    out_indptr[out_indptr.shape[0] - 1] = place


@kernel
def add_block(
    start: int,
    stop: int,
    block: tuple[Array, Array, Array],
    factors: Array,
    m: int,
    a: int,
    b: int,
    whole: tuple[Array, Array, Array],
) -> None:
    """whole[m·i + a, m·j + b] += block[i, j]·factors[j], for the rows i from start to stop.

    Both are (indptr, indices, data), and the common pattern holds the block's.
    """
    indptr, indices, data = block
    whole_indptr, whole_indices, whole_data = whole
    for i in range(start, stop):
        place = np.int64(whole_indptr[m * i + a]) + b
        for k in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[k])
            while whole_indices[place] != m * j + b:
                place += m
            whole_data[place] += data[k] * factors[j]
