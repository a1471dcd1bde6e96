"""The lowest eigenvalues and modes of −Δ_Γ."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Equation, Problem
from ..fem import forms
from ..fem.operator import ONE, Operator
from ..fem.space import Space
from ..formulas.parser import parse
from ..runtime.errors import InputError, warn
from ..runtime.progress import Stopwatch
from ..solvers import eigen
from . import footprint, stationary


@dataclass(frozen=True)
class Spectrum:
    problem: Problem
    space: Space
    modes: list[Array]
    """Orthonormal in L²(Γ_h)."""
    summary: dict[str, Any]


def spectrum(problem: Problem, count: int, normalize: bool = False) -> Spectrum:
    """It is a property of the surface alone, so the problem's equation plays no part."""
    clock, method, place = Stopwatch(), problem.single_method(), problem.equation.place
    if method.tau == 0 and (method.form == "tangential" or method.order > 1):
        raise method.place.error(
            "without stabilization the eigenproblem is ill-posed: functions that vanish on the "
            "surface are in the kernel of both matrices. Use a stabilization with τ > 0."
        )
    if problem.equation.diffusion.expr.number != 1 or problem.equation.velocity:
        warn(
            "these are the eigenvalues of the Laplace-Beltrami operator: "
            "diffusion and velocity are left out."
        )
    laplace = Equation(place, diffusion=parse("1", {}, place), reaction=parse("0", {}, place))
    problem = dataclasses.replace(problem, equation=laplace, time=None, fields={})
    with clock("geometry"):
        bytes_each = footprint.eigen_bytes(problem, eigen.basis_size(count) + 2 * count)
        operator, method, resolved = stationary.prepare(problem, bytes_each, needs_source=False)
    space, zeros = operator.space, _constant_modes(operator, count)
    if count > space.size // 4:
        raise _too_many(count, space.size // 4)
    with clock("assemble"):
        matrix, mass = operator.matrix(method), operator.assembler.matrix([forms.mass(ONE)])
    values, modes = [0.0] * len(zeros), zeros
    if count > len(zeros):
        with clock("solve"):
            found, vectors = eigen.lowest_nonzero(
                matrix, mass, space, count - len(zeros), space.mesh.length**-2
            )
        values, modes = (
            values + found.tolist(),
            modes + [_signed(operator, vector) for vector in vectors.T],
        )
    if len(values) < count:
        raise _too_many(count, len(values))
    if values[-1] * (space.mesh.grid.spacing / space.order) ** 2 > 0.4:
        warn(
            "the highest modes have under ten nodes to a wavelength, and are inaccurate. "
            "Use more cells."
        )
    summary = stationary.describe(operator, method)
    scale = summary["area"] if normalize else 1.0
    summary |= {
        "normalized": normalize,
        "eigenvalues": [scale * v for v in values],
        "seconds": clock.seconds,
    }
    return Spectrum(resolved, space, modes, summary)


def _constant_modes(operator: Operator, count: int) -> list[Array]:
    """One for each piece, the largest first."""
    pieces = np.argsort(-operator.areas, kind="stable")[:count]
    return [(operator.space.pieces == piece) / np.sqrt(operator.areas[piece]) for piece in pieces]


def _signed(operator: Operator, mode: Array) -> Array:
    """A mode's sign is free: take the one with the positive third moment."""
    return mode * (1.0 if (operator.masses * mode * mode * mode).sum() >= 0 else -1.0)


def _too_many(count: int, most: int) -> InputError:
    return InputError(
        f"--count: this grid holds about {most} modes, not {count}. Ask for fewer, "
        "or use more cells."
    )
