"""A study is a job and a list of independent points. This runs them, here or on a cluster."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..config.problem import Problem
from ..runtime import progress, threads
from .journal import Journal

Study = tuple[Problem, dict[str, Any]]
"""The resolved problem and the summary."""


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
    remark: Callable[[str], None] = lambda _: None

    def run(
        self, job: Job, points: Sequence[Any], costs: Sequence[float], side_by_side: bool
    ) -> list[Any]:
        """The job's value at each point. `side_by_side` gives each thread its own point."""
        fingerprint = job.fingerprint
        keys = [
            hashlib.sha256(json.dumps([fingerprint, p]).encode()).hexdigest()[:32] for p in points
        ]
        values = dict(self.journal.points) if self.journal else {}
        waiting = [index for index, key in enumerate(keys) if key not in values]
        if kept := len(points) - len(waiting):
            self.remark(f"Resuming: {kept} of {len(points)} points were finished before.")

        with progress.task(f"{len(waiting)} points", sum(costs[i] for i in waiting)) as advance:

            def finish(index: int, value: Any) -> None:
                values[keys[index]] = value
                if self.journal:
                    self.journal.add(keys[index], value)
                advance(costs[index])

            if self.scheduler and waiting:
                from .cluster import run_on_cluster

                run_on_cluster(
                    self.scheduler, job, {i: points[i] for i in waiting}, finish, self.remark
                )
            elif side_by_side:
                threads.each(lambda index: finish(index, job(points[index])), waiting)
            else:
                for index in waiting:
                    finish(index, job(points[index]))
        return [values[key] for key in keys]
