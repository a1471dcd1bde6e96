"""Choose the picture for a result, and write it."""

from pathlib import Path

from ..runtime.outputs import check_suffix, check_writable, replacing
from .render import DEFAULT_VIEW
from .result import Result

_STILL = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_plot(path: Path, command: str) -> str:
    suffix = check_suffix(
        path, _STILL + (".gif",) * (command == "evolve"), f"a picture of '{command}'"
    )
    check_writable(path)
    return suffix


def plot(
    result: Result,
    path: Path,
    field: str | None = None,
    frame: int | None = None,
    angles: tuple[float, float] | None = None,
) -> None:
    import matplotlib

    from . import charts, pictures

    suffix, angles = check_plot(path, result.command), angles or DEFAULT_VIEW
    names = [field] if field else list(result.names)
    if field or frame is not None:
        result.coefficients(field, frame or 0)  # refuses what is not there
    with replacing(path) as temporary, matplotlib.rc_context({"text.usetex": False}):
        if suffix == ".gif":
            first, *rest = pictures.animation(result, names, angles)
            first.save(temporary, "GIF", save_all=True, append_images=rest, duration=100, loop=0)
            return
        if not result.names:
            figure = getattr(charts, result.command)(result.summary)
        elif result.times is not None and frame is None:
            figure = pictures.strip(result, names, angles)
        elif result.command == "eigen" and not field:
            figure = pictures.gallery(result, angles)
        else:
            figure = pictures.solution(result, names, -1 if frame is None else frame, angles)
        figure.savefig(temporary, format=suffix[1:], dpi="figure")
