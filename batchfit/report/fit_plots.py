"""Figures of a fit, from plain arrays: curves with their bands, residuals, starts, correlations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, DARK, ORANGE, GREY = "#1f5fa8", "#222222", "#d9822b", "#888888"
RED, GREEN = "#c0392b", "#2e8b57"
STATUS_COLOURS = {"converged": BLUE, "iteration limit": ORANGE, "stalled": RED}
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
    sides: np.ndarray | None = None  # under a likelihood, whose residuals are quantile residuals
    doses: Sequence[tuple[str, float, float]] = ()  # a state or "", a start and an end
    settled: np.ndarray = np.zeros(0)  # the fit of the measurements at a time of inf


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
    figure.legend(keys.values(), keys, loc="outside upper right", ncols=5, frameon=False)
    if sum(map(len, groups)) < len(observed) + len(hidden):
        figure.supxlabel(
            f"Shown: {len(groups[0])} of {len(observed)} observed and "
            f"{len(groups[1])} of {len(hidden)} hidden curves.",
            size="medium",
        )
    return figure


def _curve(axes: Axes, trace: Trace, title: str) -> None:
    if np.isfinite(trace.measured).any():
        _points(axes, trace, trace.measured)
    if trace.log and (trace.doses or trace.sides is not None):  # before a dose, it is at zero
        least = np.fmin.reduce(trace.measured) / 30
        shown = np.where(trace.curve < least, np.nan, 1.0)
        curve, low, high = shown * np.array([trace.curve, trace.low, trace.high])
        trace = trace._replace(curve=curve, low=low, high=high)
    axes.plot(trace.t, trace.curve, color=BLUE, linewidth=1.4, label="fit", zorder=3)
    _steady_state(axes, trace)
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
    _doses(axes, trace)


def _points(axes: Axes, trace: Trace, values: np.ndarray) -> None:
    """A censored value is an open triangle, which points to where the truth lies."""
    times, style = _placed(trace), _dots(trace)
    sides = np.zeros(len(times)) if trace.sides is None else trace.sides
    axes.plot(times[sides == 0], values[sides == 0], label="data", **style)
    style |= {"markerfacecolor": "none", "markeredgewidth": 1, "color": RED, "markersize": 6}
    for side, marker, label in ((-1, "v", "below a limit"), (1, "^", "above a limit")):
        if (own := sides == side).any():
            style["marker"] = marker
            axes.plot(times[own], values[own], label=label, **style)


def _placed(trace: Trace) -> np.ndarray:
    """The times of the measurements, with those of the steady state a little beyond the others."""
    return np.where(np.isinf(trace.times), trace.t[-1] + (0.08 * np.ptp(trace.t) or 1), trace.times)


def _steady_state(axes: Axes, trace: Trace) -> None:
    if len(trace.settled):
        place = _placed(trace)[-1:]
        axes.plot(place, trace.settled[-1:], "_", color=BLUE, markersize=16, label="steady state")


def _doses(axes: Axes, trace: Trace) -> None:
    """Along the foot of the panel: a tick for each dose or event, and a bar for an infusion."""
    foot: dict = {
        "transform": axes.get_xaxis_transform(),
        "color": GREEN,
        "scalex": False,
        "scaley": False,
    }
    shown = [own for own in trace.doses if own[1] <= trace.t[-1]]
    for label, marker, dosed in (("dose", "^", True), ("event", "d", False)):
        if times := [start for to, start, _ in shown if bool(to) == dosed]:
            axes.plot(times, [0.02] * len(times), marker, markersize=5, label=label, **foot)
    if bars := [t for _, start, end in shown if end > start for t in (start, end, np.nan)]:
        axes.plot(
            bars, [0.02] * len(bars), linewidth=3, solid_capstyle="butt", label="infusion", **foot
        )


def _residuals(axes: Axes, trace: Trace) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    _points(axes, trace, trace.residuals)
    reach = 1.25 * np.max(np.abs(trace.residuals), where=np.isfinite(trace.residuals), initial=0)
    if reach > 1e-250:
        axes.set_ylim(-reach, reach)
    plain = "log ratio" if trace.log else "residual"
    axes.set(xlabel="time", ylabel=plain if trace.sides is None else "residual / sd")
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
        axes.axvspan(
            min(start, trace.t[-1]), min(end, trace.t[-1]), label="misfit above the noise", **shade
        )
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


def starts_figure(
    costs: np.ndarray, statuses: Sequence[str], has_likelihood: bool = False
) -> Figure:
    """The sorted costs. A plateau is an optimum that several starts found.

    Those of a likelihood matter only by their differences.
    """
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    order = np.argsort(costs)[: np.isfinite(costs).sum()]
    ranks, shown, ends = 1 + np.arange(len(order)), costs[order], np.array(statuses)[order]
    shown = (shown - shown[:1]) / 2 if has_likelihood else shown
    for status in dict.fromkeys(ends):
        style = "o" if status == "converged" else "x"
        colour, own = STATUS_COLOURS.get(status, GREY), ends == status
        axes.plot(ranks[own], shown[own], style, color=colour, markersize=5, label=status)
    if len(order):
        axes.legend(loc="best")
        if has_likelihood:
            axes.set_yscale("symlog", linthresh=1)
            axes.set_ylim(-0.1, max(2.0, 3 * shown[-1]))
        elif shown[-1] > 10 * shown[0] > 0:
            axes.set_yscale("log")
        elif shown[-1] > 0:  # from zero, or rounding would look like different optima
            axes.set_ylim(0, 1.3 * shown[-1])
    label = "log-likelihood below the best" if has_likelihood else "cost"
    axes.set(xlabel="starts, from best to worst", ylabel=label, xlim=(0, len(costs) + 1))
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


def agreement_figure(columns: Mapping[str, Sequence[np.ndarray]], log: Sequence[str]) -> Figure:
    """By column, its fitted and its measured values. The first columns get a panel each."""
    shown = [*columns.items()][:MOST_OBSERVED]
    across = min(len(shown), 4)
    down = -(-len(shown) // across)
    size = 4.2 if len(shown) == 1 else 2.9
    figure = Figure(figsize=(size * across, size * down), layout="constrained")
    for place, (name, (fitted, measured)) in enumerate(shown):
        axes, usable = (
            figure.add_subplot(down, across, place + 1),
            np.abs(fitted + measured) < 1e150,
        )
        dense = usable.sum() > DENSE
        axes.plot(
            fitted[usable], measured[usable], "o", ms=2 if dense else 4, alpha=0.5, color=BLUE
        )
        if usable.any():
            ends = np.quantile([fitted[usable], measured[usable]], [0, 1])
            axes.plot(ends, ends, color=DARK, lw=0.8)
            if name in log:
                axes.set(xscale="log", yscale="log")
        axes.set(xlabel="fitted", ylabel="measured" if place % across == 0 else "")
        axes.set_title(name, size="medium", **TEXT)
    return figure
