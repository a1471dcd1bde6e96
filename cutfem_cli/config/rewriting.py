"""Find and replace variables in all formulas of some part of a problem."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from ..formulas.graph import Expr, substitute, variable, variables
from ..formulas.parser import Formula
from .specs import Diffusion, Tensor, entries_of

Part = TypeVar("Part")


def with_meanings(part: Part, meanings: Mapping[str, Expr]) -> Part:
    """With these expressions for the variables of their names. The texts stay as they are."""
    replacements = {variable(name): expr for name, expr in meanings.items()}

    def rewritten(value: Any) -> Any:
        if isinstance(value, Expr):
            return substitute(value, replacements) if variables(value) & set(meanings) else value
        if isinstance(value, tuple):
            return tuple(map(rewritten, value))
        if isinstance(value, dict):
            return {key: rewritten(item) for key, item in value.items()}
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return dataclasses.replace(value, **rewritten(vars(value)))
        return value

    found: Part = rewritten(part)
    return found


def formulas_using(part: Any, name: str) -> Iterator[Diffusion]:
    if isinstance(part, Formula | Tensor):
        if name in variables(*entries_of(part)):
            yield part
    elif isinstance(part, tuple | list | dict):
        for item in part.values() if isinstance(part, dict) else part:
            yield from formulas_using(item, name)
    elif dataclasses.is_dataclass(part):
        yield from formulas_using(vars(part), name)
