"""Charts of the convergence and condition studies, and of a batch."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ..results.content import Summary
from ..results.history import means_of
from ..results.labels import method_label, tau_label

_MARKERS = "osD^v<>p"
_NORM_NAMES = {"l2": "$L^2$", "h1": "$H^1$", "energy": "energy"}
_MOST_IN_LEGEND = 10
_MOST_PANELS = 12
_ERROR = "L² error"
_LONGEST_VALUE = 24  # characters, in a legend
_SINGLE_PANEL = (8, 4.8)  # inches


def convergence(summary: Summary) -> Figure:
    tables = summary["tables"]
    norms = ["l2", "h1"]
    if any(table["rows"][-1].get("energy_error") is not None for table in tables):
        norms.append("energy")
    figure = _figure((5 * len(norms), 4.2))
    for axes, norm in zip(figure.subplots(1, len(norms)), norms, strict=True):
        _errors(axes, tables, norm)
    return _with_legend(figure)


def _errors(axes: Axes, tables: list[Summary], norm: str) -> None:
    h = [row["h"] for row in tables[0]["rows"]]
    finest: dict[int, list[float]] = {}
    for k, table in enumerate(tables):
        errors = [row[f"{norm}_error"] or np.nan for row in table["rows"]]
        axes.plot(h, errors, **_line_style(k), label=method_label(table))
        if errors[-1] > 0:
            finest.setdefault(table["order"], []).append(errors[-1])
        if f"published_{norm}" in table["rows"][0]:
            published = [row[f"published_{norm}"] or np.nan for row in table["rows"]]
            axes.plot(h, published, "kx", markersize=7, zorder=3, label="published")
    name = f"{_NORM_NAMES[norm]} error"
    axes.set(
        xscale="log", xlabel="h", ylabel=f"estimated {name}" if tables[0]["estimated"] else name
    )
    if finest:  # or else all errors are zero
        axes.set_yscale("log")
    for order, errors in finest.items():
        _slope(axes, h, 0.5 * min(errors), order + 1 if norm == "l2" else order)


def condition(summary: Summary) -> Figure:
    return _by_position(summary) if summary["sweep"] == "delta" else _by_parameter(summary)


def _by_position(summary: Summary) -> Figure:
    """κ against δ. Where several τ are listed, each form and stabilization has its own panel."""
    all_series = summary["series"]
    panels: dict[str, list[Summary]] = {}
    for series in all_series:
        panels.setdefault(method_label(series, with_tau=False), []).append(series)
    by_tau = any(len(_given_taus(panel)) > 2 for panel in panels.values())
    if not by_tau:
        panels = {"": all_series}
    several_grids = len({series["cells"] for series in all_series}) > 1

    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure = _figure((5.5 * columns, 3.8 * rows) if columns > 1 else _SINGLE_PANEL)
    colours: dict[str, str] = {}
    for k, (title, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, k + 1, sharey=figure.axes[0] if k else None)
        for series in panel:
            has_tau = by_tau and series["tau"] is not None
            label = tau_label(series) if has_tau else method_label(series)
            if several_grids:
                label += f", {series['cells']} cells"
            axes.semilogy(
                series["delta"],
                series["kappa"],
                color=colours.setdefault(label, f"C{len(colours)}"),
                marker="o" if len(series["delta"]) < 12 else "",
                linewidth=1,
                label=label,
            )
        axes.set(xlabel="δ, in cell diagonals", ylabel="κ")
        axes.set_title(title, fontsize=10, parse_math=False)
    return _with_legend(figure)


def _given_taus(all_series: list[Summary]) -> set[str]:
    return {tau_label(each) for each in all_series if each["tau_given"] and each["tau"] is not None}


def _by_parameter(summary: Summary) -> Figure:
    """The largest κ over the positions, against τ or h, with the range down to the smallest."""
    figure = _figure(_SINGLE_PANEL)
    axes = figure.add_subplot()
    swept = summary["sweep"]
    finest = []
    for k, curve in enumerate(summary["curves"]):
        members = [summary["series"][index] for index in curve["series"]]
        x = [series[swept] for series in members]
        largest = [max(series["kappa"]) for series in members]
        smallest = [min(series["kappa"]) for series in members]
        label = method_label(members[0], with_tau=swept != "tau")
        if swept == "tau" and x in ([0], [None]):  # it has no τ to vary
            axes.axhline(largest[0], color=f"C{k}", linestyle=":", label=label)
            continue
        if swept == "tau":
            label += f", {members[0]['cells']} cells"
        axes.plot(x, largest, **_line_style(k), label=label)
        axes.fill_between(x, smallest, largest, color=f"C{k}", alpha=0.2)
        finest.append(largest[-1])
    samples = summary["samples"]
    axes.set(xscale="log", yscale="log", xlabel="τ" if swept == "tau" else "h")
    axes.set_ylabel("κ" if samples == 1 else f"κ, largest of {samples} positions")
    if swept == "h":
        _slope(axes, x, 0.5 * min(finest), -2)
    return _with_legend(figure)


def batch(summary: Summary) -> Figure:
    """For each case its spectrum, its fit, what it observes, or else its means, error or area."""
    done = {k: case for k, case in enumerate(summary["cases"]) if case["summary"]}
    command = summary["batch_of"]
    shown = {k: _quantities(command, case["summary"]) for k, case in done.items()}
    names = list(dict.fromkeys(name for each in shown.values() for name in each))[:_MOST_PANELS]
    width, height = _SINGLE_PANEL
    figure = _figure((width, max(height, 0.8 + 2.2 * len(names))))
    panels = figure.subplots(len(names) or 1, sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=False):  # each has its own unit
        for k, case in ((k, case) for k, case in done.items() if name in shown[k]):
            label = _case_label(k, case["values"]) if len(done) <= _MOST_IN_LEGEND else None
            values = shown[k][name]
            if command == "fit":
                axes.plot(k, values["value"], "C0o" if values["identifiable"] else "C3x")
                if values["identifiable"] and values["interval"]:
                    axes.plot([k, k], values["interval"], "C0")
            elif command == "evolve":
                times = case["summary"]["times"]
                axes.plot(times, np.array(values, float), f"C{k % 10}", label=label)
            elif command == "eigen":
                axes.plot(values, **_line_style(k), label=label)
            else:
                axes.plot(k, np.array(values, float), "C0o")
        axes.set_ylabel(name, parse_math=False)
        axes.set_yscale("log" if name == _ERROR else "linear")
    panels[-1].set_xlabel({"evolve": "t", "eigen": "index"}.get(command, "case"))
    if command != "evolve":
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure)


def _quantities(command: str, result: Summary) -> Summary:
    """What is drawn of one case, by the labels of its panels."""
    if command == "fit":
        return dict(result["parameters"])
    if command == "eigen":
        return {"eigenvalue": result["eigenvalues"]}
    means = {f"mean of {name}": means_of(result, name) for name in result.get("species", ())}
    if found := result.get("observed") or means:
        return dict(found)
    return {_ERROR: result["l2_error"]} if result.get("l2_error") else {"area": result["area"]}


def _case_label(number: int, values: dict[str, Any]) -> str:
    """A case's label in the legend. Of a long value it keeps the end."""
    texts = [str(value) for value in values.values()]
    texts = [
        each if len(each) <= _LONGEST_VALUE else f"…{each[-_LONGEST_VALUE:]}" for each in texts
    ]
    return f"case {number}: {', '.join(texts)}".removesuffix(": ")


def _figure(inches: tuple[float, float]) -> Figure:
    return Figure(figsize=inches, layout="constrained", dpi=140)


def _line_style(number: int) -> dict[str, Any]:
    return {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 4}


def _slope(axes: Axes, h: list[float], at_finest: float, power: int) -> None:
    """A dashed line that goes as h^power."""
    if len(h) < 2:
        return
    axes.plot(h, at_finest * (np.array(h) / h[-1]) ** power, "k--", linewidth=0.9, gid="slope")
    middle = math.sqrt(h[0] * h[-1])
    place = middle, at_finest * (middle / h[-1]) ** power
    offset = 4, -12 if power > 0 else 4
    axes.annotate(f"slope {power}", place, xytext=offset, textcoords="offset points")


def _choose_scales(axes: Axes) -> None:
    """A logarithmic axis over few decades gets more ticks.

    One over less than a decade becomes linear, unless a slope is to be read from it.
    """
    has_slope = any(line.get_gid() == "slope" for line in axes.lines)
    for axis, (low, high), set_scale in (
        (axes.xaxis, axes.dataLim.intervalx, axes.set_xscale),
        (axes.yaxis, axes.dataLim.intervaly, axes.set_yscale),
    ):
        if axis.get_scale() != "log":
            continue
        sharing = axes.get_shared_y_axes().get_siblings(axes) if axis is axes.yaxis else []
        for other in sharing:
            low = min(low, other.dataLim.ymin)
            high = max(high, other.dataLim.ymax)
        if 0 < low <= high < 10 * low and not has_slope:
            set_scale("linear")
            continue
        axis.set_minor_formatter(NullFormatter())
        if 0 < low <= high < 100 * low:
            axis.set_major_locator(MaxNLocator(4) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def _with_legend(figure: Figure) -> Figure:
    """Add grids, and one legend for all panels below them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        axes.grid(True, which="major", alpha=0.3)
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        _choose_scales(axes)
    if not entries:
        return figure
    column_inches = 0.55 + 0.065 * max(map(len, entries))
    columns = min(max(int(figure.get_figwidth() / column_inches), 1), 6)
    legend = figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        fontsize=8,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a user's dollar sign would start a formula
    figure.set_figheight(figure.get_figheight() + 0.17 * math.ceil(len(entries) / columns))
    return figure
