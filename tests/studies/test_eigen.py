import numpy as np
import pytest
import scipy.linalg

from cutfem_cli import load_problem, matrices, read_result
from helpers import CONFIGS, TORUS, TORUS_EIGENVALUES, read_with_vtk, settings

EXAMPLE = CONFIGS / "example1.yaml"
SPHERE_EIGENVALUES = [k * (k + 1) for k in range(7) for _ in range(2 * k + 1)]
ON_TORUS = f"surface.level_set={TORUS}", "grid.box=[-1.7, 1.7]"


def eigenvalues(cli, count, *changes):
    return np.array(
        cli.json("eigen", EXAMPLE, "--count", count, *settings("method=null", *changes))[
            "eigenvalues"
        ]
    )


@pytest.mark.parametrize(
    ("exact", "changes"), [(SPHERE_EIGENVALUES, ()), (TORUS_EIGENVALUES, ON_TORUS)]
)
def test_rate_two(cli, exact, changes):
    coarse, fine = (
        eigenvalues(cli, len(exact), *changes, f"grid.cells={n}") - exact for n in (40, 80)
    )
    assert fine[0] == 0
    assert np.log2(np.abs(coarse).sum() / np.abs(fine).sum()) == pytest.approx(2, abs=0.15)
    assert np.abs(fine[1:] / exact[1:]).max() < 0.007


def test_two_spheres(cli):
    two = "surface.level_set=min(hypot(x + 0.7, y, z) - 1, hypot(x - 1.2, y, z) - 0.5)"
    found = eigenvalues(cli, 13, two, "grid={box: [-1.9, 1.9], cells: 90}")
    assert found == pytest.approx([0, 0, 2, 2, 2, 6, 6, 6, 6, 6, 8, 8, 8], rel=0.006)


def test_eigenvalues_that_repeat_more_often_than_a_block_is_wide(cli):
    balls = ", ".join(
        f"hypot(x - {i}, y - {j}, z - {k}) - 0.3"
        for i in range(3)
        for j in range(3)
        for k in range(2)
    )
    one = eigenvalues(
        cli,
        6,
        "surface.level_set=hypot(x, y, z) - 0.3",
        "grid={box: [-0.5, 0.5], cells: 16}",
        "method.tau=0.1",
    )
    many = eigenvalues(
        cli,
        80,
        f"surface.level_set=min({balls})",
        "grid={box: [-0.5, 2.5], cells: 48}",
        "method.tau=0.1",
    )
    assert many == pytest.approx(np.repeat(one, 18)[:80], rel=1e-8)


@pytest.mark.parametrize(("cells", "count"), [(7, 20), (20, 60)])
@pytest.mark.parametrize(
    "method",
    ["{}", "{stabilization: face}", "{stabilization: normal_gradient}", "{form: full, tau: 0}"],
)
def test_none_is_missing_and_the_modes_are_orthonormal(cli, method, cells, count):
    changes = f"grid.cells={cells}", f"method={method}"
    found, parts = eigenvalues(cli, count, *changes), matrices(load_problem(EXAMPLE, changes))
    stiffness, result = parts.stiffness + parts.stabilization, read_result("example1-eigen.h5")
    dense = scipy.linalg.eigh(
        parts.mass.toarray(), (stiffness + parts.mass).toarray(), eigvals_only=True
    )
    assert found == pytest.approx(1 / dense[::-1][:count] - 1, rel=1e-8, abs=1e-9)
    modes = np.stack([result.coefficients(name) for name in result.names], axis=1)
    np.testing.assert_allclose(modes.T @ parts.mass @ modes, np.eye(count), atol=1e-8)
    np.testing.assert_allclose(modes.T @ stiffness @ modes, np.diag(found), atol=1e-6)


@pytest.mark.thorough
def test_the_torus_to_a_millionth_at_order_four(cli):
    found = eigenvalues(cli, 9, *ON_TORUS, "grid.cells=32", "method.order=4")
    assert found == pytest.approx(TORUS_EIGENVALUES, abs=1e-6)


def test_normalized_by_area_and_drawn(cli):
    larger = settings("surface.level_set=hypot(x, y, z) - 70", "grid={cells: 40}", "method=null")
    found = cli.json(
        "eigen",
        EXAMPLE,
        "--count",
        4,
        "--normalize",
        "--plot",
        "g.png",
        "--export",
        "e.csv",
        *larger,
    )
    assert found["eigenvalues"] == pytest.approx([0, *[8 * np.pi] * 3], rel=2e-3)
    assert sorted(read_with_vtk(found["output"])[2]) == ["mode_0", "mode_1", "mode_2", "mode_3"]


def test_refusals(cli):
    assert "ill-posed" in cli.refusal("eigen", EXAMPLE, "--set", "method.stabilization=none")
    assert "Ask for fewer" in cli.refusal(
        "eigen", EXAMPLE, "--count", 500, "--set", "grid.cells=10"
    )
    assert eigenvalues(cli, 1).tolist() == [0]
