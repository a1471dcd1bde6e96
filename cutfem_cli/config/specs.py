"""The sections of a problem, checked and with their formulas parsed."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..formulas.graph import ZERO, Expr, constant, substitute, variables
from ..formulas.parser import Formula
from ..runtime.errors import Place, quoted
from .anatomy import BOX_SIDES, SURFACE, Anatomy
from .arrays import GivenArray
from .comparisons import Where
from .names import TIME
from .stabilizations import H_POWER, SPACING, TAU, Definition, H, built_in

Box = tuple[tuple[float, float], ...]
"""(low, high) along x, y and z, or along x and y in the plane."""

AUTO = "auto"
ALL_FRAMES = "all"
EXACT = "exact"
"""In place of a value or a flux on the edge: that of the exact solution."""


@dataclass(frozen=True)
class DataSpec:
    """A mesh, an image or a list of values, with the keys that say how to read it.

    It is a `file`, or else the arrays that would be in one: `vertices` with `triangles`, an
    `image`, or `values` on the vertices of a mesh.
    """

    place: Place
    file: Path | None = None
    vertices: GivenArray | None = None
    triangles: GivenArray | None = None
    image: GivenArray | None = None
    values: GivenArray | None = None
    level: float | None = None
    label: tuple[int, ...] | tuple[str, ...] | None = None
    """Numbers, or the names of segments."""
    frame: int | str | None = None
    """Its number, or ALL_FRAMES for a film."""
    frame_interval: float | None = None
    channel: int | None = None
    voxel_size: tuple[float, ...] | None = None
    smoothing: float | None = None
    close_holes: bool = False
    array: str | None = None
    mesh: Path | None = None
    mask: Path | None = None
    """A list that is not zero at the vertices which the values belong to."""
    coordinates: str | None = None
    """What the numbers are, where the file is not to be believed or does not say."""
    later_files: tuple[Path, ...] = ()
    """Of a film that has a file for each frame. The `file` is that of the first."""

    @property
    def paths(self) -> list[Path]:
        """All files that it names."""
        return [path for path in (self.file, *self.later_files, self.mesh, self.mask) if path]

    def of_frame(self, frame: int) -> "DataSpec":
        """One mesh or volume of a film."""
        if not self.later_files:
            return dataclasses.replace(self, frame=frame)
        file = (self.file, *self.later_files)[frame]
        return dataclasses.replace(self, file=file, later_files=(), frame=None)

    @property
    def segment_names(self) -> list[str]:
        return [each for each in self.label or () if isinstance(each, str)]

    @property
    def time_between_frames(self) -> float:
        return self.frame_interval or 1.0

    @property
    def name(self) -> str:
        """What messages call it."""
        if self.later_files:
            return f"the film from {self.file} to {self.later_files[-1].name}"
        if self.file is not None:
            return str(self.file)
        if self.image is not None:
            return "the image"
        return "the mesh" if self.values is None else "the array"


@dataclass(frozen=True)
class DistanceSpec:
    """A field that is the distance along the surface: from the `points`, or else from `where`."""

    place: Place
    points: tuple[tuple[float, ...], ...] = ()
    where: Where = ()


FieldSpec = DataSpec | DistanceSpec


@dataclass(frozen=True)
class SurfaceSpec:
    shape: Formula | DataSpec
    keep: str = "all"
    read_as: str = "auto"
    """The key `as`: a mesh's or an image's own `facets`, or the boundary of its `solid`."""
    where: Where = ()
    speed: Formula | None = None
    """Along the outward normal. The `shape` is then that of t = 0."""
    keep_volume: bool = False

    @property
    def moves(self) -> bool:
        return self.speed is not None or self.has_a_given_motion

    @property
    def has_a_given_motion(self) -> bool:
        if isinstance(self.shape, DataSpec):
            return self.shape.frame == ALL_FRAMES
        return TIME in variables(self.shape.expr)


@dataclass(frozen=True)
class GridSpec:
    """What is left out is chosen to suit the surface."""

    box_place: Place
    size_place: Place
    box: Box | None = None
    cells: int | None = None
    spacing: float | None = None
    dimension: int = 3
    accuracy: float | None = None
    walls: bool = False

    @property
    def is_fixed(self) -> bool:
        return bool(self.cells or self.spacing)


@dataclass(frozen=True)
class Tensor:
    """A diffusion that depends on the direction."""

    entries: tuple[Expr, ...]
    """The nine of a symmetric matrix, row by row. In the plane, those of z are zero."""
    written: list[Any] | dict[str, Any]
    """The texts of its rows, or of its fibres."""
    place: Place
    along: tuple[Formula, ...] = ()
    """The direction of its fibres."""

    @property
    def text(self) -> str:
        return str(self.written).replace("'", "")


Diffusion = Formula | Tensor


def entries_of(diffusion: Diffusion) -> tuple[Expr, ...]:
    """One, or nine."""
    return diffusion.entries if isinstance(diffusion, Tensor) else (diffusion.expr,)


def is_zero(diffusion: Diffusion) -> bool:
    return all(entry is ZERO for entry in entries_of(diffusion))


@dataclass(frozen=True)
class Species:
    """capacity·∂c/∂t + div_Γ(c·w) − div_Γ(diffusion ∇_Γc + Σ cross_diffusion[j] ∇_Γc_j) = rate"""

    place: Place
    diffusion: Diffusion
    rate: Formula
    initial: Formula | None
    exact: Formula | None
    capacity: Formula | None = None
    """None stands for 1."""
    cross_diffusion: dict[str, Diffusion] = field(default_factory=dict)
    velocity: tuple[Formula, ...] | None = None
    """Its own w, in place of the equation's."""
    region: str = SURFACE
    """In a bulk, the derivatives are those of space."""
    flux: dict[str, Formula] = field(default_factory=dict)
    """What enters a bulk species, by the surface or the side of the box that it comes through."""
    value: dict[str, Formula] = field(default_factory=dict)
    """Or else its value there."""
    scale: float | None = None
    """The size that its errors are measured against. None stands for its own."""

    @property
    def is_algebraic(self) -> bool:
        return self.capacity is not None and self.capacity.expr is ZERO

    def region_of_boundary(self, boundary: str) -> str:
        """Where the formula of a flux or a value is taken: on a surface, or in its own bulk."""
        return self.region if boundary in BOX_SIDES else boundary


@dataclass(frozen=True)
class Pool:
    """A `mean` or an `integral` within a formula, where a variable stands for it."""

    integrand: Expr
    """It may use earlier pools."""
    region: str
    is_mean: bool
    formula: Formula = field(compare=False)
    """The first that has it, which messages quote."""


@dataclass(frozen=True)
class Equation:
    """div_Γ(u·velocity) − div_Γ(diffusion ∇_Γu) + reaction·u = source, or a set of species."""

    place: Place
    diffusion: Diffusion
    reaction: Formula
    exact: Formula | None = None
    source: Formula | None = None
    velocity: tuple[Formula, ...] | None = None
    """Always three components. In the plane the last is zero."""
    species: dict[str, Species] = field(default_factory=dict)
    density: Formula | None = None
    """The weight of the eigenproblem. None stands for 1."""
    pools: dict[str, Pool] = field(default_factory=dict)
    """Those of the whole problem, by the names of their variables. Each follows those it uses."""
    anatomy: Anatomy = field(default_factory=Anatomy)

    @property
    def bulks(self) -> tuple[str, ...]:
        """The regions that have species."""
        used = {species.region for species in self.species.values()}
        return tuple(region for region in self.anatomy.regions if region in used)

    @property
    def on_surfaces(self) -> list[str]:
        """The species that live on one."""
        return [k for k, each in self.species.items() if each.region in self.anatomy.surfaces]

    @property
    def is_mixed(self) -> bool:
        """Whether its species live anywhere but on one and the same surface."""
        return bool(self.bulks) or len({each.region for each in self.species.values()}) > 1

    def value_on(self, name: str, boundaries: Sequence[str]) -> Formula | None:
        """On a part that belongs to these. A neighbour's surface goes before the region's own."""
        species = self.species[name]
        given = [each for each in boundaries if each in species.value or each in species.flux]
        own = self.anatomy.regions[species.region].sides if given else {}
        given.sort(key=lambda each: (each in own, each not in species.value))
        return species.value.get(given[0]) if given else None

    def names_in(self, region: str) -> list[str]:
        return [name for name, species in self.species.items() if species.region == region]

    def velocity_of(self, name: str) -> tuple[Formula, ...] | None:
        """What carries this species. None if nothing does."""
        velocity = self.species[name].velocity or self.velocity
        return velocity if velocity and any(each.expr is not ZERO for each in velocity) else None

    def diffusions_of(self, name: str) -> dict[str, Diffusion]:
        """In this species' equation, by the species whose gradient each goes with."""
        species = self.species[name]
        others = {key: each for key, each in species.cross_diffusion.items() if not is_zero(each)}
        return {name: species.diffusion, **others}


@dataclass(frozen=True)
class BoundaryEntry:
    """u = value, or D·∂u/∂ν + transfer·u = flux, on the part of the edge that it matches."""

    place: Place
    where: Where | None = None
    loop: tuple[int, ...] | None = None
    species: tuple[str, ...] | None = None
    value: Formula | str | None = None
    """A formula, or EXACT. So is the flux, which may use the species."""
    flux: Formula | str | None = None
    transfer: Formula | None = None


@dataclass(frozen=True)
class Method:
    """`tau` is None until it is known: for the default, which depends on the surface, or a formula.

    It and `h_power` are 0 if the stabilization has no use for them.
    """

    place: Place = field(compare=False)
    form: str
    stabilization: str
    tau: float | None
    h_power: float
    order: int
    extension: str
    scaling: str
    own: Definition | None = None
    """The stabilization, if the problem defines it."""
    tau_formula: Formula | None = None
    """In h."""
    radius: float | None = None
    """The ℓ of the default τ, if it is not to be that of each grid's own Γ_h."""
    without_bulk: "Method | None" = field(default=None, compare=False, repr=False)
    """For the species that are coupled to no bulk, if a bulk has changed this one's defaults."""

    @property
    def definition(self) -> Definition:
        return self.own or built_in(self.stabilization)

    @property
    def has_given_tau(self) -> bool:
        return self.tau is not None or self.tau_formula is not None

    @property
    def unused_keys(self) -> set[str]:
        """Those that its own stabilization does without."""
        symbols = {"tau": TAU, "h_power": H_POWER}
        return {key for key, symbol in symbols.items() if self.own and not self.own.uses(symbol)}

    def changed(self, **changes: Any) -> "Method":
        """With these changes, for the species that are coupled to no bulk too."""
        other = self.without_bulk and dataclasses.replace(self.without_bulk, **changes)
        return dataclasses.replace(self, without_bulk=other, **changes)

    def on_grid(self, h: float, spacing: float) -> "Method":
        """With the value of any formula for τ."""
        if self.tau_formula is None:
            return self
        sizes = {H: constant(h), SPACING: constant(spacing)}
        tau = substitute(self.tau_formula.expr, sizes).number
        if tau is None or not 0 <= tau < math.inf:
            raise self.tau_formula.place.error(
                f"{quoted(self.tau_formula.text)} is {tau:.3g} for h = {h:.4g}. "
                "τ must be finite and at least 0."
            )
        return self.changed(tau=tau)

    def unstabilized(self) -> "Method":
        own = self.own and dataclasses.replace(self.own, parts=())
        return dataclasses.replace(self, tau=0.0, own=own, tau_formula=None)

    @property
    def defaults_of_a_bulk(self) -> set[str]:
        """The keys in which it differs from `without_bulk`."""
        other = self.without_bulk or self
        return {key for key in ("stabilization", "h_power") if vars(self)[key] != vars(other)[key]}


@dataclass(frozen=True)
class SolverSpec:
    kind: str = "auto"
    tolerance: float = 1e-9
    max_iterations: int | None = None


@dataclass(frozen=True)
class Event:
    """At each of its times, species take the values that these formulas have just before."""

    place: Place
    set: dict[str, Formula]
    at: tuple[float, ...]
    every: float | None = None
    """It comes again after this time, for each of `at`."""
    until: float | None = None


@dataclass(frozen=True)
class TimeSpec:
    """With no `step`, steps are chosen to keep the local error below `tolerance`."""

    place: Place
    end: float
    step: float | None
    save_every: int | None
    save_interval: float | None
    tolerance: float
    seed: int
    tolerance_place: Place | None = dataclasses.field(default=None, compare=False)
    """Where the user gave the tolerance, if they did."""
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Observable:
    place: Place
    kind: str
    """One of `keys.OBSERVED`."""
    formula: Formula
    """For a `first_time`, the comparisons that are to hold."""
    region: str
    where: Where = ()
    at: tuple[float, ...] | None = None

    @property
    def is_a_map(self) -> bool:
        return self.kind == "first_time"

    def uses(self, name: str) -> bool:
        return name in variables(self.formula.expr, *(each.margin for each in self.where))


@dataclass(frozen=True)
class FitSpec:
    place: Place
    data: Path
    parameters: dict[str, tuple[float, float]]
    """Their bounds, which may be infinite."""
    start: dict[str, float]
    starts: int = 1


@dataclass(frozen=True)
class StudySpec:
    """The options of `convergence`, `condition` and `eigen`."""

    levels: int | None = None
    sweep: str | None = None
    samples: int | None = None
    cells: tuple[int, ...] | None = None
    count: int | None = None
    normalize: bool = False
    equation: bool = False
    region: str | None = None
    dirichlet: bool = False
    side_by_side: bool = False
    columns: tuple[str, ...] | None = None
