import csv
import math
import re
from pathlib import Path

import h5py
import pytest

from cutfem_cli.fem.assembly.assembler import Assembler
from cutfem_cli.fem.model import sources
from helpers import CONFIGS, reference, settings, summary, write

EXAMPLE = CONFIGS / "example1.yaml"


def rows_of_table(cli, table, *options):
    """Each row of one of the paper's tables, with its row of the reference."""
    config = CONFIGS / f"paper/table{table}.yaml"
    tables = cli.json("convergence", config, *options)["tables"]
    assert len(tables) == (2 if table % 2 else 6)
    expected = {
        (r["form"], r["stabilization"], float(r["tau"]), int(r["level"])): r
        for r in reference("convergence.csv")
        if r["example"] == ("1" if table < 3 else "2")
    }
    return [
        (row, expected[own["form"], own["stabilization"], own["tau"], row["level"]])
        for own in tables
        for row in own["rows"]
    ]


@pytest.mark.parametrize("table", [1, 2])
def test_the_papers_tables_of_example_1(cli, table):
    for row, expected in rows_of_table(cli, table, "--levels", 4):
        assert (row["cells"], row["dofs"]) == (int(expected["cells"]), int(expected["dofs"]))
        for norm in "l2", "h1":
            error, published = row[f"{norm}_error"], float(expected[f"published_{norm}"])
            assert row[f"published_{norm}"] == published
            if row["level"] >= 3:
                assert error == pytest.approx(float(expected[f"computed_{norm}"]), rel=0.005)
                assert error == pytest.approx(published, rel=0.01)
            elif row["level"] == 2:
                rounding = 0.005 * 10 ** math.floor(math.log10(published))  # to three digits
                assert abs(error - published) <= 0.015 * published + rounding


@pytest.mark.parametrize("table", [3, 4])
def test_the_papers_tables_of_example_2(cli, table):
    for row, expected in rows_of_table(cli, table, "--levels", 4):
        assert (row["cells"], row["dofs"]) == (int(expected["cells"]), int(expected["dofs"]))
        for norm in ("l2", "h1") if row["level"] >= 3 else ():
            published = float(expected[f"published_{norm}"])
            assert row[f"{norm}_error"] == pytest.approx(published, rel=0.015)


@pytest.mark.parametrize("table", [3, 4])
def test_example_2_as_printed_agrees_with_a_separate_implementation(cli, table):
    printed = settings("equation.exact=x*y - 5*y + z + x*z", "grid.cells=40")
    found = cli.json("convergence", CONFIGS / f"paper/table{table}.yaml", "--levels", 0, *printed)
    expected = {
        (r["form"], r["stabilization"], float(r["tau"])): r
        for r in reference("convergence.csv")
        if (r["example"], r["cells"]) == ("2", "40")
    }
    for own in found["tables"]:
        same = expected[own["form"], own["stabilization"], own["tau"]]
        for norm in "l2", "h1":
            error = own["rows"][0][f"{norm}_error"]
            assert error == pytest.approx(float(same[f"computed_{norm}"]), rel=0.01)


def test_no_config_is_example_1_from_five_cells(cli):
    lines = cli("convergence", "--levels", 5).stdout.splitlines()
    assert [line.split()[:2] for line in lines[2:8]] == [[str(k), str(5 * 2**k)] for k in range(6)]
    assert lines[7].split()[-3:] == ["1.00", "3.654e-04", "2.00"]
    with h5py.File("example1-convergence.h5") as file:
        table = file["tables/convergence_0"]
        assert table["dofs"].tolist() == [46, 340, 1300, 4960, 20020, 80212]
        assert math.isnan(table["l2_eoc"][0])
        assert table.attrs["stabilization"] == "full_gradient"


def test_no_config_adds_the_papers_own_variant_with_its_published_values(cli):
    done = cli("convergence", "--levels", 4, "--export", "t.csv", "--plot", "t.png")
    defined, printed = cli.json("info", "example1-convergence.h5")["tables"]
    assert (defined["h_power"], printed["h_power"]) == (1, 2)
    assert "published_l2" not in defined["rows"][4]
    assert [row["published_l2"] for row in printed["rows"]][3:] == [4.77e-3, 1.16e-3]
    for row in printed["rows"][3:]:
        assert row["l2_error"] == pytest.approx(row["published_l2"], rel=0.01)
        assert row["h1_error"] == pytest.approx(row["published_h1"], rel=0.01)
    assert re.search(r"1\.165e-03 +1\.16e-03", done.stdout)
    assert "made with h²" in done.stdout
    assert "published_l2" in Path("t.csv").read_text().partition("\n")[0]


@pytest.mark.parametrize(
    "options",
    [
        ("--tau", 1),
        ("--set", "equation.exact=z"),
        ("--set", "grid.box=[-1.6, 1.6]"),
        ("--set", "method.order=2"),
    ],
    ids=str,
)
def test_published_values_stand_only_beside_the_papers_problem(cli, options):
    (table,) = cli.json("convergence", "--levels", 0, *options)["tables"]
    assert "published_l2" not in table["rows"][0]


def test_the_stored_config_has_the_levels(cli):
    cli("convergence", EXAMPLE, "--levels", 1, "--set", "grid.cells=8")
    assert cli.json("info", "example1-convergence.h5")["config"]["study"] == {"levels": 1}


def test_listed_methods_share_their_work_and_agree_with_solve(cli, monkeypatch):
    calls, load, matrix = [], sources.load_vector, Assembler.matrix
    monkeypatch.setattr(sources, "load_vector", lambda *a: calls.append("load") or load(*a))
    monkeypatch.setattr(Assembler, "matrix", lambda *a: calls.append("matrix") or matrix(*a))
    flags = (
        "--form tangential --form full --stabilization face,none,full-gradient --tau 0.01,0.5 "
        "--levels 0"
    )
    tables = cli.json("convergence", EXAMPLE, *flags.split())["tables"]
    assert (len(tables), calls.count("load"), calls.count("matrix")) == (10, 1, 4)
    for table in tables:
        changes = settings(
            *(f"method.{key}={table[key]}" for key in ("form", "stabilization", "tau"))
        )
        assert table["rows"][0]["l2_error"] == pytest.approx(
            cli.json("solve", EXAMPLE, *changes)["l2_error"], rel=1e-8
        )


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.thorough)])
def test_estimates_are_close_to_the_true_errors(cli, order):
    changes = (
        "grid.cells=8",
        f"method={{order: {order}, extension: closest_point}}",
        "equation={reaction: 1, source: 13*x*y*z}",
    )
    done = cli("convergence", EXAMPLE, *settings(*changes))
    table = cli.json("info", "example1-convergence.h5")["tables"][0]
    true = summary(
        cells=64,
        equation={"reaction": 1, "source": "13*x*y*z", "exact": "x*y*z"},
        method={"order": order, "extension": "closest_point"},
    )
    assert "estimates" in done.stdout
    assert table["estimated"]
    assert table["rows"][3]["l2_error"] == pytest.approx(true["l2_error"], rel=0.25)
    assert table["rows"][3]["h1_error"] == pytest.approx(true["h1_error"], rel=0.35)
    assert table["rows"][3]["l2_eoc"] == pytest.approx(order + 1, abs=0.3)
    assert table["rows"][3]["h1_eoc"] == pytest.approx(order, abs=0.3)


def test_exports(cli):
    found = cli.json(
        "convergence",
        CONFIGS / "laplace_beltrami.yaml",
        "--set",
        "grid.cells=10",
        "--levels",
        1,
        "--export",
        "t.csv",
        "--export",
        "t.md",
        "--plot",
        "t.png",
    )
    cli("export", found["output"], "t.tex")
    last, latex = found["tables"][0]["rows"][1], Path("t.tex").read_text()
    with open("t.csv") as file:
        assert float(list(csv.DictReader(file))[1]["energy_error"]) == last["energy_error"]
    assert f"| {last['l2_error']:.3e} | {last['l2_eoc']:.2f} |" in Path("t.md").read_text()
    assert re.search(r"\\toprule.*\\midrule.*\\cdot 10\^\{-2\}.*\\bottomrule", latex, re.S)
    assert latex.isascii()


def test_an_enormous_finest_level_is_refused_at_once(cli):
    message = cli.refusal("convergence", EXAMPLE, "--levels", 11)
    assert re.search(r"memory.*level 11 has 81,920 cells.*fewer --levels", message)


def test_a_config_without_a_grid(cli):
    config = write("surface: {level_set: x^2 + 2*y^2 + z^2 - 1}\nequation: {exact: x*z}")
    assert cli.json("convergence", config, "--levels", 2)["tables"][0]["rows"][2][
        "l2_eoc"
    ] == pytest.approx(2, abs=0.1)
