"""Run the points of a study, or the cases of a batch, on dask.distributed."""

import collections
import contextlib
import logging
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .. import __version__
from ..runtime import memory, progress, threads
from ..runtime.errors import ComputationError, InputError, import_extra, quoted

Compute = Callable[[Any], Any]
"""The value at a point. It can be pickled."""

_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_LOOKS = 2.0
_AHEAD = 2  # large points for each of the workers' threads


def run_on_cluster(
    address: str,
    job: Compute,
    points: Mapping[int, Any],
    finish: Callable[[int, Any], None],
    pack: Callable[[Any], Any] | None = None,
) -> None:
    """Call `finish` with the number and the value of each point, as they come.

    With `pack`, the points are large once packed. Then only a few are under way at a time, and one
    that keeps killing its workers has the value None.
    """
    client = _connect(address)
    try:
        for number, value in _values(client, job, points, pack):
            finish(number, value)
    except (InputError, ComputationError):
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        raise ComputationError(
            f"the cluster failed ({reason}). Check that the scheduler runs and that it and its "
            "workers have cutfem, then run the same command to go on."
        ) from None
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=1)


class _Workers:
    """Says why nothing comes back, if it is for want of workers that can compute."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._next_look = 0.0
        self._were_there = False
        self.limit_text = ""

    def look(self) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        workers = list(self._client.scheduler_info()["workers"].values())
        if limits := [each["memory_limit"] for each in workers if each.get("memory_limit")]:
            self.limit_text = f", of which a worker has {memory.size_text(min(limits))}"
        if workers and all(each.get("status") == "paused" for each in workers):
            progress.remark(
                f"The workers have paused for lack of memory{self.limit_text}. Waiting."
            )
        elif not workers and self._were_there:
            progress.remark("The last worker has left the scheduler. Waiting for another.")
        elif not workers:
            progress.remark("The scheduler has no workers yet. Waiting for one.")
        self._were_there |= bool(workers)


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, ImportError):
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {quoted(address)}. "
            "Start one with 'dask scheduler', and give its address, as in tcp://HOST:8786."
        ) from None


def _values(
    client: Any, job: Compute, points: Mapping[int, Any], pack: Callable[[Any], Any] | None
) -> Iterator[tuple[int, Any]]:
    """The job travels as a task, geometry included, so the scheduler can replace a lost worker."""
    name = f"cutfem-{uuid.uuid4().hex}"
    workers = _Workers(client)
    workers.look()
    waiting = collections.deque(points)
    under_way: dict[str, tuple[int, Any]] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        on_worker = client.submit(_unpack, __version__, pickle.dumps(job), key=f"{name}-job")
        while waiting or under_way:
            most = _AHEAD * (1 + sum(client.nthreads().values())) if pack else len(points)
            numbers = [waiting.popleft() for _ in range(min(most - len(under_way), len(waiting)))]
            sent = [pickle.dumps(pack(points[k]) if pack else points[k]) for k in numbers]
            keys = [f"{name}-{number}" for number in numbers]
            futures = client.map(_compute, [on_worker] * len(sent), sent, key=keys) if sent else []
            for number, future in zip(numbers, futures, strict=True):
                under_way[future.key] = number, future  # which would be cancelled if dropped
                future.add_done_callback(done.put)

            future = threads.wait_on(done, workers.look)
            was_deadly = type(future.exception()).__name__ == "KilledWorker"
            if was_deadly and not pack:
                raise ComputationError(
                    "each worker that took one of the points has died, most likely for lack of "
                    f"memory{workers.limit_text}. Give them more, or use fewer cells, then run the "
                    "same command to go on."
                )
            number, _ = under_way.pop(future.key)
            yield number, None if was_deadly else future.result()


def _unpack(version: str, job: bytes) -> Compute:
    if version != __version__:
        raise ComputationError(
            f"a worker has cutfem {__version__}, not {version}. Install the same one."
        )
    return pickle.loads(job)


def _compute(job: Compute, point: bytes) -> Any:
    """Dask runs as many tasks as a worker has threads, so each keeps to one."""
    with threads.serial():
        return job(pickle.loads(point))
