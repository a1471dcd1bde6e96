"""The public API. docs/api.md describes it."""

import os
from collections.abc import Mapping
from typing import Any

from .config.overrides import Overrides
from .config.problem import Problem
from .config.schema import open_source, read_problem
from .fem.stabilization import H_POWERS
from .results.reader import read_result as read_result
from .results.result import Result
from .runtime.errors import ComputationError as ComputationError
from .runtime.errors import CutfemWarning as CutfemWarning
from .runtime.errors import InputError as InputError
from .runtime.threads import set_threads as set_threads
from .studies import stationary
from .studies.stationary import Matrices


def load_problem(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = ()
) -> Problem:
    """Read and check a problem, from a YAML file or from a dictionary of the same shape."""
    return read_problem(open_source(source), overrides, H_POWERS)


def solve(problem: Problem | str | os.PathLike[str]) -> Result:
    """Solve a stationary problem, or the one in a file. Nothing is written or printed.

    Raises InputError or ComputationError, and warns with CutfemWarning.
    """
    solution = stationary.solve(_loaded(problem))
    functions = {"u": [solution.u]}
    return Result("solve", solution.problem.as_dict(), solution.summary, solution.space, functions)


def matrices(problem: Problem | str | os.PathLike[str]) -> Matrices:
    """Assemble a stationary problem's matrices, as SciPy CSR arrays."""
    return stationary.matrices(_loaded(problem))


def _loaded(problem: Problem | str | os.PathLike[str]) -> Problem:
    return problem if isinstance(problem, Problem) else load_problem(problem)
