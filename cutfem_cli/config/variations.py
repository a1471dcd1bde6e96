"""`--vary key=values`: the lists of values whose combinations are the cases of a batch."""

import itertools
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..runtime.errors import InputError, quoted
from .keys import FILE_KEYS
from .overrides import Overrides
from .patterns import matching_files
from .section import spelling

Vary = Sequence[str] | Mapping[str, Any]
Pairs = str | Sequence[str | Sequence[str]]
"""Keys of `Vary` that go together: "a,b", ["a", "b"], or a list of those."""

MOST_CASES = 100_000
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Choice:
    """One value of one key."""

    key: str
    value: Any
    """As it is reported: a number, a text, or from Python a list or a dictionary."""
    override: Overrides


def combinations(vary: Vary, pairs: Pairs = ()) -> list[tuple[Choice, ...]]:
    """The last key changes fastest."""
    if isinstance(vary, Mapping):
        lists = [_choices(key, _listed(values), is_typed=False) for key, values in vary.items()]
    else:
        lists = [_parsed(text) for text in ([vary] if isinstance(vary, str) else vary)]
    keys = [choices[0].key for choices in lists]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"--vary: {quoted(key)} is varied twice. List its values once.")
    groups = _grouped(dict(zip(keys, lists, strict=True)), pairs)
    count = math.prod(map(len, groups))
    if count > MOST_CASES:
        raise InputError(f"--vary: that makes {count:,} cases, and the limit is {MOST_CASES:,}.")
    cases = (itertools.chain(*each) for each in itertools.product(*groups))
    return [tuple(sorted(case, key=lambda choice: keys.index(choice.key))) for case in cases]


def _grouped(lists: dict[str, list[Choice]], pairs: Pairs) -> list[list[tuple[Choice, ...]]]:
    """For each key, or for each set of paired keys, the choices that go together."""
    given = [pairs] if isinstance(pairs, str) else list(pairs)
    if given and all(isinstance(each, str) and "," not in each for each in given):
        given = [",".join(map(str, given))]  # the keys of one pair
    partners = {key: [key] for key in lists}
    for pair in given:
        keys = [key.strip() for key in (pair.split(",") if isinstance(pair, str) else pair)]
        if len(set(keys)) < 2 or not set(keys) <= set(lists):
            varied = f"Those are {', '.join(lists)}." if lists else "There are none."
            raise InputError(f"--pair: name two or more keys of --vary, with commas. {varied}")
        joined = [key for key in lists if any(key in partners[other] for other in keys)]
        if len({len(lists[key]) for key in joined}) > 1:
            counts = " and ".join(f"{key} has {len(lists[key])}" for key in joined)
            raise InputError(f"--pair: the lists must have as many values, but {counts}.")
        partners |= dict.fromkeys(joined, joined)
    firsts = [keys for key, keys in partners.items() if key == keys[0]]
    return [list(zip(*(lists[key] for key in keys), strict=True)) for keys in firsts]


def _listed(values: Any) -> list[Any]:
    is_one = isinstance(values, str | os.PathLike | Mapping) or not isinstance(values, Iterable)
    return [values] if is_one else list(values)


def _parsed(text: str) -> list[Choice]:
    key, equals, values = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--vary: {quoted(text)} has no '='. Write, say, grid.cells=32,64.")
    is_one_file = names_files(key) and os.path.exists(values)
    return _choices(key, [values] if is_one_file else _split_at_commas(values), is_typed=True)


def _split_at_commas(text: str) -> list[str]:
    """But not at those in brackets or quotes, as in max(x, y) or [-1, 1]."""
    parts = [""]
    depth = 0
    for token in re.findall(r"""(?<![^,\s\[{])(?:"[^"]*"|'[^']*')|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _choices(key: str, values: list[Any], is_typed: bool) -> list[Choice]:
    if not values or any(isinstance(value, str) and not value for value in values):
        raise InputError(f"--vary: {quoted(key)} lacks a value. Put one comma between each two.")
    choices = []
    for value in values:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, os.PathLike):
            choices.append(Choice(key, os.fspath(value), {key: value}))
        elif isinstance(value, str) and names_files(key) and not _is_yaml(value):
            choices += [Choice(key, name, {key: name}) for name in matching_files(value)]
        elif is_typed:
            choices.append(Choice(key, _as_number(value), [f"{key}={value}"]))
        else:
            choices.append(Choice(key, value, {key: value}))
    return choices


def _as_number(text: str) -> Any:
    """The text itself, if it is no plain number."""
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        return text
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _is_yaml(text: str) -> bool:
    """A mapping, a quoted text or a list, and so no pattern of files."""
    return text[0] in "{\"'" or (text[0], text[-1]) == ("[", "]")


def names_files(key: str) -> bool:
    parts = [spelling(part) for part in key.split(".")]
    if parts[0] == "fields":
        return len(parts) == 2 or parts[-1] in FILE_KEYS
    return (parts[0], parts[-1]) in (("surface", "file"), ("surfaces", "file"), ("fit", "data"))
