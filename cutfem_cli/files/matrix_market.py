"""Write matrices and vectors in Matrix Market form."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from ..runtime.outputs import check_writable, replacing


def check_folder(folder: Path) -> None:
    """Refuse now what `write_matrices` would fail on later."""
    if not folder.exists():
        check_writable(folder)
    elif folder.is_dir():
        check_writable(folder / "system.mtx")
    else:
        raise InputError(
            f"{folder}: --matrices takes a folder, and this is a file. Choose another name."
        )


def write_matrices(folder: Path, arrays: Mapping[str, Any]) -> None:
    """Each as NAME.mtx, unless it is None."""
    import scipy.io  # slow to import

    folder.mkdir(exist_ok=True)
    for name, array in arrays.items():
        if array is None:
            continue
        matrix = array[:, None] if array.ndim == 1 else array
        with replacing(folder / f"{name}.mtx") as temporary, temporary.open("wb") as file:
            scipy.io.mmwrite(file, matrix, symmetry="general")
