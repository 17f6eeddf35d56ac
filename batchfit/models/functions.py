"""A model's functions in one form, and the key that they give its programs."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import fingerprint
from batchfit.events import Happening, distinct_actions
from batchfit.keys import Key, is_own
from batchfit.models.dde import DDE
from batchfit.models.model import Model
from batchfit.models.observation import Sensor
from batchfit.models.parameter import flatten, unflatten

# Of the time, the state, the delayed states and each parameter's numbers.
Flat = Callable[[Array, Array, list[Array], dict[str, Array]], Array]


def flat_functions(
    model: Model, events: Sequence[Happening] = ()
) -> tuple[dict[str, Flat], dict[str, np.ndarray]]:
    """By the name that a message gives it, each function; and typical numbers for them.

    `events` are those of the data.
    """
    values = model.values() | dict.fromkeys(model.inputs, np.ones(()))
    found: dict[str, Callable] = {"equations": lambda t, x, past, p: model.field(t, x, p)}
    if isinstance(model, DDE):
        found["equations"] = lambda t, x, past, p: model.slope(t, x, jnp.stack(past), p)
        if model.history is not None:
            found["history"] = lambda t, x, past, p: model.earlier(t, p)
    for column, seen in model.observe.items():
        if callable(seen.what) and not isinstance(seen, Sensor):
            found[f"measurement of {column}"] = lambda t, x, past, p, h=seen.what: h(t, x, p)
        if callable(seen.sd):
            found[f"sd of {column}"] = lambda t, x, past, p, sd=seen.sd: sd(
                x[0] if len(x) else t, p
            )
    for name, own in model.further_functions().items():
        found[name] = lambda t, x, past, p, g=own: g(t, x, p)
    for number, event in enumerate(distinct_actions([*model.events, *events]), start=1):
        found[f"action of event {number}"] = lambda t, x, past, p, e=event: e.acted(
            t, x, p, 2 * x if e.from_trigger else x
        )
        if event.when is not None:
            found[f"condition of event {number}"] = lambda t, x, past, p, g=event.when: g(t, x, p)
    for state, value in model.initial.items():
        if callable(value):
            found[f"initial value of {state}"] = lambda t, x, past, p, g=value: g(p)

    def flat(function: Callable) -> Flat:
        def call(t: Array, x: Array, past: list[Array], numbers: dict[str, Array]) -> Array:
            p = {name: unflatten(values[name], numbers[name]) for name in values}
            return jnp.ravel(jnp.asarray(function(t, x, past, p)))

        return call

    numbers = {name: flatten(values[name]) for name in sorted(values)}
    return {name: flat(function) for name, function in found.items()}, numbers


def model_key(model: Model, events: Sequence[Happening] = ()) -> Key:
    if not is_own(model):
        return Key()
    model = model.domain

    def traced() -> bytes | None:
        functions, numbers = flat_functions(model, events)
        x = np.zeros(len(model.states))
        arguments = np.float64(0), x, [x] * len(model.delays), numbers
        return fingerprint(lambda *a: [1.0 * f(*a) for f in functions.values()], *arguments)

    digest = traced()
    return Key() if digest is None else Key((digest,), lambda: traced() == digest)
