"""Typed, checked access to the values of a document."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Concatenate, ParamSpec, TypeVar

from ..formulas.graph import Expr, variables
from ..formulas.parser import Formula, parse
from ..runtime.errors import InputError, Place, nearest_name, quoted
from .document import Node

Options = ParamSpec("Options")
Read = TypeVar("Read")


def spelling(word: str) -> str:
    """The form in which keys and choices are compared."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", word).strip().casefold()).replace(
        "stabilis", "stabiliz"
    )


@dataclasses.dataclass(frozen=True)
class Value:
    """A node with its dotted key, and the names that its formulas may use."""

    node: Node
    place: Place
    names: Mapping[str, Expr]

    def error(self, message: str) -> InputError:
        return self.place.error(message)

    def using(self, names: Mapping[str, Expr]) -> Value:
        return dataclasses.replace(self, names={**self.names, **names})

    def child(self, node: Node, key: Node | None = None, name: str = "") -> Value:
        dotted = ".".join(filter(None, (self.place.key, name)))
        overridden = key is None or key.place.source != node.place.source
        where = node.place if key is None or overridden else key.place
        return Value(node, dataclasses.replace(where, key=dotted), self.names)

    def text(self) -> str:
        if self.node.text is None:
            raise self.error("expected one value here, not a list or a mapping.")
        return self.node.text

    def each(self) -> list[Value]:
        """The items of a list, or this value alone."""
        if self.node.items is None:
            return [self]
        if not self.node.items or any(item.empty for item in self.node.items):
            raise self.error("the list is empty or has an empty item. Give a value for each.")
        return [self.child(item) for item in self.node.items]

    def formula(self) -> Formula:
        return parse(self.text(), self.names, self.place)

    def number(self, least: float | None = None, above: float | None = None) -> float:
        expr = self.formula().expr
        if expr.number is None:
            used = ", ".join(sorted(variables(expr)))
            raise self.error(f"{quoted(self.text())} depends on {used}. Give a number.")
        if least is not None and expr.number < least:
            raise self.error(f"must be at least {least:g}, and {quoted(self.text())} is not.")
        if above is not None and expr.number <= above:
            raise self.error(f"must be above {above:g}, and {quoted(self.text())} is not.")
        return expr.number

    def integer(self, least: int | None = None, most: int | None = None) -> int:
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", self.text()):
            raise self.error(
                f"{quoted(self.text())} is ambiguous. Write a whole number's digits only."
            )
        number = self.number(least)
        if not number.is_integer():
            raise self.error(f"{quoted(self.text())} is not a whole number. Round it.")
        if most is not None and number > most:
            raise self.error(f"must be at most {most}, and {quoted(self.text())} is not.")
        return int(number)

    def integers(self, least: int | None = None) -> tuple[int, ...]:
        return tuple(item.integer(least) for item in self.each())

    def choice(self, options: Sequence[str]) -> str:
        for option in options:
            if spelling(self.text()).replace("_", "") == option.replace("_", ""):
                return option
        hint = nearest_name(self.text(), options)
        listed = f" The choices are {', '.join(options)}." * hint.endswith("?")
        raise self.error(f"unknown choice {quoted(self.text())}. {hint}{listed}")

    def flag(self) -> bool:
        return self.choice(("true", "false", "yes", "no", "on", "off")) in ("true", "yes", "on")

    def entries(self, fold: bool = False) -> dict[str, Value]:
        """A mapping's values, by their keys as written or, with `fold`, by `spelling`."""
        if self.node.pairs is None and not self.node.empty:
            found = "a list" if self.node.text is None else quoted(self.node.text)
            raise self.error(
                f"expected lines of 'key: value', with a space after the colon, but found {found}."
            )
        values: dict[str, Value] = {}
        for key, node in self.node.pairs or ():
            name = spelling(key.text or "") if fold else key.text or ""
            value = self.child(node, key, name if name.isprintable() and len(name) < 60 else "…")
            if name in values:
                first = values[name].place.line
                raise value.error(
                    f"the key is repeated{f' from line {first}' * bool(first)}. Keep one."
                )
            values[name] = value
        return values

    def section(self, keys: Sequence[str], elsewhere: Mapping[str, str] | None = None) -> Section:
        """A mapping with these keys. `elsewhere` says which section other known keys belong to."""
        entries = self.entries(fold=True)
        for name, value in entries.items():
            if name not in keys:
                if elsewhere and name in elsewhere:
                    advice = f"It belongs {elsewhere[name]}: check the indentation."
                elif re.search("[:=]", name):
                    advice = "Write 'key: value', with a colon and then a space."
                else:
                    advice = nearest_name(name, keys)
                raise value.error(f"unknown key {quoted(name)}. {advice}")
        return Section(
            self, {name: value for name, value in entries.items() if not value.node.empty}
        )


@dataclasses.dataclass(frozen=True)
class Section:
    whole: Value
    values: dict[str, Value]

    def get(self, key: str) -> Value | None:
        return self.values.get(key)

    def value(self, key: str, default: str | None = None) -> Value:
        """The value under `key`, or else `default` as if it were written there."""
        return self.get(key) or self.whole.child(Node(self.whole.place, default), name=key)

    def optional(
        self,
        key: str,
        read: Callable[Concatenate[Value, Options], Read],
        *arguments: Options.args,
        **options: Options.kwargs,
    ) -> Read | None:
        """What `read` makes of the value under `key`, or None if there is none."""
        if key not in self.values:
            return None
        return read(self.values[key], *arguments, **options)

    def need(self, key: str, example: str) -> Value:
        if key not in self.values:
            raise self.whole.error(f"'{key}' is missing. Add, for example, '{key}: {example}'.")
        return self.values[key]

    def at_most_one(self, *keys: str) -> None:
        given = [key for key in keys if key in self.values]
        if len(given) > 1:
            raise self.values[given[1]].error(f"'{given[0]}' is given too. Keep one of the two.")
