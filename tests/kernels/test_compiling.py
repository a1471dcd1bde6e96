"""Kernels are compiled beforehand by `cutfem compile`, and side by side in a first run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from cutfem_cli.commands.compiling import compilers
from cutfem_kernels import ahead, signatures
from cutfem_kernels.compiling import cache_files
from helpers import CONFIGS, ROOT


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def as_set(listed):
    return {json.dumps(entry) for entries in listed.values() for entry in entries}


@pytest.mark.thorough
def test_the_list_is_up_to_date_and_covers_every_command():
    python(ROOT / "tests/kinds_of_run.py", "now.json")
    now = json.loads(Path("now.json").read_text())
    assert as_set(now) == as_set(signatures.listed()), "run: make signatures"

    assert "kernels are ready in" in python("-m", "cutfem_cli", "compile").stdout
    for command, name in ("solve", "two_edges"), ("eigen", "torus"), ("evolve", "transport"):
        done = python("-m", "cutfem_cli", command, CONFIGS / f"{name}.yaml")
        assert "Compiling" not in done.stderr


def test_helpers_start_from_the_end_of_a_first_solve_and_do_not_outlive_it(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.path.abspath("cache"))
    with compilers(2) as processes:
        done = [process.stdout.readline().decode().strip() for process in processes]
    assert done == [entry[0] for entry in signatures.listed()["first_solve"][:-3:-1]]
    assert all(process.poll() is not None for process in processes)
    assert 2 <= len(list(Path("cache/cutfem").glob("*.kernel"))) < len(ahead.in_order())


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="it needs owners and modes")
@pytest.mark.parametrize(("mode", "trusted"), [(0o755, True), (0o555, True), (0o775, False)])
def test_a_prepared_cache_is_read_unless_others_could_have_written_it(monkeypatch, mode, trusted):
    Path("cutfem").mkdir()
    Path("cutfem").chmod(mode)
    monkeypatch.setenv("NUMBA_CACHE_DIR", ".")
    assert (cache_files.prepared_folder.__wrapped__() == Path("cutfem")) == trusted
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")  # which names no folder, and not the current one
    assert cache_files.prepared_folder.__wrapped__() is None
