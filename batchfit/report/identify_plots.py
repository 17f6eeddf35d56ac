"""Figures of what the data determine, from the plain data of a result's `to_dict`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from batchfit.hints import Json
from batchfit.report.fit_plots import TEXT

BLUE, RED, GREY = "#1f5fa8", "#c0392b", "#777777"
COLUMNS = 3
MOST_NAMES = 24
MOST_MAPS = 12

Panel = Callable[[Axes], None]


def identification_figure(found: Json) -> Figure:
    panels: list[Panel] = [partial(_singular_values, found)]
    if found["groups"]:
        panels.append(partial(_groups, found))
    if sum(error is not None for error in found["errors"].values()) > 1:
        panels.append(partial(_correlations, found))
    if found["candidates"]:
        panels.append(partial(_candidates, found["candidates"][:MOST_NAMES]))
    panels += [partial(_profile, *entry) for entry in list(found["profiles"].items())[:MOST_NAMES]]
    return _grid(panels)


def observability_figure(
    found: Json, points: dict[str, np.ndarray], uncertainty: dict[str, np.ndarray]
) -> Figure:
    """`points` holds the states, and `uncertainty` each label's value at those points."""
    labels = [label for label, nu in uncertainty.items() if np.isfinite(nu).any()]
    if len(labels) > MOST_MAPS:  # parameters come last
        labels = labels[: MOST_MAPS // 2] + labels[-MOST_MAPS // 2 :]
    panels: list[Panel] = [partial(_map, points, label, uncertainty[label]) for label in labels]
    if len(found["delays"]) > 1 or len(found["coordinates"]) > 1 or not panels:
        panels += [partial(_trend, found, labels), partial(_index, found)]
    return _grid(panels)


def _grid(panels: Sequence[Panel]) -> Figure:
    columns = 2 if len(panels) == 4 else min(COLUMNS, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.3 * columns, 3.4 * rows), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        panel(figure.add_subplot(rows, columns, place))
    return figure


def _singular_values(found: Json, axes: Axes) -> None:
    values = np.maximum(found["singular_values"], 1e-17)
    places, rank = np.arange(1, len(values) + 1), len(values) - found["nullity"]
    axes.semilogy(places[:rank], values[:rank], "o", color=BLUE, label="determined")
    if found["nullity"]:
        axes.semilogy(places[rank:], values[rank:], "X", color=RED, label="null")
        axes.legend(loc="center left")
    doubt = "" if found["certain"] else " (uncertain)"
    axes.set(title=f"Nullity {found['nullity']}{doubt}", ylim=(3e-18, 10))
    axes.set(xlabel="direction", ylabel="scaled singular value")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _groups(found: Json, axes: Axes) -> None:
    names = (found["unidentifiable"] + found["identifiable"])[:MOST_NAMES]
    groups = found["groups"][:MOST_NAMES]
    member = [[name in group for group in groups] for name in names]
    colours = ListedColormap(["#eeeeee", RED])
    axes.pcolormesh(member, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=2)
    axes.set_yticks(np.arange(len(names)) + 0.5, names, **TEXT)
    pivots = [relation["pivot"] for relation in found["relations"][:MOST_NAMES]]
    axes.set_xticks(np.arange(len(groups)) + 0.5, pivots, rotation=90 * (len(groups) > 4), **TEXT)
    axes.set(title="Groups that trade off (red)", xlabel="the group's pivot")
    axes.invert_yaxis()


def _correlations(found: Json, axes: Axes) -> None:
    known = [(k, label) for k, (label, e) in enumerate(found["errors"].items()) if e is not None]
    places, labels = zip(*known[:MOST_NAMES], strict=True)
    matrix = np.array(found["correlations"], float)[np.ix_(places, places)]
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    if len(labels) <= 6:
        for (row, column), rho in np.ndenumerate(matrix):
            colour = "white" if abs(rho) > 0.6 else "black"
            axes.text(column, row, f"{rho:z.2f}", ha="center", va="center", color=colour, size=8)
    axes.set_xticks(range(len(labels)), labels, rotation=90, **TEXT)
    axes.set_yticks(range(len(labels)), labels, **TEXT)
    axes.set_title("Correlations of the errors")
    axes.figure.colorbar(image, ax=axes)


def _candidates(candidates: list[Json], axes: Axes) -> None:
    errors = 100 * np.array([entry["error"] for entry in candidates], float)
    notes = [f"\n(nullity {entry['nullity']})" if entry["nullity"] else "" for entry in candidates]
    names = [", ".join(c["observed"]) + note for c, note in zip(candidates, notes, strict=True)]
    colours = [RED if entry["nullity"] else BLUE for entry in candidates]
    axes.barh(range(len(names)), np.nan_to_num(errors), color=colours, height=0.6)
    if (errors > 0).any() and np.nanmax(errors) > 100 * np.nanmin(errors):
        axes.set_xscale("log")
    axes.set_yticks(range(len(names)), names, **TEXT)
    axes.set(title="What to measure", xlabel="largest error of what is determined (%)")
    axes.invert_yaxis()


def _profile(label: str, profile: Json, axes: Axes) -> None:
    values, rise = np.array(profile["values"], float), np.array(profile["rise"], float)
    threshold = profile["threshold"]
    axes.plot(values, rise, ".-", color=RED if profile["flat"] else BLUE)
    axes.axhline(threshold, color=GREY, linestyle="--", linewidth=1)
    for end in (profile["lower"], profile["upper"]):
        if end is not None:
            axes.axvline(end, color=GREY, linestyle=":", linewidth=1)
    if values.min() > 0 and values.max() > 30 * values.min():
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set_ylim(min(np.nanmin(rise), 0) - 0.1 * threshold, 3 * threshold)
    axes.set_ylabel("rise in χ²")
    axes.set_xlabel(label, **TEXT)
    axes.set_title(f"Profile of {label}{' (flat)' if profile['flat'] else ''}", **TEXT)


def _map(points: dict[str, np.ndarray], label: str, nu: np.ndarray, axes: Axes) -> None:
    (first, x), *others = points.items()
    finite = np.isfinite(nu)
    axes.set_xlabel(first, **TEXT)
    axes.set_title(f"Uncertainty of {label}", **TEXT)
    if not others:
        axes.semilogy(x[finite], nu[finite], ".", color=BLUE, markersize=3)
        return
    second, y = others[0]
    low, high = np.quantile(nu[finite], [0.01, 0.99])
    norm = LogNorm(low / 1.01, max(high, 2 * low))
    dots = axes.scatter(x[finite], y[finite], c=nu[finite], s=5, norm=norm, linewidths=0)
    axes.scatter(x[~finite], y[~finite], color=RED, s=5, linewidths=0)
    axes.set_ylabel(second, **TEXT)
    axes.figure.colorbar(dots, ax=axes)


def _along(found: Json) -> tuple[str, np.ndarray, Callable[[ArrayLike], np.ndarray]]:
    """What varies, its values, and how to cut an array of delays x coordinates along it."""
    if len(found["delays"]) > 1:
        most = int(np.argmax(found["coordinates"]))
        return "delay", np.array(found["delays"]), lambda a: np.array(a, float)[:, most]
    return "coordinates", np.array(found["coordinates"]), lambda a: np.array(a, float)[0]


def _trend(found: Json, labels: list[str], axes: Axes) -> None:
    name, along, cut = _along(found)
    lines = []
    for label in labels:
        low, median, high = map(cut, found["uncertainty"][label])
        lines += axes.semilogy(along, median, ".-")
        if len(labels) <= 4:
            colour = lines[-1].get_color()
            axes.fill_between(along, low, high, color=colour, alpha=0.15, linewidth=0)
    if name == "delay":
        axes.axvline(found["suggested_delay"], color=GREY, linestyle=":")
    if lines:
        for text in axes.legend(lines, labels, fontsize=8, ncols=1 + len(labels) // 5).get_texts():
            text.set_parse_math(False)
    axes.set(xlabel=name, title="Median uncertainty")


def _index(found: Json, axes: Axes) -> None:
    name, along, cut = _along(found)
    axes.semilogy(along, np.maximum(cut(found["index"]), 1e-40), ".-", color=BLUE)
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=name, title="Observability index")
