"""How often `solve` and `evolve` are right on random kinetics, and whether they err in silence.

`python benchmarks/trust.py networks 0 50` runs some of the seeds, and prints those that fail.
"""

import collections
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.sparse import diags_array, eye_array, kron

import cutfem_cli as cutfem
from networks import NoReference, course, random_network

RIGHT, WARNED, REFUSED, WRONG, UNKNOWN = "right", "warned", "refused", "WRONG", "no reference"

_OF_ITSELF = 0.01
_OF_ITS_PEAK = 1e-4
"""An answer is right within a hundredth of itself, plus this share of its largest value in time."""
_WITH_DIFFUSION = 0.03  # of its largest value in space, plus a thirtieth of that of its peak

_CIRCLE = {"surface": {"level_set": "x^2 + y^2 - 1"}, "grid": {"dimension": 2, "cells": 10}}


def _verdict(compute, is_right):
    """`is_right` is None where the right answer is that there is none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = compute()
    except cutfem.ComputationError as error:
        return (RIGHT, "") if is_right is None else (REFUSED, str(error))
    if result.summary["warnings"]:
        return WARNED, result.summary["warnings"][0]
    right, found = is_right(result) if is_right else (False, "there is no steady state")
    return (RIGHT, "") if right else (WRONG, found)


def _agreed(runs, tolerance):
    """The first result of two of these solvers that agree."""
    found = []
    for run in runs:
        try:
            found.append(run())
        except NoReference:
            continue
        for states, peaks in found[:-1]:
            if (np.abs(states[-1] - found[-1][0][-1]) <= 0.1 * tolerance(states[-1], peaks)).all():
                return states, peaks
    raise NoReference


def network_problem(network, steady):
    species = {k: {"rate": network.rate_of(k), "initial": c} for k, c in network.initial.items()}
    return _CIRCLE | {
        "equation": {"species": species},
        "time": None if steady else {"end": network.end},
    }


def judge_network(seed, steady):
    """The verdict on one network that is well mixed, and a word about it."""
    network = random_network(seed)
    network = network.without_pulses() if steady else network
    start = list(network.initial.values())
    times = [0, 1e11, 1e12] if steady else [0, *network.corners, network.end]

    def tolerance(state, peaks):
        return _OF_ITSELF * np.abs(state) + _OF_ITS_PEAK * peaks + 1e-300

    def reference(method, rtol):
        return lambda: course(network.rates(), start, times, 1e-30, method, rtol, 25_000)

    try:
        solvers = [("LSODA", 1e-7), ("LSODA", 1e-9), ("BDF", 1e-6), ("Radau", 1e-5)]
        states, peaks = _agreed([reference(*each) for each in solvers], tolerance)
    except NoReference:
        return UNKNOWN, ""
    allowed = tolerance(states[-1], peaks)

    def is_right(result):
        found = np.array([result.values(name) for name in network.initial]).T
        return (np.abs(found - states[-1]) <= allowed).all(), f"{found[0]} for {states[-1]}"

    problem = network_problem(network, steady)
    if not steady:
        return _verdict(lambda: cutfem.evolve(problem), is_right)
    if (np.abs(states[-1]) > 5 * np.abs(states[-2]) + allowed).any():  # it grows for ever
        return _verdict(lambda: cutfem.solve(problem), None)
    if (np.abs(states[-1] - states[-2]) > 0.1 * allowed).any():
        return UNKNOWN, ""
    return _verdict(lambda: cutfem.solve(problem), is_right)


# For each shape: its keys, and the coordinate that everything depends on, from 0 to its length
_SHAPES = {
    "circle": ({"dimension": 2, "cells": 100}, "x", np.pi, np.ones_like),
    "sphere": ({"cells": 24}, "z", np.pi, np.sin),
    "ball": ({"cells": 18}, "(1 - 2*(x^2 + y^2 + z^2))", 1.0, np.square),
}
_VOLUMES = 400


def diffusion_problem(seed):
    """The problem, its network, and its species' diffusions and slopes. Odd seeds are steady."""
    shape = list(_SHAPES)[seed % 3]
    grid, height, _, _ = _SHAPES[shape]
    network = random_network(10_000 + seed, decades=2)
    network = network.without_pulses() if seed % 2 else network
    random = np.random.default_rng(seed)
    count = len(network.initial)
    diffusions = (10 ** random.uniform(-1, 0.5, count)).round(3)
    slopes = random.uniform(-1, 1, count).round(2)
    species = {
        name: {
            "region": "inside" if shape == "ball" else "surface",
            "diffusion": diffusion,
            "rate": network.rate_of(name),
            "initial": f"{c}*(1 + {slope}*{height})",
        }
        for (name, c), diffusion, slope in zip(
            network.initial.items(), diffusions, slopes, strict=True
        )
    }
    problem = {
        "surface": {"level_set": "x^2 + y^2 - 1" if shape == "circle" else "x^2 + y^2 + z^2 - 1"},
        "grid": grid,
        "equation": {"species": species},
        "time": None if seed % 2 else {"end": min(network.end, 3.0), "save_interval": 1.0},
    }
    return problem, network, diffusions, slopes


def judge_diffusion(seed):
    """The verdict on one network that diffuses, against finite volumes in one dimension."""
    problem, network, diffusions, slopes = diffusion_problem(seed)
    shape = list(_SHAPES)[seed % 3]
    _, _, length, measure = _SHAPES[shape]
    sides = np.linspace(0, length, _VOLUMES + 1)
    middles, width = (sides[1:] + sides[:-1]) / 2, length / _VOLUMES
    passing = np.pad(measure(sides[1:-1]), 1) / width**2
    volumes = (measure(sides[1:]) + 4 * measure(middles) + measure(sides[:-1])) / 6
    bands = [passing[1:-1], -passing[1:] - passing[:-1], passing[1:-1]]
    laplacian = diags_array(1 / volumes) @ diags_array(bands, offsets=[-1, 0, 1])
    spreading = kron(laplacian, diags_array(diffusions)).tocsr()  # the species of a volume adjoin
    count, reactions = len(diffusions), network.rates()

    def rates(t, c):
        return spreading @ c + reactions(t, c.reshape(-1, count).T).T.ravel()

    heights = 1 - 2 * middles**2 if shape == "ball" else np.cos(middles)
    start = ((1 + np.outer(heights, slopes)) * list(network.initial.values())).ravel()
    end = problem["time"] and problem["time"]["end"]
    times = [0, *(t for t in network.corners if t < end), end] if end else [0, 1e2, 1e4, 1e5]

    def tolerance(state, peaks):
        sizes = [np.abs(each).reshape(-1, count).max(axis=0) for each in (state, peaks)]
        return np.tile(_WITH_DIFFUSION * (sizes[0] + sizes[1] / 30) + 1e-300, _VOLUMES)

    def reference(method, rtol, **options):
        return lambda: course(rates, start, times, 1e-14, method, rtol, 100_000, **options)

    sparsity = abs(spreading) + kron(eye_array(_VOLUMES), np.ones((count, count)))
    runs = [reference("LSODA", rtol, lband=count, uband=count) for rtol in (1e-5, 1e-7)]
    try:
        states, peaks = _agreed([*runs, reference("BDF", 1e-6, jac_sparsity=sparsity)], tolerance)
    except NoReference:
        return UNKNOWN, ""
    allowed = tolerance(states[-1], peaks)

    def is_right(result):
        chosen = slice(5, None, 10)
        s = middles[chosen]
        points = np.outer(s, [0.6, 0.48, 0.64]) if shape == "ball" else None
        if points is None:
            across = [0.6 * np.sin(s), 0.8 * np.sin(s)]
            points = np.transpose(
                [np.cos(s), np.sin(s)] if shape == "circle" else [*across, np.cos(s)]
            )
        values, _ = result.sample(points)
        errors = np.transpose(list(values.values())) - states[-1].reshape(-1, count)[chosen]
        shares = np.abs(errors).max(axis=0) / allowed[:count]
        return (shares <= 1).all(), f"{shares.round(2)} times what is allowed"

    if end:
        return _verdict(lambda: cutfem.evolve(problem), is_right)
    if (np.abs(states[-1]) > 5 * np.abs(states[-2]) + allowed).any():
        return _verdict(lambda: cutfem.solve(problem), None)
    if (np.abs(states[-1] - states[-2]) > 0.1 * allowed).any():
        return UNKNOWN, ""
    return _verdict(lambda: cutfem.solve(problem), is_right)


def _judged(case):
    kind, seed = case
    cutfem.set_threads(1)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    found = judge_diffusion(seed) if kind == "diffusion" else judge_network(seed, kind == "solve")
    return *found, time.perf_counter() - start


def _tally(cases):
    counts = collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor(2) as pool:
        for (kind, seed), (verdict, word, seconds) in zip(
            cases, pool.map(_judged, cases), strict=True
        ):
            counts[kind][verdict] += 1
            if verdict != RIGHT or seconds > 20:
                print(f"  {kind} {seed}, {seconds:.0f} s: {verdict} {word}", flush=True)
    for kind, found in counts.items():
        print(f"{kind}: {dict(found)}")
    return counts


def networks(seeds=range(1000, 2050)):
    """Well-mixed networks against SciPy's ODE solvers: even seeds in time, and odd ones at rest."""
    return _tally([("solve" if seed % 2 else "evolve", seed) for seed in seeds])


def diffusion(seeds=range(100)):
    """Networks that diffuse on a circle, a sphere and a ball, against finite volumes."""
    return _tally([("diffusion", seed) for seed in seeds])


if __name__ == "__main__":
    {"networks": networks, "diffusion": diffusion}[sys.argv[1]](range(*map(int, sys.argv[2:])))
