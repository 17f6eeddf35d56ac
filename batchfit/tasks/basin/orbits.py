"""Solutions of a model in equal steps, on the device: for twins, guesses and forecasts."""

from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.hints import Number
from batchfit.integrate.integrators import RK4, explicit_step, march
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.models.dde import DDE
from batchfit.models.model import Forcing, Model
from batchfit.models.timing import timing_of

SPIN_UP = 2000  # steps that carry a random state onto the attractor
SMALL_LOOP_BYTES = 512  # XLA runs a loop with no larger array in order, which saves it scheduling
Path = Float[Array, "times states"]


def spin_up(model: Model) -> int:
    """A model that declares initial values starts from them."""
    return 0 if model.initial or getattr(model, "history", None) else SPIN_UP


def orbit(
    model: Model, forcing: Forcing, past: Path, start: Number, dt: Number, steps: int, substeps: int
) -> Float[Array, "steps+1 states"]:
    """From the last state of `past`, which is at `start`. Only a delay reads the others."""
    if model.delays:
        return _delayed(cast(DDE, model), forcing, past, start, dt, steps, substeps)
    step, count = partial(model.step, forcing=forcing), 1 if model.discrete else substeps
    if is_ode(model) and (switching := (timing := timing_of(model)).between_stops):
        timed = any(timing.of_time(switch.sources) for switch in timing.switches)
        stepper = replace(switching, in_time=3 * timed).around(partial(explicit_step, RK4))
        step = partial(stepper, lambda t, x: model.field(t, x, forcing(t)))

    def advance(x: Array, index: Array) -> tuple[Array, Array]:
        return march(step, start + index * dt, x, dt, count)[0], x

    x = past[-1]
    if (run := SMALL_LOOP_BYTES // (8 * x.size)) < 2:
        return jax.lax.scan(advance, x, jnp.arange(steps + 1.0))[1]
    indices = jnp.arange(-(-(steps + 1) // run) * run, dtype=float).reshape(-1, run)
    states = jax.lax.scan(partial(jax.lax.scan, advance), x, indices)[1]
    return states.reshape(-1, *x.shape)[: steps + 1]


def between(path: Path, places: Array) -> Array:
    """Its rows at places that need not be whole. Beyond its ends it is constant."""
    places = jnp.clip(places, 0, len(path) - 1)
    below, above = path[jnp.floor(places).astype(int)], path[jnp.ceil(places).astype(int)]
    return below + (places % 1)[..., None] * (above - below)


def _delayed(
    model: DDE, forcing: Forcing, past: Path, start: Number, dt: Number, steps: int, substeps: int
) -> Path:
    """The past is interpolated linearly, which will do for a guess or a forecast."""
    first = len(past) - 1

    def advance(path: Array, index: Array) -> tuple[Array, None]:
        def field(t: Number, x: Array) -> Array:
            then = (t - start - jnp.stack(model.lags(t, x, forcing(t)))) / dt
            return model.slope(t, x, between(path, first + jnp.minimum(then, index)), forcing(t))

        step = partial(explicit_step, RK4, field)
        end = march(step, start + index * dt, path[first + index], dt, substeps)[0]
        return path.at[first + index + 1].set(end), None

    return jax.lax.scan(advance, jnp.pad(past, ((0, steps), (0, 0))), jnp.arange(steps))[0][first:]
