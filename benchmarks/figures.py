"""The two charts of docs/performance.md, from the recorded runs."""

import json
from typing import Any

from matplotlib.figure import Figure

from harness import OUT

_STYLES = {"cutfem": ("cutfem", "-", "o"), "peer": ("ngsxfem", "--", "s")}


def _recorded(name: str) -> Any:
    path = OUT / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def _chart(
    name: str, x: str, y: str, curves: list[tuple[str, str, str, list[tuple[float, float]]]]
) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=x, ylabel=y)
    for who, detail, colour, points in curves:
        label, line, marker = _STYLES[who]
        axes.plot(
            *zip(*points, strict=True),
            linestyle=line,
            marker=marker,
            markersize=4,
            color=colour,
            label=label + detail,
        )
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, ncols=1 + (len(curves) > 2), frameon=False)
    figure.savefig(OUT / name, dpi=120)


def draw() -> None:
    speed, scale, orders = map(_recorded, ("speed", "scale", "orders"))
    if not speed:
        return
    linear = {who: [pair[who] for pair in speed["example1"]] for who in _STYLES}
    linear["cutfem"] += [scale[cells] for cells in ("1280", "2560", "4000")] if scale else []
    by_size = [
        (who, "", f"C{k}", [(r["dofs"], r["wall"]) for r in linear[who]])
        for k, who in enumerate(_STYLES)
    ]
    _chart("time.png", "unknowns", "seconds, whole process", by_size)
    if orders:
        by_order = [
            (
                who,
                f", order {order}",
                f"C{int(order) - 1}",
                [(r["wall"], r["l2_error"]) for r in runs],
            )
            for who in _STYLES
            for order, runs in {"1": linear[who], **orders[who]}.items()
        ]
        _chart("accuracy.png", "seconds, whole process", "$L^2$ error", by_order)
