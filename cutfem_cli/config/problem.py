"""A problem, checked and with its formulas parsed."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..formulas.parser import Formula
from ..runtime.errors import Place

Box = tuple[tuple[float, float], ...]
"""(low, high) along x, y and z."""

FORMS = ("tangential", "full")
H_POWERS = {"full_gradient": 1.0, "face": 0.0, "normal_gradient": -1.0, "none": 0.0}
"""Each stabilization, with its default power of h."""
STABILIZATIONS = tuple(H_POWERS)
EXTENSIONS = ("formula", "closest_point")
SCALINGS = ("none", "diagonal")
SOLVERS = ("auto", "multigrid", "direct", "jacobi")
SWEEPS = ("delta", "tau", "h")


@dataclass(frozen=True)
class FileSpec:
    """A mesh or an image, with the keys that say how to read it."""

    place: Place
    file: Path
    level: float | None = None
    label: tuple[int, ...] | None = None
    frame: int | None = None
    voxel_size: tuple[float, ...] | None = None
    smoothing: float | None = None
    close_holes: bool = False
    array: str | None = None
    mesh: Path | None = None


@dataclass(frozen=True)
class SurfaceSpec:
    shape: Formula | FileSpec
    keep: str = "all"


@dataclass(frozen=True)
class GridSpec:
    """What is left out is chosen to suit the surface."""

    box_place: Place
    size_place: Place
    box: Box | None = None
    cells: int | None = None
    spacing: float | None = None


@dataclass(frozen=True)
class Species:
    diffusion: Formula
    rate: Formula
    initial: Formula | None
    exact: Formula | None


@dataclass(frozen=True)
class Equation:
    """div_Γ(u·velocity) − div_Γ(diffusion ∇_Γu) + reaction·u = source, or a set of species."""

    place: Place
    diffusion: Formula
    reaction: Formula
    exact: Formula | None = None
    source: Formula | None = None
    velocity: tuple[Formula, ...] | None = None
    species: dict[str, Species] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """`tau` is None for the unit-free default, which depends on the surface."""

    place: Place = field(compare=False)
    form: str
    stabilization: str
    tau: float | None
    h_power: float
    order: int
    extension: str
    scaling: str


@dataclass(frozen=True)
class SolverSpec:
    kind: str = "auto"
    tolerance: float = 1e-9
    max_iterations: int | None = None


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


@dataclass(frozen=True)
class StudySpec:
    """Defaults for the options of the commands."""

    levels: int | None = None
    sweep: str | None = None
    samples: int | None = None
    cells: tuple[int, ...] | None = None
    count: int | None = None


@dataclass(frozen=True)
class Problem:
    """A checked problem. Get one from `load_problem`; `as_dict` gives its content."""

    name: str
    place: Place
    parameters: dict[str, str]
    surface: SurfaceSpec
    fields: dict[str, FileSpec]
    grid: GridSpec
    equation: Equation
    methods: tuple[Method, ...]
    solver: SolverSpec
    time: TimeSpec | None
    study: StudySpec

    def single_method(self) -> Method:
        if len(self.methods) > 1:
            raise self.methods[0].place.error(
                f"{len(self.methods)} methods are listed, and this command takes one. "
                "Pick one with --set, or compare them with 'cutfem convergence'."
            )
        return self.methods[0]

    def files(self) -> list[Path]:
        """The geometry and data files that it reads."""
        specs = [s for s in (self.surface.shape, *self.fields.values()) if isinstance(s, FileSpec)]
        return [path for spec in specs for path in (spec.file, spec.mesh) if path]

    def as_dict(self) -> dict[str, Any]:
        """The problem with its defaults filled in, in a form that `load_problem` reads."""
        config = _plain(self)
        del config["name"]
        shape = config["surface"].pop("shape")
        config["surface"] |= {"level_set": shape} if isinstance(shape, str) else shape
        methods = config.pop("methods")
        config["method"] = methods if len(methods) > 1 else methods[0]
        if self.equation.species:
            del config["equation"]["diffusion"], config["equation"]["reaction"]
        return config


def _plain(value: Any) -> Any:
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Path):
        return str(value.absolute())
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        items = {
            name: _plain(item) for name, item in vars(value).items() if not isinstance(item, Place)
        }
        return {k: v for k, v in items.items() if v is not None and v is not False and v != {}}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value
