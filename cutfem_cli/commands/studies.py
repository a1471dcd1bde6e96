"""`cutfem convergence` and `cutfem condition`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .examples import example_path
from .run import FILE, Run, computing, export_option

if TYPE_CHECKING:
    from ..config.problem import Problem
    from ..studies.points import Runner, Study

Listed = tuple[str, ...]


def _listed(name: str, choices: str) -> Callable[[Any], Any]:
    return click.option(
        f"--{name}", multiple=True, metavar="VALUE", help=f"{choices}. Repeat it to compare."
    )


def _study_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option(
            "--scheduler", metavar="ADDRESS", help="Compute on this dask.distributed scheduler."
        ),
        _listed("tau", "A number"),
        _listed("stabilization", "full_gradient, face, normal_gradient or none"),
        _listed("form", "tangential or full"),
        click.argument("config", type=FILE, required=False),
    ):
        command = option(command)
    return command


def _method_changes(**flags: Listed) -> dict[str, list[str]]:
    """Choices may also be listed with commas. Numbers may not, as 0,1 could be one or two."""

    def split(key: str, text: str) -> list[str]:
        return text.split(",") if key != "tau" or "." in text or "e" in text.lower() else [text]

    return {
        f"method.{k}": [part for text in texts for part in split(k, text)]
        for k, texts in flags.items()
        if texts
    }


def _carry_out(run: Run, scheduler: str | None, study: Callable[[Runner], Study]) -> None:
    from ..results.result import Result
    from ..studies.journal import Journal
    from ..studies.points import Runner

    journal = Journal(run.output.with_name(f"{run.output.name}.points"))
    try:
        problem, summary = study(Runner(journal, scheduler, run.terminal.remark))
        result = Result(run.command, problem.as_dict(), summary)
        run.save(result)
    except KeyboardInterrupt as interrupt:
        if journal.path.exists():
            interrupt.add_note("The finished points are kept: run the same command to go on.")
        raise
    journal.remove()
    run.report(result)


@click.command()
@click.option(
    "--levels", type=click.IntRange(0, 30), metavar="K", help="Solve on levels 0 to K. Default: 3."
)
@_study_options
@computing
@export_option
def convergence(
    run: Run, config: Path | None, levels: int | None, scheduler: str | None, **methods: Listed
) -> None:
    """Tabulate errors and rates as the spacing is halved.

    Level 0 is the grid of CONFIG. With no CONFIG, it is the paper's Example 1 on 5 cells.
    """
    if config is None:
        run.overrides = ("grid.cells=5", *run.overrides)
    problem: Problem = run.load(config or example_path("example1"), _method_changes(**methods))
    from ..studies.convergence import convergence as study

    last = next(k for k in (levels, problem.study.levels, 3) if k is not None)
    _carry_out(run, scheduler, lambda runner: study(problem, last, runner))


@click.command()
@click.option(
    "--sweep",
    type=click.Choice(["delta", "tau", "h"], case_sensitive=False),
    help="What varies. Default: delta.",
)
@click.option(
    "--samples",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Positions of the surface. Default: 501 for delta, else 11.",
)
@click.option(
    "--cells", type=click.IntRange(1), multiple=True, metavar="N", help="A grid. Repeatable."
)
@_listed("scaling", "none or diagonal")
@_study_options
@computing
@export_option
def condition(
    run: Run,
    config: Path | None,
    sweep: str | None,
    samples: int | None,
    cells: tuple[int, ...],
    scheduler: str | None,
    **methods: Listed,
) -> None:
    """Tabulate condition numbers as the surface moves, or as τ or h changes.

    With no CONFIG, it is the paper's sphere.
    """
    problem = run.load(config or example_path("sphere_condition"), _method_changes(**methods))
    from ..studies.conditioning import conditioning

    given = problem.study
    options = sweep or given.sweep or "delta", samples or given.samples, cells or given.cells
    _carry_out(run, scheduler, lambda runner: conditioning(problem, *options, runner))
