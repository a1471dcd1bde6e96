"""One step of a surface whose speed V depends on the solution, or on the surface itself.

It is the species' own BDF2, with V extrapolated from the last two surfaces. For a step ω times as
long as the one before, which moved the surface by d₀, the move d solves

    d − ω²/(1 + 2ω)·d₀ = a·((1 + ω)·V − ω·V₀) + a·div_Γ(β·∇_Γ(d − g))

The guess g is ω·d₀, so the last term is of third order. It takes the stiff part of the curvature
implicitly, so the step is not limited by h². For that it only has to outweigh that part.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import TIME
from ...config.specs import SolverSpec, SurfaceSpec
from ...formulas.graph import variables
from ...geometry.driven_domain import DrivenDomain
from ...geometry.narrow_band import LONGEST_MOVE, BandSurface, NarrowBand
from ...linalg.null_space import NullSpace
from ...linalg.solver import LinearSolver
from ...linalg.sparse import Sparse
from ...linalg.system import Positions, System
from ...runtime.errors import InputError
from ...stepping.bdf2 import Leg
from ...stepping.model import IllPosed, Impasse, StepTooLong
from ..model.model import Model
from .instant import Instant
from .ripples import size_without_ripples
from .speed import Speed

_OUTWEIGHING = 2.0
"""β over the speed's smoothing. The mesh's edges along the axes are a staircase, which conducts at
least half as well as the surface."""
_AVERAGINGS = 2
"""Of the guess, by interpolation. Without them, ripples of a cell would swing on for ever."""
_STIRRING = 4.0
"""Over the time of smoothing across a cell: the rate at which φ becomes a distance again. The
curvature feeds the ripples of φ that vanish on the surface, and nothing else damps those."""
_NOT_STIFF = 0.2  # a·β over the spacing's square, below which an explicit step is stable
_LOCAL_REACH = 8.0  # cells that the smoothing covers in a step, beyond which multigrid pays
_TOLERANCE = 1e-3  # of a solve, which only makes a small correction
_UNSTABLE = 0.02  # cells: an error at which even a given step is too long
_FADED = 0.25  # of its first radius: the least that a shape's errors are measured against
_IN_KEY_ORDER = [0, 2, 4, 6, 5, 3, 1]  # of a node's six neighbours, and the node itself


@dataclass(frozen=True)
class _Forecast:
    band: NarrowBand
    speeds: Array
    """On that band's surface, for the end of the step."""
    a: float


class Driver:
    """Its methods raise StepTooLong."""

    def __init__(self, domain: DrivenDomain, spec: SurfaceSpec, first: Model) -> None:
        self._domain = domain
        self._spec = spec
        self._first_volume = first.surface.space.mesh.enclosed_volume
        self._first_radius = first.surface.space.mesh.radius
        self._latest: tuple[Array, float, Speed] | None = None
        self._forecast: _Forecast | None = None

    def check(self, first: Instant, state: Array) -> None:
        """Refuse a speed at which the first shape cannot move."""
        assert self._spec.speed is not None
        if fault := Speed(self._spec, first.model, band_of(first), state, 0.0).fault:
            raise self._spec.speed.place.error(fault)

    def surface_after(self, before: Instant, state: Array, leg: Leg) -> BandSurface:
        """Raises NoSurface too."""
        band, size = band_of(before), leg.end - leg.start
        speed = self._speed(before, state, leg.inner[0])
        if speed.hides_a_pulse(*leg.inner, leg.tolerance):
            raise StepTooLong("the speed changes too abruptly")
        ratio = size / leg.size_before if leg.size_before else 0.0
        a = size * (1 + ratio) / (1 + 2 * ratio)
        last_moves, last_speeds = band.last_step()
        speeds = (1 + ratio) * speed.values - ratio * last_speeds
        strengths = a * _OUTWEIGHING * speed.smoothing / band.grid.spacing**2
        stiffness = _Stiffness(before, strengths) if strengths.max() > _NOT_STIFF else None
        moves = ratio**2 / (1 + 2 * ratio) * last_moves + a * speeds
        if stiffness:
            guess = ratio * last_moves
            for _ in range(_AVERAGINGS):
                guess = band.on_the_surface(guess)
            moves = guess + stiffness.solve(moves - guess)
        longest = float(np.abs(moves).max())
        if not longest <= LONGEST_MOVE * band.grid.spacing:
            raise StepTooLong("the surface outruns its band")
        shift = self._shift(before, moves) if self._spec.keep_volume else 0.0
        self._forecast = _Forecast(band, speeds, a)
        stirring = _STIRRING * size * float(speed.smoothing.max()) / band.grid.spacing**2
        moved = band.moved(moves, speed.values, min(max(shift, -longest), longest), stirring)
        return self._domain.after(moved, band.grid)

    def prepare(self, band: NarrowBand) -> None:
        """Find beforehand what the speed will ask of a band, so that another thread can."""
        assert self._spec.speed is not None
        band.extended(np.zeros(len(band.active)))
        if not variables(self._spec.speed.expr) <= {*"xyz", TIME}:
            _ = band.ripples, band.mesh.enclosed_volume

    def _shift(self, before: Instant, moves: Array) -> float:
        """What brings the volume back to the first after these moves, so that no error adds up."""
        band = band_of(before)
        _, curvature = band.normals_and_curvature
        gain = (before.model.surface.integrals.of_basis * moves * (1 + curvature * moves / 2)).sum()
        return float(self._first_volume - band.mesh.enclosed_volume - gain) / band.mesh.area

    def error(self, after: Instant, state: Array, leg: Leg) -> float:
        """The error of the latest step over the surface's radius, by the speed at its end."""
        assert self._forecast is not None
        band, forecast, home = band_of(after), self._forecast, after.model.surface
        self._forecast = None
        speeds = self._speed(after, state, leg.inner[1]).values
        errors = forecast.a * (speeds - band.taken_from(forecast.band, forecast.speeds))
        most = _UNSTABLE * band.grid.spacing
        if not leg.is_controlled and np.abs(errors).max() <= most:
            return 0.0
        error = size_without_ripples(home, errors)
        if error > most:
            raise StepTooLong("the speed changes too abruptly")
        return error / max(band.mesh.radius, _FADED * self._first_radius)

    def _speed(self, instant: Instant, state: Array, time: float) -> Speed:
        """The speed at the end of one step serves for the start of the next."""
        if not (self._latest and self._latest[0] is state and self._latest[1] == time):
            try:
                speed = Speed(self._spec, instant.model, band_of(instant), state, time)
            except InputError as error:  # as when the surface has come to a gap in a field
                raise Impasse(str(error)) from None
            self._latest = state, time, speed
        if fault := self._latest[2].fault:
            raise IllPosed(fault)
        return self._latest[2]


def band_of(instant: Instant) -> NarrowBand:
    assert isinstance(instant.surface, BandSurface)
    return instant.surface.band


class _Stiffness:
    """I − div_Γ(strengths·∇_Γ) in cells, by differences along the edges of the lattice."""

    def __init__(self, instant: Instant, strengths: Array) -> None:
        band, space = band_of(instant), instant.model.surface.space
        own = np.arange(space.size)
        columns = np.vstack([band.neighbours_on_the_surface, own])[_IN_KEY_ORDER]
        is_entry = columns != own
        entries = -np.maximum(strengths.take(columns), strengths) * is_entry
        entries[3], is_entry[3] = 1 - entries.sum(axis=0), True
        starts = np.append(0, np.cumsum(is_entry.sum(axis=0))).astype(np.uint32)
        matrix = Sparse(starts, columns.T[is_entry.T].astype(np.uint32), entries.T[is_entry.T])
        system = System(
            matrix=matrix,
            positions=Positions(space.unknowns.keys, 1, reach=1),
            null_space=NullSpace(space.pieces, []),
            is_local=strengths.max() < _LOCAL_REACH**2,
            factorize_first=band.grid.dimension == 2,
        )
        self._solver = LinearSolver(system, SolverSpec())

    def solve(self, load: Array) -> Array:
        return self._solver.solve(load, _TOLERANCE)[0]
