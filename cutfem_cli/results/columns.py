"""Which functions and frames go into a file, and under which names."""

from ..runtime.errors import InputError, quoted
from .content import SurfaceFunctions

Frame = int | str
"""Its number, or ALL."""
ALL = "all"


def chosen_functions(
    functions: SurfaceFunctions, field: str | None, frame: Frame
) -> dict[str, tuple[str, int]]:
    """For each column's name, its function and frame. With all frames, names are like c_07."""
    if field is not None:
        functions.coefficients(field)  # refuses what is not there
    names = functions.names if field is None else (field,)
    if not isinstance(frame, str):
        return {name: (name, frame) for name in names}
    if frame != ALL:
        raise InputError(f"{quoted(frame)} is no frame. Give its number from 0, or '{ALL}'.")
    if functions.times is None:
        return {name: (name, 0) for name in names}
    count = len(functions.times)
    digits = len(str(count - 1))
    return {f"{name}_{k:0{digits}}": (name, k) for name in names for k in range(count)}
