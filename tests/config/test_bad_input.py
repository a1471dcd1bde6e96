"""Bad input gets one line that names the place, the cause and the way out, and loses nothing."""

import os
import re
from pathlib import Path

import h5py
import pytest

from helpers import CONFIGS, SPHERE, settings, summary, write

GOOD = f"""surface:
  level_set: {SPHERE}
grid:
  box: [-1.5, 1.5]
  cells: 12
equation:
  diffusion: 1
  source: z
method:
  tau: 0.1
"""
BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{b}: &{b} [{', '.join(['*' + a] * 9)}]\n"
    for a, b in zip("abcdefghi", "bcdefghij", strict=True)
)

# What is replaced, by what, and what the message must match
CASES = {
    "unknown key": ("tau:", "tua:", r"line 10: method.tua: unknown key.*'tau'"),
    "unknown section": ("grid:", "gird:", r"line 3: gird: unknown key.*'grid'"),
    "misplaced key": ("  tau:", "tau:", r"line 10: tau.*under 'method'"),
    "repeated key": (
        "  cells: 12",
        "  cells: 12\n  Cells: 9",
        r"line 6: grid.cells.*repeated from line 5",
    ),
    "unknown choice": ("tau: 0.1", "stabilization: fase", r"line 10.*'face'"),
    "unknown name": (
        "source: z",
        "source: 2*radius*zz",
        r"line 8: equation.source: unknown name 'radius'",
    ),
    "unknown function": ("source: z", "source: sine(z)", r"line 8.*'sine'.*'sin'"),
    "glued names": ("source: z", "source: xy", r"'x\*y'"),
    "decimal comma": ("0.1", "0,1", r"line 10: method.tau: a decimal comma.*0\.1"),
    "decimal comma in braces": ("method:\n  tau: 0.1", "method: {tau: 0,1}", "a decimal comma"),
    "decimal commas in a box": ("[-1.5, 1.5]", "[-1,5, 1,5]", r"line 4: grid.box.*decimal commas"),
    "tabs and spaces": ("  tau", "\ttau", r"line 10.*tabs"),
    "missing times": ("source: z", "source: 2x", r"line 8.*multiplication.*'2\*x'"),
    "no space after the colon": ("cells: 12", "cells:12", r"line 5.*colon and then a space"),
    "open bracket": ("1.5]", "1.5", r"line 4.*closed"),
    "an equation": (" - 1\n", " = 1\n", r"line 2.*a - \(b\)"),
    "python": ("source: z", "source: __import__('os').mkdir('ran')", r"line 8.*not Python"),
    "attribute": ("source: z", "source: x.__class__", r"line 8.*unexpected '\.'"),
    "python tag": ("source: z", "source: !!python/object/apply:os.mkdir [ran]", r"line 8.*tag"),
    "tower of powers": ("source: z", "source: 9^9^9^9", r"line 8.*overflows"),
    "division by zero": ("source: z", "source: z/0", r"line 8.*division by zero"),
    "no surface in the box": (
        "[-1.5, 1.5]",
        "[3, 4]",
        r"line 4: grid.box.*no surface in the box.*-x.*box: \[-1\.\d+, 1\.\d+\]",
    ),
    "box within the surface": ("[-1.5, 1.5]", "[-0.2, 0.2]", r"no surface in the box.*box: \[-1"),
    "leaves the box": (
        "[-1.5, 1.5]",
        "[[-2, 2], [-2, 2], [-2, 0.5]]",
        r"line 4.*side \+z \(z = .*box: \[-1",
    ),
    "a plane": (SPHERE, "z - 0.1", r"leaves the box.*closed"),
    "between the nodes": (
        SPHERE,
        "(x - 0.1)^2 + (y - 0.1)^2 + z^2 - 1e-4",
        r"line 5: grid.cells.*more cells",
    ),
    "NaN in the source": (
        "source: z",
        "source: sqrt(z)",
        r"line 8.*'sqrt\(z\)' is NaN at \(.*, .*, -",
    ),
    "Inf in the source": ("source: z", "source: exp(1000*z)", r"line 8.*is Inf at \("),
    "NaN in exact": ("source: z", "exact: log(x)", r"line 8.*'log\(x\)'.*NaN at \("),
    "NaN in the level set": (SPHERE, "sqrt(x) + y^2 + z^2 - 1", r"line 2.*NaN at \(-"),
    "NaN as a number": ("0.1", "nan", r"line 10.*not finite"),
    "zero diffusion": ("diffusion: 1", "diffusion: 0", r"line 7.*above 0"),
    "negative diffusion": ("diffusion: 1", "diffusion: z", r"line 7.*'z' is -.* at \(.*positive"),
    "negative tau": ("0.1", "-0.1", r"line 10: method.tau.*at least 0"),
    "no sign change": (SPHERE, f"({SPHERE})^2", r"line 2.*no sign change"),
    "no sign change, negative": (SPHERE, f"-abs({SPHERE})", r"line 2.*no sign change"),
    "no sign change, on grid faces": (
        SPHERE,
        "(max(abs(x), abs(y), abs(z)) - 1)^2",
        "no sign change",
    ),
    "never zero": (" - 1\n", " + 1\n", r"line 2.*no sign change"),
    "large file": ("method:", "#" * 1_000_000 + "\nmethod:", r"p.yaml.*1 MB"),
    "long formula": ("source: z", "source: z" + " + 1" * 13_000, r"line 8.*50,000"),
    "deep formula": ("source: z", "source: " + "(" * 101 + "z" + ")" * 101, r"line 8.*100 levels"),
    "deep signs": ("source: z", "source: " + "+" * 5000 + "z", r"line 8.*100 levels"),
    "deep lists": ("[-1.5, 1.5]", "[" * 5000 + "]" * 5000, r"line 4.*nested"),
    "exploding aliases": ("method:", BOMB + "method:", r"line 13.*aliases"),
    "circular parameters": ("method:", "parameters: {a: b, b: a}\nmethod:", r"line 9.*by itself"),
    "a coordinate as a parameter": (
        "method:",
        "parameters: {x: 1}\nmethod:",
        r"line 9.*coordinate",
    ),
    "too large for memory": (
        "cells: 12",
        "cells: 200000",
        r"line 5.*need about .*B of memory.*About \d+ cells would fit",
    ),
    "absurdly large": ("cells: 12", "spacing: 1e-12", r"line 5.*memory"),
    "half a cell": ("cells: 12", "cells: 12.5", r"line 5.*whole number"),
    "cells and spacing": ("cells: 12", "cells: 12\n  spacing: 1", r"line 6.*Keep one"),
    "no source": ("  source: z\n", "", r"line 6: equation.*'source' or 'exact'"),
    "several methods": ("0.1", "[0.1, 1]", r"line 10.*convergence"),
    "order 5": ("tau: 0.1", "order: 5", r"line 10.*at most 4"),
    "empty file": (GOOD, "", r"p.yaml.*'surface' is missing"),
    "not a mapping": (GOOD, "hello", r"p.yaml.*key: value"),
    "binary": (GOOD, "a: \x01\x02", r"line 1.*not text"),
}


@pytest.mark.parametrize("case", CASES)
def test_refusal(cli, case):
    old, new, pattern = CASES[case]
    cli("solve", write(GOOD))
    before = Path("p.h5").read_bytes()
    message = cli.refusal("solve", write(GOOD.replace(old, new)))
    assert message.startswith("Error: p.yaml")
    assert re.search(pattern, message), message
    assert Path("p.h5").read_bytes() == before


@pytest.mark.parametrize("box", ["[3, 4]", "[-0.9, 0.9]"])
def test_the_suggested_box_does(cli, box):
    suggested = cli.refusal("solve", write(GOOD), "--set", f"grid.box={box}").rpartition("box: ")[2]
    assert cli.json("solve", "p.yaml", "--set", f"grid.box={suggested}")["area"] == pytest.approx(
        12.5, rel=0.02
    )


@pytest.mark.parametrize(
    ("setting", "pattern"),
    [
        ("method.tau", "no '='"),
        ("method.tua=1", "--set: method.tua.*'tau'"),
        ("parameters.majr=2", "'major'"),
        ("grid.cells.x=1", "no keys"),
    ],
)
def test_bad_override(cli, setting, pattern):
    assert re.search(pattern, cli.refusal("solve", CONFIGS / "torus.yaml", "--set", setting))


def test_missing_config(cli):
    assert "nope.yaml: no such file" in cli.refusal("solve", "nope.yaml")


def test_a_coarse_grid_gives_a_result_and_a_warning(cli):
    done = cli("solve", write(GOOD), "--set", "grid.cells=4", "--quiet")
    assert "too coarse for the curvature" in done.stderr
    assert Path("p.h5").exists()
    assert summary(cells=20)["warnings"] == []


def test_outputs_are_checked_before_computing(cli):
    broken = write(GOOD.replace("source: z", "source: sqrt(z)"))  # fails only when it is computed
    Path("notes.h5").write_text("precious")
    with h5py.File("other.h5", "w") as file:
        file["data"] = [1, 2]
    os.mkdir("folder")
    for options, cause in [
        (("-o", "notes.h5"), "not a cutfem result"),
        (("-o", "other.h5"), "not a cutfem result"),
        (("-o", "p.yaml"), "also an input"),
        (("-o", "folder"), "a folder"),
        (("-o", "missing/r.h5"), "does not exist"),
        (("-o", "n" * 300), "cannot be written"),
        (("--plot", "missing/r.png"), "does not exist"),
        (("--plot", "r.pgn"), "'.png'"),
        (("-o", "r.png", "--plot", "r.png"), "another output"),
        (("--matrices", "notes.h5"), "takes a folder"),
    ]:
        assert cause in cli.refusal("solve", broken, *options)
    assert Path("notes.h5").read_text() == "precious"


def test_a_read_only_result_is_kept(cli):
    cli("solve", write(GOOD))
    os.chmod("p.h5", 0o444)
    assert "read-only" in cli.refusal("solve", "p.yaml")


@pytest.mark.parametrize(
    "changes", [("solver.kind=jacobi", "solver.max_iterations=3"), ("solver.tolerance=1e-30",)]
)
def test_a_solver_that_does_not_converge_fails(cli, changes):
    done = cli("solve", write(GOOD), *settings(*changes), status=1)
    assert re.search(r"did not converge: the residual is \d.*[Rr]aise solver\.", done.stderr)
    assert os.listdir() == ["p.yaml"]


def test_an_overflow_fails_without_a_result(cli):
    assert (
        "overflow" in cli("solve", write(GOOD), "--set", "equation.exact=1e200*z", status=1).stderr
    )
    assert os.listdir() == ["p.yaml"]
