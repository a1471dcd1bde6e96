"""How well `estimated_error` tells the true error.

`python benchmarks/estimates.py 100 160` runs other seeds. The estimator's constants were chosen on
seeds from 1000 on, so those tell nothing.
"""

import json
import statistics
import sys
import time
import warnings

import cutfem_cli as cutfem
from harness import OUT, ROOT, process
from known_answers import case

_SEEDS = 0, 60
_PAIRS = 3
_UNASKED = {"evolve": 0.05, "solve": 0.01, "eigen": 0.01}


def judged(seed):
    """The run of one seed, with its true error."""
    problem = case(seed)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = getattr(cutfem, problem.command)(problem.problem)
    summary = result.summary
    return {
        "seed": seed,
        "name": problem.name,
        "command": problem.command,
        "is_measured": problem.shape.is_measured,
        "seconds": time.perf_counter() - start,
        "asked": problem.problem["grid"].get("accuracy", _UNASKED[problem.command]),
        "true": problem.true_error(result),
        **{key: summary[key] for key in ("estimated_error", "order", "cells", "warning_kinds")},
    }


def is_fair(run):
    return 0.5 * run["true"] <= (run["estimated_error"] or 0.0) <= 3 * run["true"]


def is_false_claim(run):
    return "accuracy" not in run["warning_kinds"] and run["true"] > 1.5 * run["asked"]


def estimates(seeds=_SEEDS):
    """Estimated against true errors, on problems with known answers."""
    runs = []
    for seed in range(*seeds):
        runs.append(run := judged(seed))
        ratio = (run["estimated_error"] or 0) / run["true"]
        print(
            f"{seed:4} {run['command']:6} {run['name']:28} order {run['order']} "
            f"{run['cells']:5} cells {run['seconds']:5.1f} s  asked {run['asked']:<5g} "
            f"true {run['true']:.1e}  estimate/true {ratio:5.2f}  {' '.join(run['warning_kinds'])}",
            flush=True,
        )
    in_time = sum(run["command"] == "evolve" for run in runs)
    print(
        f"Of {len(runs)} problems, {in_time} are in time and "
        f"{sum(run['is_measured'] for run in runs)} on meshes or images. "
        f"{sum(map(is_fair, runs))} estimates are between half and three times the true error. "
        f"{sum(map(is_false_claim, runs))} runs missed by over half what they claimed."
    )
    return runs


_SPHERE = {"level_set": "x^2 + y^2 + z^2 - 1"}
_HEAT = {"diffusion": 0.1, "initial": "exp(2*z)"}
_EASY = {
    "heat": (_SPHERE, _HEAT),
    "a jump": (_SPHERE, _HEAT | {"initial": "z > 0.3"}),
    "logistic": (_SPHERE, _HEAT | {"rate": "3*u*(1 - u)", "initial": "exp(4*(z - 1))"}),
    "a bulk": (_SPHERE, _HEAT | {"region": "inside"}),
    "in motion": ({"level_set": "x^2 + y^2 + z^2 - (1 + 0.3*t)^2"}, _HEAT),
    "a mesh": ({"file": str(ROOT / "configs" / "smoothing.ply")}, _HEAT),
}


def estimate_cost():
    """`evolve` with no grid given, over the same run with its grid and order fixed."""
    OUT.mkdir(parents=True, exist_ok=True)
    ratios = {}
    for name, (surface, keys) in _EASY.items():
        problem = {"surface": surface, "equation": {"species": {"u": keys}}, "time": {"end": 1}}
        fixed = cutfem.evolve(problem).config
        commands = []
        for kind, each in ("estimated", problem), ("fixed", fixed):
            path = OUT / f"{kind}.yaml"
            path.write_text(json.dumps(each))
            commands.append([sys.executable, "-m", "cutfem_cli", "evolve", path, "--json", "-q"])
        output = "-o", OUT / "result.h5"
        pairs = [[process(*each, *output)["wall"] for each in commands] for _ in range(_PAIRS)]
        ratios[name] = statistics.median(a / b for a, b in pairs)
        print(f"{name:10} {ratios[name]:.2f} times {pairs[-1][1]:.1f} s", flush=True)
    return ratios


if __name__ == "__main__":
    estimates(tuple(map(int, sys.argv[1:])) or _SEEDS)
