"""Which unknowns shape the noise alone, and which move the states."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from batchfit.events import Happening
from batchfit.keys import Key
from batchfit.models.functions import flat_functions
from batchfit.models.model import Model, initial_name
from batchfit.problem.records import Records


def noise_parameters(records: Records) -> list[str]:
    return [
        *noise_only(records.given, data_events(records), records.functions),
        *records.space.noise,
    ]


def noise_only(model: Model, events: list[Happening], key: Key | None = None) -> list[str]:
    """Of the model's own. `events` are those of the data."""
    if not any(seen.names or callable(seen.sd) for seen in model.observe.values()):
        return []
    noise = {name for seen in model.observe.values() for name in seen.names}
    others = named_parameters(model, events)
    for label, names in _recalled(model, events, key or Key()):
        (noise if label.startswith("sd of ") else others).update(names)
    return [name for name in model.unknowns if name in noise - others]


def dynamic_parameters(records: Records) -> tuple[str, ...]:
    """The unknowns that the states depend on, with those that count something."""
    model, events = records.given, data_events(records)
    names = named_parameters(model, events)
    counted = [f"measurement of {name}" for name, seen in model.observe.items() if seen.increments]
    for label, own in _recalled(model, events, records.functions):
        if label in counted or not label.startswith(("sd of ", "measurement of ")):
            names |= own
    return tuple(name for name in model.unknowns if name in names)


def _recalled(model: Model, events: list[Happening], key: Key) -> list[tuple[str, set[str]]]:
    return key.and_fields(model).and_also("readers").recall(lambda: [*_readers(model, events)])


def data_events(records: Records) -> list[Happening]:
    return [event for record in records.series for one in record for event in one.data.events]


def named_parameters(model: Model, events: list[Happening]) -> set[str]:
    names = {name for event in [*model.events, *events] for name in event.names}
    return names | {
        *(d for d in [*model.delays, *model.process_noise.values()] if isinstance(d, str)),
        *map(initial_name, model.states),
    }


def _readers(model: Model, events: list[Happening]) -> Iterator[tuple[str, set[str]]]:
    """Each of the model's functions by its label, with the parameters that it reads."""
    functions, numbers = flat_functions(model, events)
    x = np.zeros(len(model.states))
    for label, function in functions.items():
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(np.float64(0), x, [x] * len(model.delays), numbers)
        read = set(_read(traced.jaxpr))
        inputs = zip(reversed(numbers), reversed(traced.jaxpr.invars), strict=False)
        yield label, {name for name, variable in inputs if variable in read}


def _read(jaxpr: Jaxpr) -> Iterator[object]:
    """The variables that its results depend on."""
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    yield from needed
