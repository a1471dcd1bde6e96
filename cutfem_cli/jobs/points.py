"""A study is a job and a list of independent points. This runs them, here or on a cluster."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..runtime import progress, threads
from .cluster import run_on_cluster
from .journal import Journal


class Job(Protocol):
    """It can be pickled. Points and values are what JSON can hold."""

    @property
    def fingerprint(self) -> str:
        """Differs between jobs whose values may differ."""

    def __call__(self, point: Any, /) -> Any: ...


@dataclass(frozen=True)
class Runner:
    journal: Journal | None = None
    scheduler: str | None = None

    def run(
        self, job: Job, points: Sequence[Any], costs: Sequence[float], side_by_side: bool
    ) -> list[Any]:
        """The job's value at each point. `side_by_side` gives each thread its own point."""
        keys = _keys(job.fingerprint, points)
        values = dict(self.journal.points) if self.journal else {}
        waiting = [index for index, key in enumerate(keys) if key not in values]
        if len(waiting) < len(points):
            finished = len(points) - len(waiting)
            progress.remark(f"Resuming: {finished} of {len(points)} points were finished before.")

        with progress.task(f"{len(waiting)} points", sum(costs[i] for i in waiting)) as advance:

            def finish(index: int, value: Any) -> None:
                values[keys[index]] = value
                if self.journal:
                    self.journal.add(keys[index], value)
                advance(costs[index])

            if self.scheduler and waiting:
                run_on_cluster(self.scheduler, job, {i: points[i] for i in waiting}, finish)
            elif side_by_side:
                threads.each(lambda index: finish(index, job(points[index])), waiting)
            else:
                for index in waiting:
                    finish(index, job(points[index]))
        return [values[key] for key in keys]


def _keys(fingerprint: str, points: Sequence[Any]) -> list[str]:
    texts = (json.dumps([fingerprint, point]) for point in points)
    return [hashlib.sha256(text.encode()).hexdigest()[:32] for text in texts]
