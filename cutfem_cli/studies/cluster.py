"""Run the points of a study on dask.distributed."""

import contextlib
import logging
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .. import __version__
from ..runtime import progress, threads
from ..runtime.errors import ComputationError, InputError, import_extra, quoted

Compute = Callable[[Any], Any]
"""The value at a point. It can be pickled."""

_CONNECT_SECONDS = 10


def run_on_cluster(
    address: str, job: Compute, points: Mapping[int, Any], finish: Callable[[int, Any], None]
) -> None:
    """Call `finish` with the number and the value of each point, as they come."""
    client = _connect(address)
    try:
        if not client.nthreads():
            progress.remark("The scheduler has no workers yet. Waiting for one.")
        for number, value in _values(client, job, points):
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


def _values(client: Any, job: Compute, points: Mapping[int, Any]) -> Iterator[tuple[int, Any]]:
    """The job travels as a task, geometry included, so the scheduler can replace a lost worker."""
    name = f"cutfem-{uuid.uuid4().hex}"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        on_worker = client.submit(_unpack, __version__, pickle.dumps(job), key=f"{name}-job")
    numbers = {f"{name}-{number}": number for number in points}
    jobs = [on_worker] * len(points)
    futures = client.map(_compute, jobs, list(points.values()), key=list(numbers))
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    for _ in futures:
        future = threads.wait_on(done)
        yield numbers[future.key], future.result()


def _unpack(version: str, job: bytes) -> Compute:
    if version != __version__:
        raise ComputationError(
            f"a worker has cutfem {__version__}, not {version}. Install the same one."
        )
    return pickle.loads(job)


def _compute(job: Compute, point: Any) -> Any:
    """Dask runs as many tasks as a worker has threads, so each keeps to one."""
    with threads.serial():
        return job(point)
