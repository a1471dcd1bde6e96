"""Linear elements on large level sets have kernels and a matrix format of their own.

Here they are made to serve small and awkward meshes, and are held against the general ones.
"""

import numpy as np
import pytest

from cutfem_cli import load_problem
from cutfem_cli.fem.assembly import constant_forms, linear_facets, mesh_facets
from cutfem_cli.fem.assembly.assembler import Assembler, load_vector
from cutfem_cli.fem.diagnostics import norms
from cutfem_cli.fem.forms.terms import Coefficient, Term
from cutfem_cli.linalg import multigrid, smoother, stencil
from cutfem_cli.linalg.coarsening import NO_WEIGHTS, Level
from helpers import SPHERE, TORUS, operator_of, problem, solved, summary
from shapes import as_surface, hairpin, sphere

SURFACES = {
    "torus": (TORUS, 60, (-1.7, 1.7)),
    "on the faces of the grid": ("max(abs(x), abs(y), abs(z)) - 1", 64, (-2, 2)),
    "through nodes": ("abs(x) + abs(y) + abs(z) - 1", 48, (-1.5, 1.5)),
    "with empty planes between": (f"min({SPHERE}, (x - 3)^2 + y^2 + z^2 - 1/2)", 120, (-1.1, 4)),
    "around one node": ("x^2 + y^2 + z^2 - 1/9", 2, (-1, 1)),
}
each_surface = pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)
pytestmark = pytest.mark.filterwarnings("ignore::cutfem_cli.CutfemWarning")


@pytest.fixture(autouse=True)
def on_any_size(monkeypatch):
    monkeypatch.setattr(linear_facets, "LEAST_ELEMENTS", 0)
    monkeypatch.setattr(stencil, "ROWS", 2000)  # for many slabs
    monkeypatch.setattr(multigrid.Level, "coarsest", 200)  # and many levels


def both_formats(surface):
    operator = operator_of(problem(*surface, equation={"reaction": "2 + x", "source": 1}))
    compact = operator.compact_matrix()
    assert isinstance(compact, stencil.Stencil)
    return compact, operator.matrix()


def assert_equal_matrices(found, expected):
    difference = found.to_sparse().to_scipy() - expected.to_scipy()
    assert abs(difference).max() < 1e-13 * np.abs(expected.data).max()


@pytest.mark.parametrize(("more", "dimension"), [("z^2", 3), ("0", 2)])
def test_integrals_agree_with_the_general_ones(monkeypatch, more, dimension):
    grid = {"cells": 9, "dimension": dimension}
    setting = problem(f"x^2/2 + y^2 + x*y/3 - 1 + {more}", grid=grid, equation={"source": "x"})
    space = operator_of(setting).space
    terms = [
        Term(1.0 + k, quantity, quantity, over=measure)
        for k, (measure, quantity) in enumerate(constant_forms.FORMS)
    ]
    u = np.random.default_rng(0).random(space.size)

    def jets(points):
        return np.sin([points[0], 2 * points[1], 3 * points[0], points[2]])

    def computed():
        (errors,) = norms.errors(space, [u], jets)
        load = load_vector(space, Coefficient(lambda points: jets(points)[1]))
        return Assembler(space).matrix(terms).data, load, [errors.l2, errors.h1]

    fast = computed()
    monkeypatch.setattr(linear_facets, "LEAST_ELEMENTS", np.inf)
    for found, expected in zip(fast, computed(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("mesh", [sphere(400), hairpin()], ids=["sphere", "hairpin"])
def test_so_do_those_from_the_moments_of_a_mesh(monkeypatch, mesh, order):
    sections = {"grid": {"cells": 5}, "method": {"order": order}, "equation": {"source": 1}}
    space = operator_of(load_problem({"surface": as_surface(*mesh)} | sections)).space

    def computed():
        terms = [Term(2.0, each, each, over=measure) for measure, each in constant_forms.FORMS]
        matrices = [Assembler(space).matrix([term]).data for term in terms]
        return [*matrices, load_vector(space, Coefficient.constant(3.0))]

    fast = computed()
    monkeypatch.setattr(mesh_facets, "applies", lambda space: False)
    for found, expected in zip(fast, computed(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())


@each_surface
def test_a_stencil_is_the_same_matrix(surface):
    compact, rows = both_formats(surface)
    assert compact.entries == rows.entries
    assert_equal_matrices(compact, rows)
    x = np.random.default_rng(0).normal(size=rows.size)
    product = np.empty_like(x)
    assert compact.multiply(x, product) == pytest.approx(x @ (rows @ x), rel=1e-12)
    np.testing.assert_allclose(product, rows @ x, atol=1e-12)


@each_surface
def test_its_galerkin_products_are_the_same(surface):
    compact, rows = both_formats(surface)
    level = Level(compact.neighbours.keys, ratio=2, reach=1)
    for weights in NO_WEIGHTS, np.random.default_rng(0).normal(size=rows.size).astype(np.float32):
        assert_equal_matrices(level.galerkin(compact, weights), level.galerkin(rows, weights))


@each_surface
def test_its_smoother_is_gauss_seidel_slab_by_slab(surface):
    compact, rows = both_formats(surface)
    b, found = np.random.default_rng(0).normal(size=(2, rows.size))
    expected = found.copy()
    slabs = [(int(slab.start), int(slab.stop)) for slab in compact.neighbours.slabs]
    for slab in slabs[::2] + slabs[1::2]:
        smoother.gauss_seidel(rows, [(0, 0), slab])(b, expected)
    smoother.gauss_seidel(compact, [])(b, found)
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


@each_surface
@pytest.mark.parametrize("method", [{}, {"tau": 0}, {"stabilization": "normal_gradient"}], ids=str)
@pytest.mark.parametrize("reaction", [0, 1])
def test_the_solution_is_the_same(monkeypatch, surface, method, reaction):
    options = {"method": method, "equation": {"reaction": reaction, "source": "x*y + z"}}
    kinds = ("direct",) if method == {"tau": 0} else ("direct", "multigrid")
    fast = [solved(*surface, solver={"kind": kind}, **options) for kind in kinds]
    monkeypatch.setattr(linear_facets, "LEAST_ELEMENTS", np.inf)
    expected = solved(*surface, solver={"kind": "direct"}, **options)
    for result in fast:
        assert result.summary["nonzeros"] == expected.summary["nonzeros"]
        np.testing.assert_allclose(result.values(), expected.values(), atol=1e-6)


def test_the_cycle_of_large_problems_takes_fewer_iterations(monkeypatch):
    usual = summary(cells=140, solver={"kind": "multigrid"})
    monkeypatch.setattr(multigrid, "_SMOOTH_TWICE_FROM", 0)
    monkeypatch.setattr(multigrid, "_ACCELERATE_FROM", (0, 0))
    strong = summary(cells=140, solver={"kind": "multigrid"})
    assert 10 < strong["iterations"] < 0.85 * usual["iterations"]
    assert strong["l2_error"] == pytest.approx(usual["l2_error"], rel=1e-6)
