"""Twin experiments: true trajectories of a model, and the errors of their measurements."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.ensemble.snapshots import Table
from batchfit.errors import InputError
from batchfit.forward.simulate import initial_state
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import flatten, unflatten
from batchfit.tasks.basin.orbits import orbit, spin_up

SUBSTEPS = 4
MOST_DRAWS = 50  # of a first state, until one does not escape
SPARE_STREAM = 0, 2**31


class Twins(NamedTuple):
    truth: np.ndarray  # trajectories x times x states
    errors: np.ndarray  # of measurements of those, in units of the noise
    spare: np.ndarray  # a further trajectory, which is not fitted and gives the scales

    @classmethod
    def of(cls, kept: Table, noise: float) -> "Twins":
        """The releases kept the measurements, under this `noise`, and needed no scales."""
        if "errors" in kept:
            return cls(**kept)
        return cls(kept["truth"], (kept["measured"] - kept["truth"]) / noise, kept["truth"][0])

    def cut(self, times: int) -> "Twins":
        return Twins(*(own[..., :times, :] for own in self))


def simulator(model: Model, steps: int) -> Callable[[Parameters, np.ndarray, float], np.ndarray]:
    """The trajectory under some parameters, from a state before the spin-up, in steps of dt."""
    start, early, like = model.t0 or 0.0, spin_up(model), model.values()
    if model.delays:
        counts = np.arange(-early, steps + 1)
        return lambda p, x, dt: model.trajectory(start + dt * counts, x, p, {})[early:]

    def path(numbers: dict, x: Array, dt: Array) -> Array:
        p = {name: unflatten(like[name], own) for name, own in numbers.items()}
        run = orbit(model, lambda t: p, x[None], start - early * dt, dt, early + steps, SUBSTEPS)
        return run[early:]

    def flat(p: Parameters) -> dict:
        return {name: flatten(value) for name, value in p.items()}

    compiled = compile_function(path, flat(like), np.zeros(len(model.states)), np.float64(1))
    return lambda p, x, dt: jax.device_get(compiled(flat(p), x, np.float64(dt)))


def make_twins(
    model: Model, simulate: Callable, p: Parameters, count: int, dt: float, seed: int
) -> Twins:
    """Trajectory k depends on the seed and on k only, and a longer one begins as a shorter."""

    def trajectory(random: np.random.Generator) -> np.ndarray:
        for _ in range(MOST_DRAWS):
            if np.isfinite(path := simulate(p, initial_state(model, p, random), dt)).all():
                return path
        raise InputError(
            f"The true trajectories diverge with dt = {dt:g}. Lower dt, or check the parameters "
            "and the model's guess ranges, from which they start."
        )

    streams = [np.random.default_rng([seed, k]) for k in range(count)]
    truth = np.stack([*map(trajectory, streams)])
    errors = np.stack([random.standard_normal(truth.shape[1:]) for random in streams])
    return Twins(truth, errors, trajectory(np.random.default_rng(SPARE_STREAM)))
