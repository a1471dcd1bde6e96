"""The lowest eigenpairs of A·x = λ·M·x, where M is singular.

With A + σ·M = L·Lᵀ they are the largest eigenpairs of the symmetric matrix L⁻¹·M·L⁻ᵀ, whose
eigenvalues are 1/(λ + σ). The kernel of M lands at zero, as far from them as can be, and no inner
product needs M. The method is block Lanczos with full reorthogonalization and thick restarts.
"""

from collections.abc import Callable

import numpy as np

from cutfem_kernels.jit import Array

from ..fem.space import Space
from ..fem.sparse import Sparse
from ..runtime import progress, threads
from ..runtime.errors import ComputationError
from .cholesky import Cholesky
from .ordering import Ordering

Apply = Callable[[Array], Array]

_BLOCK, _ROWS = 8, 4096
_RESIDUAL = 1e-7  # an eigenvalue's error is about its square
_SAME = 1e-5
_MOST_RESTARTS = 100


def basis_size(count: int, block: int = _BLOCK) -> int:
    """How many vectors the iteration keeps."""
    return block * (5 * count // (2 * block) + 12)


def lowest_nonzero(
    matrix: Sparse, mass: Sparse, space: Space, count: int, shift: float
) -> tuple[Array, Array]:
    """Eigenvalues (count,) and M-orthonormal vectors (n, count), beside the constants.

    Fewer come back if the surface has fewer finite eigenvalues.
    """
    shifted = matrix.plus(shift, mass)
    factor = Cholesky.regularized(shifted, Ordering.of(shifted, space.keys), 0.0)
    del shifted
    weights = mass @ np.ones(space.size)
    weights /= space.by_piece(weights)[space.pieces]

    def unknowns(y: Array) -> Array:
        """L⁻ᵀy, less its mean on each piece."""
        x = factor.backward(y)
        if len(space.mesh.areas) == 1:
            x -= weights @ x
        else:
            x -= np.stack([space.by_piece(weights * column) for column in x.T], axis=1)[
                space.pieces
            ]
        return x

    def apply(y: Array) -> Array:
        return factor.forward(mass @ unknowns(y))

    with threads.serial_blas:
        values, vectors = _largest_with_all_copies(apply, space.size, count)
        finite = int(np.count_nonzero(values > 1e-9 * values[0]))
        for start, stop in threads.spans(finite, 16):
            vectors[:, start:stop] = unknowns(vectors[:, start:stop]) / np.sqrt(values[start:stop])
    return 1 / values[:finite] - shift, vectors[:, :finite]


def _largest_with_all_copies(apply: Apply, size: int, count: int) -> tuple[Array, Array]:
    """A block finds at most as many copies of an eigenvalue as it has columns. Then, widen it."""
    block = _BLOCK
    while 2 * basis_size(count, block) < size:
        values, vectors = _block_lanczos(apply, size, count, block)
        crowded = (
            values[: max(count - block, 0)] - values[block - 1 : -1]
            < _SAME * values[block - 1 : -1]
        )
        if not (crowded & (values[block - 1 : -1] > (1 + _SAME) * values[-1])).any():
            return values, vectors
        block *= 2
    values, vectors = threads.interruptible(lambda: np.linalg.eigh(apply(np.eye(size))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


def _block_lanczos(apply: Apply, size: int, count: int, block: int) -> tuple[Array, Array]:
    room, random = basis_size(count, block), np.random.default_rng(0)
    basis, projected = _Basis(size, room + block), np.zeros((room + block, room + block))
    basis.extend(apply(random.standard_normal((size, block))), random)
    with progress.task("eigenvalues", count) as advance:
        converged = 0
        for _ in range(_MOST_RESTARTS * room // block):
            used = basis.count
            columns = basis.extend(apply(basis.last(block)), random)
            projected[: used + block, used - block : used] = columns
            if used < count:
                continue
            values, vectors = np.linalg.eigh(projected[:used, :used], "U")
            values, vectors = values[::-1], np.ascontiguousarray(vectors[:, ::-1])
            residuals = np.linalg.norm(columns[used:] @ vectors[-block:, :count], axis=0)
            good = int((residuals <= _RESIDUAL * values[:count] + 1e-14 * values[0]).sum())
            advance(max(good - converged, 0))
            converged = max(converged, good)
            if good == count:
                return values[:count], basis.combinations(vectors[:, :count])
            if used + block > room:
                keep = count + (room - count) // 3
                basis.restart(vectors[:, :keep], block)
                projected[:] = 0.0
                projected[:keep, :keep] = np.diag(values[:keep])
    raise ComputationError(
        f"only {converged} of {count} eigenvalues converged. Try another --count."
    )


class _Basis:
    """Orthonormal vectors, stored as rows. Threads share the work by ranges of unknowns."""

    def __init__(self, size: int, room: int) -> None:
        self._rows, self.count = np.empty((room, size)), 0
        self._parts = [slice(*span) for span in threads.spans(size, _ROWS)]

    def last(self, block: int) -> Array:
        return self._rows[self.count - block : self.count].T

    def extend(self, block: Array, random: np.random.Generator) -> Array:
        """Add the block's new directions, and return its coefficients in the longer basis."""
        width = block.shape[1]
        new = self._rows[self.count : self.count + width]
        threads.each(lambda part: np.copyto(new[:, part], block[part].T), self._parts)
        size = float(np.linalg.norm(new[0]))
        old, own = np.zeros((self.count, width)), np.eye(width)
        for attempt in range(8):  # block = basisᵀ·old + newᵀ·own throughout
            start = (
                max(self.count - 2 * width, 0) if attempt == 0 else 0
            )  # Lanczos's own terms first
            shares, gram = self._orthogonalize(new, start)
            old[start:] += shares @ own
            squares, axes = np.linalg.eigh(gram)
            lost = squares <= max(1e-14 * squares[-1], (1e-14 * (1.0 if attempt else size)) ** 2)
            exhausted = squares[-1] <= (1e-14 * size) ** 2 and attempt == 0
            lengths = np.sqrt(np.maximum(squares, max(1e-14 * squares[-1], 1e-300)))
            own = (lengths * axes).T @ own
            self._transform((axes / lengths).T, new, new)
            if exhausted:  # the Krylov space is invariant: go on in new directions
                new[:], own = random.standard_normal(new.shape), np.zeros_like(own)
            elif attempt and not lost.any() and 0.25 < squares[0] <= squares[-1] < 4:
                break
        self.count += width
        return np.concatenate([old, own])

    def _orthogonalize(self, new: Array, start: int) -> tuple[Array, Array]:
        rows = self._rows[start : self.count]
        shares = np.sum(
            threads.each(lambda part: rows[:, part] @ new[:, part].T, self._parts), axis=0
        )

        def subtract(part: slice) -> Array:
            new[:, part] -= shares.T @ rows[:, part]
            return new[:, part] @ new[:, part].T

        return shares, np.sum(threads.each(subtract, self._parts), axis=0)

    def _transform(self, matrix: Array, source: Array, target: Array) -> None:
        threads.each(lambda part: np.copyto(target[:, part], matrix @ source[:, part]), self._parts)

    def combinations(self, coefficients: Array) -> Array:
        """(n, columns)"""
        used, count = coefficients.shape
        self._transform(coefficients.T, self._rows[:used], self._rows[:count])
        return self._rows[:count].copy().T

    def restart(self, coefficients: Array, block: int) -> None:
        """Keep these combinations, and the last block."""
        used, keep = coefficients.shape
        self._transform(coefficients.T, self._rows[:used], self._rows[:keep])
        self._rows[keep : keep + block] = self._rows[used : used + block]
        self.count = keep + block
