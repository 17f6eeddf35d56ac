"""Where a field's 4D-Var begins: what the data and the declarations show before any model runs."""

import math
from typing import NamedTuple

import jax
import numpy as np

from batchfit.links.field_4dvar.unknowns import (
    ERROR,
    FIRST,
    OFFSETS,
    THETA,
    Unknowns,
    axis_waves,
    to_line,
)
from batchfit.links.waves.spectrum import Spectrum
from batchfit.problem.fields.record import FieldRecord
from batchfit.search.field_4dvar.prior import Prior, matern

SAMPLED = 16  # snapshots, from which the whole record's spectrum is judged
FEWEST_SEEN = 60, 600, 3000  # scattered pixels that give a first state, by dimension
LOOSE = 100  # the variance of a mean, over that of its field
MOST, MOST_HIDDEN = 4, 1e4  # and of all a band's waves together, if that field is measured or not
VARIATION = 0.3  # of a coefficient over space, at first: as a share of it, or in its logarithm
DRIFT = 0.3  # of a field's spread, that the model's errors add up to at first


class Origin(NamedTuple):
    """Where an earlier fit has ended."""

    firsts: np.ndarray  # by experiment, the flat first state; NaN where it is not known
    theta: np.ndarray  # likewise


class Beginning(NamedTuple):
    x: np.ndarray
    prior: Prior
    direct: np.ndarray  # by field, whether pixels measure it
    noise: float  # over the spread, or 0 without whole snapshots
    wavenumber: float  # that a grid must hold as far as those tell, or else 0


def begin(
    record: FieldRecord, unknowns: Unknowns, tolerance: float, origin: Origin | None
) -> Beginning:
    """`tolerance` is the share of the field's spread that a grid may lose, at the most."""
    model, domain, copies = record.model, unknowns.domain, unknowns.experiments
    fields, count = len(model.fields), math.prod(domain.grid.points)
    pixels = [record.pixels(number) for number in range(copies)]
    by_field = np.concatenate(pixels).reshape(
        copies * record.times, -1, fields, pixels[0][0, 0].size
    )
    direct = np.isfinite(by_field).any(axis=(0, 1, 3))
    middle, spread = _ranges(record, by_field, direct)
    x, variance = np.zeros(unknowns.size), np.ones(unknowns.size)
    rank, own = len(unknowns.axes), unknowns.places[FIRST]

    def generic(name: str | tuple, sds: np.ndarray, values: int) -> np.ndarray:
        shape = matern(unknowns.parts[name].modes, rank).reshape(len(sds), -1)
        return np.ravel(shape / shape.sum(axis=1, keepdims=True) * values * sds[:, None] ** 2)

    spreads, noise, wavenumber = np.resize(spread, domain.planes), 0.0, 0.0
    spectrum = Spectrum.of(domain, np.repeat(spreads, count)) if direct.any() else None
    variance[own] = generic(FIRST, np.tile(spreads, copies), count)
    waves, powers = x[own].reshape(copies, -1), variance[own].reshape(copies, -1)
    for k, experiment in enumerate(record.experiments):
        with jax.enable_x64(True):
            values = domain.values() | dict.fromkeys(model.inputs, 0.0)
            lifted = np.asarray(domain.lift(experiment.t[0], values))
        waves[k] = domain.to_waves(np.repeat(middle, count) - lifted)
        waves[k] *= unknowns.modes[: waves.shape[1]] <= 1
        seen = np.isfinite(pixels[k]).reshape(-1, fields, by_field.shape[-1]).any(axis=(0, 2))
        if spectrum and seen.any():
            known = seen[unknowns.curves[: waves.shape[1]]]
            shown, power, *own_scales = _shown(spectrum, unknowns, pixels[k], lifted, tolerance)
            waves[k, known], powers[k, known] = shown[known], power[known]
            noise, wavenumber = map(max, (noise, wavenumber), own_scales)
        if origin is not None and np.isfinite(origin.firsts[k]).all():
            planes = origin.firsts[k].reshape(model.planes, *model.grid.points)
            wide = np.pad(planes, [(0, 0), *_margins(unknowns)], "symmetric")
            waves[k] = domain.to_waves(wide.ravel() - lifted)
    middle, spreads = np.tile(middle, copies), np.tile(spreads, copies)
    if unknowns.imperfect:
        sds = DRIFT * np.repeat(spreads, record.times - 1) / np.sqrt(record.times - 1)
        variance[unknowns.places[ERROR]] = generic(ERROR, sds, count)
    for name in model.varying:
        parameter, place = model.unknowns[name], unknowns.places[f"p:{name}"]
        line = np.broadcast_to(to_line(parameter, parameter.value), model.grid.points)
        x[place] = _as_waves(unknowns, np.pad(line, _margins(unknowns), "edge")).ravel()
        plain = not parameter.log and np.isinf(parameter.limits).all()
        size = (np.sqrt(np.mean(line**2)) or 1.0) if plain else 1.0
        variance[place] = generic(f"p:{name}", np.array([VARIATION * size]), count)
    for side in model.open_sides:
        part, place = unknowns.parts[side], unknowns.places[side]
        along = part.shape[1] * count // domain.grid.points[side[0]]
        x[place] = (
            np.repeat(middle, len(part.modes) // len(middle)) * (part.modes == 0) * along**0.5
        )
        variance[place] = generic(side, spreads, along)

    bands, curves = unknowns.bands, unknowns.curves
    logs = np.log(np.bincount(bands + 1, variance)[1:] / np.bincount(bands + 1)[1:])
    sizes = np.bincount(curves + 1, variance * (bands >= 0))
    sizes[1 : fields + 1] = count * spread**2
    hidden = np.concatenate([~direct, np.ones(len(model.varying), bool), ~direct])
    hidden = np.resize(hidden, curves.max() + 1)
    hidden[curves[unknowns.places.get(ERROR, slice(0))]] = True
    most = (sizes[1:] * np.where(hidden, MOST_HIDDEN, MOST))[curves]
    ceiling = np.log(np.bincount(bands + 1, most)[1:] / np.bincount(bands + 1)[1:] ** 2)
    loose = LOOSE * sizes[curves + 1]
    offsets = [np.nanstd(column.y) or 1.0 for column in record.columns][: unknowns.offsets]
    loose[unknowns.places[OFFSETS]], loose[unknowns.places[THETA]] = LOOSE * np.square(offsets), 1
    theta = unknowns.space.to_theta(unknowns.space.guess)
    x[unknowns.places[THETA]] = (
        np.where(np.isnan(origin.theta), theta, origin.theta) if origin else theta
    )
    guessed = (bands < 0) | ((fields <= curves) & (curves < fields + len(model.varying)))
    return Beginning(
        x, Prior(unknowns, logs, ceiling, x * guessed, loose), direct, noise, wavenumber
    )


def _ranges(
    record: FieldRecord, by_field: np.ndarray, direct: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's mean and each field's sd: by its pixels, by its guess, or like the others'."""
    model, parts = record.model, by_field.shape[1]
    middle, spread = np.zeros((parts, len(direct))), np.full(len(direct), np.nan)
    for k, name in enumerate(model.fields):
        if direct[k]:
            middle[:, k] = np.nanmean(by_field[:, :, k], axis=(0, 2))
            spread[k] = np.nanstd(by_field[:, :, k]) or np.abs(middle[:, k]).max() or 1.0
        elif model.guess:
            first = f"{'Re ' * (parts > 1)}{name}[{','.join('0' * len(model.grid.points))}]"
            low, high = model.guess.get(first, (0.0, 0.0))
            middle[0, k], spread[k] = (low + high) / 2, (high - low) / 2 or np.nan
        for column in record.columns:
            if not direct[k] and column.sensor and column.sensor.what == name:
                middle[0, k], spread[k] = (
                    np.nanmean(column.y) * (parts == 1),
                    np.nanstd(column.y) or 1,
                )
    typical = np.nanmean(spread) if np.isfinite(spread).any() else 1.0
    return middle.ravel(), np.where(np.isnan(spread), typical, spread)


def _margins(unknowns: Unknowns) -> list[tuple[int, int]]:
    """By axis, the domain's points before the pixels and after them."""
    grid, own = unknowns.domain.grid, unknowns.model.grid
    if not grid.window:
        return [(0, 0)] * len(own.points)
    cells = [n - (a in own.spans) for a, n in zip(unknowns.axes, own.points, strict=True)]
    before = [round(start / size * n) for (start, size), n in zip(grid.window, cells, strict=True)]
    return [(b, n - m - b) for b, n, m in zip(before, grid.points, own.points, strict=True)]


def _as_waves(unknowns: Unknowns, values: np.ndarray) -> np.ndarray:
    grid = unknowns.domain.grid
    for axis in unknowns.axes:
        inverse = np.linalg.pinv(axis_waves(grid, axis, grid.points[axis])[0])
        values = np.moveaxis(np.moveaxis(values, axis, -1) @ inverse.T, -1, axis)
    return values


def _shown(
    spectrum: Spectrum, unknowns: Unknowns, pixels: np.ndarray, lifted: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The first snapshot's waves less the noise and their variances; the noise; the wavenumber."""
    domain, present = unknowns.domain, ~np.isnan(pixels)

    def on_domain(snapshots: np.ndarray) -> np.ndarray:
        wide = np.pad(snapshots, [(0, 0), (0, 0), *_margins(unknowns)], "symmetric")
        return wide - lifted.reshape(wide.shape[1:])

    seen = np.logical_or.accumulate(present).reshape(len(pixels), -1).sum(axis=1)
    early = np.argmax(seen >= min(seen[-1] / 2, FEWEST_SEEN[len(unknowns.axes) - 1])) + 1
    first = on_domain(np.take_along_axis(pixels, np.argmax(present[:early], axis=0)[None], 0))
    planes = present.reshape(len(pixels), domain.planes, -1)
    whole = pixels[planes[:, planes.any(axis=(0, 2))].mean(axis=(1, 2)) >= 0.9]
    floor, noise, wavenumber = spectrum.noise(first), 0.0, 0.0
    if len(whole):
        whole = on_domain(whole[:: -(-len(whole) // SAMPLED)])
        floor = np.minimum(floor, 2 * (own := spectrum.noise(whole)))  # it may be rough at first
        noise = float(np.sqrt(floor.max() * domain.size / domain.planes))
        power, needed = spectrum.seen(whole, own)[1]
        tail = np.cumsum(power[:needed][::-1])
        wavenumber = spectrum.wavenumber(int(np.sum(tail > min(tolerance, 0.1 * noise) ** 2)))
    waves, belief = spectrum.seen(first, floor)
    back = np.argsort(spectrum.order)
    return (
        (waves[0] * spectrum.unit)[back],
        (belief.variance * spectrum.unit**2)[back],
        noise,
        wavenumber,
    )
