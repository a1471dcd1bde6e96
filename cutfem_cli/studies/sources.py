"""What a problem may be given as: a problem file, a dictionary, or just a mesh or an image."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..config.document import from_python
from ..config.problem import Source
from ..config.schema import open_source
from ..files.formats import name_if_shape
from ..runtime.errors import Place


def source_of(given: str | os.PathLike[str] | Mapping[str, Any]) -> Source:
    if isinstance(given, Mapping):
        return open_source(given)
    path = Path(given)
    name = name_if_shape(path)
    if name is None:
        return open_source(path)
    return Source(from_python({"surface": {"file": path}}, Place(str(path))), name, Path())
