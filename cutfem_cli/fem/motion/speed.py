"""The formula of a surface's `speed`, on the surface of one time."""

from collections.abc import Sequence

import numpy as np

from cutfem_kernels.jit import Array

from ...config.names import AREA, CURVATURE, NORMAL_COMPONENTS, TIME, VOLUME
from ...config.specs import SurfaceSpec
from ...equations.features import is_linear_in
from ...equations.switches import sharp_nodes, sharp_part
from ...formulas.graph import (
    INTEGRAL,
    MEAN,
    ZERO,
    Expr,
    nodes_of_kind,
    substitute,
    variable,
    variables,
)
from ...formulas.program import Program
from ...geometry.narrow_band import NarrowBand
from ...runtime.errors import point_text, quoted
from ...stepping.pulses import Path, Watch
from ..data.projection import solve_with_mass
from ..model.model import Model

_BUMP = 0.01  # of its size: the change of a variable that its effect is taken from
_VISCOSITY = 0.2
"""Times the spacing and the speed of waves: a surface tension that acts only on ripples of a few
cells. It does what upwinding does, and is of third order."""
_CORNER = 0.3  # radians that the normal turns by in a cell. A gentler bend gets less, as its square
_NEGLIGIBLE = 0.02  # of the strongest smoothing. A species that undershoots zero may roughen so
_OF_A_TRACE = 1e-7  # the tolerance of its projection
_ROUNDING = 1e-12


class Speed:
    """All arrays are functions on the surface, and are constant along its normals."""

    def __init__(
        self, spec: SurfaceSpec, model: Model, band: NarrowBand, state: Array, time: float
    ) -> None:
        assert spec.speed is not None and model.behaviour is not None
        self._formula, self._band = spec.speed, band
        surface = _Variables(model, band, state, time)
        self._expr = surface.without_means(model.behaviour.clipped(spec.speed.expr))
        self._names, self._inputs = surface.inputs_of(self._expr)
        self._program = Program([self._expr], list(map(variable, self._names)))
        self.values = self._program(self._inputs)[0]
        self.smoothing = -self._slope(CURVATURE, _BUMP / band.mesh.radius)
        """−∂(speed)/∂(curvature), which acts on the shape as a diffusion does on a species."""
        self.fault = self._fault()
        """Why the surface cannot move at this speed, if it cannot."""
        if self.fault:
            return
        self.smoothing = self.smoothing.clip(0)
        by_normal = np.array([self._slope(name, _BUMP) for name in NORMAL_COMPONENTS])
        viscosity = _VISCOSITY * band.grid.spacing * self._speed_of_waves(by_normal, model.names)
        if viscosity.any():
            self.values -= viscosity * band.ripples
            self.smoothing += viscosity
        if by_normal.any() and not is_linear_in(self._expr, NORMAL_COMPONENTS, self._names):
            self._round_corners(by_normal)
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

    def _speed_of_waves(self, by_normal: Array, species: Sequence[str]) -> Array:
        """That at which ripples run along the surface, if the speed depends on the normal, or on a
        species that they dilute.
        """
        squares = (by_normal**2).sum(axis=0)
        for name, values in zip(self._names, self._inputs, strict=True):
            if name in species:
                slopes = self._slope(name, _BUMP * np.abs(values).max())
                squares += np.abs(self.values * values * slopes)
        return np.sqrt(squares)

    def _round_corners(self, by_normal: Array) -> None:
        """An anisotropic speed lets a corner move in several ways. The right one is the limit of a
        small tension, so corners get that of Lax and Friedrichs' scheme.
        """
        band, spacing = self._band, self._band.grid.spacing
        normals, curvature = band.normals_and_curvature
        waves = np.hypot.reduce(by_normal - normals * (by_normal * normals).sum(axis=0), axis=0)
        sharpness = np.minimum(np.abs(curvature) * spacing / _CORNER, 1.0) ** 2
        tension = spacing / 2 * band.largest_nearby(waves) * band.largest_nearby(sharpness)
        self.values -= tension * curvature
        self.smoothing += 2 * tension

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


class _Variables:
    """The values of a speed's variables, at the nodes' closest points on the surface."""

    def __init__(self, model: Model, band: NarrowBand, state: Array, time: float) -> None:
        self._model, self._band, self._state, self._time = model, band, state, time
        self._known: dict[str, Array | float] = {TIME: time, AREA: band.mesh.area}

    def inputs_of(self, expr: Expr) -> tuple[list[str], Array]:
        """The time and its other variables. Then their values (names, unknowns)."""
        names = [TIME, *sorted(variables(expr) - {TIME})]
        for name in names:
            if name not in self._known:
                self._known |= self._found(name)
        count = len(self._band.active)
        return names, np.array([np.broadcast_to(self._known[name], count) for name in names])

    def without_means(self, expr: Expr) -> Expr:
        """With a variable for each mean and integral. Those that use the shape are no pools."""
        weights = self._model.surface.integrals.of_basis
        replacements: dict[Expr, Expr] = {}
        for number, node in enumerate(nodes_of_kind([expr], MEAN, INTEGRAL)):
            integrand = substitute(node.operands[0], replacements)
            names, inputs = self.inputs_of(integrand)
            total = (weights * Program([integrand], list(map(variable, names)))(inputs)[0]).sum()
            self._known[f"mean {number}"] = total / weights.sum() if node.opcode == MEAN else total
            replacements[node] = variable(f"mean {number}")
        return substitute(expr, replacements) if replacements else expr

    def _found(self, name: str) -> dict[str, Array | float]:
        """It, and any that come with it."""
        band, home = self._band, self._model.surface
        view = self._model.views[home.name]
        if name in view.pools:
            return {name: view.pools[name](self._state, self._time)}
        if name in view.numbers:
            u = view.values(name, self._state)
            if name in view.traces:
                # The feet lie a little off Γ_h. A steep trace is made level across that, or its
                # errors there would outweigh a flux that is a large factor times a small value.
                u = solve_with_mass(home.space, home.mass, home.plain_mass @ u, _OF_A_TRACE)
            return {name: band.on_the_surface(u)}
        if name in home.data.fields:
            return {name: home.data.fields[name](band.points())}
        if name == VOLUME:
            return {name: band.mesh.enclosed_volume}
        if name in ("x", "y", "z"):
            return dict(zip("xyz", band.points(), strict=True))
        normals, curvature = band.normals_and_curvature
        return {CURVATURE: curvature, **dict(zip(NORMAL_COMPONENTS, normals, strict=True))}
