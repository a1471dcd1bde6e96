"""The largest eigenpairs of a symmetric operator.

The method is block Lanczos with full reorthogonalization and thick restarts.
"""

from collections.abc import Callable

import numpy as np

from cutfem_kernels import octets
from cutfem_kernels.jit import Array

from ..runtime import progress, threads
from ..runtime.errors import ComputationError

Apply = Callable[[Array], Array]
"""The operator, on an array (size, columns)."""

RESIDUAL = 1e-7
"""The usual relative one. An eigenvalue's error is about its square."""

_WIDTH = octets.WIDTH  # of a block, at first
_ROWS = 4096  # entries of each vector that one thread takes at a time
_SAME = 1e-5  # eigenvalues this close count as copies of one
_ROUNDING = 1e-14
_MOST_RESTARTS = 100
_MOST_PASSES = 8  # of the orthogonalization


def basis_size(count: int, width: int = _WIDTH) -> int:
    """How many vectors the iteration keeps."""
    return width * (5 * count // (2 * width) + 12)


def largest_eigenpairs(
    apply: Apply, size: int, count: int, residual: float = RESIDUAL
) -> tuple[Array, Array]:
    """Eigenvalues (count,), descending and with all their copies, and vectors (size, count)."""
    width = _WIDTH
    while 2 * basis_size(count, width) < size:
        values, vectors = _block_lanczos(apply, size, count, width, residual)
        if not _may_lack_copies(values, width):
            return values, vectors
        width *= 2
    values, vectors = threads.interruptible(lambda: np.linalg.eigh(apply(np.eye(size))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


def _may_lack_copies(values: Array, width: int) -> bool:
    """A block finds at most `width` copies of an eigenvalue. If it found so many, more may exist.

    That does not matter for the last eigenvalue, as its further copies are not asked for.
    """
    last_of_run = values[width - 1 : -1]
    first_of_run = values[: len(last_of_run)]
    all_copies = first_of_run - last_of_run < _SAME * last_of_run
    return bool((all_copies & (last_of_run > (1 + _SAME) * values[-1])).any())


def _block_lanczos(
    apply: Apply, size: int, count: int, width: int, residual: float
) -> tuple[Array, Array]:
    room = basis_size(count, width)
    basis = _Basis(size, room + width)
    projected = np.zeros((room + width, room + width))  # the operator in the basis
    basis.extend(apply(basis.random.standard_normal((size, width))))
    most_converged = 0
    with progress.task("eigenvalues", count) as advance:
        for _ in range(_MOST_RESTARTS * room // width):
            used = basis.count
            columns = basis.extend(apply(basis.last(width)))
            projected[: used + width, used - width : used] = columns
            if used < count:
                continue

            values, vectors = np.linalg.eigh(projected[:used, :used], "U")
            values = values[::-1]
            vectors = np.ascontiguousarray(vectors[:, ::-1])
            residuals = np.linalg.norm(columns[used:] @ vectors[-width:, :count], axis=0)
            allowed = residual * values[:count] + _ROUNDING * values[0]
            converged = int(np.count_nonzero(residuals <= allowed))
            advance(max(converged - most_converged, 0))
            most_converged = max(most_converged, converged)
            if converged == count:
                return values[:count], basis.combinations(vectors[:, :count])

            if used + width > room:
                keep = count + (room - count) // 3
                basis.restart(vectors[:, :keep], width)
                projected[:] = 0.0
                projected[:keep, :keep] = np.diag(values[:keep])
    raise ComputationError(
        f"only {most_converged} of {count} eigenvalues converged. Try another --count."
    )


class _Basis:
    """Orthonormal vectors, stored as rows. Threads share the work by ranges of unknowns."""

    def __init__(self, size: int, room: int) -> None:
        self.count = 0
        self.random = np.random.default_rng(0)
        self._rows = np.empty((room, size))
        self._parts = [slice(*span) for span in threads.spans(size, _ROWS)]

    def last(self, width: int) -> Array:
        return self._rows[self.count - width : self.count].T

    def extend(self, block: Array) -> Array:
        """Add the block's new directions, and return its coefficients in the longer basis."""
        width = block.shape[1]
        new = self._rows[self.count : self.count + width]
        threads.each(lambda part: np.copyto(new[:, part], block[part].T), self._parts)
        scale = float(np.linalg.norm(new[0]))

        # Throughout, block = basisᵀ·on_old + newᵀ·on_new.
        on_old = np.zeros((self.count, width))
        on_new = np.eye(width)
        for number in range(_MOST_PASSES):
            first_pass = number == 0
            # In exact arithmetic only the last two blocks have a share, so they go first.
            start = max(self.count - 2 * width, 0) if first_pass else 0
            shares, gram = self._orthogonalize(new, start)
            on_old[start:] += shares @ on_new

            squares, axes = np.linalg.eigh(gram)  # ascending
            lengths = np.sqrt(np.maximum(squares, max(_ROUNDING * squares[-1], 1e-300)))
            on_new = (lengths * axes).T @ on_new
            self._transform((axes / lengths).T, new, new)
            if first_pass and squares[-1] <= (_ROUNDING * scale) ** 2:
                # The Krylov space is invariant: go on in new directions.
                new[:] = self.random.standard_normal(new.shape)
                on_new = np.zeros_like(on_new)
            elif not first_pass and 0.25 < squares[0] <= squares[-1] < 4:
                break  # this pass changed little, so it lost no digits
        self.count += width
        return np.concatenate([on_old, on_new])

    def _orthogonalize(self, new: Array, start: int) -> tuple[Array, Array]:
        """Subtract the shares of the vectors from `start` on. Returns them, and new·newᵀ."""
        rows = self._rows[start : self.count]
        parts = threads.each(lambda part: rows[:, part] @ new[:, part].T, self._parts)
        shares = np.sum(parts, axis=0)

        def subtract(part: slice) -> Array:
            new[:, part] -= shares.T @ rows[:, part]
            return new[:, part] @ new[:, part].T

        return shares, np.sum(threads.each(subtract, self._parts), axis=0)

    def _transform(self, matrix: Array, source: Array, target: Array) -> None:
        threads.each(lambda part: np.copyto(target[:, part], matrix @ source[:, part]), self._parts)

    def combinations(self, coefficients: Array) -> Array:
        """(size, columns). This uses up the basis."""
        used, count = coefficients.shape
        self._transform(coefficients.T, self._rows[:used], self._rows[:count])
        return self._rows[:count].copy().T

    def restart(self, coefficients: Array, width: int) -> None:
        """Keep these combinations, and the last block."""
        used, keep = coefficients.shape
        self._transform(coefficients.T, self._rows[:used], self._rows[:keep])
        self._rows[keep : keep + width] = self._rows[used : used + width]
        self.count = keep + width
