"""YAML as a tree of text that remembers its lines. No value is typed or constructed here."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from ..runtime.errors import InputError, Place, quoted
from .text import UNREADABLE, decode, read_bytes

MAX_BYTES = 1_000_000
MAX_VALUES = 20_000
MAX_DEPTH = 12
_LIST_SIZE = 1000  # entries of an array that may stand where a list is expected


@dataclass(frozen=True)
class Node:
    """Text, nothing, a list, or the (key, value) pairs of a mapping."""

    place: Place
    text: str | None = None
    items: tuple[Node, ...] | None = None
    pairs: tuple[tuple[Node, Node], ...] | None = None
    array: np.ndarray[Any, Any] | None = field(default=None, compare=False)
    """An array from Python. A small one has its `items` too, so that it can serve as a list."""

    @property
    def empty(self) -> bool:
        return all(part is None for part in (self.text, self.items, self.pairs, self.array))


def read_document(path: Path) -> Node:
    data = read_bytes(path, MAX_BYTES + 1)
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is a result, not a problem file. Try: cutfem info {path}")
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: a problem file may have at most 1 MB. Keep data in its own file."
        )
    return parse_document(decode(data), str(path))


def parse_document(text: str, source: str, numbered: bool = True) -> Node:
    text = _without_tabs(text, source)
    try:
        return _Builder(YAML(typ="safe", pure=True).parse(text), source, numbered).document()
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise _syntax_error(error, text, source, numbered) from None


def from_python(value: Any, place: Place) -> Node:
    """The tree of nested dictionaries, lists, arrays, numbers and strings."""
    if hasattr(value, "__array__") and np.ndim(value) > 0:
        array = np.asanyarray(value)
        items = from_python(array.tolist(), place).items if array.size <= _LIST_SIZE else None
        return Node(place, items=items, array=array)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        pairs = ((Node(place, str(key)), from_python(item, place)) for key, item in value.items())
        return Node(place, pairs=tuple(pairs))
    if isinstance(value, list | tuple):
        return Node(place, items=tuple(from_python(item, place) for item in value))
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    return Node(place, None if value is None else str(value))


def _without_tabs(text: str, source: str) -> str:
    """A tab is a space, and as indentation two, unless other lines are indented with spaces."""
    tabbed = re.search(r"^ *\t[ \t]*[^#\s]", text, re.MULTILINE)
    if tabbed and re.search(r"^\t* [ \t]*[^#\s]", text, re.MULTILINE):
        raise Place(source, text.count("\n", 0, tabbed.start()) + 1).error(
            "the indentation mixes tabs and spaces. Indent with spaces only."
        )
    return re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text).replace("\t", " ")


def _syntax_error(error: Exception, text: str, source: str, numbered: bool) -> InputError:
    marks = [getattr(error, name, None) for name in ("problem_mark", "context_mark")]
    numbers = [mark.line for mark in marks if mark is not None]
    if not numbers:
        if hasattr(error, "position"):
            place = Place(source, text.count("\n", 0, error.position) + 1)
            return place.error("this is not text: it has control characters. Give a YAML file.")
        return InputError(
            f"{source}: this is not valid YAML 1.2. Remove any % directive or \\ escape."
        )
    lines = [*text.split("\n"), ""]
    line, advice = numbers[0], "Check the indentation, and put quotes around unusual values."
    if "flow" in str(getattr(error, "context", "")):
        line, advice = numbers[-1], "Check that each [ or { is closed, with commas between items."
    for number in (*numbers, max(numbers[0] - 1, 0)):
        if re.match(r"\s*[\w-]+(:[^\s]|\s*=)", lines[number]):
            line, advice = number, "Write 'key: value', with a colon and then a space."
    problem = " ".join(str(getattr(error, "problem", "")).split())
    place = Place(source, line + 1 if numbered else None)
    return place.error(f"not valid YAML at {quoted(lines[line])}: {problem}. {advice}")


class _Builder:
    """Builds the tree from the parser's events, counting values as if aliases were copies."""

    def __init__(self, stream: Iterator[Any], source: str, numbered: bool) -> None:
        self.stream, self.source, self.numbered = stream, source, numbered
        self.anchors: dict[str, tuple[Node, int]] = {}
        self.values = 0

    def document(self) -> Node:
        root = Node(Place(self.source))
        for event in self.stream:
            if isinstance(event, events.NodeEvent) and not (node := self.node(event, 0)).empty:
                if not root.empty:
                    raise node.place.error(
                        "a second YAML document starts here. Keep one to a file."
                    )
                root = node
        return root

    def node(self, event: Any, depth: int) -> Node:
        place = Place(self.source, event.start_mark.line + 1 if self.numbered else None)
        before = self.values
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise place.error(
                    f"the alias {quoted('*' + event.anchor)} has no anchor before it."
                )
            node, size = self.anchors[event.anchor]
            self.count(size, place)
            return node
        self.count(1 + len(getattr(event, "value", "")) // 100, place)
        if depth > MAX_DEPTH:
            raise place.error(f"lists are nested more than {MAX_DEPTH} levels deep. Flatten them.")
        if event.tag and not re.fullmatch(
            r"(tag:yaml.org,2002:|!!)(str|int|float|map|seq)", str(event.tag)
        ):
            raise place.error(f"the YAML tag {quoted(str(event.tag))} is not allowed. Remove it.")
        if isinstance(event, events.ScalarEvent):
            node = _scalar(event.value, not event.style, place)
        else:
            children = []
            while not isinstance(child := next(self.stream), events.CollectionEndEvent):
                children.append(self.node(child, depth + 1))
            if isinstance(event, events.SequenceStartEvent):
                node = Node(place, items=_rejoined_items(children))
            else:
                node = Node(place, pairs=_merged(_rejoined_pairs(children, event.flow_style)))
        if event.anchor:
            self.anchors[event.anchor] = node, self.values - before
        return node

    def count(self, values: int, place: Place) -> None:
        self.values += values
        if self.values > MAX_VALUES:
            raise place.error(
                f"with its aliases expanded the file has over {MAX_VALUES:,} values. Shorten it."
            )


def _scalar(text: str, unquoted: bool, place: Place) -> Node:
    if UNREADABLE in text:
        raise place.error(f"{quoted(text)} is not in a Unicode encoding. Save the file as UTF-8.")
    text = text.strip()
    if unquoted and text.lower() in ("", "~", "null"):
        return Node(place)
    if len(text) > 1 and text[0] in "“”„‘’" and text[-1] in "“”‘’":
        text = text[1:-1]
    return Node(place, text)


def _is_open(node: Node) -> bool:
    return node.text is not None and node.text.count("(") > node.text.count(")")


def _rejoined_items(children: list[Node]) -> tuple[Node, ...]:
    """YAML splits [max(x, y), 0] at the comma between the arguments; put them together again."""
    items: list[Node] = []
    for child in children:
        if items and _is_open(items[-1]) and child.text is not None:
            items[-1] = Node(items[-1].place, f"{items[-1].text}, {child.text}")
        else:
            items.append(child)
    return tuple(items)


def _rejoined_pairs(children: list[Node], flow: bool) -> list[tuple[Node, Node]]:
    """The same for {a: max(x, y)} and {tau: 0,1}, whose ends YAML takes for keys."""
    pairs: list[tuple[Node, Node]] = []
    for key, value in zip(children[::2], children[1::2], strict=True):
        if key.text is None:
            raise key.place.error("a key must be a name. Write 'key: value'.")
        last = pairs[-1][1] if pairs else value
        if flow and value.empty and last.text and (_is_open(last) or key.text[:1].isdigit()):
            pairs[-1] = pairs[-1][0], Node(last.place, f"{last.text},{key.text}")
        else:
            pairs.append((key, value))
    return pairs


def _merged(pairs: list[tuple[Node, Node]]) -> tuple[tuple[Node, Node], ...]:
    """Apply YAML's merge key, `<<: *anchor`."""
    own = [pair for pair in pairs if pair[0].text != "<<"]
    for key, value in pairs:
        if key.text == "<<":
            for base in value.items or (value,):
                present = {name.text for name, _ in own}
                own += [pair for pair in base.pairs or () if pair[0].text not in present]
    return tuple(own)
