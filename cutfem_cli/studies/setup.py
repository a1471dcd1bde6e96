"""The steps that every study starts with: surface → grid → active mesh → space."""

import dataclasses
from dataclasses import dataclass

from ..config.names import TIME
from ..config.problem import Diffusion, Method, Problem, TimeSpec, entries_of
from ..fem.assembly.integrals import Integrals
from ..fem.diagnostics.overlap import overlap_warnings
from ..fem.forms.conditions import read_conditions, value_on
from ..fem.forms.convection import Flow
from ..fem.forms.data import SurfaceData
from ..fem.forms.diffusivity import Diffusivity
from ..fem.forms.edge_parts import EdgePart, divide_edge
from ..fem.forms.terms import Field
from ..fem.model.coupling import uniform_sides
from ..fem.model.sources import forced_rates, stationary_exact, stationary_source
from ..fem.operators.coefficients import Coefficients
from ..fem.spaces.mapping import build_space
from ..fem.spaces.regions import Bulk, Regions
from ..fem.spaces.space import Space
from ..formulas.graph import variables
from ..formulas.parser import parse
from ..geometry.domain import Domain
from ..geometry.grid import Grid
from ..geometry.needs import Need
from ..geometry.opening import open_domain
from ..geometry.region import Region
from ..runtime.errors import quoted

_HIGHEST_IN_BULK = 2  # order. Above it, Θ_h would have to be continued into the band's neighbours


@dataclass(frozen=True)
class Setup:
    """A problem with its files read. It can be pickled, and then needs no file."""

    problem: Problem
    domain: Domain
    fields: dict[str, Field]

    @classmethod
    def of(
        cls, problem: Problem, sides: tuple[str, ...] | None = None, may_move: bool = False
    ) -> "Setup":
        """The `sides` of the surface have a bulk. By default they are those with species."""
        sides = problem.equation.bulks if sides is None else sides
        if sides and problem.order > _HIGHEST_IN_BULK:
            raise problem.methods[0].place.error(
                f"a bulk takes the orders 1 and {_HIGHEST_IN_BULK}, not {problem.order}. Lower it."
            )
        if problem.surface.moves and not may_move:
            raise problem.surface.shape.place.error(
                "this surface moves, which only 'evolve' and 'convergence' follow. "
                "Put a number in place of t, or choose one frame."
            )
        fields = {}
        if problem.fields:
            from ..geometry.shapes.field_files import open_fields  # slow to import

            fields = open_fields(problem)
        with_gaps = {name: field.with_gaps for name, field in fields.items()}
        region = Region(problem.surface.where, with_gaps)
        domain = open_domain(problem, region, sides)
        if region or sides:  # then a gap beyond them does not matter
            fields = {name: field.within(region) for name, field in fields.items()}
        return cls(problem, domain, dict(fields))

    def check_stationary(self, needs_source: bool) -> None:
        equation = self.problem.equation
        if equation.species:
            raise equation.place.error(
                "this is for one linear equation, and the problem has species. "
                "Use 'cutfem evolve', or 'cutfem solve' for their steady state."
            )
        if needs_source:
            stationary_source(equation, self.domain.surface, self.fields)

    def check_solvable(self) -> None:
        """It must have a source, or else species whose equations do not change with time."""
        problem = self.problem
        if not problem.equation.species:
            self.check_stationary(needs_source=True)
            return
        for formula in _of_equations(problem):
            if TIME in variables(*entries_of(formula)):
                raise formula.place.error(
                    f"{quoted(formula.text)} depends on t, so there is no steady state to solve "
                    "for. Use 'cutfem evolve', with a section 'time'."
                )
        forced_rates(problem.equation, self.domain.surface, self.fields)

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
        forced_rates(problem.equation, self.domain.surface, self.fields)
        return problem.time

    def grid(self, need: Need) -> Grid:
        """The problem's grid, if the run fits in memory on it."""
        grid = self.domain.grid(self.problem.order)
        self.domain.check_size(grid, need)
        return grid

    def space(self, grid: Grid, error_is_estimated: bool = False) -> tuple[Space, list[str]]:
        """V_h on this grid, and warnings about what the grid does not resolve."""
        mesh = self.domain.mesh(grid)
        space, about_mapping = build_space(mesh, self.domain.surface, self.problem.order)
        if self.problem.surface.moves:
            space = dataclasses.replace(space, moves=True)
        about_grid = self.domain.warnings(mesh, error_is_estimated) + about_mapping
        about_fields = overlap_warnings(space, self.fields)
        if self.fields and not self.problem.equation.bulks:
            from ..fem.diagnostics.fibres import flipping_fibres  # slow to import

            about_fields += flipping_fibres(self.problem.equation, space, self.data(grid))
        return space, about_grid + about_fields

    def unchecked_space(self, grid: Grid) -> Space:
        """The same without the warnings, which take time."""
        return build_space(self.domain.mesh(grid), self.domain.surface, self.problem.order)[0]

    def data(self, grid: Grid) -> SurfaceData:
        extension = self.problem.methods[0].extension
        return SurfaceData(self.domain.surface, self.fields, extension, grid)

    def coefficients(self, space: Space) -> Coefficients:
        """Those of the stationary equation."""
        equation = self.problem.equation
        data = self.data(space.grid)
        (edge,) = divide_edge(space, self.problem.boundary, self.fields)
        exact = stationary_exact(equation, equation.exact) if equation.exact else None
        return Coefficients.of(
            Integrals(space),
            read_conditions(space, data, edge, exact),
            Diffusivity.of(space, data, equation.diffusion, "positive"),
            Flow.of(space, data.velocity(equation.velocity)) if equation.velocity else None,
            data.scalar(equation.reaction),
        )

    def coefficients_in(self, bulk: Bulk, is_held: bool) -> Coefficients:
        """The same in a bulk, with no flux through the surface, or with u held at 0 there."""
        equation = self.problem.equation
        space = bulk.space
        data = self.data(space.grid).in_bulk()
        conditions = []
        if is_held:
            part = EdgePart(None, bulk.on_surface())
            zero = parse("0", {}, equation.place)
            conditions.append(value_on(part, zero, space, data, [part.measure]))
        diffusion = Diffusivity.of(space, data, equation.diffusion, "positive")
        reaction = data.scalar(equation.reaction)
        return Coefficients.of(Integrals(space), conditions, diffusion, None, reaction)

    def regions(self, space: Space) -> Regions:
        """Those of the species."""
        equation = self.problem.equation
        return Regions.around(space, equation.bulks, uniform_sides(equation))

    def resolved(self, grid: Grid, method: Method | None = None, **study: object) -> Problem:
        """The problem with all that was chosen for it: the grid, τ, and keys of `study`."""
        problem = self.problem
        cells = None if problem.grid.spacing else grid.cells
        return dataclasses.replace(
            problem,
            grid=dataclasses.replace(problem.grid, box=self.domain.box, cells=cells, accuracy=None),
            methods=problem.methods if method is None else (method,),
            study=dataclasses.replace(problem.study, **study),  # type: ignore[arg-type]
        )


def _of_equations(problem: Problem) -> list[Diffusion]:
    """All formulas of the species and their edge, but for the initial values."""
    equation = problem.equation
    found: list[Diffusion | str | None] = []
    for name, species in equation.species.items():
        found += [species.rate, species.exact, species.flux, species.value]
        found += equation.diffusions_of(name).values()
        found += equation.velocity_of(name) or ()
    found += [data for entry in problem.boundary for data in (entry.value, entry.flux)]
    return [formula for formula in found if not isinstance(formula, str | None)]
