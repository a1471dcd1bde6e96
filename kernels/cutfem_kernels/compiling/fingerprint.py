"""A hash of all the source that a kernel is compiled from.

Functions and constants of other modules are compiled into a kernel, so an edit there must retire
its cached code too. Kernel modules import each other by relative imports, which are followed here.
"""

import functools
import hashlib
import re
from pathlib import Path

_COMPILE_POLICY = Path(__file__).parent.with_name("jit.py")

# A pattern, because parsing the modules would add to the start-up time of every run.
_RELATIVE_IMPORT = re.compile(r"from (\.+)([\w.]*) import (\([^)]*\)|.*)")


@functools.cache
def source_fingerprint(module: Path) -> str:
    """Hash this file, the compile policy, and all that they import, directly or not."""
    found = []
    waiting = [module, _COMPILE_POLICY]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.append(path)
            waiting += _imports(path)
    return hashlib.sha256(b"\0".join(_source(path) for path in found)).hexdigest()


@functools.cache
def _source(module: Path) -> bytes:
    return module.read_bytes()


@functools.cache
def _imports(module: Path) -> list[Path]:
    """The files that it imports by relative names."""
    paths = []
    for dots, source, names in _RELATIVE_IMPORT.findall(_source(module).decode()):
        base = module.parents[len(dots) - 1].joinpath(*source.split("."))
        if base.is_dir():
            paths += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            paths.append(base.with_suffix(".py"))
    return [path for path in paths if path.is_file()]
