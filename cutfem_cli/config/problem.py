"""A whole problem, checked and with its formulas parsed."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..formulas.graph import variables
from ..runtime.errors import Place
from .anatomy import SURFACE, Anatomy
from .document import Node
from .plain import as_plain, is_set, plain_surface
from .specs import (
    AUTO,
    BoundaryEntry,
    DataSpec,
    DistanceSpec,
    Equation,
    FieldSpec,
    FitSpec,
    GridSpec,
    Method,
    Observable,
    SolverSpec,
    StudySpec,
    SurfaceSpec,
    TimeSpec,
)


@dataclass(frozen=True)
class Source:
    """What a problem was read from, so that it can be read again with some keys changed."""

    document: Node
    name: str
    folder: Path
    """What the names of files are relative to."""


@dataclass(frozen=True)
class Problem:
    """A checked problem. Get one from `load_problem`; `as_dict` gives its content."""

    name: str
    place: Place
    parameters: dict[str, str]
    surface: SurfaceSpec
    fields: dict[str, FieldSpec]
    grid: GridSpec
    equation: Equation
    methods: tuple[Method, ...]
    solver: SolverSpec
    time: TimeSpec | None
    study: StudySpec
    source: Source | None = field(default=None, compare=False, repr=False)
    boundary: tuple[BoundaryEntry, ...] = ()
    methods_by_order: dict[int, tuple[Method, ...]] = field(
        default_factory=dict, compare=False, repr=False
    )
    """The methods at each order, if that is left open. `methods` are for an unrefined grid."""
    order_is_auto: bool = field(default=False, compare=False, repr=False)
    """Whether the user wrote `auto`. If not, only `eigen` and `evolve` use `methods_by_order`."""
    observe: dict[str, Observable] = field(default_factory=dict)
    fit: FitSpec | None = None
    other_surfaces: dict[str, SurfaceSpec] = field(default_factory=dict)
    """The surfaces after the first, which is the `surface`."""

    @property
    def anatomy(self) -> Anatomy:
        return self.equation.anatomy

    @property
    def surfaces(self) -> dict[str, SurfaceSpec]:
        return {self.anatomy.surfaces[0]: self.surface, **self.other_surfaces}

    def with_each_surface(self, change: Callable[[SurfaceSpec], SurfaceSpec]) -> "Problem":
        others = {name: change(spec) for name, spec in self.other_surfaces.items()}
        return dataclasses.replace(self, surface=change(self.surface), other_surfaces=others)

    @property
    def bulks(self) -> tuple[str, ...]:
        """The regions that are computed: those that are declared, and those that have species."""
        wanted = {*self.anatomy.declared, *self.equation.bulks}
        return tuple(region for region in self.anatomy.regions if region in wanted)

    def key_of_surface(self, name: str) -> str:
        """The dotted key of this surface's section."""
        return "surface" if self.anatomy.surfaces == (SURFACE,) else f"surfaces.{name}"

    def at_order(self, order: int) -> "Problem":
        """With this one of the orders that are left open, or else with its own."""
        methods = self.methods_by_order.get(order, self.methods)
        return dataclasses.replace(self, methods=methods, methods_by_order={}, order_is_auto=False)

    @property
    def order(self) -> int:
        """The highest of the listed methods."""
        return max(method.order for method in self.methods)

    @property
    def evolves(self) -> bool:
        """Without a section `time`, species stand for their steady state."""
        return bool(self.equation.species and self.time)

    def single_method(self) -> Method:
        if len(self.methods) > 1:
            raise self.methods[0].place.error(
                f"{len(self.methods)} methods are listed, and this command takes one. "
                "Pick one with --set, or compare them with 'cutfem convergence'."
            )
        return self.methods[0]

    def needed_fields(self, names: set[str]) -> set[str]:
        """Those among the `names`, and those that their distances start from."""
        needed = set(names)
        for name, spec in reversed(self.fields.items()):
            if name in needed and isinstance(spec, DistanceSpec):
                needed |= variables(*(each.margin for each in spec.where))
        return needed & set(self.fields)

    def files(self) -> list[Path]:
        """The geometry and data files that it reads, with the measured curves of a fit."""
        shapes = [*(each.shape for each in self.surfaces.values()), *self.fields.values()]
        specs = [spec for spec in shapes if isinstance(spec, DataSpec)]
        paths = [path for spec in specs for path in spec.paths]
        return list(dict.fromkeys(paths)) + ([self.fit.data] if self.fit else [])

    def as_dict(self) -> dict[str, Any]:
        """The problem with its defaults filled in, in a form that `load_problem` reads."""
        surfaces = {name: plain_surface(spec) for name, spec in self.surfaces.items()}
        is_named = list(surfaces) != [SURFACE]

        grid = as_plain(self.grid)
        if self.grid.dimension == 3:
            del grid["dimension"]

        equation = as_plain(dataclasses.replace(self.equation, pools={}))
        del equation["anatomy"]
        if self.equation.species:
            del equation["diffusion"], equation["reaction"]
        for keys in (equation, *equation.get("species", {}).values()):
            if "velocity" in keys:
                keys["velocity"] = keys["velocity"][: self.grid.dimension]
            if keys.get("region") == SURFACE and not is_named:
                del keys["region"]
            for key in "flux", "value":
                if list(keys.get(key, ())) == [SURFACE] and not is_named:
                    keys[key] = keys[key][SURFACE]

        methods = as_plain(self.methods)
        if self.order_is_auto:  # the defaults that depend on the order stay open too
            at_each_order = map(as_plain, self.methods_by_order.values())
            for keys, *others in zip(methods, *at_each_order, strict=True):
                differing = [k for k in keys if any(each.get(k) != keys[k] for each in others)]
                for key in differing:
                    del keys[key]
                keys["order"] = AUTO
        sections = {
            "parameters": as_plain(self.parameters),
            **({"surfaces": surfaces} if is_named else surfaces),
            "regions": as_plain(self.anatomy.declared),
            "fields": as_plain(self.fields),
            "grid": grid,
            "equation": equation,
            "boundary": as_plain(self.boundary) or None,
            "solver": as_plain(self.solver),
            "time": as_plain(self.time),
            "observe": as_plain(self.observe),
            "fit": as_plain(self.fit),
            "study": as_plain(self.study),
            "method": methods if len(methods) > 1 else methods[0],
        }
        return {name: section for name, section in sections.items() if is_set(section)}
