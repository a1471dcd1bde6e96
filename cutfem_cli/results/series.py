"""A result that grows frame by frame, and that opens whenever the writer is killed.

HDF5 cannot change its structure atomically. So the file is made with room for its frames, under a
temporary name. A frame is then only raw data in that room, and it counts once `NSteps` has been
raised, by one small write. More room means a new file.
"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import threads
from ..runtime.errors import ComputationError
from ..runtime.outputs import replacing
from .content import Content
from .datasets import open_file
from .header import write_header
from .history import MEASURES, STEPPING, Snapshot, snapshots
from .reader import read_content
from .surface_groups import write_geometry

if TYPE_CHECKING:
    import h5py

_GEOMETRY_OFFSETS = ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets")
"""Where VTK finds a frame's geometry. All frames share the first one's."""
_QUICK_TO_COPY = 1e8  # bytes


class SeriesWriter:
    def __init__(self, series: Content, path: Path, room: int) -> None:
        """Write the frames of `series`, with `room` for so many more, and stay open for those."""
        self._path = path
        self._functions = series.surface
        self._write_anew(series, len(series.summary["times"]) + room)

    def _write_anew(self, series: Content, capacity: int) -> None:
        self._capacity = capacity
        self._frames = 0
        with replacing(self._path) as temporary, open_file(temporary, "w") as file:
            self._file = file
            _lay_out(file, series, capacity)
            for snapshot in snapshots(series):
                self.append(snapshot)
        self._file = open_file(self._path, "r+")

    def append(self, snapshot: Snapshot) -> None:
        threads.check_interrupt()
        if self._frames == self._capacity:
            self._resize(2 * self._capacity)
        try:
            self._write_frame(snapshot)
            self._file.flush()
            self._file["VTKHDF/Steps"].attrs.modify("NSteps", self._frames + 1)
            self._file.flush()
        except (OSError, RuntimeError) as error:
            raise ComputationError(
                f"{self._path}: writing the frame at t = {snapshot.frame.time:g} failed "
                f"({str(error)[:80]}). Make room on the disk, and go on with --resume."
            ) from None
        self._frames += 1

    def _write_frame(self, snapshot: Snapshot) -> None:
        file = self._file
        frame = self._frames
        numbers: dict[str, float | None] = {f"VTKHDF/Steps/{name}": 0 for name in _GEOMETRY_OFFSETS}
        numbers["VTKHDF/Steps/NumberOfParts"] = 1
        numbers["VTKHDF/Steps/Values"] = snapshot.frame.time
        numbers |= {f"history/{key}": number for key, number in snapshot.stepping.items()}
        for name, u in snapshot.functions.items():
            values = self._functions.at_points(name, u)
            start = frame * len(values)
            file["coefficients"][name][frame] = u
            file["VTKHDF/PointData"][name][start : start + len(values)] = values
            numbers[f"VTKHDF/Steps/PointDataOffsets/{name}"] = start
            for key, number in snapshot.measurements[name].items():
                numbers[f"history/species/{name}/{key}"] = number
        for path, number in numbers.items():
            file[path].resize((frame + 1,))
            file[path][frame] = np.nan if number is None else number

    def _resize(self, capacity: int) -> None:
        self._file.close()
        self._write_anew(read_content(self._path), capacity)

    def close(self) -> None:
        """Give back the room that no frame has taken."""
        if self._frames < self._capacity:
            self._resize(self._frames)
        self._file.close()

    def abandon(self) -> None:
        """Close soon after an error or Ctrl-C, which must not hide behind an error here."""
        with contextlib.suppress(OSError, RuntimeError, ValueError), threads.uninterrupted():
            self._file.close()
            if self._path.stat().st_size < _QUICK_TO_COPY:
                series = read_content(self._path)
                self._write_anew(series, len(series.summary["times"]))
                self._file.close()


def _lay_out(file: h5py.File, series: Content, capacity: int) -> None:
    """Make everything but the frames, and give those their place in the file."""
    from h5py import h5d, h5p

    functions = series.surface
    write_header(file, series)
    write_geometry(file, functions)
    steps = file.create_group("VTKHDF/Steps")
    steps.attrs["NSteps"] = 0

    def one_for_each_frame(group: h5py.Group, name: str, kind: type) -> None:
        """In one chunk, made now, so that growing changes nothing but the length."""
        dataset = group.create_dataset(name, (1,), kind, maxshape=(capacity,), chunks=(capacity,))
        dataset[0] = 0

    def unfilled(group: h5py.Group, name: str, shape: tuple[int, ...]) -> None:
        properties = h5p.create(h5p.DATASET_CREATE)
        properties.set_fill_time(h5d.FILL_TIME_NEVER)
        dataset = group.create_dataset(name, shape, float, dcpl=properties)
        dataset[(-1,) * len(shape)] = 0.0  # which makes HDF5 allocate it

    for name in (*_GEOMETRY_OFFSETS, "NumberOfParts"):
        one_for_each_frame(steps, name, np.int64)
    one_for_each_frame(steps, "Values", float)
    for key in STEPPING:
        counts = key in ("step_counts", "step_iterations")
        one_for_each_frame(file, f"history/{key}", np.int64 if counts else float)
    for name in functions.names:
        one_for_each_frame(steps, f"PointDataOffsets/{name}", np.int64)
        for key in MEASURES:
            one_for_each_frame(file, f"history/species/{name}/{key}", float)
        unfilled(file["VTKHDF/PointData"], name, (capacity * len(functions.points),))
        unfilled(file["coefficients"], name, (capacity, functions.size_of(name)))
