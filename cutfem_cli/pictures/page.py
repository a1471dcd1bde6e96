"""One HTML page that needs nothing else. Plotly draws in it, and `page.html` has its controls."""

import base64
import html
import json
import string
from importlib import resources
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..geometry.extent import extent_of
from ..results.content import Content, SurfaceFunctions
from ..results.tables import normalization
from ..runtime.errors import import_extra, warn
from .colours import scale_of, spread
from .look import Look
from .scenes import Angles, Scenes

_MOST_VERTICES = 150_000  # that a browser turns smoothly
_MOST_VALUES = 12_000_000  # in all fields and frames
_OF_A_VERTEX = 10  # numbers, where each frame has its own mesh
_CAMERA_DISTANCE = 1.55  # in diagonals of the axes' box, from where it fits with its labels


class _Meshes:
    """One for each region, and if the surface moves, for each frame."""

    def __init__(self, functions: SurfaceFunctions, angles: Angles) -> None:
        self._functions = functions
        self._scenes = Scenes(functions, angles)
        self._kept: dict[str, Array] = {}  # of their vertices
        self._corners: list[Array] = []
        self.origin = _origin(functions.points)
        self.packed: dict[str, dict[str, list[str]]] = {}
        self.note = ""

    def values(self, name: str, frame: int) -> tuple[str, Array, Array]:
        """The key of their mesh, all values, and those that are kept."""
        functions = self._functions
        scene = self._scenes.of(name, frame)
        key = self._scenes.key_of(name) + (f", frame {frame}" if functions.moves else "")
        if key not in self._kept:
            self._kept[key], cells = _thinned(scene.points, scene.cells)
            points = scene.points[self._kept[key]] - self.origin
            self._corners += [points.min(axis=0), points.max(axis=0)]
            self.packed[key] = {
                "points": [_packed(along, "<f4") for along in points.T],
                "cells": [_packed(corner, "<u4") for corner in cells.T],
            }
            if len(points) < len(scene.points):
                self.note = f"Thinned from {len(scene.points):,} to {len(points):,} vertices."
        values = scene.values(name, frame)
        return key, values, values[self._kept[key]]

    def most_steps(self) -> int:
        """How many steps of the slider the page has room for, in all fields together."""
        functions = self._functions
        vertices = max(len(self._scenes.of(name).points) for name in functions.names)
        numbers = min(vertices, _MOST_VERTICES) * (_OF_A_VERTEX if functions.moves else 1)
        return max(_MOST_VALUES // numbers, 2)

    def ranges(self) -> list[list[float]]:
        """Of the axes, which stand still while a surface moves."""
        box = np.array(extent_of(np.array(self._corners)))
        return (box + 0.04 * np.ptp(box, axis=1).max() * np.array([-1, 1])).tolist()


def plotly_script() -> str:
    return import_extra("plotly.offline", "html", "an HTML picture").get_plotlyjs()


def page(content: Content, field: str | None, frame: int | None, angles: Angles, look: Look) -> str:
    """It opens on this field and frame, and has the others too."""
    functions = content.surface
    if look.scale_bar is not None:
        warn("a page has axes in place of a scale bar.")
    meshes = _Meshes(functions, angles)
    azimuth, elevation = np.radians(angles if functions.dimension == 3 else (-90.0, 89.9))
    eye = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    data = {
        "fields": _fields(content, meshes, field, frame, look),
        "origin": meshes.origin.tolist(),
        "meshes": meshes.packed,
        "ranges": meshes.ranges(),
        "eye": dict(zip("xyz", (_CAMERA_DISTANCE * eye).tolist(), strict=True)),
        "milliseconds": 700 if content.command == "eigen" else 80,
        "field": _names(content, field).index(field) if field and content.command != "eigen" else 0,
    }
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(
        title=html.escape(f"cutfem {content.command}"),
        note=meshes.note,
        plotly=plotly_script(),
        data=json.dumps(data).replace("<", "\\u003c"),  # so that no name can end the script
    )


def _names(content: Content, field: str | None) -> list[str]:
    """Species that are exchanged between regions come first, as one."""
    joined = [",".join(each) for each in content.summary.get("exchanges", ())]
    return list(dict.fromkeys([*joined, *content.surface.names, *filter(None, [field])]))


def _fields(
    content: Content, meshes: _Meshes, field: str | None, frame: int | None, look: Look
) -> list[Any]:
    """Each has its steps on the slider, and the one to `start` on. The modes are one field."""
    functions = content.surface
    summary = content.summary

    def step(name: str, frame: int, label: str) -> dict[str, Any]:
        mesh, values, kept = meshes.values(name, frame)
        scale = scale_of(content, look, name, values)
        low, high = map(float, scale.get_clim())
        return {
            "label": label,
            "mesh": mesh,
            "low": low,
            "high": high,
            "shares": _packed((kept - low) / (high - low), "<f4"),  # in range, whatever the unit
            "colours": scale.cmap(np.linspace(0, 1, 17), bytes=True)[:, :3].tolist(),
        }

    def entry(name: str, steps: list[Any], start: int) -> dict[str, Any]:
        labelled = [field] if field else functions.names
        is_labelled = look.labels and (name in labelled or content.command == "eigen")
        label = (
            look.labels[labelled.index(name) if name in labelled else 0] if is_labelled else name
        )
        return {"name": name, "label": html.escape(label, False), "steps": steps, "start": start}

    most = meshes.most_steps()
    if content.command == "eigen":
        symbol = f"λ·{normalization(summary)}" if summary["normalized"] else "λ"
        first = functions.names.index(field) if field else min(1, len(functions.names) - 1)
        shown = sorted({*range(min(most, len(functions.names))), first})
        labels = [f"mode {k}: {symbol} = {summary['eigenvalues'][k]:.6g}" for k in shown]
        steps = [step(functions.names[k], 0, label) for k, label in zip(shown, labels, strict=True)]
        return [entry("mode", steps, shown.index(first))]
    if functions.times is None:
        return [entry(name, [step(name, 0, "")], 0) for name in _names(content, field)]

    times = functions.times
    first = (-1 if frame is None else frame) % len(times)
    shown = sorted({*spread(len(times), max(most // len(functions.names), 2)), first})
    fields = []
    for name in _names(content, field):
        steps = [step(name, k, f"t = {times[k]:.6g}") for k in shown]
        fields.append(entry(name, steps, shown.index(first)))
    return fields


def _origin(points: Array) -> Array:
    """Single precision would not resolve a small shape that lies far from zero."""
    centre = points.mean(axis=0)
    return centre if np.abs(centre).max() > 100 * np.ptp(points, axis=0).max() else np.zeros(3)


def _thinned(points: Array, cells: Array) -> tuple[Array, Array]:
    """The vertices that are kept, one for each cube of a lattice, and the cells between them."""
    if len(points) <= _MOST_VERTICES:
        return np.arange(len(points)), cells
    lowest = points.min(axis=0)
    side = np.ptp(points, axis=0).max() / 500
    while True:
        cubes = ((points - lowest) / side).astype(np.int64) @ (1 << 20, 1 << 10, 1)
        _, kept, numbers = np.unique(cubes, return_index=True, return_inverse=True)
        if len(kept) <= _MOST_VERTICES:
            break
        side *= 1.05 * np.sqrt(len(kept) / _MOST_VERTICES)
    cells = numbers[cells]
    return kept, cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]


def _packed(array: Array, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(array, kind).tobytes()).decode()


def page_around(svg: str, title: str) -> str:
    """For a chart, which has nothing to turn."""
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title>'
    return f'<!DOCTYPE html>\n<html lang="en">{head}\n{svg[svg.index("<svg") :]}</html>\n'
