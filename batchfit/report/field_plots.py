"""Pictures of a field: slices through data, estimate, residual and error; spectra; its sensors."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from batchfit.report.denoise_plots import TITLES, Images, literal, row_of_images

SNAPSHOTS = 3  # of one field in several dimensions. Several fields show the middle one.
SAMPLED = 8  # snapshots, over which a spectrum is averaged
MOST_DOTS = 1000  # for a line's sensors over time. More would hide the picture.
WIDTH, ROW = 15, 3  # in inches
Sensors = Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray | None]]  # data, fit, positions
Coefficients = Mapping[str, tuple[np.ndarray, np.ndarray]]  # values and errors over the grid


def field_figure(
    t: np.ndarray,
    fields: Images,
    names: Sequence[str],
    positions: Sequence[np.ndarray],
    labels: Sequence[str],
    sensors: Sensors = MappingProxyType({}),
    coefficients: Coefficients = MappingProxyType({}),
) -> Figure:
    """Over space and time; in several dimensions, at a few times and with the spectra.

    A complex field shows its modulus, and a third axis is cut where the estimate varies most.

    fields: the states, their errors, the data and their fit, each times x names x points.
    labels: of the time and of each axis.
    """
    states, errors, measured, fitted = fields
    assert states is not None
    images = [measured, states, None, errors]
    if measured is not None and fitted is not None:
        images[1:3] = np.where(np.isnan(fitted), states, fitted), measured - fitted
    shown = images
    if np.iscomplexobj(states):
        shown = [None if image is None else np.abs(image) for image in images]
        names = [f"|{name}|" for name in names]
    rows, rank = _slices(t, states, names, positions, labels), len(positions)
    extras = (rank > 1) + len(sensors) + len(coefficients)
    width = WIDTH if extras else (6, 9.5, 13, WIDTH)[sum(a is not None for a in images) - 1]
    figure = Figure(figsize=(width, 0.6 + ROW * (len(rows) + extras)), layout="constrained")
    heights = [len(rows) + 0.2, *[1] * extras]
    top, *rest = figure.subfigures(1 + extras, squeeze=False, height_ratios=heights).ravel()

    along, names_along = ((t, positions[0]), labels) if rank == 1 else (positions[:2], labels[1:])
    grid = _titled(top, len(rows), shown)
    for row, (label, at) in zip(grid, rows, strict=True):
        row_of_images(row, along[0], along[1], [None if a is None else a[at] for a in shown], label)
        row[0].set_ylabel(literal(names_along[1]))
        for own in (own for *_, own in sensors.values() if own is not None and rank < 3):
            _mark(row[-1], t, own, at[0], positions)
    for axes in grid[-1]:
        axes.set_xlabel(literal(names_along[0]))
    if rank > 1:
        _spectra(rest.pop(0), images, names, positions)
    for name, (values, spread) in coefficients.items():
        _coefficient(rest.pop(0), name, values, spread, positions, labels[1:])
    for name, (read, fit, _) in sensors.items():
        _readings(rest.pop(0), name, t, read, fit, labels[0])
    return figure


def _slices(
    t: np.ndarray,
    states: np.ndarray,
    names: Sequence[str],
    positions: Sequence[np.ndarray],
    labels: Sequence[str],
) -> list[tuple[str, tuple]]:
    """For each row, its label and its index into times x names x points."""
    if len(positions) == 1:
        return [(name, (slice(None), index)) for index, name in enumerate(names)]
    count = SNAPSHOTS if len(names) < SNAPSHOTS else 1
    moments = np.unique(np.linspace(0, len(t) - 1, 2 * count + 1).round()[1::2]).astype(int)
    cut = [
        int(np.argmax(np.var(states[moments], axis=(2, 3)).sum(axis=(0, 1)))) for _ in positions[2:]
    ]
    where = "".join(f", {labels[3]} = {positions[2][n]:.3g}" for n in cut)
    return [
        (f"{u} at t = {t[n]:.5g}{where}", (n, k, ..., *cut))
        for k, u in enumerate(names)
        for n in moments
    ]


def _titled(part: SubFigure, rows: int, images: Images) -> np.ndarray:
    titles = [title for title, image in zip(TITLES, images, strict=True) if image is not None]
    grid = part.subplots(rows, len(titles), squeeze=False, sharex=True, sharey=True)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    return grid


def _mark(
    axes: Axes, t: np.ndarray, at: np.ndarray, row: int | slice, positions: Sequence[np.ndarray]
) -> None:
    """Dots where the sensors are."""
    at = np.broadcast_to(at, (len(t), *at.shape[-2:]))[row] + [x[0] for x in positions]
    x, y = at[..., 0], at[..., -1]
    if len(positions) == 1:
        apart = -(-y.size // MOST_DOTS)
        x, y = np.broadcast_to(t[:, None], y.shape)[::apart], y[::apart]
    axes.plot(x.ravel(), y.ravel(), ".", color="c", ms=2, scalex=False, scaley=False)


def _spectra(
    part: SubFigure, images: Images, names: Sequence[str], positions: Sequence[np.ndarray]
) -> None:
    """The power of a wave by its |k|, for each image that has values. A gap counts as the mean."""
    lines = [2 * np.pi * np.fft.fftfreq(len(x), abs(x[1] - x[0])) for x in positions]
    k, least = np.linalg.norm(np.meshgrid(*lines, indexing="ij"), axis=0), min(k[1] for k in lines)
    shells, space = np.round(k / least).astype(int).ravel(), tuple(range(-len(lines), 0))
    counts = np.bincount(shells)
    kept = np.flatnonzero(counts)[1:]
    for index, axes in enumerate(part.subplots(1, len(names), squeeze=False, sharey=True)[0]):
        for title, image, colour in zip(TITLES, images[:3], ["0.6", "C0", "C3"], strict=False):
            if image is None or np.isnan(own := image[:: -(-len(image) // SAMPLED), index]).all():
                continue
            waves = np.fft.fftn(np.nan_to_num(own - np.nanmean(own)), axes=space) / k.size
            power = np.bincount(shells, np.mean(np.abs(waves) ** 2, axis=0).ravel())
            power = power[kept] / counts[kept] / np.mean(~np.isnan(own))
            axes.loglog(least * kept, np.where(power > 0, power, np.nan), color=colour, label=title)
        if images[3] is not None and (error := np.mean(np.abs(images[3][:, index]) ** 2)) > 0:
            label = "standard error, were it white"
            axes.axhline(error / k.size, color="C1", ls=":", label=label)
        axes.set(xlabel="wavenumber", title=literal(f"spectrum of {names[index]}"))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-12 * axes.get_ylim()[1]))
    part.axes[0].set_ylabel("power of a wave")
    part.axes[0].legend(frameon=False)


def _coefficient(
    part: SubFigure,
    name: str,
    values: np.ndarray,
    errors: np.ndarray,
    positions: Sequence[np.ndarray],
    labels: Sequence[str],
) -> None:
    if len(positions) == 1:
        axes = part.subplots()
        axes.plot(positions[0], values, label="estimate")
        band = values - 1.96 * errors, values + 1.96 * errors
        axes.fill_between(positions[0], *band, alpha=0.3, lw=0, label="95% band")
        axes.set(xlabel=literal(labels[0]), ylabel=literal(name))
        axes.legend(frameon=False)
        return
    cut: tuple = ..., *(len(z) // 3 for z in positions[2:])
    images = [None, values[cut], None, errors[cut]]
    (row,) = _titled(part, 1, images)
    row_of_images(row, positions[0], positions[1], images, name)
    for axes in row:
        axes.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))


def _readings(
    part: SubFigure, name: str, t: np.ndarray, read: np.ndarray, fit: np.ndarray, time: str
) -> None:
    images: list = [np.reshape(a, (len(t), -1)) for a in (read, fit, read - fit)]
    images = [*(map(np.abs, images) if np.iscomplexobj(read) else images), None]
    (row,) = _titled(part, 1, images)
    row_of_images(row, t, np.arange(images[0].shape[1]), images, name)
    row[0].set_ylabel(literal(f"reading of {name}"))
    for axes in row:
        axes.set_xlabel(literal(time))
