"""Notices: what the user should know about a result. Each has a kind, which programs go by."""

import enum
from collections.abc import Iterable, Mapping
from typing import Any

_EVENT = "by t = "


class Kind(str, enum.Enum):
    """docs/reference/json.md lists them."""

    OTHER = "other"
    UNUSED = "unused"
    METHOD = "method"
    CURVATURE = "curvature"
    UNRESOLVED = "unresolved"
    ACCURACY = "accuracy"
    IMBALANCE = "imbalance"
    UNSTABLE = "unstable"
    NOT_AT_REST = "not_at_rest"
    AMPLIFIED = "amplified"
    EVENT = "event"
    MORE_EVENTS = "more_events"
    UNDETERMINED = "undetermined"
    AT_BOUND = "at_bound"
    MISFIT = "misfit"


class Notice(str):
    """A warning's text, which is what summaries list, with its kind."""

    kind: Kind

    def __new__(cls, kind: Kind | str, text: str) -> "Notice":
        notice = super().__new__(cls, text)
        notice.kind = Kind(kind)
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return Notice, (self.kind, str(self))


def of_kind(kind: Kind, texts: Iterable[str]) -> list[str]:
    return [Notice(kind, text) for text in texts]


def kind_of(warning: str) -> Kind:
    return warning.kind if isinstance(warning, Notice) else Kind.OTHER


def event_at(time: float, text: str) -> Notice:
    """A notice of something that has happened by this time of a run."""
    return Notice(Kind.EVENT, f"{_EVENT}{time:.4g}, {text}")


def notices_in(summary: Mapping[str, Any]) -> list[Notice]:
    """Its warnings with their kinds. Older files have no kinds, and only their events are told."""
    texts = summary["warnings"]
    guessed = [Kind.EVENT if text.startswith(_EVENT) else Kind.OTHER for text in texts]
    return list(map(Notice, summary.get("warning_kinds", guessed), texts))


def entries_for(warnings: list[str]) -> dict[str, list[str]]:
    """The entries of a summary that list these warnings and their kinds."""
    return {
        "warnings": list(map(str, warnings)),
        "warning_kinds": [kind_of(w).value for w in warnings],
    }


def about(name: str, warning: str) -> str:
    """The warning with the name of what it is about in front, and of the same kind."""
    return Notice(kind_of(warning), f"{name}: {warning}")
