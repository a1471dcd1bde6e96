"""Units, names and uncoupled species change no answer, on a surface, with a bulk or in motion."""

import numpy as np
import pytest

import cutfem_cli as cutfem

CIRCLE = "x^2 + y^2 - 1"
SETTINGS = {
    "surface": (CIRCLE, "surface", {}),
    "bulk": (CIRCLE, "inside", {}),
    "multigrid": (CIRCLE, "inside", {"kind": "multigrid"}),
    "motion": ("(x - 0.2*t)^2 + (1 + t/4)*y^2 - 1", "surface", {}),
}
RUNS = [(name, "evolve") for name in SETTINGS] + [(name, "solve") for name in list(SETTINGS)[:3]]


def network(random, region):
    """A + B ⇌ C, with a supply of A and a saturated loss of C. Each formula has gaps for names."""
    on, off, loss, half = random.uniform(0.5, 3, 4).round(2)
    binding = f"({on}*{{a}}*{{b}} - {off}*{{c}})"
    uptake = f"{loss}*{{c}}/({half} + {{c}})"
    gain = "rate" if region == "surface" else "flux"
    return {
        "a": {"region": region, gain: f"2 + x - {{a}} - {binding}", "initial": "0"},
        "b": {"diffusion": 0.2, "rate": f"{uptake} - {binding}", "initial": "1 + y/2"},
        "c": {"diffusion": 0.05, "rate": f"{binding} - {uptake}", "initial": "0"},
    }


def answer(setting, command, seed, units=(1, 1, 1), names="abc", others=None, step=None):
    level_set, region, solver = SETTINGS[setting]
    given = network(np.random.default_rng(seed), region)
    meanings = {k: f"({name}/{unit})" for k, name, unit in zip(given, names, units, strict=True)}
    species = dict(others or {})
    for keys, name, unit in zip(given.values(), names, units, strict=True):
        scaled = {k: v for k, v in keys.items() if k in ("rate", "flux", "initial")}
        species[name] = keys | {k: f"{unit}*({v.format(**meanings)})" for k, v in scaled.items()}
    problem = {
        "surface": {"level_set": level_set},
        "grid": {"dimension": 2, "cells": 16, "box": [-1.5, 1.5]},
        "equation": {"species": species},
        "solver": solver,
        "time": {"end": 0.5, "step": step, "save_interval": 0.5, "tolerance": 1e-3},
    }
    result = getattr(cutfem, command)(problem)
    assert result.summary["warnings"] == []
    return np.array([result.values(name) / unit for name, unit in zip(names, units, strict=True)])


@pytest.mark.parametrize(("setting", "command"), RUNS)
def test_units_and_names(setting, command):
    seed = RUNS.index((setting, command))
    random = np.random.default_rng(seed)
    units = random.permutation([1e-6, 1e6, 10 ** random.uniform(-6, 6)]).tolist()
    expected = answer(setting, command, seed)
    assert answer(setting, command, seed, units) == pytest.approx(expected, rel=1e-5)
    assert np.array_equal(answer(setting, command, seed, names=["zeta", "β", "A_1"]), expected)


@pytest.mark.parametrize(
    "other",
    [
        {"initial": 1e12},
        {"diffusion": "1 + w^2", "rate": "1 - w^3", "initial": "x"},
        {"region": "outside", "capacity": "3 + x", "flux": "1 - w", "initial": 0},
    ],
    ids=["large", "nonlinear", "bulk"],
)
@pytest.mark.parametrize(("setting", "command"), RUNS)
def test_an_uncoupled_species(setting, command, other):
    if setting == "motion" and "region" in other:
        other = {"capacity": 0, "rate": "x - w"}
    alone, beside = (answer(setting, command, 0, others=o, step=0.05) for o in ({}, {"w": other}))
    assert beside == pytest.approx(alone, rel=1e-6)


def test_the_stored_problem_gives_each_group_its_method_again():
    species = {"u": {"initial": "x"}, "w": {"region": "inside", "initial": 1}}
    problem = {"surface": {"level_set": CIRCLE}, "grid": {"dimension": 2, "cells": 16}}
    first = cutfem.evolve(problem | {"equation": {"species": species}, "time": {"end": 1}})
    assert first.summary["stabilization"] == "full_gradient"
    assert np.array_equal(cutfem.evolve(first.config).values(), first.values())
