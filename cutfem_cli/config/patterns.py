"""The files that a pattern such as frames/*.ply stands for."""

import glob
import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError, first_few, quoted, warn


def matching_files(pattern: str | Path, folder: Path = Path()) -> list[str]:
    """In their natural order, in which 2 comes before 10. A plain name stands for itself.

    If the pattern begins with the `folder`, that part of it is plain.
    """
    pattern = os.fspath(pattern)
    plain = os.path.join(folder, "")
    plain = plain if pattern.startswith(plain) else ""
    rest = pattern.removeprefix(plain)
    if os.path.exists(pattern) or not re.search(r"[*?\[]", rest):
        return [pattern]
    names = glob.glob(glob.escape(plain) + os.path.expanduser(rest), recursive=True)
    if not names:
        raise InputError(
            f"no file matches {quoted(pattern, 200)}. Check the folder and the pattern."
        )
    return sorted(names, key=_natural)


def frames_matching(pattern: Path, folder: Path) -> list[str]:
    """As `matching_files`, but t_0.25 comes before t_0.5. That is a guess, so it warns."""
    names = matching_files(pattern, folder)
    by_decimals = sorted(names, key=lambda name: _natural(name, r"([0-9]+(?:\.[0-9]+)?)"))
    if by_decimals != names:
        first = first_few([os.path.basename(name) for name in by_decimals], 4)
        warn(
            f"the numbers in the names of the frames are taken as decimals, in the order {first}. "
            "The frames are evenly spaced, whatever their names. For another order, list them."
        )
    return by_decimals


def _natural(name: str, number: str = r"([0-9]+)") -> list[Any]:
    parts = re.split(number, name)
    return [(Decimal(part), part) if k % 2 else part for k, part in enumerate(parts)]
