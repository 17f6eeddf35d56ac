"""Pictures of the data, the estimate and the residual."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

MOST_ROWS = 6  # channels, beyond which they are drawn as an image
TITLES = ("data", "estimate", "residual")
SNAPSHOTS = 3  # of a field in two dimensions


def literal(label: str) -> str:
    return label.replace("$", r"\$")


def _row_of_images(
    row: np.ndarray, across: np.ndarray, up: np.ndarray, images: Sequence[np.ndarray], label: str
) -> None:
    """The data and the estimate share the estimate's colours, and the residual has its own."""
    low, high = np.quantile(np.nan_to_num(images[1]), [0.002, 0.998])
    most = np.quantile(np.abs(np.nan_to_num(images[2])), 0.995) or 1.0
    styles = [{"vmin": low, "vmax": high}] * 2 + [{"vmin": -most, "vmax": most, "cmap": "RdBu_r"}]
    meshes = [
        axes.pcolormesh(across, up, image.T, shading="nearest", rasterized=True, **style)
        for axes, image, style in zip(row, images, styles, strict=True)
    ]
    for axes, mesh in zip(row[1:], meshes[1:], strict=True):
        axes.figure.colorbar(mesh, ax=axes, label=literal(label))


def _image_grid(rows: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(13, 0.6 + 3.2 * rows), layout="constrained")
    grid = figure.subplots(rows, 3, squeeze=False, sharex=True, sharey=True)
    for axes, title in zip(grid[0], TITLES, strict=True):
        axes.set_title(title)
    return figure, grid


def field_figure(
    t: np.ndarray,
    measured: np.ndarray,
    fitted: np.ndarray,
    names: Sequence[str],
    lengths: Sequence[float],
) -> Figure:
    """Over space and time; in two dimensions, at a few times. A complex field shows its modulus."""
    points = fitted.shape[-len(lengths) :]
    images = np.stack([measured, fitted, measured - fitted]).reshape(3, len(t), len(names), *points)
    if np.iscomplexobj(images):
        images, names = np.abs(images), [f"|{name}|" for name in names]
    x = [np.arange(n) * length / n for n, length in zip(points, lengths, strict=True)]
    if len(points) == 1:
        figure, grid = _image_grid(len(names))
        for index, (row, name) in enumerate(zip(grid, names, strict=True)):
            _row_of_images(row, t, x[0], list(images[:, :, index]), name)
            row[0].set_ylabel("x")
    else:
        moments = np.linspace(0, len(t) - 1, 2 * SNAPSHOTS + 1).round().astype(int)[1::2]
        shown = [(index, n) for index in range(len(names)) for n in moments]
        figure, grid = _image_grid(len(shown))
        for row, (index, n) in zip(grid, shown, strict=True):
            label = f"{names[index]} at t = {t[n]:g}"
            _row_of_images(row, x[0], x[1], list(images[:, n, index]), label)
            row[0].set_ylabel("y")
    for axes in grid[-1]:
        axes.set_xlabel("time" if len(points) == 1 else "x")
    return figure


def series_figure(
    t: np.ndarray,
    measured: np.ndarray,
    fitted: np.ndarray,
    channels: Sequence[str],
    states: Mapping[str, np.ndarray],
) -> Figure:
    """A row for each channel, and for the first few states that are not among them."""
    if len(channels) > MOST_ROWS:
        figure, grid = _image_grid(1)
        images = [measured, fitted, measured - fitted]
        _row_of_images(grid[0], t, np.arange(1, len(channels) + 1), images, "")
        grid[0, 0].set_ylabel("channel")
    else:
        hidden = [name for name in states if name not in channels][:MOST_ROWS]
        rows = len(channels) + len(hidden)
        figure = Figure(figsize=(12, 0.8 + 1.9 * rows), layout="constrained")
        grid = figure.subplots(rows, 2, squeeze=False, sharex=True, width_ratios=[2, 1])
        dots = {"color": "0.6", "markersize": 2 if len(t) > 300 else 5}
        for row, name, y, estimate in zip(grid, channels, measured.T, fitted.T, strict=False):
            row[0].plot(t, y, ".", label="data", **dots)
            row[0].plot(t, estimate, lw=1.2, label="estimate")
            row[0].set_ylabel(literal(name))
            row[1].plot(t, y - estimate, ".", **dots)
            row[1].axhline(0, color="C0", lw=1)
        for row, name in zip(grid[len(channels) :], hidden, strict=True):
            row[0].plot(t, states[name], lw=1.2)
            row[0].set_ylabel(literal(name))
            row[1].set_yticks([])
            row[1].text(0.5, 0.5, "not measured", ha="center", transform=row[1].transAxes)
        grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        grid[0, 1].set_title("residual")
    for axes in grid[-1]:
        axes.set_xlabel("time")
    return figure
