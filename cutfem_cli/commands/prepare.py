"""`cutfem compile`."""

import click

from ..runtime import progress, threads
from ..runtime.errors import ComputationError
from .compiling import compilers
from .run import quiet_option, threads_option
from .terminal import Terminal


@click.command("compile")
@threads_option
@quiet_option
def compile_kernels(thread_count: int | None, quiet: bool) -> None:
    """Compile the kernels for all kinds of run now, as for a container or a cluster."""
    from cutfem_kernels import ahead, signatures
    from cutfem_kernels.compiling import cache_files

    folder = cache_files.folder()
    if folder is None:
        raise ComputationError("there is no folder to keep kernels in. Set NUMBA_CACHE_DIR to one.")
    threads.set_threads(thread_count)
    entries = ahead.in_order()
    terminal = Terminal(quiet)
    with (
        progress.shown_by(None if quiet else terminal),
        progress.task("compiling", len(entries)) as advance,
    ):
        with compilers(threads.count()) as processes:
            while any(
                lines := [bool(each.stdout and each.stdout.readline()) for each in processes]
            ):
                advance(sum(lines))
        for entry in entries:  # which checks them, and compiles any that a process has left
            signatures.compile_entry(entry)
    cache_files.share_if_named()
    click.echo(f"{len(entries)} kernels are ready in {folder}.")
