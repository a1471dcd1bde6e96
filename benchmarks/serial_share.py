"""The seconds of Example 1 at 640 cells that more threads would not shorten. Prints JSON."""

import json
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from cutfem_cli import load_problem, set_threads, solve
from cutfem_cli.runtime import memory, threads
from harness import OUT, ROOT


def main() -> None:
    """The run takes one thread, and counts each set of tasks as if it had a thread for each."""
    set_threads(1)
    memory.keep_work_arrays()
    problem = load_problem(ROOT / "configs/example1.yaml", ["grid.cells=640"])
    solve(problem, output=OUT / "serial.h5")  # loads the kernels
    seconds: Counter[str] = Counter()
    each = threads.each

    def timed_each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        threads.each = each  # what a task shares out stays on its own thread
        values = []
        times = [0.0]
        for item in items:
            start = time.perf_counter()
            values.append(function(item))
            times.append(time.perf_counter() - start)
        threads.each = timed_each
        seconds["all tasks"] += sum(times)
        seconds["the longest task of each set"] += max(times)
        return values

    threads.each = timed_each
    start = time.perf_counter()
    solve(problem, output=OUT / "serial.h5")
    total = time.perf_counter() - start
    (OUT / "serial.h5").unlink()
    print(json.dumps({"total": total, "outside tasks": total - seconds["all tasks"], **seconds}))


if __name__ == "__main__":
    main()
