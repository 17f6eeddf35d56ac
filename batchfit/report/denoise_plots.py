"""Pictures of the data, the estimate, the residual and the standard error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

MOST_ROWS = 6  # channels, beyond which they are drawn as an image
TITLES = ("data", "estimate", "residual", "standard error")
REACH = 1.96  # standard errors to either side, for a 95% band
Images = Sequence[np.ndarray | None]  # one for each of TITLES


def literal(label: str) -> str:
    return label.replace("$", r"\$")


def _limits(image: np.ndarray, share: float) -> np.ndarray:
    known = image[np.abs(image) < 1e150]
    return np.quantile(known, [1 - share, share]) if len(known) else np.array([0.0, 1.0])


def _style(title: str, image: np.ndarray, estimate: np.ndarray) -> dict[str, object]:
    """The data and the estimate share the estimate's colours."""
    if title in ("data", "estimate"):
        return {"clim": tuple(_limits(estimate, 0.998))}
    most = _limits(np.abs(image), 0.995)[1] or 1.0
    if title == "residual":
        return {"clim": (-most, most), "cmap": "RdBu_r"}
    # A few loosely determined pixels must not turn all the others black.
    return {"clim": (0, min(most, 4 * _limits(image, 0.5)[1] or most)), "cmap": "magma"}


def row_of_images(
    row: np.ndarray, across: np.ndarray, up: np.ndarray, images: Images, label: str
) -> None:
    shown = [pair for pair in zip(TITLES, images, strict=True) if pair[1] is not None]
    for axes, (title, image) in zip(row, shown, strict=True):
        assert image is not None and images[1] is not None
        style = _style(title, image, images[1])
        mesh = axes.pcolormesh(across, up, image.T, shading="nearest", rasterized=True, **style)
        if np.isnan(image).all():
            word = "not measured" if title in ("data", "residual") else "unknown"
            axes.text(0.5, 0.5, word, ha="center", transform=axes.transAxes)
        elif title != "data":
            extend = "max" if title == "standard error" else "neither"
            axes.figure.colorbar(mesh, ax=axes, label=literal(label), extend=extend)


def image_grid(rows: int, images: Images) -> tuple[Figure, np.ndarray]:
    titles = [title for title, image in zip(TITLES, images, strict=True) if image is not None]
    width = (6, 9.5, 13, 15)[len(titles) - 1]
    figure = Figure(figsize=(width, 0.6 + 3 * rows), layout="constrained")
    grid = figure.subplots(rows, len(titles), squeeze=False, sharex=True, sharey=True)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    return figure, grid


def series_figure(
    t: np.ndarray,
    measured: np.ndarray,
    fitted: np.ndarray,
    channels: Sequence[str],
    states: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray],
    labels: Mapping[str, str],
    time: str,
) -> Figure:
    """A row for each channel, and for the first few states that are not among them.

    errors, labels: by the name of a state or channel, for those that have one.
    """

    def draw(axes: Any, name: str, curve: np.ndarray) -> None:
        axes.plot(t, curve, lw=1.2, color="C0", label="estimate")
        axes.set_ylabel(literal(labels.get(name, name)))
        if name in errors:
            bottom, top = axes.get_ylim()
            reach = REACH * np.where(errors[name] < 1e150, errors[name], np.nan)
            band = {"color": "C0", "alpha": 0.3, "lw": 0, "zorder": 2.5}
            axes.fill_between(t, curve - reach, curve + reach, label="95% band", **band)
            # A band that is huge in one place must not flatten the curve everywhere.
            axes.set_ylim(*np.clip(axes.get_ylim(), 2 * bottom - top, 2 * top - bottom))

    if len(channels) > MOST_ROWS:
        known = errors.keys() >= set(channels)
        spread = np.column_stack([errors[name] for name in channels]) if known else None
        images = [measured, fitted, measured - fitted, spread]
        figure, grid = image_grid(1, images)
        row_of_images(grid[0], t, np.arange(1, len(channels) + 1), images, "")
        grid[0, 0].set_ylabel("channel")
    else:
        hidden = [name for name in states if name not in channels][:MOST_ROWS]
        rows = len(channels) + len(hidden)
        figure = Figure(figsize=(12, 0.8 + 1.9 * rows), layout="constrained")
        grid = figure.subplots(rows, 2, squeeze=False, sharex=True, width_ratios=[2, 1])
        dots = {"color": "0.6", "markersize": 2 if len(t) > 300 else 5}
        for row, name, y, estimate in zip(grid, channels, measured.T, fitted.T, strict=False):
            row[0].plot(t, y, ".", label="data", **dots)
            draw(row[0], name, estimate)
            row[1].plot(t, y - estimate, ".", **dots)
            row[1].axhline(0, color="C0", lw=1)
        for row, name in zip(grid[len(channels) :], hidden, strict=True):
            draw(row[0], name, states[name])
            row[1].set_yticks([])
            row[1].text(0.5, 0.5, "not measured", ha="center", transform=row[1].transAxes)
        grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        grid[0, 1].set_title("residual")
    for axes in grid[-1]:
        axes.set_xlabel(literal(time))
    return figure
