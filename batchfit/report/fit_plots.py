"""Figures of a fit, from plain arrays: curves with their bands, residuals, starts, correlations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, DARK, ORANGE, GREY = "#1f5fa8", "#222222", "#d9822b", "#888888"
STATUS_COLOURS = {"converged": BLUE, "iteration limit": ORANGE, "stalled": "#c0392b"}
MOST_OBSERVED, MOST_HIDDEN = 12, 6
DENSE = 300  # measurements, from which they are drawn as faint dots behind the curve
TEXT: dict[str, Any] = {"parse_math": False}  # a "$" in a user's name is not mathematics


class Trace(NamedTuple):
    """One observed column or hidden state of one experiment, in the data's units."""

    name: str
    t: np.ndarray
    curve: np.ndarray
    low: np.ndarray  # the band; NaN where there is none
    high: np.ndarray
    windows: Sequence[tuple[float, float]] = ()  # where the misfit is above the noise
    times: np.ndarray = np.zeros(0)  # of the measurements
    measured: np.ndarray = np.zeros(0)
    residuals: np.ndarray = np.zeros(0)  # on the observation's scale
    log: bool = False


def trace_figure(observed: Sequence[Trace], hidden: Sequence[Trace]) -> Figure:
    """A panel for each trace, and under each observed one its residuals."""
    groups = observed[:MOST_OBSERVED], hidden[:MOST_HIDDEN]
    longest = max(len(trace.times) for trace in observed)
    count = max(map(len, groups))
    columns = min(count, 2 if count == 4 or longest > DENSE else 3)
    columns = 1 if longest > DENSE and sum(map(len, groups)) <= 4 else columns
    rows = [-(-len(group) // columns) for group in groups]
    heights = [2.2, 0.8] * rows[0] + [1.6] * rows[1]
    width = 8 if columns == 1 and longest <= DENSE else 11
    figure = Figure(figsize=(width, sum(heights) + 0.6 * sum(rows) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for place, trace in enumerate(groups[0]):
        row, column = divmod(place, columns)
        axes = figure.add_subplot(grid[2 * row, column])
        _curve(axes, trace, trace.name)
        axes.tick_params(labelbottom=False)
        _residuals(figure.add_subplot(grid[2 * row + 1, column], sharex=axes), trace)
    for place, trace in enumerate(groups[1]):
        row, column = divmod(place, columns)
        axes = figure.add_subplot(grid[2 * rows[0] + row, column])
        _curve(axes, trace, f"{trace.name} (hidden)")
        axes.set_xlabel("time")
    keys = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside upper right", ncols=4, frameon=False)
    if sum(map(len, groups)) < len(observed) + len(hidden):
        figure.supxlabel(
            f"Shown: {len(groups[0])} of {len(observed)} observed and "
            f"{len(groups[1])} of {len(hidden)} hidden curves.",
            size="medium",
        )
    return figure


def _curve(axes: Axes, trace: Trace, title: str) -> None:
    if np.isfinite(trace.measured).any():
        axes.plot(trace.times, trace.measured, label="data", **_dots(trace))
    axes.plot(trace.t, trace.curve, color=BLUE, linewidth=1.4, label="fit", zorder=3)
    values = np.concatenate([trace.curve, trace.measured])
    values = values[np.isfinite(values)]
    logarithmic = trace.log and np.any(values > 0) and values.max() > 10 * values[values > 0].min()
    if logarithmic:
        axes.set_yscale("log")
    if np.isfinite(trace.high - trace.low).any():
        bottom, top = axes.get_ylim()
        band: dict = {"alpha": 0.25, "linewidth": 0, "rasterized": len(trace.t) > 10 * DENSE}
        axes.fill_between(trace.t, trace.low, trace.high, color=BLUE, label="95% band", **band)
        # A band that is huge in one place must not flatten the curve everywhere.
        room = (bottom / 10, top * 10) if logarithmic else (2 * bottom - top, 2 * top - bottom)
        axes.set_ylim(*np.clip(axes.get_ylim(), *room))
    axes.set_title(title, loc="left", size="medium", weight="bold", **TEXT)
    _time_axis(axes, trace)


def _residuals(axes: Axes, trace: Trace) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(trace.times, trace.residuals, **_dots(trace))
    reach = 1.25 * np.max(np.abs(trace.residuals), where=np.isfinite(trace.residuals), initial=0)
    if reach > 1e-250:
        axes.set_ylim(-reach, reach)
    axes.set(xlabel="time", ylabel="log ratio" if trace.log else "residual")
    _time_axis(axes, trace)


def _dots(trace: Trace) -> dict[str, Any]:
    style = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    if np.isfinite(trace.measured).sum() > DENSE:
        return style | {"color": GREY, "markersize": 2, "rasterized": True}
    return style | {"color": DARK, "markersize": 4, "zorder": 4}


def _time_axis(axes: Axes, trace: Trace) -> None:
    """Logarithmic if the samples crowd at the start of a record that spans decades."""
    t = trace.t[trace.t > 0]
    if len(t) > 4 and trace.t[0] >= 0 and np.median(t) < t[-1] / 50:
        first = np.min(trace.times, where=trace.times > 0, initial=np.inf)
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(0.7 * (first if np.isfinite(first) else t[0]), 1.4 * t[-1])
    for start, end in trace.windows:
        shade: dict = {"color": ORANGE, "alpha": 0.22, "zorder": 0}
        axes.axvspan(start, end, label="misfit above the noise", **shade)
    axes.spines[["top", "right"]].set_visible(False)


def image_figure(t: np.ndarray, measured: np.ndarray, fitted: np.ndarray) -> Figure:
    """Too many columns for a panel each. The arrays are times x columns."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    times, first = np.unique(t, return_index=True)
    measured, fitted, numbers = measured[first], fitted[first], 1 + np.arange(measured.shape[1])
    known = measured[np.isfinite(measured)]
    low, high = np.quantile(known, [0.002, 0.998]) if len(known) else (0, 1)
    reach = np.quantile(np.abs(np.nan_to_num(measured - fitted)), 0.998) or 1.0
    panels = {"data": measured, "fit": fitted, "residual": measured - fitted}
    styles = [("viridis", (low, high))] * 2 + [("RdBu_r", (-reach, reach))]
    for axes, title, (cmap, clim) in zip(figure.subplots(1, 3), panels, styles, strict=True):
        values = panels[title].T
        image = axes.pcolormesh(times, numbers, values, cmap=cmap, clim=clim, rasterized=True)
        axes.set(title=title, xlabel="time", ylabel="observed column")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image)
    return figure


def starts_figure(costs: np.ndarray, statuses: Sequence[str]) -> Figure:
    """The sorted costs. A plateau is an optimum that several starts found."""
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    order = np.argsort(costs)[: np.isfinite(costs).sum()]
    ranks, shown, ends = 1 + np.arange(len(order)), costs[order], np.array(statuses)[order]
    for status in dict.fromkeys(ends):
        style = "o" if status == "converged" else "x"
        colour, own = STATUS_COLOURS.get(status, GREY), ends == status
        axes.plot(ranks[own], shown[own], style, color=colour, markersize=5, label=status)
    if len(order):
        axes.legend(loc="best")
        if shown[-1] > 10 * shown[0] > 0:
            axes.set_yscale("log")
        elif shown[-1] > 0:  # from zero, or rounding would look like different optima
            axes.set_ylim(0, 1.3 * shown[-1])
    axes.set(xlabel="starts, from best to worst", ylabel="cost", xlim=(0, len(costs) + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def correlation_figure(matrix: np.ndarray, labels: Sequence[str]) -> Figure:
    side = float(np.clip(2.2 + 0.4 * len(labels), 3.2, 9))
    figure = Figure(figsize=(side + 1.2, side), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    if len(labels) <= 12:
        for (row, column), rho in np.ndenumerate(matrix):
            colour = "white" if abs(rho) > 0.6 else "black"
            axes.text(column, row, f"{rho:z.2f}", ha="center", va="center", color=colour, size=8)
    short = [label if len(label) <= 24 else f"{label[:14]}…{label[-9:]}" for label in labels]
    slant: dict = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(labels)), short, **slant, **TEXT)
    axes.set_yticks(range(len(labels)), short, **TEXT)
    figure.colorbar(image)
    return figure
