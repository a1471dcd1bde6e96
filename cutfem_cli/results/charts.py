"""Charts of the convergence and condition studies."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .tables import Summary, method_label

_MARKERS = "osD^v<>p"


def _slope(axes: Any, h: list[float], anchor: float, power: int) -> None:
    ends = np.array([h[0], h[-1]])
    axes.plot(ends, anchor * (ends / h[-1]) ** power, "k--", linewidth=0.9)
    middle = math.sqrt(h[0] * h[-1])
    place = middle, anchor * (middle / h[-1]) ** power
    axes.annotate(
        f"slope {power}", place, xytext=(4, -12 if power > 0 else 4), textcoords="offset points"
    )


def _finish(figure: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.grid(True, which="major", alpha=0.3)
        entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        if axes.get_xscale() == "log" and axes.get_xlim()[1] > 8 * axes.get_xlim()[0]:
            axes.xaxis.set_minor_formatter(NullFormatter())
    wide = figure.get_figwidth() > 9
    columns = 1 + wide if max(map(len, entries), default=0) > 25 else 6
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        fontsize=8,
        frameon=False,
    )
    figure.set_figheight(figure.get_figheight() + 0.17 * math.ceil(len(entries) / columns))
    return figure


def convergence(summary: Summary) -> Figure:
    tables, order = summary["tables"], summary["tables"][0]["order"]
    norms = [("l2", "$L^2$", order + 1), ("h1", "$H^1$", order)]
    norms += [("energy", "energy", order)] * (tables[0]["rows"][-1].get("energy_error") is not None)
    figure = Figure(figsize=(5 * len(norms), 4.2), layout="constrained", dpi=140)
    for axes, (norm, name, power) in zip(figure.subplots(1, len(norms)), norms, strict=True):
        h, finest = [row["h"] for row in tables[0]["rows"]], []
        for k, table in enumerate(tables):
            errors = [row[f"{norm}_error"] or np.nan for row in table["rows"]]
            label = method_label(table) + (f", {table['species']}" if "species" in table else "")
            axes.plot(h, errors, marker=_MARKERS[k % 8], markersize=4, label=label)
            finest += [errors[-1]] if errors[-1] > 0 else []
        axes.set(
            xscale="log", xlabel="h", ylabel=f"{'estimated ' * tables[0]['estimated']}{name} error"
        )
        if finest:
            axes.set_yscale("log")
            if len(h) > 1:
                _slope(axes, h, 0.5 * min(finest), power)
    return _finish(figure)


def condition(summary: Summary) -> Figure:
    return _by_position(summary) if summary["sweep"] == "delta" else _by_parameter(summary)


def _by_position(summary: Summary) -> Figure:
    """κ against δ. Where several τ are listed, each form and stabilization has its own panel."""
    series = summary["series"]
    groups: dict[str, list[Summary]] = {}
    for entry in series:
        groups.setdefault(method_label(entry, with_tau=False), []).append(entry)
    by_tau = any(
        len({entry["tau"] for entry in group if entry["tau_given"]}) > 2
        for group in groups.values()
    )
    groups = groups if by_tau else {"": series}
    grids, columns = len({entry["cells"] for entry in series}) > 1, min(len(groups), 2)
    rows = math.ceil(len(groups) / columns)
    size = (5.5 * columns, 3.8 * rows) if columns > 1 else (8, 4.8)
    figure = Figure(figsize=size, layout="constrained", dpi=140)
    colours: dict[str, str] = {}
    for k, (title, group) in enumerate(groups.items()):
        axes = figure.add_subplot(rows, columns, k + 1, sharey=figure.axes[0] if k else None)
        for entry in group:
            label = f"τ = {entry['tau']:.4g}" if by_tau else method_label(entry)
            label += f", {entry['cells']} cells" * grids
            colour = colours.setdefault(label, f"C{len(colours)}")
            marker = "o" if len(entry["delta"]) < 12 else ""
            axes.semilogy(
                entry["delta"],
                entry["kappa"],
                color=colour,
                marker=marker,
                linewidth=1,
                label=label,
            )
        axes.set(xlabel="δ, in cell diagonals", ylabel="κ")
        axes.set_title(title, fontsize=10)
    return _finish(figure)


def _by_parameter(summary: Summary) -> Figure:
    """The largest κ over the positions, against τ or h, with the range down to the smallest."""
    figure = Figure(figsize=(8, 4.8), layout="constrained", dpi=140)
    axes, key, finest = figure.add_subplot(), summary["sweep"], []
    for k, curve in enumerate(summary["curves"]):
        members = [summary["series"][index] for index in curve["series"]]
        x, high = [m[key] for m in members], [max(m["kappa"]) for m in members]
        label = method_label(members[0], with_tau=key != "tau")
        if key == "tau" and not members[0]["tau"] and len(members) == 1:
            axes.axhline(high[0], color=f"C{k}", linestyle=":", label=label)
            continue
        label += f", {members[0]['cells']} cells" * (key == "tau")
        axes.plot(x, high, color=f"C{k}", marker=_MARKERS[k % 8], markersize=4, label=label)
        axes.fill_between(x, [min(m["kappa"]) for m in members], high, color=f"C{k}", alpha=0.2)
        finest.append(high[-1])
    axes.set(xscale="log", yscale="log", xlabel={"tau": "τ", "h": "h"}[key])
    axes.set_ylabel(
        "κ" if summary["samples"] == 1 else f"κ, largest of {summary['samples']} positions"
    )
    if key == "h" and len(x) > 1:
        _slope(axes, x, 0.5 * min(finest), -2)
    return _finish(figure)
