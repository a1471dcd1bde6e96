"""A process that compiles its share of the listed kernels: `ahead.py NUMBER COUNT`.

It takes every COUNT-th kernel, and prints a line for each that is done. Those of the first kind of
run come last to first, so it meets a run that is compiling them for itself half-way.
"""

import gc
import sys

from . import signatures


def in_order() -> list[signatures.Entry]:
    first, *others = signatures.listed().values()
    return [*reversed(first), *(entry for entries in others for entry in entries)]


def main(number: int, count: int) -> None:
    gc.set_threshold(200_000)  # compiling makes many objects, and little garbage
    for entry in in_order()[number::count]:
        signatures.compile_entry(entry)
        print(entry[0], flush=True)  # which also ends this process, once nobody reads it


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
