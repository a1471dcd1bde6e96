"""Run the cases of a batch in processes on this machine. As a program, this is one of those.

Threads would not do: small cases spend much of their time in Python, and a crash would end all.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..runtime import memory, processes, threads
from ..runtime.errors import FAILED
from .case import Case, Outcome

_BYTES_EACH = 4.5e9  # with that, a case chooses the grid that it would choose alone
_ENDED = "its process ended abruptly, by a crash or for lack of memory."


def run_in_processes(cases: Mapping[int, Case], finish: Callable[[int, Outcome], None]) -> None:
    """Each process has its share of the memory. A case that needs more runs alone at the end."""
    room = memory.available_bytes()
    count = max(int(min(threads.count(), len(cases), room / _BYTES_EACH)), 1)
    too_large = {}
    for number, outcome in _outcomes(cases, count, room / count):
        if count > 1 and outcome.status and "of memory" in (outcome.message or ""):
            too_large[number] = cases[number]
        else:
            finish(number, outcome)
    if too_large:
        for number, outcome in _outcomes(too_large, 1, room):
            finish(number, outcome)


def _outcomes(cases: Mapping[int, Case], count: int, share: float) -> Iterator[tuple[int, Outcome]]:
    """The number and the outcome of each case as it ends, from `count` processes."""
    waiting = iter(list(cases))
    done: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()
    cores = threads.count()
    workers = [_Worker((cores + k) // count, share) for k in range(count)]

    def serve(worker: _Worker) -> None:
        for number in waiting:
            if worker.is_closed:
                return
            done.put((number, worker.run(cases[number])))

    try:
        for worker in workers:
            threading.Thread(target=serve, args=(worker,), daemon=True).start()
        for _ in cases:
            yield threads.wait_on(done)
    finally:
        for worker in workers:
            worker.close()


class _Worker:
    """A process, which is started anew if it ends."""

    def __init__(self, cores: int, share: float) -> None:
        self.is_closed = False
        self._arguments = str(cores), str(share)
        self._process: Any = None
        self._lock = threading.Lock()

    def run(self, case: Case) -> Outcome:
        try:
            with self._lock:
                if self._process is None and not self.is_closed:
                    self._process = processes.start(__name__, *self._arguments, listens=True)
                process = self._process
            process.stdin.write(pickle.dumps(case))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except Exception:
            self._stop()
            return Outcome(FAILED, _ENDED)

    def close(self) -> None:
        self.is_closed = True
        self._stop()

    def _stop(self) -> None:
        with self._lock:
            process = self._process
            self._process = None
        if process is None:
            return
        with contextlib.suppress(OSError):
            process.stdin.close()
        try:
            process.wait(timeout=1)  # it removes a half-written file
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        process.stdout.close()


def _work(cores: int, share: float) -> None:
    """Cases come through stdin. When that is closed, even by a kill, this process stops."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what libraries print is no answer
    warnings.simplefilter("ignore")  # they are in each summary
    threads.set_threads(cores)
    memory.keep_work_arrays()
    memory.limit_to(share)
    cases: queue.SimpleQueue[Case | None] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(Exception):
            while True:
                cases.put(pickle.load(sys.stdin.buffer))
        threads.interrupted.set()
        cases.put(None)

    threading.Thread(target=listen, daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt, OSError):
        while case := cases.get():
            pickle.dump(case.run(), answers)
            answers.flush()
    os._exit(0)  # without waiting for threads that are inside a kernel


if __name__ == "__main__":
    _work(int(sys.argv[1]), float(sys.argv[2]))
