"""What all computing commands have in common: their options, checks and output."""

from __future__ import annotations

import functools
import json
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import InputError

if TYPE_CHECKING:
    from ..config.problem import Problem
    from ..results.result import Result
    from .terminal import Terminal

FILE = click.Path(path_type=Path, readable=False)

_OPTIONS = (
    click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change a key, as in method.tau=0.01. Repeatable.",
    ),
    click.option("-o", "--output", type=FILE, metavar="FILE", help="The result file."),
    click.option("--plot", type=FILE, metavar="FILE", help="Also draw a picture."),
    click.option(
        "--threads", type=click.IntRange(1, 4096), metavar="N", help="Default: all cores."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
)
export_option = click.option(
    "--export",
    "exports",
    type=FILE,
    multiple=True,
    metavar="FILE",
    help="Also write the tables: .csv, .md or .tex. Repeatable.",
)


@dataclass
class Run:
    """One invocation of a computing command."""

    command: str
    overrides: tuple[str, ...]
    output: Path
    plot: Path | None
    exports: tuple[Path, ...]
    as_json: bool
    terminal: Terminal
    started: float = field(default_factory=time.perf_counter)

    def load(self, config: Path, changes: Mapping[str, Any] | None = None) -> Problem:
        """Read the problem, and refuse outputs that could not be written afterwards."""
        from ..api import load_problem
        from ..config.schema import read_problem
        from ..fem.stabilization import H_POWERS

        source = load_problem(config, self.overrides).source
        assert source is not None
        problem = read_problem(source, changes or {}, H_POWERS)
        if self.output == Path():
            self.output = Path(f"{problem.name}{f'-{self.command}' * (self.command != 'solve')}.h5")
        check_distinct([self.output, self.plot, *self.exports], [config, *problem.files()])

        from ..results.header import check_replaceable
        from ..runtime.outputs import check_suffix, check_writable

        check_replaceable(self.output)
        self.terminal.announce_compiling()
        if self.plot:
            from ..results.plots import check_plot

            check_plot(self.plot, self.command)
        for path in self.exports:
            from ..results.export import TABLE_FORMATS

            check_suffix(path, tuple(TABLE_FORMATS), "tables")
            check_writable(path)
        return problem

    def save(self, result: Result) -> None:
        start = time.perf_counter()
        result.summary["warnings"] = self.terminal.warnings
        result.save(self.output)
        result.summary["seconds"]["write"] = time.perf_counter() - start

    def report(self, result: Result) -> None:
        """Draw, export and print."""
        from .summary import summary_text

        if self.plot:
            result.plot(self.plot)
        for path in self.exports:
            from ..results.export import export

            export(result, path, tables_only=True)
        if self.as_json:
            extra = {"warnings": self.terminal.warnings, "output": str(self.output)}
            click.echo(json.dumps(result.summary | extra, allow_nan=False))
        else:
            written = ", ".join(
                str(path) for path in (self.output, self.plot, *self.exports) if path
            )
            click.echo(summary_text(result.command, result.summary))
            click.echo(f"\nWrote {written} in {time.perf_counter() - self.started:.1f} s.")


def check_distinct(outputs: list[Path | None], inputs: list[Path]) -> None:
    seen = {os.path.realpath(path): "an input" for path in inputs}
    for path in filter(None, outputs):
        if role := seen.get(os.path.realpath(path)):
            raise InputError(f"{path}: this file is also {role}. Choose another name.")
        seen[os.path.realpath(path)] = "another output"


def computing(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the common options, and call it with a `Run` that holds them."""

    @functools.wraps(function)
    def command(
        overrides: tuple[str, ...],
        output: Path | None,
        plot: Path | None,
        threads: int | None,
        quiet: bool,
        as_json: bool,
        exports: tuple[Path, ...] = (),
        **own: Any,
    ) -> None:
        from ..runtime.memory import keep_work_arrays
        from ..runtime.threads import set_threads
        from .terminal import Terminal

        if output == Path():
            raise InputError("-o: this is a folder. Give the name of a file to write.")
        set_threads(threads)
        keep_work_arrays()
        with Terminal(quiet).active() as terminal:
            run = Run(
                function.__name__, overrides, output or Path(), plot, exports, as_json, terminal
            )
            function(run, **own)

    for option in reversed(_OPTIONS):
        command = option(command)
    return command
