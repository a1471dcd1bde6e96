"""The formula of a surface's `speed`, on the surface of one time."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import AREA, CURVATURE, NORMAL_COMPONENTS, TIME, VOLUME
from ...config.specs import SurfaceSpec
from ...equations.switches import sharp_nodes, sharp_part
from ...formulas.graph import ZERO, variable, variables
from ...formulas.program import Program
from ...geometry.narrow_band import NarrowBand
from ...runtime.errors import point_text, quoted
from ...stepping.pulses import Path, Watch
from ..model.model import Model

_BUMP = 0.01  # of its size: the change of a variable that its effect is taken from
_VISCOSITY = 0.2
"""Times the spacing and the speed of waves: a surface tension that acts only on ripples of a few
cells. It does what upwinding does, and is of third order."""
_NEGLIGIBLE = 0.02  # of the strongest smoothing. A species that undershoots zero may roughen so
_ROUNDING = 1e-12


class Speed:
    """All arrays are functions on the surface, and are constant along its normals."""

    def __init__(
        self, spec: SurfaceSpec, model: Model, band: NarrowBand, state: Array, time: float
    ) -> None:
        assert spec.speed is not None and model.behaviour is not None
        self._formula, self._band = spec.speed, band
        self._expr = model.behaviour.clipped(spec.speed.expr)
        self._names = [TIME, *sorted(variables(self._expr) - {TIME})]
        self._inputs = _inputs(self._names, model, band, state, time)
        self._program = Program([self._expr], list(map(variable, self._names)))
        self.values = self._program(self._inputs)[0]
        self.smoothing = -self._slope(CURVATURE, _BUMP / band.mesh.radius)
        """−∂(speed)/∂(curvature), which acts on the shape as a diffusion does on a species."""
        self.fault = self._fault()
        """Why the surface cannot move at this speed, if it cannot."""
        if self.fault:
            return
        self.smoothing = self.smoothing.clip(0)
        viscosity = _VISCOSITY * band.grid.spacing * self._speed_of_waves(model.names)
        if viscosity.any():
            self.values -= viscosity * band.ripples
            self.smoothing += viscosity
        if spec.keep_volume:
            weights = model.surface.integrals.of_basis
            self.values -= (weights * self.values).sum() / weights.sum()

    @np.errstate(all="ignore")
    def _slope(self, name: str, bump: float) -> Array:
        """By a difference, so that a jump counts too."""
        if name not in self._names or not bump:
            return np.zeros(len(self.values))
        sides = []
        for sign in (-1, 1):
            inputs = self._inputs.copy()
            inputs[self._names.index(name)] += sign * bump
            sides.append(self._program(inputs)[0])
        rises = sides[1] - sides[0]
        counts = np.isfinite(rises) & (np.abs(rises) > _ROUNDING * np.abs(self.values))
        return np.where(counts, rises / (2 * bump), 0.0)

    def _speed_of_waves(self, species: Sequence[str]) -> Array:
        """That at which ripples run along the surface, if the speed depends on the normal, or on a
        species that they dilute.
        """
        squares = sum(self._slope(name, _BUMP) ** 2 for name in NORMAL_COMPONENTS)
        for name, values in zip(self._names, self._inputs, strict=True):
            if name in species:
                slopes = self._slope(name, _BUMP * np.abs(values).max())
                squares += np.abs(self.values * values * slopes)
        return np.sqrt(squares)

    def _fault(self) -> str | None:
        text = quoted(self._formula.text)
        if not (finite := np.isfinite(self.values)).all():
            return (
                f"the speed {text} is NaN or Inf at {self._place(finite.argmin())}. Guard it with "
                "abs or max."
            )
        if self.smoothing.min() < -_NEGLIGIBLE * self.smoothing.max(initial=0.0):
            return (
                f"the speed {text} rises with the curvature at "
                f"{self._place(self.smoothing.argmin())}, so the finest ripples would grow the "
                "fastest. The curvature of a ball is positive and the speed is outwards, so "
                "surface tension is -curvature."
            )
        return None

    def _place(self, node: np.intp) -> str:
        grid = self._band.grid
        digits = 1 - int(np.floor(np.log10(grid.spacing)))
        return point_text(self._band.points()[: grid.dimension, node].round(digits))

    def hides_a_pulse(self, start: float, end: float, tolerance: float) -> bool:
        """Whether it has one in time that a step between these two would miss."""
        if not sharp_nodes(self._expr, [TIME]):
            return False
        program = Program([sharp_part(self._expr, {TIME}), ZERO], list(map(variable, self._names)))
        watch = Watch(0, program, lambda inputs, _: inputs)
        path = Path(start, end, (0.0, 1.0), (self._inputs[1:],) * 2)
        return bool(watch.missed(path, self._band.mesh.radius, tolerance))


def _inputs(names: list[str], model: Model, band: NarrowBand, state: Array, time: float) -> Array:
    """(names, unknowns): all are taken at the nodes' closest points on the surface."""
    view, fields = model.views[model.surface.name], model.surface.data.fields
    known: dict[str, Array | float] = {TIME: time, AREA: band.mesh.area}
    if VOLUME in names:
        known[VOLUME] = band.mesh.enclosed_volume
    if not {CURVATURE, *NORMAL_COMPONENTS}.isdisjoint(names):
        normals, known[CURVATURE] = band.normals_and_curvature
        known |= zip(NORMAL_COMPONENTS, normals, strict=True)
    if not {*"xyz", *fields}.isdisjoint(names):
        points = band.points()
        known |= zip("xyz", points, strict=True)
        known |= {name: fields[name](points) for name in names if name in fields}
    for name in names:
        if name in view.numbers:
            known[name] = band.on_the_surface(view.values(name, state))
        elif name in view.pools:
            known[name] = view.pools[name](state, time)
    return np.array([np.broadcast_to(known[name], len(band.active)) for name in names])
