"""Run the points of a study on dask.distributed."""

import contextlib
import logging
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from .. import __version__
from ..runtime import threads
from ..runtime.errors import ComputationError, InputError, import_extra, quoted
from .points import Job

_CONNECT_SECONDS = 10


def _unpack(version: str, job: bytes) -> Job:
    if version != __version__:
        raise ComputationError(
            f"a worker has cutfem {__version__}, not {version}. Install the same one."
        )
    return pickle.loads(job)


def _compute(job: Job, point: Any) -> Any:
    """Dask runs as many tasks as a worker has threads, so each keeps to one."""
    with threads.serial():
        return job(point)


def run_on_cluster(
    address: str,
    job: Job,
    points: Mapping[int, Any],
    finish: Callable[[int, Any], None],
    remark: Callable[[str], None],
) -> None:
    """The job travels as a task, geometry included, so the scheduler can replace a lost worker."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, ImportError):
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {quoted(address)}. "
            "Start one with 'dask scheduler', and give its address, as in tcp://HOST:8786."
        ) from None
    try:
        if not client.nthreads():
            remark("The scheduler has no workers yet. Waiting for one.")
        name, done = f"cutfem-{uuid.uuid4().hex}", queue.SimpleQueue[Any]()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(_unpack, __version__, pickle.dumps(job), key=f"{name}-job")
        futures = client.map(
            _compute,
            [shared] * len(points),
            list(points.values()),
            key=[f"{name}-{i}" for i in points],
        )
        indices = {future.key: index for future, index in zip(futures, points, strict=True)}
        for future in futures:
            future.add_done_callback(done.put)
        for _ in futures:
            future = threads.wait_on(done)
            finish(indices[future.key], future.result())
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
