"""Which waves a field needs, and how strong they are, from its data alone.

The waves of one field with about the same length form a band, and have one prior variance. That is
the one which makes the data most probable, by the updates of MacKay, "Bayesian interpolation". The
measure charges for freedom, so a band that would only fit noise gets none.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from batchfit.models.pde import PDE
from batchfit.problem.layout import Layout

BAND_RATIO = 1.25  # of its shortest wave to its longest, once that is more than one wave apart
LOOSE = 1e8  # a variance that says nothing, in units of the field's
WEAKEST = 0.01  # a prior variance, over that which the data leave a wave on its own
UPDATES = 40
MEDIAN_SQUARE = 0.455  # of a standard normal number
QUIETEST = 1e-3  # the noise that clean data are taken to have, over their spread


def pixel_values(layout: Layout, y: np.ndarray) -> np.ndarray:
    """Values by point, replicate and channel, as points x planes x the grid. NaN where unseen."""
    model = cast(PDE, layout.model)
    position = {state: index for index, state in enumerate(model.states)}
    places = np.array([position.get(seen.what, -1) for seen in layout.channels.values()])  # type: ignore[arg-type]
    values = np.full((len(y), model.size + 1), np.nan)
    values[:, places] = y[:, 0]
    return values[:, :-1].reshape(len(y), model.planes, *model.grid.points)


class Belief(NamedTuple):
    variance: np.ndarray  # by wave
    needed: int  # how many leading waves reach up to the last band that stands out from the noise


@dataclass(frozen=True)
class Spectrum:
    """Its arrays run over a model's waves, longest first. A wave's unit is its field's spread."""

    model: PDE
    order: np.ndarray  # of the model's own coefficients
    modes: np.ndarray  # |k|, in units of the least
    planes: np.ndarray
    bands: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, model: PDE, spread: np.ndarray) -> "Spectrum":
        """`spread` is by state."""
        k, order = model.wavenumbers, np.argsort(model.wavenumbers, kind="stable")
        modes, plane = k[order] / k[k > 0].min(), model.wave_labels[order, 0]
        wide = 1 / (BAND_RATIO - 1) + 0.5
        level = np.where(
            modes < wide, modes, wide + np.log(modes / wide + 1e-9) / np.log(BAND_RATIO)
        )
        bands = np.floor(level + 0.5) * len(model.fields) + plane % len(model.fields)
        unit = spread.reshape(model.planes, -1)[plane, 0] * np.sqrt(model.size / model.planes)
        return cls(model, order, modes, plane, np.unique(bands, return_inverse=True)[1], unit)

    def up_to(self, mode: float) -> int:
        return int(np.searchsorted(self.modes, mode * (1 + 1e-9), side="right"))

    def wavenumber(self, count: int) -> float:
        """Of the last of so many leading waves."""
        return float(self.model.wavenumbers[self.order[min(max(count, 1), len(self.order)) - 1]])

    def reach(self, needed: int) -> int:
        """How many waves to follow: enough to see that the shorter ones are not needed."""
        flat = len(self.model.grid.points) == 1
        return self.up_to(max(1.5 * self.modes[max(needed, 1) - 1] + 1, 7 if flat else 3))

    def waves(self, states: np.ndarray) -> np.ndarray:
        return self.model.to_waves(states)[..., self.order] / self.unit

    def _needed(self, bands: np.ndarray, excess: np.ndarray, among: int) -> int:
        """`excess` is by band: its power over the noise's, less what noise alone would give."""
        clear = excess > 9 + 4 * np.sqrt(2 * np.bincount(bands))
        return int(np.flatnonzero(clear[self.bands[:among]]).max(initial=0)) + 1

    def noise(self, snapshots: np.ndarray) -> np.ndarray:
        """By wave, its variance in snapshots x planes x the grid. The short waves are all noise."""
        filled, gaps = zip(*(_filled(plane) for one in snapshots for plane in one), strict=True)
        waves = self.waves(np.reshape(filled, (len(snapshots), -1)))
        noise = np.reshape(gaps, snapshots.shape[:2]).mean(axis=0)[self.planes] / self.unit**2
        for own in (self.planes == number for number in range(self.model.planes)):
            short = own & (self.modes >= np.median(self.modes))
            noise[own] = np.fmax(noise[own], np.median(waves[:, short] ** 2) / MEDIAN_SQUARE)
        return np.maximum(noise, QUIETEST**2 * self.model.planes / self.model.size)

    def seen(self, snapshots: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Belief]:
        """The snapshots' waves less the noise, and the bands' power."""
        filled = [_filled(plane)[0] for one in snapshots for plane in one]
        waves = self.waves(np.reshape(filled, (len(snapshots), -1)))
        bands, counts = np.tile(self.bands, len(waves)), np.bincount(self.bands)[self.bands]
        excess = np.bincount(bands, np.ravel(waves**2 / noise - 1))
        needed = self._needed(bands, excess, len(noise))
        variance = noise * excess[self.bands] / (counts * len(waves))
        # What is too weak to show may still be there, and is taken to fall off steeply.
        edge = max(self.modes[needed - 1], 1)
        faint = noise * 2 / np.sqrt(counts) * (edge / np.maximum(self.modes, edge)) ** 4
        variance = np.where(np.arange(len(noise)) < needed, np.maximum(variance, faint), faint)
        hidden = np.isnan(snapshots).reshape(*snapshots.shape[:2], -1).all(axis=(0, 2))
        variance = np.where(hidden[self.planes], 1 / (1 + self.modes**2) ** 2, variance)
        belief = Belief(np.where(self.modes == 0, LOOSE, variance), needed)
        return waves * belief.variance / (belief.variance + noise), belief

    def learnt(self, normal: np.ndarray, pull: np.ndarray, used: int, copies: int) -> Belief:
        """From a cost x' normal x - 2 pull' x. x holds `copies` of the `used` waves, then theta."""
        bands, count = np.tile(self.bands[:used], copies), used * copies
        flat = np.tile(self.modes[:used] == 0, copies)
        variance = np.where(flat, LOOSE, 1.0)
        least = (
            WEAKEST / (np.bincount(bands, np.diag(normal)[:count]) / np.bincount(bands) + 1)[bands]
        )
        for _ in range(UPDATES):
            covariance = inverse(normal + np.diag(np.pad(1 / variance, (0, len(pull) - count))))
            mean, left = (covariance @ pull)[:count], np.diag(covariance)[:count]
            spent = np.bincount(bands, np.maximum(1 - left / variance, 1e-9))
            power = np.bincount(bands, mean**2) / np.maximum(spent, 1e-300)
            variance = np.where(flat, LOOSE, np.clip(power[bands], least, LOOSE))
        needed = self._needed(bands, np.bincount(bands, mean**2 / left), used)
        # A wave that is not yet followed may be as strong as the last that are.
        beyond = np.full(len(self.modes) - used, variance[:used][-max(used // 4, 1) :].max())
        return Belief(np.concatenate([variance[:used], beyond]), needed)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive semi-definite matrix. What it leaves open gets a huge variance."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    return (
        np.linalg.inv(matrix / size / size[:, None] + 1e-13 * np.eye(len(size)))
        / size
        / size[:, None]
    )


def _filled(plane: np.ndarray) -> tuple[np.ndarray, float]:
    """With each gap taken from the nearest pixel, and the variance which that adds to a wave."""
    from scipy.ndimage import distance_transform_edt

    missing = np.isnan(plane)
    if missing.all() or not missing.any():
        return np.nan_to_num(plane), 0.0
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    filled = plane[*nearest]
    steps = np.diff(filled)
    scatter = np.mean(steps[steps != 0] ** 2) / 2 if steps.any() else 0.0
    return filled, float(scatter * missing.mean() / (1 - missing.mean()))
