"""A step across switches, with derivatives that include those of their times."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.collocation import Field, Step, linearised
from batchfit.compiling import evaluate
from batchfit.hints import Number
from batchfit.integrate.adaptive import Method, doubled
from batchfit.integrate.events import Switching
from batchfit.models.model import Model, Parameters
from batchfit.models.timing import timing_of

STIFF = 1e4  # the fastest rate times the record's length


def method_for_switches(
    model: Model, p: Parameters, t: np.ndarray, x0: np.ndarray
) -> Method | None:
    """None if no switch moves with the unknowns or the state."""
    timing = timing_of(model, p)
    switching = replace(timing.between_stops or Switching(), in_time=3 * timing.in_time)
    if switching.pieces == 1:
        return None
    values = p | dict.fromkeys(model.inputs, np.ones(()))
    jacobian = evaluate(jax.jacfwd(lambda x: model.field(t[0], x, values)), x0)
    rate = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max()
    return Method(bool(rate * np.ptp(t) > STIFF), switching, True, False, 0)


def switched_step(
    method: Method,
    begin: Array,
    field: Field,
    t: Number,
    x: Array,
    q: Array,
    h: Number,
    peak: Array,
) -> Step:
    """Like `radau_step`. Times count from `begin`."""

    def both(t: Number, x: Array, q: Array) -> Array:
        return jnp.concatenate(doubled(method, lambda t, x: field(t - begin, x, q), t, x, h))

    values, jacobian = linearised(both, begin + t, x, q)
    (end, error), jacobian = jnp.split(values, 2), jacobian[: len(x)]
    peak = jnp.maximum(peak, jnp.abs(end))
    error = jnp.max(jnp.abs(error) / (peak + 1e-12 * peak.max() + 1e-300))
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, jnp.eye(len(x), len(x) + len(q)))
    return Step(end, jacobian, peak, jnp.where(jnp.isfinite(error), error, jnp.inf))
