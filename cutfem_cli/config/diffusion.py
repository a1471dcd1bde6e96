"""A diffusion: a formula, a list of rows of formulas, or fibres."""

import numpy as np

from ..formulas.graph import ZERO, Expr, variable, variables
from ..formulas.parser import Formula
from ..formulas.program import Program
from ..formulas.tensors import along_fibres
from .keys import FIBRE_KEYS
from .names import formula_of
from .section import Value
from .specs import Diffusion, Tensor


def read_diffusion(value: Value, known: set[str]) -> Diffusion:
    """`known` are the names that it may use. Without z among them, it is in the plane."""
    if value.node.pairs is not None:
        return _fibres(value, known)
    if value.node.items is not None:
        return _rows(value, known)
    return formula_of(value, known)


def read_vector(value: Value, known: set[str]) -> tuple[Formula, ...]:
    """Always three components. In the plane the last is zero."""
    components = tuple(formula_of(item, known) for item in value.each())
    if "z" in known:
        if len(components) != 3:
            raise value.error("give three components, such as [-y, x, 0].")
        return components
    if len(components) == 2:
        components += (Formula(ZERO, "0", value.place),)
    if len(components) != 3 or components[2].expr.number != 0:
        raise value.error("in the plane, give two components, such as [-y, x].")
    return components


def _fibres(value: Value, known: set[str]) -> Tensor:
    keys = value.section(FIBRE_KEYS)
    direction = read_vector(keys.need("along", "[1, 0, 0]"), known)
    if all(component.expr is ZERO for component in direction):
        raise keys.value("along").error("this vector is zero. Give the fibres a direction.")
    parallel = formula_of(keys.need("parallel", "3"), known)
    across = formula_of(keys.need("across", "1"), known)
    entries = along_fibres([each.expr for each in direction], parallel.expr, across.expr)
    if "z" not in known:
        entries[-1] = ZERO
    written = {
        "along": [component.text for component in direction[: 3 if "z" in known else 2]],
        "parallel": parallel.text,
        "across": across.text,
    }
    return Tensor(tuple(entries), written, value.place, direction)


def _rows(value: Value, known: set[str]) -> Tensor:
    rows = [[formula_of(item, known) for item in row.each()] for row in value.each()]
    dimension = 3 if "z" in known else 2
    if len(rows) not in (dimension, 3) or any(len(row) != len(rows) for row in rows):
        example = np.diag(range(dimension, 0, -1)).tolist()
        raise value.error(
            f"a tensor is a list of {dimension} rows of {dimension}, such as {example}."
        )
    entries = [ZERO] * 9
    for i in range(dimension):
        for j in range(i + 1):
            if not _are_equal(rows[i][j].expr, rows[j][i].expr):
                raise value.error(
                    f"the tensor must be symmetric, but row {j + 1} has '{rows[j][i].text}' where "
                    f"row {i + 1} has '{rows[i][j].text}'. Write the same in both."
                )
            entries[3 * i + j] = entries[3 * j + i] = rows[j][i].expr
    return Tensor(tuple(entries), [[entry.text for entry in row] for row in rows], value.place)


def _are_equal(a: Expr, b: Expr) -> bool:
    """As x*y and y*x are. Judged at random values of their variables."""
    if a is b:
        return True
    names = sorted(variables(a, b) | {"x"})
    inputs = np.random.default_rng(0).normal(size=(len(names), 64)) * np.logspace(-2, 2, 64)
    first, second = Program([a, b], list(map(variable, names)))(inputs)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True).all())
