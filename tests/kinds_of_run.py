"""Small runs of every kind. As a program, this writes the kernels that they use to a file."""

import json
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from numba.core.dispatcher import Dispatcher

import cutfem_cli as cutfem
from compartments import cell, from_labels, nested_labels
from cutfem_kernels import signatures
from shapes import as_surface, hairpin, sphere, together

BALL = {"level_set": "x^2 + y^2 + z^2 - 1"}
EQUATION = {"reaction": 1, "exact": "x*y"}
SPECIES = {"a": {"initial": "1 + noise", "rate": "b - a^2"}, "b": {"exact": "t*x"}}
MULTIGRID = {"kind": "multigrid"}


def problem(surface=BALL, cells=12, order=1, **sections):
    config = {"surface": surface, "grid": {"cells": cells}, "equation": EQUATION}
    return config | {"method": {"order": order}} | sections


def first_solve():
    cutfem.solve(problem(), output="r.h5")


def usual():
    cutfem.solve(problem(cells=None)).plot("r.png")
    cutfem.solve(problem(cells=200))
    cutfem.solve(problem(cells=200, method={"stabilization": "face"}))
    cutfem.eigen(problem(cells=140), output="r.h5")
    cutfem.read_result("r.h5").sample([[0, 0, 1]])


def studies_and_time():
    cutfem.convergence(problem(cells=6, equation={"source": "z"}), 1)
    cutfem.convergence(problem(cells=6), 1, stabilization=["face", "normal_gradient"])
    cutfem.condition(problem(cells=6), samples=2, scaling=["none", "diagonal"])
    cutfem.solve(problem(equation=EQUATION | {"reaction": 0}, solver={"kind": "jacobi"}))
    flowing = {"species": SPECIES, "velocity": ["-99*y", "99*x", 0]}
    cutfem.evolve(problem(equation=flowing, time={"end": 0.001}), output="r.h5")
    cutfem.evolve(
        problem(cells=64, equation={"species": SPECIES}, time={"end": 1e-3, "step": 1e-3})
    )
    for kind in "multigrid", "ilu":
        flowing = EQUATION | {"velocity": ["-99*y", "99*x", 0]}
        cutfem.solve(problem(equation=flowing, solver={"kind": kind}))


def coupled_species(order=1):
    fibres = {"along": [1, "a", 2], "parallel": 2, "across": 1}
    species = {
        "a": {"diffusion": fibres, "cross_diffusion": {"b": "a/9"}, "initial": 1, "rate": "x - a"},
        "b": {"capacity": 0, "velocity": ["99*a", 0, 0], "rate": "a - b"},
    }
    edge = {"surface": BALL | {"where": "z > 0"}, "boundary": [{"value": 1}]}
    for place in {}, edge:
        coupled = problem(cells=8 // order, order=order, equation={"species": species}, **place)
        cutfem.solve(coupled)
        cutfem.evolve(coupled | {"time": {"end": 0.001, "step": 0.001}})
    mixing = {"a": {"cross_diffusion": {"b": 0.1}, "initial": "x"}, "b": {"initial": "y"}}
    mixed = problem(cells=24 // order, order=order, equation={"species": mixing}, solver=MULTIGRID)
    cutfem.evolve(mixed | {"time": {"end": 0.001, "step": 0.001}})
    tensor = {"diffusion": fibres | {"along": [1, "x", 2]}, "density": "2 + z"}
    cutfem.eigen(problem(cells=6, order=order, equation=tensor), equation=True)


def bulks(order=1):
    fibres = {"along": [1, "w", 2], "parallel": 2, "across": 1}
    species = {
        "u": {"region": "inside", "rate": "-u", "flux": "v - u", "exact": "x*y"},
        "v": {"diffusion": 0, "rate": "u - v - v^3", "exact": "x"},
    }
    flowing = {"region": "outside", "diffusion": fibres, "velocity": [99, 0, 0], "value": 1}
    for more, kind in ({}, "multigrid"), ({"w": flowing | {"exact": 1}}, "auto"):
        equation = {"species": species | more}
        coupled = problem(cells=16 // order, order=order, equation=equation, solver={"kind": kind})
        result = cutfem.solve(coupled, output="r.h5")
    result.plot("r.png")
    cutfem.eigen(problem(cells=6, order=order), region="inside", dirichlet=True)


def several_membranes():
    for order in 1, 2:
        cutfem.solve(cell(cells=24 // order, order=order, solver=MULTIGRID), output="r.h5")
    cutfem.solve(cell(**from_labels(*nested_labels(16)))).plot("r.png")
    bath = {"region": "outside", "initial": 0, "value": {"box": 1}, "flux": {"+z": "-c"}}
    grid = {"box": [-1, 1], "cells": 8, "walls": True}
    cutfem.solve(problem({"level_set": "z"}, grid=grid, equation={"species": {"c": bath}}))


def moving_surfaces():
    drifting = {"level_set": "(x - t)^2 + y^2 + z^2 - 1"}
    equation = {"species": SPECIES, "velocity": [1, 0, 0]}
    cutfem.evolve(problem(drifting, equation=equation, time={"end": 1e-3}), output="r.h5")
    species = {"a": {"initial": 1}, "b": {"region": "inside", "initial": 1, "flux": "a - b"}}
    driven = problem(BALL | {"speed": "a*x - 99*curvature"}, equation={"species": species})
    cutfem.evolve(driven | {"time": {"end": 2e-4, "step": 2e-4}})


def shapes_and_edges(order=1):
    on_edge = {"boundary": [{"where": "x > 0.5", "value": 1}], "equation": {"source": "x"}}
    fold = as_surface(*hairpin())
    cutfem.solve(problem(BALL | {"where": "z > 0"}, order=order, **on_edge), output="r.h5")
    data = {"fields": {"f": fold["vertices"][:, 0]}, "time": {"end": 0.001}}
    cutfem.evolve(problem(fold, 6, order, equation={"species": {"a": {"initial": "f"}}}, **data))
    solver = MULTIGRID if order < 3 else {}
    result = cutfem.solve(problem(fold, 6, order, solver=solver, **on_edge), output="r.h5")
    result.sample([[0, 0, 1]])
    cutfem.solve(problem(fold, 6, order, equation={"reaction": 1, "source": "x"}))


def experiments():
    fields = {"d": {"distance_from": [0, 0, 1]}}
    species = {"a": {"initial": 1, "rate": "1 - mean(a^2)"}}
    time = {"end": 0.001, "events": {"at": 0, "set": {"a": "a*(d > 1)"}}}
    observe = {
        "spot": {"mean": "a", "where": "d < 1"},
        "area": {"integral": "a > 0.5"},
        "tip": {"value": "a", "at": [0, 0, 1]},
    }
    cutfem.evolve(problem(equation={"species": species}, fields=fields, time=time, observe=observe))


def solids_and_images():
    crossing = as_surface(*together(sphere(50), sphere(50, centre=(1, 0, 0))))
    image = np.linalg.norm(np.indices((12, 12, 12)) - 5.5, axis=0) - 4
    for surface in (
        crossing,
        {"image": image},
        {"image": image < 0},
        {"image": image, "as": "solid"},
    ):
        fields = {"fields": {"f": image}} if "image" in surface else {}
        equation = {"source": "f" if fields else "z"}
        cutfem.solve(problem(surface, equation=equation, **fields))
    circle = {"level_set": "x^2 + y^2 - 1"}
    cutfem.solve(problem(circle, grid={"cells": 12, "dimension": 2}), output="r.h5")


def high_orders():
    cutfem.solve(problem(cells=30, order=2))
    coupled_species(order=2)
    bulks(order=2)
    for order in 2, 3, 4:
        cutfem.solve(problem(cells=6, order=order, solver=MULTIGRID), output="r.h5")
        flowing = EQUATION | {"velocity": ["-999*y", "999*x", 0]}
        cutfem.solve(problem(cells=6, order=order, equation=flowing))
        shapes_and_edges(order)


def kernels_in_use():
    """For each kind of run, those that it adds, in the order in which it first calls them."""
    found = {}
    compile_ = Dispatcher.compile
    depth = 0

    def recording(kernel, arguments):
        nonlocal depth
        if not depth and kernel.py_func.__module__.startswith("cutfem_kernels"):
            entries.append(signatures.entry_of(kernel.py_func, arguments))
        depth += 1
        try:
            return compile_(kernel, arguments)
        finally:
            depth -= 1

    Dispatcher.compile = recording
    cutfem.set_threads(1)
    for kind in (
        first_solve,
        usual,
        studies_and_time,
        coupled_species,
        bulks,
        several_membranes,
        moving_surfaces,
        shapes_and_edges,
        experiments,
        solids_and_images,
        high_orders,
    ):
        entries = found[kind.__name__] = []
        kind()
    return found


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        groups = [
            f' "{kind}": [\n' + ",\n".join(f"  {json.dumps(entry)}" for entry in entries) + "\n ]"
            for kind, entries in kernels_in_use().items()
        ]
        os.chdir(target.parent)
    target.write_text("{\n" + ",\n".join(groups) + "\n}\n")
