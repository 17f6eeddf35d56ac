"""The success rates of a basin study. `rates` has the rate and its two ends, by set and by key."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.text import Text

MOST_LABELLED_CELLS, MOST_TICKS, LONGEST_NAME = 600, 30, 32
MOST_LINES, MOST_PANELS = 6, 24
STYLES, MARKERS = ["-", "--", ":", "-."], "osD^"
PERCENT = "% of guesses"
Sweep = Mapping[str, Sequence]


def by_record(
    rates: np.ndarray, grid: np.ndarray, sets: Sequence[str], title: str, unit: str
) -> Figure:
    """Each set's rate with its interval, over a heat map of `grid`, which is records x sets."""
    width, height = np.clip([2.5 + 0.45 * len(sets), 0.24 * len(grid)], (5, 0.6), 16)
    figure = Figure(figsize=(width, height + 3), layout="constrained")
    top, axes = figure.subplots(2, sharex=True, height_ratios=[1.5, height])
    rate, low, high = 100 * rates
    top.errorbar(range(len(sets)), rate, [rate - low, high - rate], fmt="o", color="k", capsize=3)
    top.set(title=title, ylabel=f"{PERCENT}\n(95% interval)", ylim=(-4, 104))
    top.grid(axis="y", alpha=0.3)
    image = _heat_map(axes, grid, sets, range(1, len(grid) + 1))
    axes.invert_yaxis()
    axes.set(xlabel="observed", ylabel=unit)
    figure.colorbar(image, ax=axes, label=PERCENT)
    return as_plain_text(figure)


def heat_maps(rates: np.ndarray, sets: Sequence[str], sweep: Sweep, title: str) -> Figure:
    """A panel for each set, over two keys."""
    (across, columns), (up, rows) = sweep.items()
    size = np.clip([1.6 + 0.55 * len(columns), 1.5 + 0.42 * len(rows)], (3.6, 2.6), 8)
    figure, panels = panels_for(len(sets), size, title)
    for k, axes in enumerate(panels):
        image = _heat_map(axes, rates[0, k].T, columns, rows, rates[1:, k].transpose(0, 2, 1))
        axes.set(xlabel=across, ylabel=up)
        axes.set_title(f"observing {_short(sets[k])}", size="medium")
    figure.colorbar(image, ax=panels, label=f"{PERCENT}, with 95% intervals")
    return as_plain_text(figure)


def curves(rates: np.ndarray, sets: Sequence[str], sweep: Sweep, title: str) -> Figure:
    """Along the first key that holds numbers. Keys of names give lines, and the others panels."""
    axes = {"observing": sets, **sweep}
    numeric = [key for key, own in sweep.items() if not isinstance(own[0], str)]
    along = (numeric or [*sweep])[0]
    lines = [key for key in sweep if key != along and key not in numeric]
    if not lines and len(sets) <= MOST_LINES:
        lines = ["observing"]
    apart = [key for key in axes if key != along and key not in lines]
    order = [[*axes].index(key) + 1 for key in (*apart, *lines, along)]
    counts = [math.prod(len(axes[key]) for key in keys) for keys in (apart, lines)]
    table = 100 * rates.transpose(*order[:-1], 0, order[-1]).reshape(*counts, 3, -1)
    figure, panels = panels_for(counts[0], (3.3, 2.9) if counts[0] > 1 else (6, 4), title)
    places = [*itertools.product(*(range(len(axes[key])) for key in lines))]
    heads = itertools.product(*(axes[key] for key in apart))
    for panel, own, values in zip(panels, table, heads, strict=False):
        for number, (place, line) in enumerate(zip(places, own, strict=True)):
            words = [_short(axes[key][k]) for key, k in zip(lines, place, strict=True)]
            colour, style = divmod(number, math.prod(len(axes[key]) for key in lines[1:]))
            look = {"color": f"C{colour}", "marker": MARKERS[style % 4], "label": ", ".join(words)}
            shift = 0.5 * (number + 0.5) / len(places) - 0.25
            _curve(panel, axes[along], line, shift, STYLES[style % 4], look)
        named = (f"{key} {_short(value)}" for key, value in zip(apart, values, strict=True))
        panel.set_title(", ".join(named), size="medium")
        panel.set(xlabel=along, ylim=(-3, 103))
        panel.grid(alpha=0.3)
    figure.supylabel(f"{PERCENT}, with 95% intervals", size="medium")
    if lines:
        entries, heading = panels[0].get_legend_handles_labels(), ", ".join(lines)
        fitting = int(figure.get_figwidth() // (0.8 + 0.085 * max(map(len, entries[1]))))
        columns = max(1, min(len(axes[lines[0]]), fitting))
        figure.set_figheight(figure.get_figheight() + 0.2 * len(places) / columns)
        figure.legend(*entries, loc="outside lower center", ncols=columns, title=heading)
    return as_plain_text(figure)


def _curve(
    panel: Axes, values: Sequence, line: np.ndarray, shift: float, style: str, look: dict[str, Any]
) -> None:
    if isinstance(values[0], str) or len(values) == 1:
        (rate, low, high), x = line, np.arange(len(values))
        panel.errorbar(x + shift, rate, [rate - low, high - rate], ls="", capsize=3, **look)
        panel.set_xlim(-0.5, len(x) - 0.5)
        _ticks(panel.xaxis, values)
        return
    x, (rate, low, high) = np.sort(values), line[:, np.argsort(values)]
    panel.fill_between(x, low, high, color=look["color"], alpha=0.13, lw=0)
    panel.plot(x, rate, ls=style, ms=4, **look)
    if is_geometric(x):
        panel.set_xscale("log")
        panel.minorticks_off()
        panel.set_xticks(ticks := x[:: 1 + len(x) // 8], [*map(_short, ticks)])


def is_geometric(values: np.ndarray) -> bool:
    """Whether ascending values are more evenly spaced as logarithms."""
    if len(values) < 3 or values[0] <= 0:
        return False
    plain, logs = np.diff(values), np.diff(np.log(values))
    return bool(logs.std() / logs.mean() < plain.std() / plain.mean() / 2)


def _heat_map(
    axes: Axes, rates: np.ndarray, columns: Sequence, rows: Sequence, ends: np.ndarray | None = None
) -> AxesImage:
    image = axes.imshow(100 * rates, vmin=0, vmax=100, aspect="auto", origin="lower")
    _ticks(axes.xaxis, columns)
    _ticks(axes.yaxis, rows)
    for (row, column), rate in np.ndenumerate(rates):
        if np.isfinite(rate) and rates.size <= MOST_LABELLED_CELLS / (1 if ends is None else 4):
            text, colour = f"{100 * rate:.0f}", "black" if rate > 0.6 else "white"
            text += "" if ends is None else "\n({:.0f}–{:.0f})".format(*100 * ends[:, row, column])
            axes.text(column, row, text, color=colour, size=7, ha="center", va="center")
    return image


def _ticks(axis: Any, values: Sequence) -> None:
    places = range(0, len(values), 1 + len(values) // MOST_TICKS)
    labels = [_short(values[k]) for k in places]
    crowded = axis.axis_name == "x" and len(labels) * max(map(len, labels)) > 32
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(places, labels, parse_math=False, **slant)


def _short(value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…"


def panels_for(count: int, size: Any, title: str, most: int = 4) -> tuple[Figure, list[Axes]]:
    """In rows of at most `most`. The title says if there are too many to show."""
    shown = min(count, MOST_PANELS)
    columns = math.ceil(shown / (rows := math.ceil(shown / most)))
    figure = Figure(figsize=(size[0] * columns + 0.8, size[1] * rows + 0.8), layout="constrained")
    figure.suptitle(title + f" (the first {shown} of {count} panels)" * (shown < count))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]


def as_plain_text(figure: Figure) -> Figure:
    """A "$" in a user's name is not mathematics."""
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_parse_math(False)
    for legend in figure.legends:
        for text in legend.findobj(Text):
            text.set_parse_math(False)
    return figure
