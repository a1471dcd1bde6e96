"""What the matrix of Newton's last step says of a root: is it isolated, and does it attract?

That matrix gives the long implicit step x ↦ (M·κ − a·J)⁻¹·M·κ·x, which multiplies a mode with the
rate λ by 1/(1 − a·λ).
"""

import numpy as np

from cutfem_kernels.jit import Array

from .model import ImplicitSolver, SemiDiscrete
from .newton import FOR_A_STEP
from .reactions import eigenvalues, is_undamped, largest_rate

_LASTING = 1e-3  # of the scales: a disturbance that long steps leave this much of is not undone
_DRIFT = 1e-3  # of the rates' own growth: a slower one is a pattern's drift over the grid
_NEUTRAL = 0.1  # a mode that a long step leaves more of is that of a conserved sum
_ROUNDING = 1e-9  # of the largest factor
_KRYLOV_VECTORS = 12
_CONVERGED = 1e-3  # the relative residual of a Ritz pair that is believed


def is_isolated(model: SemiDiscrete, solver: ImplicitSolver, moves: Array, scales: Array) -> bool:
    """Whether the root is reached again if it is disturbed by these `moves` of the species.

    If not, there is a family of steady states, as when a reactant is used up. Then only the course
    of time tells which one is reached. The moves must change nothing that the equations conserve.
    """
    left = []
    for _ in range(3):
        moves = _long_step(model, solver, moves)
        left.append(model.layout.largest(moves) / scales)
    return not ((left[2] > _LASTING) & (left[2] > 0.5 * left[1])).any()


def instability(model: SemiDiscrete, solver: ImplicitSolver, root: Array, a: float) -> float:
    """The |λ| of a mode that does not return to the root, or 0. An absent species stays absent."""
    sizes = np.maximum(model.scales.peaks, model.layout.largest(root))
    of_waves, is_sure = model.uniform_growth(root)
    if is_sure and (sizes.all() or not of_waves):
        return of_waves
    local = max(of_waves, local_growth(model, root))
    if not local or not sizes.any():
        return 0.0
    solver.prepare(a, root, 0.0)
    rate = undamped_rate(model, solver, a, sizes)
    return rate if rate > _DRIFT * local else 0.0


def local_growth(model: SemiDiscrete, state: Array) -> float:
    """The largest |λ| of a mode that does not decay under the rates alone, at any place, or 0."""
    present = np.maximum(model.scales.peaks, model.layout.largest(state)) > 0
    parts = [part for each in model.rate_jacobians(state, 0.0) for part in each.for_growth(present)]
    return max((largest_rate(eigenvalues(part), is_undamped) for part in parts), default=0.0)


def undamped_rate(model: SemiDiscrete, solver: ImplicitSolver, a: float, scales: Array) -> float:
    """The largest |λ| of a mode that does not decay, among the slowest. It is 0 if there is none.

    They are found by Arnoldi's method. A species whose scale is 0 is not disturbed.
    """
    layout = model.layout
    inverses = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    vector = np.random.default_rng(0).uniform(-0.5, 1.0, layout.size)
    basis: list[Array] = []
    hessenberg = np.zeros((_KRYLOV_VECTORS + 2, _KRYLOV_VECTORS + 1))
    for column in hessenberg.T:
        basis.append(vector / np.sqrt((vector * vector).sum()))
        vector = layout.scaled(
            _long_step(model, solver, layout.scaled(basis[-1], scales)), inverses
        )
        for k in [*range(len(basis))] * 2:  # once more, for the rounding errors
            column[k] += (overlap := (basis[k] * vector).sum())
            vector -= overlap * basis[k]
        column[len(basis)] = rest = np.sqrt((vector * vector).sum())
        if not rest > 1e-13 * np.abs(column).max():
            break
    count = len(basis)
    if not np.isfinite(hessenberg).all():
        return 0.0
    factors, modes = np.linalg.eig(hessenberg[:count, :count])
    factors = factors[np.abs(rest * modes[-1]) < _CONVERGED * np.abs(factors)]
    sizes = np.abs(factors)
    rates = (
        1 - 1 / factors[(sizes < _NEUTRAL) & (sizes > _ROUNDING * np.abs(hessenberg).max())]
    ) / a
    return float(np.abs(rates[is_undamped(rates)]).max(initial=0.0))


def _long_step(model: SemiDiscrete, solver: ImplicitSolver, x: Array) -> Array:
    x = model.apply_mass(x)
    solver.solve(x, list, None, FOR_A_STEP)
    return x
