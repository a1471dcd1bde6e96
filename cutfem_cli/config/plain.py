"""The way back from the sections of a problem to what a problem file has."""

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any

from ..formulas.parser import Formula
from ..runtime.errors import Place
from .arrays import GivenArray
from .comparisons import Comparison
from .keys import KEYS
from .specs import (
    DistanceSpec,
    FitSpec,
    Method,
    Observable,
    SurfaceSpec,
    Tensor,
)


def as_plain(value: Any) -> Any:
    """In dictionaries, lists, text, numbers and arrays, without places and unset keys."""
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Tensor):
        return copy.deepcopy(value.written)
    if isinstance(value, Method):
        return _plain_method(value)
    if isinstance(value, DistanceSpec):
        return {"distance_from": as_plain(value.points or value.where)}
    if isinstance(value, Observable):
        more = {"region": value.region, "where": value.where, "at": value.at}
        return as_plain({value.kind: value.formula} | {k: item for k, item in more.items() if item})
    if isinstance(value, FitSpec):
        bounds = {
            name: [end if math.isfinite(end) else str(end) for end in ends]
            for name, ends in value.parameters.items()
        }
        return {"data": as_plain(value.data), "parameters": bounds, "starts": value.starts}
    if isinstance(value, Path):
        return str(value.absolute())
    if isinstance(value, GivenArray):
        return value.values
    if isinstance(value, tuple) and value and isinstance(value[0], Comparison):
        return list(dict.fromkeys(comparison.formula.text for comparison in value))
    if isinstance(value, tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, dict):
        return {name: as_plain(item) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        keys = {name: item for name, item in vars(value).items() if not isinstance(item, Place)}
        return {name: item for name, item in as_plain(keys).items() if is_set(item)}
    return value


def plain_surface(surface: SurfaceSpec) -> dict[str, Any]:
    keys = as_plain(surface.shape)
    if isinstance(surface.shape, Formula):
        keys = {"level_set": keys}
    if later := keys.pop("later_files", None):
        keys["file"] = [keys["file"], *later]
    if surface.speed:
        keys |= {"speed": surface.speed.text, "keep_volume": surface.keep_volume}
    if surface.read_as != "auto":
        keys["as"] = surface.read_as
    if surface.where:
        keys["where"] = as_plain(surface.where)
    return {"keep": surface.keep, **keys}


def _plain_method(method: Method) -> dict[str, Any]:
    keys = {key: vars(method)[key] for key in KEYS["method"]}
    if method.own:
        keys["stabilization"] = {"name": method.own.name, **method.own.texts}
    if method.tau_formula:
        keys["tau"] = method.tau_formula.text
    # Only the defaults of a bulk give the method without one again.
    left_out = method.defaults_of_a_bulk | method.unused_keys
    return {key: item for key, item in keys.items() if key not in left_out and item is not None}


def is_set(value: Any) -> bool:
    """Whether a key with this value is worth writing."""
    if isinstance(value, dict | list):
        return bool(value)
    return value is not None and value is not False
