"""A result that grows frame by frame, and that opens whenever the writer is killed.

HDF5 cannot change its structure atomically. So the file is made with room for its frames, under a
temporary name. A frame is then only raw data in that room, and it counts once `NSteps` has been
raised, by one small write. More room means a new file.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.errors import ComputationError
from ..runtime.outputs import replacing
from .header import write_header
from .reader import CLOCK, HISTORY, read_result
from .result import Result
from .writer import write_geometry

_STATIC = ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets")


class SeriesWriter:
    def __init__(self, path: Path, like: Result, capacity: int) -> None:
        self._path, self._like, self._capacity = path, like, capacity
        self._file: h5py.File
        self.frames = 0

    @classmethod
    def copy_of(cls, result: Result, path: Path, capacity: int) -> SeriesWriter:
        """Write the frames of `result`, with room for `capacity` in all, and stay open for more."""
        assert result.times is not None
        writer = cls(path, result, max(capacity, len(result.times)))
        with replacing(path) as temporary, h5py.File(temporary, "w", locking=False) as writer._file:
            writer._lay_out()
            for frame, time in enumerate(result.times):
                functions = {name: result.coefficients(name, frame) for name in result.names}
                history = {
                    name: {key: result.summary["species"][name][key][frame] for key in HISTORY}
                    for name in result.names
                }
                clock = {key: result.summary[key][frame] for key in CLOCK}
                writer.append(float(time), clock, functions, history)
        writer._file = h5py.File(path, "r+", locking=False)
        return writer

    def _lay_out(self) -> None:
        file, like, capacity = self._file, self._like, self._capacity
        growing = ("times", "species", "steps", *CLOCK)
        write_header(
            file,
            like.command,
            like.config,
            {k: v for k, v in like.summary.items() if k not in growing},
        )
        write_geometry(file, like)
        steps = file.create_group("VTKHDF/Steps")
        steps.attrs["NSteps"] = 0

        def short(group: h5py.Group, name: str, kind: type) -> None:
            """One chunk, made now, so that growing changes nothing but the length."""
            dataset = group.create_dataset(
                name, (1,), kind, maxshape=(capacity,), chunks=(capacity,)
            )
            dataset[0] = 0

        def long(group: h5py.Group, name: str, shape: tuple[int, ...]) -> None:
            dataset = group.create_dataset(name, shape, float, fill_time="never")
            dataset[(-1,) * len(shape)] = 0.0  # takes its place in the file

        for name in (*_STATIC, "NumberOfParts"):
            short(steps, name, np.int64)
        short(steps, "Values", float)
        for name in CLOCK:
            short(file, f"history/{name}", float if name in ("step_sizes", "peaks") else np.int64)
        for name in like.names:
            short(steps, f"PointDataOffsets/{name}", np.int64)
            for key in HISTORY:
                short(file, f"history/species/{name}/{key}", float)
            long(file["VTKHDF/PointData"], name, (capacity * len(like.points),))
            long(file["coefficients"], name, (capacity, like._needs_surface().size))

    def append(
        self,
        time: float,
        clock: Mapping[str, float],
        functions: Mapping[str, Array],
        history: Mapping[str, Mapping[str, float | None]],
    ) -> None:
        threads.check_interrupt()
        if self.frames == self._capacity:
            self._resize(2 * self._capacity)
        file, frame, vertices = self._file, self.frames, len(self._like.points)
        numbers: dict[str, float | None] = {f"VTKHDF/Steps/{name}": 0 for name in _STATIC}
        numbers |= {"VTKHDF/Steps/NumberOfParts": 1, "VTKHDF/Steps/Values": time}
        numbers |= {f"history/{name}": number for name, number in clock.items()}
        try:
            for name, u in functions.items():
                file["coefficients"][name][frame] = u
                values = self._like._surface.values(u)
                file["VTKHDF/PointData"][name][frame * vertices : (frame + 1) * vertices] = values
                numbers[f"VTKHDF/Steps/PointDataOffsets/{name}"] = frame * vertices
                numbers |= {f"history/species/{name}/{key}": history[name][key] for key in HISTORY}
            for name, number in numbers.items():
                file[name].resize((frame + 1,))
                file[name][frame] = np.nan if number is None else number
            file.flush()
            file["VTKHDF/Steps"].attrs.modify("NSteps", frame + 1)
            file.flush()
        except (OSError, RuntimeError) as error:
            raise ComputationError(
                f"{self._path}: writing the frame at t = {time:g} failed ({str(error)[:80]}). "
                "Make room on the disk, and go on with --resume."
            ) from None
        self.frames += 1

    def _resize(self, capacity: int) -> None:
        self._file.close()
        self._file = SeriesWriter.copy_of(read_result(self._path), self._path, capacity)._file
        self._capacity = capacity

    def close(self) -> None:
        """Give back the room that no frame has taken."""
        if self.frames < self._capacity:
            self._resize(self.frames)
        self._file.close()

    def abandon(self, trim: bool) -> None:
        """Close after an error or Ctrl-C, which must not hide behind an error here."""
        with contextlib.suppress(OSError, RuntimeError, ValueError), threads.uninterrupted():
            if trim:
                self.close()
            self._file.close()
