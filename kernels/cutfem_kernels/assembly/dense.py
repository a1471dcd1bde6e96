"""Element matrices by BLAS, which is the faster way from 20 basis functions on."""

from ..blas import PLAIN, TRANSPOSED, gemm
from ..jit import Array, kernel


@kernel
def add_products(
    first: Array,
    weights: Array,
    test: Array,
    trial: Array,
    low: int,
    high: int,
    work: Array,
    out: Array,
) -> None:
    """out[e, i, j] += Σ_q Σ_d weights[q]·test[q, d, i]·trial[q, d, j], for low ≤ d < high.

    Shapes are as in `elements.add_products`. work (2, rows, n) has a row for each (q, d) of one
    element, so that the sum is one matrix product.
    """
    n = out.shape[1]
    for e in range(out.shape[0]):
        rows = 0
        for q in range(first[e], first[e + 1]):
            for d in range(low, high):
                weight = weights[q]
                for i in range(n):
                    work[0, rows, i] = weight * test[q, d, i]
                for i in range(n):
                    work[1, rows, i] = trial[q, d, i]
                rows += 1
        gemm((PLAIN, TRANSPOSED, n, n, rows, 1.0, work[1], n, work[0], n, 1.0, out[e], n))
