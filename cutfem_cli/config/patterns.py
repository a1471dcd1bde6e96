"""The files that a pattern such as frames/*.ply stands for."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError, quoted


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


def _natural(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name)
    return [(int(part), part) if k % 2 else part for k, part in enumerate(parts)]
