"""The kernels that runs use, with their argument types, so that they can be compiled beforehand.

`signatures.json` lists them by the kind of run that first needs them, in the order of their first
use. `make signatures` writes it. If it is out of date, runs only compile more by themselves.
"""

import importlib
import json
import re
from pathlib import Path
from typing import Any

from numba import types

LIST = Path(__file__).with_suffix(".json")

Entry = list[Any]
"""A kernel's name, as in "geometry.cut.find_cut", followed by its argument types."""


def listed() -> dict[str, list[Entry]]:
    return json.loads(LIST.read_text(encoding="utf-8"))


def compile_entry(entry: Entry) -> None:
    """Into the cache, unless it is there."""
    name, *arguments = entry
    _named(name).compile(tuple(map(_decoded, arguments)))


def entry_of(kernel: Any, arguments: tuple[Any, ...]) -> Entry:
    return [_name_of(kernel), *map(_encoded, arguments)]


def _name_of(thing: Any) -> str:
    return f"{thing.__module__.removeprefix(f'{__package__}.')}.{thing.__name__}"


def _named(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f".{module}", __package__), attribute)


def _encoded(kind: Any) -> Any:
    """As in "float64", "uint32[2C]", "float64[1C readonly]", "int64*4", or a list for a tuple."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype}[{kind.ndim}{kind.layout}{'' if kind.mutable else ' readonly'}]"
    if isinstance(kind, types.BaseNamedTuple):
        return {_name_of(kind.instance_class): [_encoded(member) for member in kind]}
    if isinstance(kind, types.UniTuple):
        return f"{_encoded(kind.dtype)}*{len(kind)}"
    if isinstance(kind, types.BaseTuple):
        return [_encoded(member) for member in kind]
    return str(kind)


def _decoded(written: Any) -> Any:
    if isinstance(written, dict):
        ((name, members),) = written.items()
        return types.BaseTuple.from_types([_decoded(member) for member in members], _named(name))
    if isinstance(written, list):
        return types.BaseTuple.from_types([_decoded(member) for member in written])
    if "*" in written:
        member, count = written.split("*")
        return types.UniTuple(_decoded(member), int(count))
    if array := re.fullmatch(r"(\w+)\[(\d)(\w)( readonly)?\]", written):
        return types.Array(_decoded(array[1]), int(array[2]), array[3], readonly=bool(array[4]))
    return types.boolean if written == "bool" else getattr(types, written)
