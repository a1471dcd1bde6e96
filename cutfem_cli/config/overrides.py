"""`--set key=value`, applied to the document before it is checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ..runtime.errors import InputError, Place, quoted
from .document import Node, from_python, parse_document
from .section import spelling

Overrides = Sequence[str] | Mapping[str, Any]
SOURCE = "--set"

_RIVALS = {"cells": "spacing", "spacing": "cells", "level_set": "file", "file": "level_set"}
_NAMED_BY_USER = ("parameters", "species", "fields")


def apply_overrides(root: Node, overrides: Overrides) -> Node:
    if isinstance(overrides, Mapping):
        changes = [(key, from_python(value, Place(SOURCE))) for key, value in overrides.items()]
    else:
        changes = [
            _parse(text) for text in ([overrides] if isinstance(overrides, str) else overrides)
        ]
    for key, value in changes:
        path = [part.strip() for part in key.split(".")]
        if not all(path) or len(path) > 8:
            raise InputError(f"{SOURCE}: {quoted(key)} is not a key. Write one like method.tau.")
        root = _replace(root, path, value, "")
    return root


def _parse(assignment: str) -> tuple[str, Node]:
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals:
        raise InputError(f"{SOURCE}: {quoted(assignment)} has no '='. Write, say, method.tau=0.01.")
    if text[:1] in ("[", "{", '"', "'") or text.lower() in ("", "~", "null"):
        value = parse_document(text, SOURCE, numbered=False)
    else:
        value = Node(Place(SOURCE), text)
    return key, value


def _replace(node: Node, path: list[str], value: Node, parent: str) -> Node:
    if not path:
        return value
    if node.items is not None and parent == "method":
        items = tuple(_replace(item, path, value, parent) for item in node.items)
        return dataclasses.replace(node, items=items)
    if node.pairs is None and not node.empty:
        raise InputError(
            f"{SOURCE}: {quoted(parent)} has no keys, so {quoted(path[0])} cannot be set."
        )

    def name(text: str | None) -> str:
        return text or "" if parent in _NAMED_BY_USER else spelling(text or "")

    wanted = name(path[0])
    rival = _RIVALS.get(wanted) if parent in ("grid", "surface") and not value.empty else None
    pairs = [pair for pair in node.pairs or () if name(pair[0].text) != rival]
    if wanted not in [name(key.text) for key, _ in pairs]:
        pairs.append((Node(Place(SOURCE), path[0]), Node(Place(SOURCE))))
    changed = (
        (key, _replace(old, path[1:], value, wanted) if name(key.text) == wanted else old)
        for key, old in pairs
    )
    return Node(node.place, pairs=tuple(changed))
