"""An HDF5 file that grows record by record, and that opens whenever the writer is killed.

HDF5 cannot change its structure atomically. So the file is made with room for its records, under a
temporary name. A record is then only raw data in that room. More room means a new file.

A record counts once `NSteps` has been raised and its time is in `Values`. VTK's reader crashes on
more times than steps, so `NSteps` must reach the disk first. One flush writes both, microseconds
apart and in the order of their places in the file.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.outputs import replacing
from .writable import WritableFile, writing

if TYPE_CHECKING:
    import h5py

STEPS = "VTKHDF/Steps"
TIMES = f"{STEPS}/Values"
_COPIED_AT_ONCE = 1 << 22  # bytes


class Record(NamedTuple):
    """By the paths of their datasets, which are the same for all records."""

    numbers: Mapping[str, int | float]
    """Each is one more entry."""
    rows: Mapping[str, Array]
    """Each follows the rows before."""


class GrowingFile:
    def __init__(
        self,
        path: Path,
        write_rest: Callable[[h5py.File], None],
        first: Record,
        room: int,
        finish: Callable[[h5py.File], None] = lambda _: None,
    ) -> None:
        """It has what `write_rest` writes, and room for so many records like the `first`.

        `finish` adds what depends on that room.
        """
        self._path = path
        self._write_rest, self._finish = write_rest, finish
        self._kinds = {name: (rows.dtype, rows.shape[1:]) for name, rows in _as_rows(first).items()}
        self._numbers = set(first.numbers)
        self._room = room
        self.lengths = dict.fromkeys(self._kinds, 0)
        """The rows that each dataset has so far."""
        self._datasets: dict[str, h5py.Dataset] = {}
        self._write_anew({name: room * max(len(rows), 1) for name, rows in _as_rows(first).items()})

    @property
    def _count(self) -> int:
        """The number of records so far."""
        return self.lengths[TIMES]

    def append(self, record: Record) -> None:
        added = _as_rows(record)
        lengths = {name: self.lengths[name] + len(rows) for name, rows in added.items()}
        if any(length > self._capacities[name] for name, length in lengths.items()):
            more = max(self._room - self._count, self._count)  # records like this one
            self._write_anew(
                {name: lengths[name] + more * max(len(rows), 1) for name, rows in added.items()}
            )
        time = added.pop(TIMES)
        with self._open.in_use() as file:
            for name, rows in added.items():
                self._write(self._datasets[name], name, self.lengths[name], rows)
            file.flush()
            file[STEPS].attrs.modify("NSteps", self._count + 1)
            self._write(self._datasets[TIMES], TIMES, self._count, time)
            file.flush()
            self.lengths = lengths

    def close(self, trim: bool = False) -> None:
        """With `trim` it gives back the room that no record has taken, which takes a copy."""
        try:
            if trim and self.lengths != self._capacities and not self._open.has_failed:
                self._write_anew(self.lengths)
        finally:
            self._open.close()

    def open_as(self, path: Path) -> None:
        """Go on, after it was closed and renamed."""
        self._path = path
        self._open: WritableFile = WritableFile(path, is_new=False)
        with self._open.in_use() as file:
            self._datasets = {name: file[name] for name in self._kinds}

    def _write_anew(self, capacities: Mapping[str, int]) -> None:
        with replacing(self._path) as temporary:
            with writing(temporary) as file:
                self._write_rest(file)
                file.create_group(STEPS).attrs["NSteps"] = self._count
                for name, capacity in capacities.items():
                    self._copy(name, self._create(file, name, capacity))
                self._finish(file)
            if self._datasets:
                self._open.close()
        self._capacities = dict(capacities)
        self.open_as(self._path)

    def _copy(self, name: str, dataset: h5py.Dataset) -> None:
        row_bytes = dataset.dtype.itemsize * math.prod(dataset.shape[1:])
        for start, stop in threads.spans(self.lengths[name], 1 + _COPIED_AT_ONCE // row_bytes):
            threads.check_interrupt()
            self._write(dataset, name, start, self._datasets[name][start:stop])

    def _create(self, file: h5py.File, name: str, capacity: int) -> h5py.Dataset:
        """Create a dataset, and have HDF5 allocate all its room in the file."""
        from h5py import h5d, h5p

        kind, widths = self._kinds[name]
        if name in self._numbers:  # in one chunk, so that growing changes nothing but the length
            dataset = file.create_dataset(
                name, (1,), kind, maxshape=(capacity,), chunks=(capacity,)
            )
        else:
            properties = h5p.create(h5p.DATASET_CREATE)
            properties.set_fill_time(h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, (capacity, *widths), kind, dcpl=properties)
        if dataset.size:
            dataset[(-1,) * dataset.ndim] = 0  # which makes HDF5 allocate it
        return dataset

    def _write(self, dataset: h5py.Dataset, name: str, start: int, rows: Array) -> None:
        """As dataset[start:…] = rows, in a tenth of the time for a few."""
        from h5py import h5s

        if name in self._numbers:
            dataset.id.set_extent((start + len(rows),))
        place = dataset.id.get_space()
        place.select_hyperslab((start, *(0 for _ in rows.shape[1:])), rows.shape)
        dataset.id.write(h5s.create_simple(rows.shape), place, np.ascontiguousarray(rows))


def _as_rows(record: Record) -> dict[str, Array]:
    return {name: np.array([number]) for name, number in record.numbers.items()} | dict(record.rows)
