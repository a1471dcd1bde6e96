"""Choose the picture for a result, and write it."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

from ..results.content import Content
from ..runtime.errors import InputError, import_extra
from ..runtime.outputs import check_suffix, check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .scenes import Angles

_DEFAULT_VIEW = (-55.0, 25.0)
_STILL = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".html")


def check_plot(path: Path, command: str) -> str:
    """The format. Refuses what `plot` could not write."""
    suffixes = (*_STILL, ".gif") if command == "evolve" else _STILL
    suffix = check_suffix(path, suffixes, f"a picture of '{command}'")
    check_writable(path)
    if suffix == ".html" and command in ("solve", "eigen", "evolve"):
        import_extra("plotly", "html", "an HTML picture")
    return suffix


def plot(
    content: Content,
    path: Path,
    field: str | None = None,
    frame: int | None = None,
    view: Angles | None = None,
) -> None:
    import matplotlib

    from . import colours, gif, page, panels

    suffix = check_plot(path, content.command)
    if field or frame is not None:
        content.surface.coefficients(field, frame or 0)  # refuses what is not there
    angles = _angles(content, view)
    with replacing(path) as temporary, matplotlib.rc_context({"text.usetex": False}):
        if suffix == ".gif":
            names = _names(content, field)
            maps = [colours.series_scale(content, name).cmap for name in names]
            gif.write_gif(temporary, panels.animation(content, names, angles), maps)
        elif suffix != ".html":
            figure = _still(content, field, frame, angles)
            figure.savefig(temporary, format=suffix[1:], dpi="figure")
        elif content.functions is not None:
            temporary.write_text(page.page(content, field, frame, angles), encoding="utf-8")
        else:
            svg = io.StringIO()
            _still(content, field, frame, angles).savefig(svg, format="svg")
            text = page.page_around(svg.getvalue(), f"cutfem {content.command}")
            temporary.write_text(text, encoding="utf-8")


def _angles(content: Content, view: Angles | None) -> Angles:
    if view is None:
        return _DEFAULT_VIEW
    if not all(map(math.isfinite, view)):
        raise InputError("--view: the angles must be finite. Try --view -55 25.")
    if content.functions is not None and content.functions.dimension == 2:
        raise InputError("--view: a curve is drawn in its plane. Leave the option out.")
    return view


def _names(content: Content, field: str | None) -> list[str]:
    return [field] if field else list(content.surface.names)


def _still(content: Content, field: str | None, frame: int | None, angles: Angles) -> Figure:
    from . import charts, panels

    if content.command == "convergence":
        return charts.convergence(content.summary)
    if content.command == "condition":
        return charts.condition(content.summary)
    if content.command == "batch":
        return charts.batch(content.summary)
    if content.command == "eigen" and not field:
        return panels.gallery(content, angles)
    if content.is_series and frame is None:
        return panels.strip(content, _names(content, field), angles)
    frame = -1 if frame is None else frame
    if content.surface.dimension == 2:
        return panels.curve_and_graph(content.surface, _names(content, field), frame)
    return panels.side_by_side(content.surface, _names(content, field), frame, angles)
