"""Several starts of one fit. Each is a fit of its own, on the first grid."""

from collections.abc import Callable, Mapping

import numpy as np

from cutfem_kernels.jit import Array

from ..config.problem import Problem
from ..results.content import Summary
from ..runtime import progress
from ..runtime.errors import ComputationError, InputError, plural, warn
from ..runtime.notices import Kind, Notice
from ..studies.result import Result
from ..studies.setup import Setup
from .data import Data
from .predictions import Ledger, unwarned, with_values
from .uncertainty import first_deviations
from .variables import Variables

Finish = Callable[[int, Summary | str], None]
"""Is told the number of a start, and its summary or why it has failed."""
RunStarts = Callable[[Mapping[int, Problem], Finish], None]

_APART = 0.1  # of a parameter: two optima that differ by more are not the same
_LIKELY = 3.84  # the rise of χ² at the end of a 95% interval


def in_turn(fit: Callable[[Problem], Result]) -> RunStarts:
    """Run the starts one after the other, in this process."""

    def run(problems: Mapping[int, Problem], finish: Finish) -> None:
        for number, problem in problems.items():
            try:
                with unwarned(), progress.shown_by(None):
                    finish(number, fit(problem).summary)
            except (ComputationError, InputError) as error:
                finish(number, str(error))

    return run


def best_start(
    setup: Setup, problem: Problem, data: Data, variables: Variables, ledger: Ledger, run: RunStarts
) -> tuple[Array, list[Summary]]:
    """The best optimum, and an entry for each start."""
    assert problem.fit is not None
    names, journal = variables.names, ledger.journal
    starts = list(map(variables.named, variables.spread(problem.fit.starts)))
    keys = [ledger.key("start", k) for k in range(len(starts))]
    found = {
        k: journal.points[key] for k, key in enumerate(keys) if journal and key in journal.points
    }
    shared = {"fit.starts": 1} | (
        {} if problem.grid.is_fixed else {"grid.cells": setup.first_grid().cells}
    )
    waiting = {}
    with progress.task(plural(len(starts), "start"), len(starts) - len(found)) as advance:

        def finish(number: int, outcome: Summary | str) -> None:
            found[number] = _entry(starts[number], outcome, data)
            if journal and not isinstance(outcome, str):
                journal.add(keys[number], found[number])
            advance(1)

        for k in (k for k in range(len(starts)) if k not in found):
            try:
                waiting[k] = with_values(
                    problem, shared | {f"parameters.{n}": v for n, v in starts[k].items()}
                )
            except InputError as error:
                finish(k, str(error))
        if waiting:
            run(waiting, finish)

    entries = [found[k] for k in range(len(starts))]
    ranked = sorted((each for each in entries if each["end"]), key=lambda each: each["cost"])
    if not ranked:
        raise ComputationError(
            f"all {len(entries)} starts have failed, the first as {entries[0]['message']}"
        )
    ends = [variables.of(np.array([each["end"][name] for name in names])) for each in ranked]
    _warn_of_rivals(ranked, ends, variables, len(data.values))
    return ends[0], entries


def _entry(start: Mapping[str, float], outcome: Summary | str, data: Data) -> Summary:
    entry = {"start": dict(start), "end": None, "rms": None, "cost": None, "evaluations": 0}
    if isinstance(outcome, str):
        return entry | {"message": outcome}
    misfits = np.empty(len(data.values))
    for curve, name in enumerate(data.names):
        own = outcome["curves"][name]
        misfits[data.curves == curve] = np.subtract(own["fitted"], own["measured"])
    return entry | {
        "end": {name: each["value"] for name, each in outcome["parameters"].items()},
        "rms": outcome["rms"],
        "cost": float(((misfits / first_deviations(data)) ** 2).sum()),
        "evaluations": outcome["evaluations"],
        "identifiable": all(each["identifiable"] for each in outcome["parameters"].values()),
        "message": None,
    }


def _warn_of_rivals(
    ranked: list[Summary], ends: list[Array], variables: Variables, count: int
) -> None:
    """Warn of another optimum that fits about as well, which the intervals do not cover."""
    limit = ranked[0]["cost"] * (1 + _LIKELY / max(count - len(variables.names), 1))
    for entry, end in zip(ranked, ends, strict=True):
        is_apart = (np.abs(end - ends[0]) > _APART * variables.own_sizes(ends[0])).any()
        if is_apart and entry["cost"] <= limit and ranked[0]["identifiable"]:
            at = ", ".join(f"{name} = {value:.4g}" for name, value in entry["end"].items())
            text = f"another start has ended at {at}, and the data fit that about as well."
            warn(Notice(Kind.UNDETERMINED, text))
            return
