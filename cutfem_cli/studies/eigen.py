"""`eigen`: the lowest eigenpairs of −Δ or of an equation, on the surface or in a bulk."""

import dataclasses
import math
from dataclasses import dataclass

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..config.shapes import around_a_bulk
from ..config.specs import Equation, Method, entries_of
from ..equations.stabilization import stabilization_of
from ..fem.diagnostics.method_warnings import method_warnings
from ..fem.model.model import Model
from ..fem.model.pencil import Pencil
from ..fem.spaces.space import Space
from ..formulas.graph import ONE, variables
from ..formulas.parser import parse
from ..geometry.grid import Grid
from ..linalg.lanczos import RESIDUAL
from ..results.content import Content, SurfaceFunctions
from ..runtime.errors import InputError
from ..runtime.notices import Kind, of_kind
from . import footprint
from .accuracy import Ladder
from .describe import describe, describe_world
from .extrapolation import Expectation
from .log import Log
from .orders import fastest
from .result import Result, result_of
from .setup import Setup

_USUAL_COUNT = 10
_UNKNOWNS_PER_MODE = 4  # at least. The band has more unknowns than Γ_h has functions
_ENOUGH_PER_MODE = {2: 40, 3: 200}  # unknowns, by dimension
_BEST_RATES = {1: 2, 2: 4, 3: 4, 4: 6}  # by order. At even ones, Γ_h errs as much in as out
_EARLY_RATE_ON_FACETS = 2.5  # of order 2 on coarse grids, where creases hold it back
_TRIAL_RESIDUAL = 0.02  # a trial's residual, over the root of the accuracy
_HIGHEST_RESOLVED = 0.4  # k²·(distance between nodes)², at ten nodes to a wavelength


@dataclass(frozen=True)
class _Spectrum:
    """The answer on one grid."""

    model: Model
    values: list[float]
    modes: list[Array]
    warnings: list[str]
    zero: float
    """The least size that errors are relative to, as a negative reaction may give values near 0."""


def eigen(problem: Problem) -> Result:
    log = Log()
    count = problem.study.count or _USUAL_COUNT
    region = _region_of(problem)
    is_bulk = region in problem.anatomy.regions
    _check_well_posed(problem.single_method(), is_bulk)
    log.warn(of_kind(Kind.UNUSED, _left_out(problem)))
    problem = _in_region(_without_data(problem), is_bulk)

    with log.stage("geometry"):
        setup = Setup.of(problem, (region,) if is_bulk else ())
    ladder = fastest(setup, lambda each: _Spectra(each, log, count))
    setup, refined = ladder.setup, ladder.climb()
    spectrum = refined.answer
    log.warn(spectrum.warnings + refined.warnings)

    (operator,) = spectrum.model.operators
    regions = spectrum.model.regions
    space = regions.surface
    summary = describe(spectrum.model) | describe_world(setup.domain.world)
    values = spectrum.values
    if problem.study.normalize:  # by what has the unit of a length squared
        size = float(operator.coefficients.integrals.areas.sum())
        dimension = space.grid.dimension if is_bulk else space.grid.dimension - 1
        values = [value * size ** (2 / dimension) for value in values]
    summary |= {"normalized": problem.study.normalize, "eigenvalues": values}
    summary["estimated_error"] = refined.estimate
    method = None if is_bulk else operator.method_to_store
    config = setup.resolved(space.grid, method, count=count).as_dict()
    modes = {f"mode_{k}": [mode] for k, mode in enumerate(spectrum.modes)}
    functions = SurfaceFunctions(regions, modes, homes=dict.fromkeys(modes, region))
    return result_of(Content("eigen", config, summary | log.entries(), functions))


class _Spectra(Ladder[_Spectrum]):
    def __init__(self, setup: Setup, log: Log, count: int) -> None:
        problem = setup.problem
        with log.stage("geometry"):
            first = _first_grid(setup, count)
        need = footprint.for_modes(problem, count, _region_of(problem))
        super().__init__(setup, first, Expectation(_BEST_RATES[problem.order]), need)
        if setup.domain.surface is None and problem.order == 2:
            self.early_rate = _EARLY_RATE_ON_FACETS
        self._log, self._count = log, count

    def compute(self, grid: Grid, is_last: bool) -> _Spectrum:
        return _spectrum_on(self.setup, self._log, self._count, grid, RESIDUAL)

    def trial(self, grid: Grid) -> _Spectrum:
        residual = max(_TRIAL_RESIDUAL * math.sqrt(self.accuracy), RESIDUAL)
        return _spectrum_on(self.setup, self._log, self._count, grid, residual)

    def difference(self, coarse: _Spectrum, fine: _Spectrum) -> float:
        """The largest relative change of an eigenvalue. It is 1 if only the finer one is zero."""
        pairs = zip(coarse.values, fine.values, strict=True)
        return max(abs(a - b) / max(abs(b or a), fine.zero) if a != b else 0.0 for a, b in pairs)


def _region_of(problem: Problem) -> str:
    return problem.study.region or problem.anatomy.surfaces[0]


def _in_region(problem: Problem, is_bulk: bool) -> Problem:
    if is_bulk:
        if problem.boundary:
            raise problem.boundary[0].place.error(
                "the surface of a bulk has no edge. For u = 0 on all of it, use --dirichlet."
            )
        if not problem.order_is_auto:  # which is the default on facets only
            problem = problem.at_order(problem.order)
        return dataclasses.replace(problem, surface=around_a_bulk(problem.surface, problem.place))
    if problem.study.dirichlet:
        raise InputError(
            "--dirichlet holds u at 0 on the surface of a bulk, so it needs --region inside. "
            "For the edge of an open surface, write 'boundary: [{value: 0}]'."
        )
    return problem


def _first_grid(setup: Setup, count: int) -> Grid:
    """An automatic one is fine enough for the coarser grids of the estimate to hold the modes."""
    domain, grid = setup.domain, setup.first_grid()
    if domain.spec.is_fixed:
        return grid
    unknowns = domain.estimate_unknowns(grid) * domain.order ** (grid.dimension - 1)
    growth = (_ENOUGH_PER_MODE[grid.dimension] * count / unknowns) ** (1 / (grid.dimension - 1))
    return domain.covering(math.ceil(grid.cells * max(growth, 1.0)))


def _spectrum_on(setup: Setup, log: Log, count: int, grid: Grid, residual: float) -> _Spectrum:
    is_fixed = setup.problem.grid.is_fixed
    equations = setup.equations.in_region(_region_of(setup.problem), setup.problem.study.dirichlet)
    with log.stage("geometry"):
        regions, warnings = setup.regions(grid, not is_fixed, equations)
    with log.stage("assemble"):
        model = setup.model(regions, equations)
        (operator,) = model.operators
        _check_count(count, operator.space.size // _UNKNOWNS_PER_MODE)
        warnings += method_warnings(operator)
        pencil = Pencil(model)
    with log.stage("solve"):
        values, modes = pencil.lowest(count, residual)
        _check_count(count, len(values))
    if is_fixed:
        warnings += of_kind(
            Kind.UNRESOLVED, _unresolved(operator.space, pencil.squared_wavenumber(values[-1]))
        )
    zero = pencil.usual_gap if operator.coefficients.negative_reaction else 0.0
    return _Spectrum(model, values, modes, warnings, zero)


def _check_well_posed(method: Method, is_bulk: bool) -> None:
    stabilization = stabilization_of(method)
    if not stabilization and is_bulk:
        raise method.place.error(
            "without the ghost penalty, small cuts give false eigenvalues. Leave out τ = 0."
        )
    if not is_bulk and not stabilization.holds_what_vanishes(method.form, method.order):
        cause, advice = "without stabilization", "Use a stabilization with τ > 0."
        if stabilization:
            cause, advice = "with this stabilization", "Add a normal derivative under 'band'."
        raise method.place.error(
            f"{cause} the eigenproblem is ill-posed: functions that vanish on the "
            f"surface are in the kernel of both matrices. {advice}"
        )


def _left_out(problem: Problem) -> list[str]:
    equation = problem.equation
    if problem.study.equation:
        if equation.species:
            raise equation.place.error(
                "--equation is for one equation with a diffusion, a reaction and a density, and "
                "this problem has species. Leave it out for the Laplace-Beltrami operator."
            )
        return (
            ["the eigenproblem has no flow, so the velocity is left out."]
            if equation.velocity
            else []
        )
    is_laplacian = entries_of(equation.diffusion) == (ONE,)
    if is_laplacian and not equation.velocity and not equation.density:
        return []
    name = (
        "Laplacian"
        if problem.study.region in problem.anatomy.regions
        else "Laplace-Beltrami operator"
    )
    return [
        f"these are the eigenvalues of the {name}: "
        "diffusion and velocity are left out. --equation takes diffusion, reaction and density."
    ]


def _without_data(problem: Problem) -> Problem:
    """The spectrum belongs to the operator and the kinds of the edges, and not to any sources."""
    given = problem.equation
    zero = parse("0", {}, given.place)
    equation = Equation(given.place, diffusion=parse("1", {}, given.place), reaction=zero)
    if problem.study.equation:
        equation = Equation(given.place, given.diffusion, given.reaction, density=given.density)
    boundary = tuple(
        dataclasses.replace(
            entry, value=zero if entry.value else None, flux=None if entry.value else zero
        )
        for entry in problem.boundary
        if entry.species is None
    )
    comparisons = [
        *problem.surface.where,
        *(each for entry in boundary for each in entry.where or ()),
    ]
    formulas = [each.formula for each in comparisons]
    formulas += [entry.transfer or zero for entry in boundary]
    formulas += [equation.reaction, equation.density or zero]
    used = variables(*(formula.expr for formula in formulas), *entries_of(equation.diffusion))
    needed = problem.needed_fields(used)
    fields = {name: spec for name, spec in problem.fields.items() if name in needed}
    return dataclasses.replace(
        problem,
        equation=dataclasses.replace(equation, anatomy=given.anatomy),
        time=None,
        fields=fields,
        boundary=boundary,
        observe={},
        fit=None,
    )


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"--count: this grid holds about {most} modes, not {count}. Ask for fewer, "
            "or use more cells."
        )


def _unresolved(space: Space, squared_wavenumber: float) -> list[str]:
    if squared_wavenumber * (space.grid.spacing / space.order) ** 2 <= _HIGHEST_RESOLVED:
        return []
    return [
        "the highest modes have under ten nodes to a wavelength, and are inaccurate. "
        "Use more cells."
    ]
