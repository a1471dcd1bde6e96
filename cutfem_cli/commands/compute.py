"""`cutfem solve`, `eigen` and `evolve`."""

import dataclasses
from pathlib import Path

import click

from ..runtime.errors import InputError
from .run import FILE, Run, computing, export_option


@click.command()
@click.argument("config", type=FILE)
@computing
@click.option(
    "--matrices",
    "folder",
    type=FILE,
    metavar="FOLDER",
    help="Also write the matrices there, in Matrix Market form.",
)
def solve(run: Run, config: Path, folder: Path | None) -> None:
    """Solve the stationary problem in CONFIG."""
    problem = run.load(config)
    from .. import api

    if folder:
        _check_folder(folder)
    result = api.solve(problem)
    run.save(result)
    if folder:
        from ..results.export import write_matrices

        folder.mkdir(exist_ok=True)
        parts = api.matrices(problem)
        write_matrices(
            folder, {part.name: getattr(parts, part.name) for part in dataclasses.fields(parts)}
        )
    run.report(result)


def _check_folder(folder: Path) -> None:
    from ..runtime.outputs import check_writable

    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder}: --matrices takes a folder, and this is a file. Choose another name."
        )
    check_writable(folder / "system.mtx" if folder.exists() else folder)


@click.command()
@click.argument("config", type=FILE)
@click.option(
    "--count", type=click.IntRange(1), metavar="K", help="How many, zeros included. Default: 10."
)
@click.option(
    "--normalize",
    is_flag=True,
    help="Multiply the eigenvalues by the area, which takes out the scale.",
)
@computing
@export_option
def eigen(run: Run, config: Path, count: int | None, normalize: bool) -> None:
    """Find the lowest Laplace-Beltrami eigenvalues and modes."""
    problem = run.load(config)
    from ..results.result import Result
    from ..studies.spectrum import spectrum

    found = spectrum(problem, count or problem.study.count or 10, normalize)
    modes = {f"mode_{k}": [mode] for k, mode in enumerate(found.modes)}
    result = Result("eigen", found.problem.as_dict(), found.summary, found.space, modes)
    run.save(result)
    run.report(result)


@click.command()
@click.argument("config", type=FILE)
@click.option("--resume", is_flag=True, help="Go on from the last frame of the result file.")
@computing
@export_option
def evolve(run: Run, config: Path, resume: bool) -> None:
    """Follow species that diffuse, flow and react over time."""
    problem = run.load(config)
    from ..results.recording import record_evolution

    run.report(record_evolution(problem, run.output, resume, run.terminal.warnings))
