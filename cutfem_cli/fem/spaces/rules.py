"""Symmetric quadrature rules with positive weights, as rows of barycentric coordinates and weight.

The triangle rules are Dunavant's; the tetrahedron rules of degree 5 and 6 Walkington's and Keast's.
"""

import functools
import itertools

import numpy as np

from cutfem_kernels.jit import Array

Orbit = tuple[float, tuple[float, ...]]
"""A weight, and all but the last coordinate of a point whose permutations share that weight."""

_TRIANGLE: dict[int, list[Orbit]] = {
    1: [(1.0, (1 / 3, 1 / 3))],
    2: [(1 / 3, (1 / 6, 1 / 6))],
    4: [
        (0.223381589678011466, (0.445948490915964886,) * 2),
        (0.109951743655321868, (0.091576213509770743,) * 2),
    ],
    6: [
        (0.116786275726379366, (0.249286745170910421,) * 2),
        (0.050844906370206817, (0.063089014491502228,) * 2),
        (0.082851075618373575, (0.053145049844816947, 0.310352451033784405)),
    ],
    8: [
        (0.144315607677787168, (1 / 3, 1 / 3)),
        (0.095091634267284625, (0.459292588292723156,) * 2),
        (0.103217370534718250, (0.170569307751760207,) * 2),
        (0.032458497623198080, (0.050547228317030975,) * 2),
        (0.027230314174434994, (0.008394777409957605, 0.263112829634638113)),
    ],
    10: [
        (0.090817990382754, (1 / 3, 1 / 3)),
        (0.036725957756467, (0.485577633383657,) * 2),
        (0.045321059435528, (0.109481575485037,) * 2),
        (0.072757916845420, (0.141707219414880, 0.307939838764121)),
        (0.028327242531057, (0.025003534762686, 0.246672560639903)),
        (0.009421666963733, (0.009540815400299, 0.066803251012200)),
    ],
}
_TETRAHEDRON: dict[int, list[Orbit]] = {
    1: [(1.0, (0.25,) * 3)],
    2: [(0.25, (0.138196601125010515,) * 3)],
    5: [
        (0.112687925718015851, (0.310885919263300610,) * 3),
        (0.073493043116361950, (0.092735250310891226,) * 3),
        (0.042546020777081466, (0.045503704125649649, 0.045503704125649649, 0.454496295874350351)),
    ],
    6: [
        (0.039922750258167492, (0.214602871259152029,) * 3),
        (0.010077211055320643, (0.040673958534611353,) * 3),
        (0.055357181543654722, (0.322337890142275510,) * 3),
        (27 / 560, (0.063661001875017525, 0.063661001875017525, 0.269672331458315808)),
    ],
}


def _expanded(orbits: list[Orbit]) -> Array:
    """All different permutations of each orbit's point, with weights that sum to exactly 1."""
    rows = {}
    for weight, start in orbits:
        for point in itertools.permutations((*start, 1 - sum(start))):
            rows[tuple(round(c, 12) for c in point)] = (*point, weight)
    rule = np.array(list(rows.values()))
    rule[:, -1] /= rule[:, -1].sum()
    return rule


@functools.cache
def triangle_rule(degree: int) -> Array:
    """(points, 4): the smallest rule that is exact for this degree."""
    return _expanded(_TRIANGLE[min(d for d in _TRIANGLE if d >= degree)])


@functools.cache
def tetrahedron_rule(degree: int) -> Array:
    """(points, 5): the smallest rule that is exact for this degree."""
    return _expanded(_TETRAHEDRON[min(d for d in _TETRAHEDRON if d >= degree)])
