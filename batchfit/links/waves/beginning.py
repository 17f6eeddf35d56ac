"""Where a field's exact fit begins: what its snapshots show before any model runs."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.links.waves.spectrum import Spectrum, pixel_values
from batchfit.models.model import Parameters
from batchfit.models.pde import PDE
from batchfit.problem.layout import Layout, Origin

FEWEST_SEEN = 60, 600  # scattered pixels that give a first state, in one and in two dimensions
MOST_SIGNS = 64  # entries of theta, up to which each one's sign is tried
SAMPLED = 16  # snapshots, from which the whole record's spectrum is judged


class Beginning:
    """`waves` has a row for each experiment, and `age` each point's place in its own.

    `noise` is over the spread, and zero without whole snapshots.
    """

    def __init__(self, layout: Layout, origin: Origin | None) -> None:
        model, case = cast(PDE, layout.model), layout.case(0)
        grid, runs = case["grid"], case["grid"].points.experiment
        self.spectrum = spectrum = Spectrum.of(model, np.asarray(grid.scale))
        self.age, self.theta = (
            np.arange(len(runs)) - np.searchsorted(runs, runs),
            np.array(case["theta"].guess),
        )
        y = np.where(layout.log, np.exp(np.where(layout.log, case["y"], 0)), case["y"])
        self.values = pixel_values(layout, y)
        firsts = np.stack([_first_snapshot(self.values[runs == k]) for k in np.unique(runs)])
        if origin is not None:
            firsts = np.reshape([states[0] for _, states in origin.paths], firsts.shape)
            self.theta = np.where(np.isnan(origin.theta), self.theta, origin.theta)

        def lift(t: np.ndarray) -> np.ndarray:
            return model.lift(t, model.values() | dict.fromkeys(model.inputs, 0.0))

        lifted = (
            evaluate(lift, grid.points.t[0]).reshape(firsts.shape[1:]) if model.grid.walls else 0
        )
        hidden = np.isnan(self.values).reshape(len(y), model.planes, -1).all(axis=(0, 2))
        dense = np.isfinite(self.values[:, ~hidden]).reshape(len(y), -1).sum(axis=1)
        whole = self.values[dense >= max(0.9 * self.values[0, ~hidden].size, 1)]
        self._whole = whole[:: -(-len(whole) // SAMPLED) or 1] - lifted
        noise = spectrum.noise(firsts - lifted)
        if len(whole):  # a rough first state would pass for noise
            noise = np.minimum(noise, 2 * spectrum.noise(self._whole))
        self.noise = float(np.sqrt(noise.mean() * model.size / model.planes)) * bool(len(whole))
        self.waves, self.belief = spectrum.seen(firsts - lifted, noise)
        middle = np.mean(grid.range, axis=0) - np.ravel(lifted)
        guessed = hidden[spectrum.planes] & (spectrum.modes <= 1)
        self.waves = np.where(guessed, spectrum.waves(middle), self.waves)

    def shortest(self, tolerance: float) -> float:
        """The wavenumber that a grid must hold, as far as the data tell."""
        spectrum = self.spectrum
        if not len(self._whole):
            return 8 * spectrum.wavenumber(spectrum.reach(self.belief.needed))
        variance, needed = spectrum.seen(self._whole, spectrum.noise(self._whole))[1]
        tail = np.cumsum(variance[:needed][::-1])
        return 1.4 * spectrum.wavenumber(int(np.sum(tail > tolerance**2)))


def damping_entries(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """`damping`, for the entries of a layout's theta that are not logarithms."""
    case = layout.case(0)
    at = jax.tree.map(lambda column: column[0], case["grid"].points)
    model = cast(PDE, layout.model)
    return (
        damping(model, lambda own: layout.parameters_at(case, own, at)[0], theta)
        & ~layout.space.log
    )


def damping(model: PDE, named: Callable[[Array], Parameters], theta: np.ndarray) -> np.ndarray:
    """Which entries of theta would make the model ill-posed with the other sign."""
    if model.linear is None or not 0 < len(theta) <= MOST_SIGNS:
        return np.zeros(len(theta), bool)
    k = model.grid.k

    def growth(theta: Array) -> Array:
        """By how much the fastest growth rises as the waves get a hundred times shorter."""
        p = named(theta)
        short, own = (jnp.max(jnp.real(model.linear(factor * k, p))) for factor in (100, 1))  # type: ignore[misc]
        return short - 10 * jnp.abs(own)

    signs = 1 - 2 * np.eye(len(theta) + 1, len(theta), -1)
    plain, *flipped = evaluate(jax.vmap(growth), signs * theta)
    return (np.array(flipped) > 0) & (plain <= 0)


def _first_snapshot(values: np.ndarray) -> np.ndarray:
    """The earliest value of each pixel, over as few snapshots as show the field."""
    seen = np.logical_or.accumulate(~np.isnan(values)).reshape(len(values), -1).sum(axis=1)
    early = values[: np.argmax(seen >= min(seen[-1] / 2, FEWEST_SEEN[values.ndim - 3])) + 1]
    return np.take_along_axis(early, np.argmax(~np.isnan(early), axis=0)[None], 0)[0]
