"""A hash that tells whether earlier work belongs to the same problem."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from cutfem_kernels.jit import Array

from .. import __version__
from ..config.arrays import GivenArray
from ..config.problem import Problem
from ..config.specs import StudySpec
from ..files.companions import files_of
from ..files.formats import kind_by_name


def fingerprint(
    problem: Problem,
    *more: object,
    of_release: bool,
    counted: Callable[[Path], list[Path]] = files_of,
    with_fit: bool = False,
) -> str:
    """A hash of the problem, its files' contents, the `repr` of `more`, and perhaps the release.

    Time series store it, and every later release must compute the same one to resume them.
    """
    methods = tuple(dataclasses.replace(each, without_bulk=None) for each in problem.methods)
    problem = dataclasses.replace(problem, study=StudySpec(), methods=methods)
    problem = problem if with_fit else dataclasses.replace(problem, fit=None)
    config = problem.as_dict()
    parts = [config, repr(more), __version__ if of_release else ""]
    text = json.dumps(parts, sort_keys=True, default=_digest)
    for path in problem.files():
        content = "".join(map(_digest_of_file, counted(path)))
        text = text.replace(json.dumps(str(path.absolute())), content)
    return hashlib.sha256(text.encode()).hexdigest()


def files_counted_at_first(path: Path) -> list[Path]:
    """The series of earlier releases left some companions out of their fingerprints."""
    if kind_by_name(path) in (".tif", ".tiff", ".gii", ".nrrd", ".mha"):
        return [path]
    return [each for each in files_of(path) if ".mat" not in each.name.lower()[-7:] or each == path]


def _digest_of_file(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _digest(array: Array) -> str:
    return GivenArray.of(array).digest
