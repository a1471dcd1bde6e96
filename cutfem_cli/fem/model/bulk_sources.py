"""The parts of the rates in a bulk that name no species. They are integrated, not interpolated."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from cutfem_kernels.assembly import elements
from cutfem_kernels.jit import Array
from cutfem_kernels.sizes import constant_size

from ...config.names import TIME, at_time
from ...config.problem import Equation
from ...formulas.graph import ZERO, Expr, split_sum, variables
from ...formulas.tensors import NORMAL
from ..assembly.assembler import load_vector
from ..forms.data import SurfaceData
from ..spaces.regions import Bulk
from .sources import exact_inflow


def split_off_sources(
    bulk: Bulk, data: SurfaceData, equation: Equation, names: Sequence[str], rates: Sequence[Expr]
) -> tuple[Sequence[Expr], Callable[[float], Array] | None]:
    """What is left of the rates, and the load vectors (species, nodes) of the rest at a time."""
    left, sources = zip(*(split_sum(rate, set(names)) for rate in rates), strict=True)
    through_box = [_through_box(bulk, data, equation, name) for name in names]
    if all(source is ZERO for source in sources) and not any(through_box):
        return left, None

    @functools.lru_cache(maxsize=1)
    def loads(time: float) -> Array:
        out = np.zeros((len(names), bulk.space.size))
        for load, name, source, add in zip(out, names, sources, through_box, strict=True):
            species = equation.species[name]
            relation = "gives a source that" if species.exact else ""
            if source is not ZERO:
                coefficient = data.scalar(
                    species.exact or species.rate, at_time(source, time), relation
                )
                load += load_vector(bulk.space, coefficient)
            if add:
                add(time, load)
        return out

    is_fixed = TIME not in variables(*sources) and not any(through_box)
    return left, (lambda _: loads(0.0)) if is_fixed else loads


def _through_box(
    bulk: Bulk, data: SurfaceData, equation: Equation, name: str
) -> Callable[[float, Array], None] | None:
    """Adds what an exact solution lets in through the sides of the box."""
    exact = equation.species[name].exact
    if not (exact and bulk.mesh.is_outside):
        return None
    sides = bulk.on_box()
    points = sides.points
    normals = dict(zip(NORMAL, sides.conormals, strict=True))
    expr = exact_inflow(equation, name, exact, NORMAL)
    inflow = data.over_time(expr, exact, points.xyz, "or its gradient", normals)
    size = constant_size(points.batch.basis_count)

    def add(time: float, load: Array) -> None:
        weights = points.weights * inflow(time)
        elements.add_load(size, points.first, weights, points.values, points.batch.unknowns, load)

    return add
