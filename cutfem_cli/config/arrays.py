"""Arrays that a problem holds where a file would stand."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..runtime.errors import quoted
from .document import Node
from .section import Value


@dataclass(frozen=True)
class GivenArray:
    """A read-only copy of the user's array. Two are equal if their contents are."""

    values: np.ndarray[Any, Any] = field(compare=False, repr=False)
    digest: str

    @classmethod
    def of(cls, values: np.ndarray[Any, Any]) -> GivenArray:
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
        values.flags.writeable = False
        digest = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
        digest.update(values.data)
        return cls(values, digest.hexdigest())


def holds_array(value: Value) -> bool:
    return value.node.array is not None or value.node.items is not None


def read_array(value: Value) -> GivenArray:
    """An array of real numbers, from a NumPy array or from nested lists."""
    if not holds_array(value):
        found = "a mapping" if value.node.text is None else quoted(value.node.text)
        raise value.error(
            f"expected an array or a list of numbers, but found {found}. "
            "The name of a file goes under the key 'file'."
        )
    if value.node.array is None:
        try:
            values = np.array(_nested_numbers(value.node), float)
        except (ValueError, TypeError):
            raise value.error(
                "these lists are no array. Give numbers only, in rows of equal length."
            ) from None
    else:
        values = value.node.array
    if np.ma.is_masked(values):
        raise value.error("the array has masked entries. Give them values, with its filled().")
    if values.dtype.kind not in "biuf":
        raise value.error(f"the array has the type {values.dtype}. Give one of real numbers.")
    if not values.size:
        raise value.error("the array is empty. Give one with values.")
    return GivenArray.of(values)


def _nested_numbers(node: Node) -> Any:
    if node.array is not None:
        return node.array
    if node.items is not None:
        return [_nested_numbers(item) for item in node.items]
    text = (node.text or "").lower()
    if text in ("true", "false"):
        return text == "true"
    return float(text)


def read_vertices(value: Value) -> GivenArray:
    vertices = _rows_of_three(value, "vertex")
    finite = (np.abs(vertices.values.astype(float)) < 1e100).all(axis=1)
    if not finite.all():
        raise value.error(f"vertex {finite.argmin()} is not finite. Remove or repair it.")
    return vertices


def read_triangles(value: Value, vertex_count: int) -> GivenArray:
    triangles = _rows_of_three(value, "triangle")
    corners = triangles.values
    if corners.dtype.kind == "b" or (corners != np.round(corners)).any():
        raise value.error("a triangle is the numbers of three vertices. Give whole numbers.")
    if corners.min() < 0 or corners.max() >= vertex_count:
        raise value.error(
            f"the triangles name the vertices {corners.min():.0f} to {corners.max():.0f}, and "
            f"there are 0 to {vertex_count - 1}. Count from 0."
        )
    return triangles


def _rows_of_three(value: Value, row: str) -> GivenArray:
    array = read_array(value)
    shape = array.values.shape
    if len(shape) != 2 or shape[1] != 3:
        raise value.error(f"the array has the shape {shape}. Give (n, 3), a row for each {row}.")
    return array
