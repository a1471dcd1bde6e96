"""The commands that read a result: `info`, `plot`, `export` and `sample`."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..runtime.errors import InputError
from .run import FILE, check_distinct

if TYPE_CHECKING:
    from ..results.result import Result

_result = click.argument("path", metavar="RESULT", type=FILE)
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_frame = click.option(
    "--frame", type=int, metavar="N", help="Of a time series; 0 is the first and -1 the last."
)


@contextlib.contextmanager
def _reading(path: Path, output: Path | None, *inputs: Path) -> Iterator[Result]:
    from ..results.reader import read_result
    from .terminal import Terminal

    with Terminal(quiet=False).active() as terminal:
        terminal.announce_compiling()
        result = read_result(path)
        config = [result.config["surface"], *result.config.get("fields", {}).values()]
        used = [Path(spec[key]) for spec in config for key in ("file", "mesh") if key in spec]
        check_distinct([output], [path, *inputs, *used])
        yield result


@click.command()
@_result
@click.option(
    "--config",
    "config_only",
    is_flag=True,
    help="Print the resolved problem, which can be run again.",
)
@_json
def info(path: Path, config_only: bool, as_json: bool) -> None:
    """Say what a result file holds."""
    from ..results.reader import read_header
    from .summary import summary_text

    header = read_header(path)
    if config_only:
        click.echo(json.dumps(header.config, indent=2, ensure_ascii=False))
    elif as_json:
        about = dataclasses.asdict(header)
        click.echo(json.dumps(about.pop("summary") | about | {"output": str(path)}))
    else:
        version = f"cutfem {header.versions['cutfem']}, format version {header.format_version}"
        click.echo(f"{path}: a result of 'cutfem {header.command}' ({version})\n")
        click.echo(summary_text(header.command, header.summary))
        for warning in header.summary.get("warnings", ()):
            click.echo(f"\nWarning: {warning}")


@click.command()
@_result
@click.argument("picture", type=FILE, required=False)
@click.option("-o", "--output", type=FILE, metavar="FILE", help="The same as PICTURE.")
@click.option("--field", metavar="NAME", help="Only this mode or species.")
@_frame
@click.option(
    "--view", type=(float, float), metavar="AZIMUTH ELEVATION", help="In degrees. Default: -55 25."
)
def plot(
    path: Path,
    picture: Path | None,
    output: Path | None,
    field: str | None,
    frame: int | None,
    view: tuple[float, float] | None,
) -> None:
    """Draw a result: .png, .jpg, .pdf, .svg, or .gif for a time series.

    By default PICTURE is the result's name with .png, in this folder.
    """
    from ..results import plots

    if view and not all(map(math.isfinite, view)):
        raise InputError("--view: the angles must be finite. Try --view -55 25.")
    target = output or picture or Path(f"{path.stem}.png")
    with _reading(path, target) as result:
        plots.plot(result, target, field, frame, view)
    click.echo(f"Wrote {target}.")


@click.command()
@_result
@click.argument("out", type=FILE)
@_frame
@click.option(
    "--tables", is_flag=True, help="For .csv: the eigenvalues or the history, not the surface."
)
def export(path: Path, out: Path, frame: int | None, tables: bool) -> None:
    """Write a result in another format.

    The surface goes to .vtkhdf, .vtu, .ply or .csv, and tables to .csv, .md or .tex.
    """
    from ..results.export import export as write

    with _reading(path, out) as result:
        write(result, out, -1 if frame is None else frame, tables)
    click.echo(f"Wrote {out}.")


@click.command()
@_result
@click.argument("target", type=FILE)
@click.option(
    "-o",
    "--output",
    type=FILE,
    metavar="FILE",
    help=".csv, .vtu or .ply; '-' prints CSV. Default: NAME-sample.csv.",
)
@_frame
@_json
def sample(path: Path, target: Path, output: Path | None, frame: int | None, as_json: bool) -> None:
    """Evaluate a result at the vertices of a mesh, or at points from a CSV file."""
    from ..results.export import write_rows
    from ..results.sampling import sample_at

    printed = str(output) == "-"
    if printed and as_json:
        raise InputError("-o - and --json both print. Keep one of the two.")
    output = None if printed else output or Path(f"{path.stem}-sample.csv")
    with _reading(path, output, target) as result:
        points, columns, report = sample_at(result, target, output, -1 if frame is None else frame)
    if printed:
        write_rows(sys.stdout, points, columns)
    elif as_json:
        click.echo(json.dumps(report | {"output": str(output)}))
        return
    far = (
        f"{report['mean_distance']:.3g} from the surface on average, "
        f"and {report['max_distance']:.3g} at most"
    )
    click.echo(
        f"{report['points']:,} points lie {far}.{f' Wrote {output}.' * (not printed)}", err=printed
    )
