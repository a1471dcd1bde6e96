"""What a newcomer meets: the configs and the installed package."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from cutfem_cli import read_result
from helpers import CONFIGS, ROOT, shell, write


def l2_error(result):
    return result.summary["l2_error"]


def last_error(result):
    return result.summary["species"]["c"]["l2_error"][-1]


def from_the_smoothed_signal(result):
    """The data are sin(2x) with noise, and smoothing keeps about 95% of that wave."""
    return np.std(result.values() - 0.95 * np.sin(2 * result.points[:, 0]))


def change_in_one_turn(result):
    return np.abs(result.values(frame=-1) - result.values(frame=0)).max()


def from_the_published_kappa(result):
    return abs(result.summary["series"][0]["scaled_mean"] - 1.36)


def largest_on_the_finest_level(result):
    return max(table["rows"][-1]["l2_error"] for table in result.summary["tables"])


# How far each example's result is from the right one, and the most that it may be
EXAMPLES = {
    "bulk_surface": (lambda result: result.summary["species"]["u"]["l2_error"], 3.2e-3),
    "ellipse": (l2_error, 1.5e-3),
    "example1": (l2_error, 6e-3),
    "example2": (l2_error, 3e-2),
    "heat": (last_error, 5e-3),
    "laplace_beltrami": (l2_error, 4e-3),
    "masked": (from_the_smoothed_signal, 0.1),
    "smoothing": (from_the_smoothed_signal, 0.1),
    "sphere_condition": (from_the_published_kappa, 0.02),
    "stabilizations": (largest_on_the_finest_level, 4e-3),
    "step90": (l2_error, 4e-3),
    "torus": (l2_error, 8e-3),
    "translating": (lambda result: result.summary["species"]["u"]["l2_error"][-1], 2.6e-2),
    "transport": (change_in_one_turn, 0.07),
    "two_edges": (l2_error, 1e-3),
}


IN_OTHER_TESTS = {"turing", "vesicle", "chemotaxis", "fibres", "polarization", "receptors"}
IN_OTHER_TESTS |= {"drops", "growth", "frap", "paced", "nuclear_import", "calcium", "smart5"}
IN_OTHER_TESTS |= {"tumour", "crawling"}


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in CONFIGS.glob("*.yaml")} - IN_OTHER_TESTS)
)
def test_example(cli, name):
    assert re.search(f"^{name} ", cli("example").stdout, re.M)
    cli("example", name)
    command = (
        re.search(r"for 'cutfem (\w+)'|$", (CONFIGS / f"{name}.yaml").read_text())[1] or "solve"
    )
    found = cli.json(command, f"{name}.yaml")
    assert found["warnings"] == []
    result = read_result(found["output"])
    assert result.command == command
    distance, most = EXAMPLES[name]
    assert 0 < distance(result) < most


def test_the_example_turing_makes_spots(cli):
    found = cli.json("evolve", CONFIGS / "turing.yaml")
    spots = read_result(found["output"]).values("a")
    assert spots.max() > 3 > 0.3 > spots.min()
    assert 0.05 < np.mean(spots > 2) < 0.3


def test_an_example_does_not_replace_an_edited_file(cli):
    write("mine", "torus.yaml")
    assert "exists and differs" in cli.refusal("example", "torus")
    assert "'torus'" in cli.refusal("example", "toris")


def test_make_paper_makes_every_table_and_figure(tmp_path):
    options = f"CUTFEM=cutfem PAPER_OUT='{tmp_path}' STUDY='--levels 2' SWEEP='--samples 3'"
    shell(f"make -C '{ROOT}' -o .venv/installed paper {options}")
    for config in (CONFIGS / "paper").glob("*.yaml"):
        assert Path(f"{config.stem}.png").stat().st_size > 10_000
    assert len(list(Path().glob("table*.tex"))) == 5


def test_help_imports_no_numerical_library():
    imported = shell("python -X importtime -m cutfem_cli solve --help").stderr
    assert not re.search(r"\| +(numpy|numba|scipy|h5py)$", imported, re.M)


def test_a_linear_solve_imports_neither_species_nor_other_studies():
    imported = shell(f"python -X importtime -m cutfem_cli solve '{CONFIGS}/example1.yaml'").stderr
    assert "cutfem_cli.studies.solve" in imported
    assert not re.search(
        r"cutfem_cli\S*\.(species|reactions|steady|moving|eigen|evolve)\n", imported
    )


def test_a_new_formula_compiles_nothing():
    for exact, compiles in ("x", None), ("erf(x*y)*tan(z)", False):
        done = shell(f"cutfem solve '{CONFIGS}/torus.yaml' --set 'equation.exact={exact}'")
        assert compiles is None or "Compiling" not in done.stderr


def test_installed_from_a_wheel_and_a_git_url_with_no_writable_home(tmp_path):
    """The files are compared, since the checkout would stand in for any that the wheel lacks."""
    for name in "cutfem_cli", "kernels", "configs":
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    shell(f"""
        cp '{ROOT}/pyproject.toml' '{ROOT}/README.md' source
        git -C source init -q && git -C source add -A
        git -C source -c user.name=test -c user.email=test@example.invalid commit -qm test
        python -m pip wheel -q --no-deps -w wheels ./source
        python -m pip install -q --no-deps --target from_wheel wheels/*.whl
        python -m pip install -q --no-deps --target from_git 'git+file://{tmp_path}/source'
        diff -r -x __pycache__ -x '*.dist-info' from_wheel from_git
        diff -r -x __pycache__ -x examples source/cutfem_cli from_wheel/cutfem_cli
        diff -r -x __pycache__ source/kernels/cutfem_kernels from_wheel/cutfem_kernels
        chmod -R a-w from_wheel && mkdir temporary && touch home
    """)
    alone = {"PYTHONPATH": str(tmp_path / "from_wheel"), "TMPDIR": str(tmp_path / "temporary")}
    alone |= dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home")
    )
    where = shell(
        "python -c 'import cutfem_kernels as k, cutfem_cli as c; print(k.__file__, c.__file__)'",
        **alone,
    )
    assert where.stdout.count("from_wheel") == 2
    shell(
        "from_wheel/bin/cutfem example smoothing && from_wheel/bin/cutfem example paper/table1",
        **alone,
    )
    command = (
        "from_wheel/bin/cutfem example example1 >&2 && from_wheel/bin/cutfem solve example1.yaml "
        "--json --plot u.png"
    )
    first, second = shell(command, **alone), shell(command, **alone)
    assert json.loads(first.stdout)["l2_error"] == pytest.approx(5.886e-3, rel=2e-4)
    assert "Compiling" in first.stderr
    assert second.stderr == "Wrote example1.yaml.\n"
    shell("chmod -R u+w from_wheel")


@pytest.mark.thorough
def test_kernels_stay_within_their_arrays():
    shell(
        """
        for name in smoothing example1 transport ellipse; do cutfem example $name; done
        cutfem solve smoothing.yaml --set grid.cells=12 --set solver.kind=multigrid
        cutfem solve example1.yaml --set grid.cells=130 --set method.stabilization=face --plot u.png
        cutfem solve example1.yaml --set grid.cells=130
        cutfem eigen example1.yaml --set grid.cells=14 --set method.order=3
        cutfem solve ellipse.yaml --set method.stabilization=face --set solver.kind=multigrid
        cutfem eigen ellipse.yaml --set method.order=3 && cutfem plot ellipse-eigen.h5
        cutfem evolve transport.yaml --set grid.cells=8 --set equation.species.c.rate=-c^2
        cutfem example drops && cutfem evolve drops.yaml --set grid.cells=20 --set time.step=0.1
        cutfem eigen smoothing.yaml --set grid.cells=8 --set method.order=2
        cutfem solve example1.yaml --set 'equation.velocity=[-99*y, 99*x, 0]' \\
          --set solver.kind=ilu -o flow.h5
        cutfem example vesicle && cutfem evolve vesicle.yaml --set solver.kind=multigrid \\
          --set 'time={end: 1e-4, step: 1e-4}'
        cutfem example frap && cutfem evolve frap.yaml --set grid.cells=8
        cutfem example bulk_surface
        cutfem solve bulk_surface.yaml --set grid.cells=30 --plot u.png
        cutfem example chemotaxis && cutfem solve chemotaxis.yaml --set grid.cells=8 \\
          --set 'equation.species.signal.diffusion={along: [1, 2, cells], parallel: 3, across: 1}'
        """,
        NUMBA_BOUNDSCHECK="1",
    )
    assert read_result("example1.h5").summary["l2_error"] < 6e-4
