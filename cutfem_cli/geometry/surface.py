"""What the method needs to know about a surface."""

from typing import Protocol, runtime_checkable

from cutfem_kernels.jit import Array

from ..config.specs import Box
from ..formulas.graph import Expr
from ..runtime.errors import Place


class Surface(Protocol):
    """The zero set of a function φ, which is negative inside. Points are (3, n)."""

    place: Place
    name: str
    """How messages quote it."""
    expr: Expr | None
    """φ as a formula, which gives the curvature."""

    def values(self, points: Array) -> Array:
        """φ, (n,). The same point must always give the same bits."""

    def jets(self, points: Array) -> Array:
        """φ and ∇φ, (4, n)."""

    def may_cut(self, lower: Array, upper: Array) -> Array:
        """False only for boxes in which φ ≤ 0 everywhere or nowhere."""

    def extent(self) -> Box:
        """A box around the whole surface, or else an InputError that says why there is none."""


@runtime_checkable
class KnowsClosestPoints(Protocol):
    """A surface that finds them faster than an iteration on its `jets` does."""

    def closest_points(self, points: Array) -> Array:
        """(3, n), for points within a cell or so of it."""
