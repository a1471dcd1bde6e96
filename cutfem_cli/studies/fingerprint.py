"""A hash that tells whether earlier work belongs to the same problem."""

import dataclasses
import hashlib
import json
from pathlib import Path

from cutfem_kernels.jit import Array

from .. import __version__
from ..config.arrays import GivenArray
from ..config.problem import Problem, StudySpec
from ..files.companions import companions
from ..files.formats import kind_by_name

# The series of the first release count a file of these kinds without its companions.
_ALONE_IN_A_SERIES = (".tif", ".tiff", ".gii")


def fingerprint(problem: Problem, *more: object, of_release: bool) -> str:
    """Of the problem with its files' contents, of the `repr` of `more`, and perhaps of the release.

    Time series store it, and every later release must compute the same one to resume them.
    """
    methods = tuple(dataclasses.replace(each, without_bulk=None) for each in problem.methods)
    config = dataclasses.replace(problem, study=StudySpec(), methods=methods).as_dict()
    parts = [config, repr(more), __version__ if of_release else ""]
    text = json.dumps(parts, sort_keys=True, default=_digest)
    for path in problem.files():
        is_alone = not of_release and kind_by_name(path) in _ALONE_IN_A_SERIES
        content = "".join(map(_digest_of_file, [path] if is_alone else [path, *companions(path)]))
        text = text.replace(json.dumps(str(path.absolute())), content)
    return hashlib.sha256(text.encode()).hexdigest()


def _digest_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(array: Array) -> str:
    return GivenArray.of(array).digest
