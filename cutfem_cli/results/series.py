"""Write a time series, frame by frame. It opens whenever the writer is killed."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.errors import ComputationError
from ..runtime.outputs import replacing
from . import moving_groups
from .content import Content
from .growing import STEPS, TIMES, GrowingFile, Record
from .header import write_header
from .history import Snapshot, snapshots
from .sparse_points import point_data, write_views
from .surface_groups import GEOMETRY_OFFSETS, write_geometry

if TYPE_CHECKING:
    import h5py

_QUICK_TO_COPY = 1e8  # bytes
_ROOM_TO_GROW = 1.5  # for a surface that moves


class SeriesWriter:
    def __init__(self, series: Content, path: Path, room: int) -> None:
        """Write the frames of `series`, with `room` for so many more, and stay open for those."""
        self._path = path
        self._series = series
        earlier = snapshots(series)
        first = self._record(next(earlier), {})
        frames = len(series.summary["times"]) + room
        with replacing(path) as temporary:
            room_for = math.ceil(frames * _ROOM_TO_GROW) if series.surface.moves else frames
            self._file = GrowingFile(temporary, self._write_rest, first, room_for, self._finish)
            try:
                self._file.append(first)
                for snapshot in earlier:
                    self.append(snapshot)
            finally:
                self._file.close()
        self._file.open_as(path)

    def append(self, snapshot: Snapshot) -> None:
        threads.check_interrupt()
        record = self._record(snapshot, self._file.lengths)
        try:
            self._file.append(record)
        except OSError as error:
            raise ComputationError(
                f"{self._path}: writing the frame at t = {snapshot.frame.time:g} failed: "
                f"{error.strerror}. Make room on the disk, and go on with --resume."
            ) from None

    def close(self) -> None:
        """With no room on the disk for a trimmed copy, the file stays as it is."""
        with contextlib.suppress(ComputationError):
            self._file.close(trim=True)

    def abandon(self) -> None:
        """Close soon after an error or Ctrl-C, which must not hide behind an error here."""
        with contextlib.suppress(OSError, RuntimeError, ValueError), threads.uninterrupted():
            self._file.close(trim=self._path.stat().st_size < _QUICK_TO_COPY)

    def _write_rest(self, file: h5py.File) -> None:
        write_header(file, self._series)
        write = moving_groups.write_groups if self._series.surface.moves else write_geometry
        write(file, self._series.surface)

    def _finish(self, file: h5py.File) -> None:
        write_views(file, self._series.surface)

    def _record(self, snapshot: Snapshot, lengths: Mapping[str, int]) -> Record:
        """The `lengths` are those of the datasets so far."""
        functions = self._series.surface
        numbers: dict[str, int | float] = {f"{STEPS}/{name}": 0 for name in GEOMETRY_OFFSETS}
        numbers |= {f"{STEPS}/NumberOfParts": 1, TIMES: float(snapshot.frame.time)}
        numbers |= {f"history/{key}": number for key, number in snapshot.numbers.items()}
        rows: dict[str, Array] = {}
        for name, u in snapshot.functions.items():
            at_points = f"VTKHDF/PointData/{name}"
            if snapshot.geometry is None:
                rows |= {f"coefficients/{name}": u[None], **point_data(functions, name, u)}
                offset = lengths.get(TIMES, 0) * functions.vertex_count
            else:
                regions, surface, _ = snapshot.geometry
                trace = regions.trace(next(iter(regions.surfaces)), functions.homes[name])
                values = surface.values(trace.of(u) if trace else u)
                rows |= {f"coefficients/{name}": u, at_points: values}
                offset = lengths.get(at_points, 0)
            numbers[f"{STEPS}/PointDataOffsets/{name}"] = offset
        measured = {f"observed/{name}": number for name, number in snapshot.observed.items()}
        for name, of_one in snapshot.measurements.items():
            measured |= {f"species/{name}/{key}": number for key, number in of_one.items()}
        numbers |= {f"history/{k}": math.nan if v is None else v for k, v in measured.items()}
        if snapshot.geometry is not None:
            own = moving_groups.record_of(snapshot, lengths)
            numbers |= own.numbers
            rows |= own.rows
        return Record(numbers, rows)
