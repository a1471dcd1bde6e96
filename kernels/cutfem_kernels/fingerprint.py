"""A hash of all the source that a kernel is compiled from.

Functions and constants of other modules are compiled into a kernel, so an edit there must retire
its cached code too. Kernel modules import each other by relative imports, which are followed here.
"""

import functools
import hashlib
import re
from pathlib import Path

_COMPILE_POLICY = Path(__file__).with_name("jit.py")

# A pattern, because parsing the modules would add to the start-up time of every run.
_FROM_MODULE = re.compile(rb"from \.(\w+) import ")
_FROM_PACKAGE = re.compile(rb"from \. import (\([^)]*\)|.*)")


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
    """The files beside this one that it imports."""
    source = _source(module)
    names = _FROM_MODULE.findall(source)
    for listed in _FROM_PACKAGE.findall(source):
        names += re.findall(rb"\w+", listed)
    paths = [module.with_name(f"{name.decode()}.py") for name in names]
    return [path for path in paths if path.is_file()]
