"""Maps of the basins over a plane of guesses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from batchfit.report.basin_plots import as_plain_text, is_geometric, panels_for

COLOURS = [colormaps["tab10"](k)[:3] for k in (2, 0, 1, 3, 4, 5, 6, 8, 9)]
FAILED = to_rgb("white")


class Basins(NamedTuple):
    """Of one record. The last three have a row for each minimum, from the lowest on."""

    title: str
    reached: np.ndarray  # by pixel, the number of its minimum, or -1
    costs: np.ndarray
    shares: np.ndarray
    places: np.ndarray  # in the plane; NaN along a first state


def maps(plane: Mapping[str, Sequence[float]], records: Sequence[Basins], count: int) -> Figure:
    title = "Basins" + f" of the first {len(records)} of {count} records" * (len(records) < count)
    figure, panels = panels_for(len(records), (7.4, 4.6), title, 2)
    for axes, own in zip(panels, records, strict=True):
        _map(axes, plane, own)
    return as_plain_text(figure)


def _map(axes: Axes, plane: Mapping[str, Sequence[float]], basins: Basins) -> None:
    """The lowest minimum and the commonest have colours, and the others shades of grey."""
    count, pixels = len(basins.costs), [np.array(own) for own in plane.values()]
    ranked = np.argsort(-basins.shares - (np.arange(count) == 0), kind="stable")
    named = np.sort(ranked[: len(COLOURS)])
    greys = 0.55 + 0.3 * (np.arange(count) * 0.618 % 1)
    palette = np.vstack([np.tile(greys[:, None], 3), FAILED])
    palette[named] = np.reshape(COLOURS[: len(named)], (-1, 3))
    axes.pcolormesh(*map(_edges, pixels), palette[basins.reached.T], rasterized=True)
    limits = axes.axis()
    x, y = basins.places[named].T
    axes.scatter(x, y, 28, palette[named], edgecolors="k", zorder=3, clip_on=False)
    axes.axis(limits)
    for name, own, axis in zip(plane, pixels, "xy", strict=True):
        scale = "log" if is_geometric(own) else "linear"
        axes.set(**{f"{axis}label": f"guess of {name}", f"{axis}scale": scale})
    axes.set_title(basins.title, size="medium")
    keys = [(palette[k], f"{basins.costs[k]:.4g}", basins.shares[k]) for k in named]
    if rest := count - len(named):
        keys.append(((0.7,) * 3, f"{rest:,} others", basins.shares[ranked[len(named) :]].sum()))
    keys += [(FAILED, "not converged", failed)] if (failed := np.mean(basins.reached < 0)) else []
    patches = [Patch(fc=c, ec="k", lw=0.4, label=f"{text} ({own:.1%})") for c, text, own in keys]
    place: dict = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    axes.legend(handles=patches, title="cost (share)", fontsize="small", **place)


def _edges(centres: np.ndarray) -> np.ndarray:
    if is_geometric(centres):
        return np.exp(_edges(np.log(centres)))
    step = centres[1] - centres[0] if len(centres) > 1 else 1.0
    return np.append(centres, centres[-1] + step) - step / 2
