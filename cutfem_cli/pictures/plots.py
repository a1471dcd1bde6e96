"""Choose the picture for a result, and write it."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files.companions import check_distinct
from ..results.content import Content
from ..runtime.errors import InputError, import_extra
from ..runtime.outputs import check_suffix, check_writable, replacing
from .look import USUAL_DPI, Look

if TYPE_CHECKING:
    from .scenes import Angles

_ALIKE = 10.0  # the largest ratio of the sizes of exchanged species that share a panel
_MOST_APART = 4  # more exchanged species than this share a panel, whatever their sizes
_USUAL_LOOK = Look()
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
    look: Look = _USUAL_LOOK,
) -> None:
    import matplotlib

    suffix = check_plot(path, content.command)
    check_distinct([path], content.inputs)
    is_a_number = content.is_series and field in content.summary.get("observed", ())
    is_a_number = is_a_number and field not in content.surface.names
    if not is_a_number and (field or frame is not None):
        field = _checked(content, field, frame or 0)
    if view is not None and not all(map(math.isfinite, view)):
        raise InputError("--view: the angles must be finite. Try --view -55 25.")
    with replacing(path) as temporary, matplotlib.rc_context({"text.usetex": False}):
        if content.functions is None or is_a_number:
            _write_chart(content, temporary, suffix, look, field)
        else:
            _write_surface(content, temporary, suffix, field, frame, view, look)


def _checked(content: Content, field: str | None, frame: int) -> str | None:
    """Refuses what is not there. Commas join functions of different regions."""
    names = [each.strip() for each in field.split(",")] if field else [content.surface.names[0]]
    for name in names:
        content.surface.coefficients(name, frame)
    if len({content.surface.region_of(name) for name in names}) < len(names):
        raise InputError("--field: one panel takes one function of each region. Leave one out.")
    return field and ",".join(names)


def _usual_names(content: Content) -> list[str]:
    """Species that are exchanged between regions share a panel, if their sizes are alike."""
    names = {name: name for name in content.surface.names}
    for members in content.summary.get("exchanges", ()):
        measured = [content.summary["species"][name] for name in members]
        sizes = [np.abs([each["min"], each["max"]]).max() for each in measured]
        if max(sizes) <= _ALIKE * min(sizes) or len(members) > _MOST_APART:
            names |= dict.fromkeys(members, ",".join(members))
    return list(dict.fromkeys(names.values()))


def _write_chart(content: Content, path: Path, suffix: str, look: Look, field: str | None) -> None:
    """Of a study, or of the observed number `field`."""
    from . import charts, page, time_charts

    subject = field or f"a result of '{content.command}'"
    if suffix == ".gif":
        raise InputError(f"{subject} is drawn as a chart, which does not move. Write .png.")
    if look.checked(look.labels) != Look(dpi=look.dpi):
        raise InputError(
            f"{subject} is drawn as a chart, which takes only --dpi. "
            "Leave out the options for colours, labels and scales."
        )
    draw = {"convergence": charts.convergence, "condition": charts.condition, "batch": charts.batch}
    draw["fit"] = time_charts.fit
    summary = content.summary
    figure = time_charts.observed(summary, field) if field else draw[content.command](summary)
    if suffix == ".html":
        svg = io.StringIO()
        figure.savefig(svg, format="svg")
        path.write_text(page.page_around(svg.getvalue(), f"cutfem {content.command}"), "utf-8")
    else:
        figure.savefig(path, format=suffix[1:], dpi=figure.dpi * look.dpi / USUAL_DPI)


def _write_surface(
    content: Content,
    path: Path,
    suffix: str,
    field: str | None,
    frame: int | None,
    view: Angles | None,
    look: Look,
) -> None:
    from . import gif, page
    from .panels import Panels

    functions = content.surface
    if view is not None and functions.dimension == 2:
        raise InputError("--view: a curve is drawn in its plane. Leave the option out.")
    is_gallery = content.command == "eigen" and not field
    names = [field] if field else ["mode"] if is_gallery else _usual_names(content)
    look.checked(names)
    is_strip = content.is_series and frame is None and field not in content.maps
    is_strip |= suffix == ".gif"
    if look.title is not None and (is_gallery or is_strip or suffix == ".html"):
        raise InputError("--title is for a still picture of one frame or mode. Choose one.")
    angles = view or _default_angles(
        content, [] if is_gallery else names, None if is_strip else frame
    )
    panels = Panels(content, names, angles, look)
    if suffix == ".html":
        path.write_text(page.page(content, field, frame, angles, look), encoding="utf-8")
        return
    if suffix == ".gif":
        gif.write_gif(path, *panels.animation())
        return
    if is_gallery or is_strip:
        figure = panels.gallery() if is_gallery else panels.strip(has_observed=not field)
    else:
        has_regions = len(functions.spans) > 1 and functions.bulks
        has_graph = functions.dimension == 2 and not has_regions
        draw = panels.curve_and_graph if has_graph else panels.side_by_side
        figure = draw(-1 if frame is None else frame)
    figure.savefig(path, format=suffix[1:], dpi="figure")


def _default_angles(content: Content, names: list[str], frame: int | None) -> Angles:
    from .colours import spread
    from .panels import STRIP_FRAMES
    from .viewpoint import best_angles

    count = len(content.summary["times"]) if content.is_series else 1
    frames = spread(count, STRIP_FRAMES) if frame is None else [frame]
    return best_angles(content.surface, names, frames)
