"""The steps that every study starts with: surface → grid → active mesh → space."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..config.keys import ORDERS
from ..config.names import TIME
from ..config.problem import Problem
from ..config.rewriting import with_meanings
from ..config.specs import Method, TimeSpec, entries_of
from ..equations.exact import forcing, stationary_source
from ..equations.system import Equations
from ..fem.diagnostics.method_warnings import unused_settings
from ..fem.diagnostics.overlap import overlap_warnings
from ..fem.forms.data import DataField, SurfaceData
from ..fem.model.compartment import Compartments, compartments_of
from ..fem.model.model import Model
from ..fem.model.starting import initial_values
from ..fem.spaces.mapping import build_space
from ..fem.spaces.regions import Regions
from ..formulas.graph import Expr, variables
from ..formulas.parser import Formula
from ..geometry.bulk import NoVolume
from ..geometry.domain import Domain
from ..geometry.grid import Grid
from ..geometry.opening import open_domain
from ..geometry.region import Region
from ..geometry.surface import Surface
from ..runtime.errors import quoted, warn
from ..runtime.lazy import lazy
from ..runtime.notices import Kind, Notice, about

_HIGHEST_IN_BULK = 2  # order. Above it, Θ_h would have to be continued into the band's neighbours
_FEWEST_CELLS = 20


@dataclass(frozen=True)
class Setup:
    """A problem with its files read. It can be pickled, and then needs no file."""

    problem: Problem
    domain: Domain
    fields: dict[str, DataField]
    order_was_chosen: bool = False
    """Whether `auto` has chosen the order, and not the user."""
    meanings: Mapping[str, Expr] = field(default_factory=dict)
    """The formulas in t that have taken the place of the problem's fields in time."""

    @classmethod
    def of(
        cls, problem: Problem, bulks: tuple[str, ...] | None = None, may_move: bool = False
    ) -> "Setup":
        """`bulks` are the regions to compute. By default they are the problem's."""
        bulks = problem.bulks if bulks is None else bulks
        if bulks and problem.order > _HIGHEST_IN_BULK:
            raise problem.methods[0].place.error(
                f"a bulk takes the orders 1 and {_HIGHEST_IN_BULK}, not {problem.order}. Lower it."
            )
        if problem.surface.moves and not may_move:
            speed = problem.surface.speed
            raise (speed or problem.surface.shape).place.error(
                "this surface moves, which only 'evolve', 'convergence' and 'fit' follow. "
                + (
                    "Remove the speed."
                    if speed
                    else "Put a number in place of t, or choose one frame."
                )
            )
        if not problem.fields:
            return cls(problem, open_domain(problem, Region(problem.surface.where, {}), bulks), {})
        from .inputs import open_inputs  # slow to import

        inputs = open_inputs(problem, bulks)
        return cls(problem, inputs.domain, inputs.fields, False, inputs.meanings).for_other(problem)

    def for_other(self, problem: Problem) -> "Setup":
        """This setup for another problem, which has the same surface, fields and grid."""
        parts = ("surface", "equation", "boundary", "time", "observe") if self.meanings else ()
        changes = {key: with_meanings(getattr(problem, key), self.meanings) for key in parts}
        return dataclasses.replace(self, problem=dataclasses.replace(problem, **changes))

    @property
    def highest_useful_order(self) -> int:
        """Only a formula is smooth enough for the orders above 2."""
        if self.problem.surface.moves:
            return 1
        is_formula = all(isinstance(each.shape, Formula) for each in self.problem.surfaces.values())
        return max(ORDERS) if is_formula and not self.domain.bulks else _HIGHEST_IN_BULK

    def at_order(self, order: int) -> "Setup":
        """This setup at an order that the problem leaves open, or else at its own."""
        was_open = bool(self.problem.methods_by_order)
        problem, domain = self.problem.at_order(order), self._domain_at(order)
        return Setup(problem, domain, self.fields, was_open, self.meanings)

    def for_a_study(self, methods: Sequence[Method]) -> list["Setup"]:
        """A setup for each order among these methods. A default τ is the same on all grids."""
        if not all(method.has_given_tau for method in methods):
            radius = self.domain.true_radius()
            methods = [
                each if each.has_given_tau else each.changed(radius=radius) for each in methods
            ]
        by_order: dict[int, tuple[Method, ...]] = {}
        for method in methods:
            by_order[method.order] = *by_order.get(method.order, ()), method
        problem = self.problem.at_order(self.problem.order)
        return [
            Setup(dataclasses.replace(problem, methods=alike), self._domain_at(order), self.fields)
            for order, alike in by_order.items()
        ]

    def _domain_at(self, order: int) -> Domain:
        domain = self.domain
        return domain if order == domain.order else dataclasses.replace(domain, order=order)

    def first_grid(self) -> Grid:
        """The problem's own, or the coarsest automatic one that may give a result."""
        domain = self.domain
        if not self.order_was_chosen or domain.order == 1 or domain.spec.is_fixed:
            return domain.grid(domain.order)
        # A higher order only pays on a grid that is coarser. Facets need none to resolve them.
        cells = domain.grid().cells // (3 if domain.surface is None else 2)
        return domain.covering(max(cells, _FEWEST_CELLS))

    @property
    def _surfaces(self) -> dict[str, Surface | None]:
        return dict(zip(self.problem.anatomy.surfaces, self.domain.surfaces, strict=True))

    @lazy
    def equations(self) -> Equations:
        problem = self.problem
        level_sets = {name: each.expr if each else None for name, each in self._surfaces.items()}
        events = problem.time.events if problem.time else ()
        return Equations.of(
            problem.equation, problem.boundary, level_sets, self.fields, events, problem.surface
        )

    def check_stationary(self, needs_source: bool) -> None:
        equation = self.problem.equation
        if equation.species:
            raise equation.place.error(
                "this is for one linear equation, and the problem has species. "
                "Use 'cutfem evolve', or 'cutfem solve' for their steady state."
            )
        if self.problem.other_surfaces:
            raise equation.place.error(
                "a single equation is for a single surface, and the problem has several. Write it "
                "under 'species', with a 'region' and a 'rate'."
            )
        if needs_source:
            stationary_source(self.equations)

    def check_solvable(self) -> None:
        """It must have a source, or else species whose equations do not change with time."""
        problem = self.problem
        for each in problem.observe.values():
            if each.is_a_map or TIME in variables(each.formula.expr) - set(self.fields):
                raise each.place.error(
                    "this needs the time, and a steady state has none. Use 'cutfem evolve', or "
                    f"leave it out with --set {each.place.key}=."
                )
        if not problem.equation.species:
            self.check_stationary(needs_source=True)
            return
        for formula in self.equations.formulas():
            if TIME in variables(*entries_of(formula)):
                raise formula.place.error(
                    f"{quoted(formula.text)} depends on t, so there is no steady state to solve "
                    "for. Use 'cutfem evolve', with a section 'time'."
                )
        self._check_exact()
        if problem.time and problem.time.events:
            text = "the steady state is that without the events. For those, use 'cutfem evolve'."
            warn(Notice(Kind.UNUSED, text))

    def check_evolving(self) -> TimeSpec:
        """Returns the section `time`, which such a problem must have."""
        problem = self.problem
        if not problem.equation.species:
            raise problem.equation.place.error(
                "there are no species to evolve. Add 'species: {c: {initial: z}}', "
                "or use 'cutfem solve'."
            )
        if problem.time is None:
            raise problem.place.error("'time' is missing. Add, for example, 'time: {end: 1}'.")
        self._check_exact()
        return problem.time

    def _check_exact(self) -> None:
        """Refuse an `exact` whose source cannot be derived, before any mesh is made."""
        for group in self.equations.groups:
            for name in group.species:
                forcing(group, name)

    def regions(
        self, grid: Grid, error_is_estimated: bool = False, equations: Equations | None = None
    ) -> tuple[Regions, list[str]]:
        """The spaces on this grid, and warnings about what the grid does not resolve."""
        regions, about_mapping = self._regions(grid, equations or self.equations)
        return regions, self.warnings_about(regions, error_is_estimated, about_mapping)

    def warnings_about(
        self, regions: Regions, error_is_estimated: bool, about_mapping: Sequence[str] = ()
    ) -> list[str]:
        space = regions.surface
        about_grid = [*self.domain.warnings(regions.meshes, error_is_estimated), *about_mapping]
        about_fields = overlap_warnings(space, self.fields)
        if self.fields and not (self.problem.equation.bulks or self.problem.other_surfaces):
            from ..fem.diagnostics.fibres import flipping_fibres  # slow to import

            about_fields += flipping_fibres(self.problem.equation, space, self.data(space.grid))
        return unused_settings(self.problem) + about_grid + about_fields

    def unchecked_regions(self, grid: Grid) -> Regions:
        """The spaces on this grid, without the checks for warnings, which take time."""
        return self._regions(grid, self.equations)[0]

    def _regions(self, grid: Grid, equations: Equations) -> tuple[Regions, list[str]]:
        problem, spaces, warnings = self.problem, {}, []
        meshes, sampled = self.domain.meshes(grid), self.domain.sampled(grid)
        for name, surface, mesh in zip(self._surfaces, sampled, meshes, strict=True):
            space, about_mapping = build_space(mesh, surface, problem.order)
            spaces[name] = dataclasses.replace(space, moves=problem.surface.moves)
            warnings += [about(name, text) if len(meshes) > 1 else text for text in about_mapping]
        specs = problem.anatomy.regions
        sides = {name: specs[name].sides for name in self.domain.bulks}
        try:
            return Regions.between(spaces, sides, equations.varying_bulks), warnings
        except NoVolume as error:
            (name,) = error.args
            raise specs[name].place.error(
                f"no point of the box lies in {name}. Check which surfaces it is to be inside and "
                "outside of. Two that are under 0.05% of a cell apart count as touching."
            ) from None

    def data(self, grid: Grid, surface: str | None = None) -> SurfaceData:
        """What formulas are evaluated with on this `surface`, by default the first."""
        own = self._surfaces[surface] if surface else self.domain.surface
        return SurfaceData(own, self.fields, self.problem.methods[0].extension, grid)

    def models(
        self, regions: Regions, methods: Sequence[Method], equations: Equations | None = None
    ) -> list[Model]:
        """One for each method, of the problem's equations by default. They share what they can."""
        equations = equations or self.equations
        data = {name: self.data(regions.surface.grid, name) for name in regions.surfaces}
        return self._models_in(compartments_of(regions, data, equations), methods, equations)

    def model_like(self, other: Model) -> Model:
        """A model that shares with the `other` its grid, and all that uses no parameters."""
        equations = self.equations
        compartments = {k: each.for_other(equations) for k, each in other.compartments.items()}
        return self._models_in(compartments, [self.problem.single_method()], equations)[0]

    def _models_in(
        self, compartments: Compartments, methods: Sequence[Method], equations: Equations
    ) -> list[Model]:
        seed = self.problem.time.seed if self.problem.time else 0
        start = initial_values(equations, compartments, seed)
        return [Model(equations, compartments, method, start) for method in methods]

    def model(self, regions: Regions, equations: Equations | None = None) -> Model:
        """With the problem's one method."""
        return self.models(regions, [self.problem.single_method()], equations)[0]

    def resolved(self, grid: Grid, method: Method | None = None, **study: object) -> Problem:
        """The problem with all that was chosen for it: the grid, τ, and keys of `study`."""
        problem = self.problem.at_order(self.problem.order)
        cells = None if problem.grid.spacing else grid.cells
        return dataclasses.replace(
            problem,
            grid=dataclasses.replace(problem.grid, box=self.domain.box, cells=cells, accuracy=None),
            methods=problem.methods if method is None else (method,),
            study=dataclasses.replace(problem.study, **study),  # type: ignore[arg-type]
        )
