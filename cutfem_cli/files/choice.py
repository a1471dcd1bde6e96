"""Where a file has several images, maps or columns, the user says which one is meant."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from ..config.specs import DataSpec
from ..runtime.errors import first_few, nearest_name, quoted

Item = TypeVar("Item")

_MOST_LISTED = 12


def by_distinct_names(names: Sequence[str | None], items: Sequence[Item]) -> dict[str, Item]:
    """One that has no name of its own goes by its number, from 0."""
    keys = [name if name and names.count(name) == 1 else str(k) for k, name in enumerate(names)]
    if len(set(keys)) < len(keys):  # a name is another one's number
        keys = [str(k) for k in range(len(keys))]
    return dict(zip(keys, items, strict=True))


def chosen(spec: DataSpec, items: Mapping[str, Item], what: str) -> Item:
    """The one that the key `array` names or numbers, or else the only one."""
    names = list(items)
    if spec.array is None:
        if len(names) > 1:
            listed = first_few([quoted(name, 30)[1:-1] for name in names], _MOST_LISTED)
            raise spec.place.error(
                f"{spec.name} has the {what}s {listed}. Choose which with the key 'array', as in "
                f"'array: {quoted(names[0], 30)[1:-1]}'."
            )
        return items[names[0]]
    if spec.array in items:
        return items[spec.array]
    are_numbered = any(name.isdecimal() for name in names)
    if not are_numbered and spec.array.isdecimal() and int(spec.array) < len(names):
        return items[names[int(spec.array)]]
    raise spec.place.error(
        f"{spec.name} has no {what} {quoted(spec.array)}. {nearest_name(spec.array, names)}"
    )
