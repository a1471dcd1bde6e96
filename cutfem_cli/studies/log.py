"""What every summary ends with: the seconds that each stage took, and the warnings."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..results.content import Summary
from ..runtime import memory
from ..runtime.errors import collected_warnings, warn
from ..runtime.notices import entries_for

_WORTH_TIDYING = 0.2  # seconds


@dataclass(frozen=True)
class Log:
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, which may come more than once, and keep the warnings that it gives."""
        start = time.perf_counter()
        with collected_warnings(self.warnings):
            yield
        if time.perf_counter() - start > _WORTH_TIDYING:
            memory.give_back()
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def warn(self, messages: Iterable[str]) -> None:
        with collected_warnings(self.warnings):
            for message in messages:
                warn(message)

    def entries(self) -> Summary:
        return {"seconds": self.seconds, **entries_for(self.warnings)}
