"""Which unknowns shape the noise alone, and leave every prediction as it is."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from batchfit.events import Happening
from batchfit.models.functions import flat_functions
from batchfit.models.model import Model, initial_name
from batchfit.problem.records import Records


def noise_parameters(records: Records) -> list[str]:
    events = [event for record in records.series for one in record for event in one.data.events]
    return [*noise_only(records.given, events), *records.space.noise]


def noise_only(model: Model, events: list[Happening]) -> list[str]:
    """Of the model's own. `events` are those of the data."""
    if not any(seen.names or callable(seen.sd) for seen in model.observe.values()):
        return []
    functions, numbers = flat_functions(model, events)
    x = np.zeros(len(model.states))
    noise = {name for seen in model.observe.values() for name in seen.names}
    others = {name for event in [*model.events, *events] for name in event.names}
    others |= {*model.delays, *map(initial_name, model.states)}
    for label, function in functions.items():
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(function)(np.float64(0), x, [x] * len(model.delays), numbers)
        read = set(_read(traced.jaxpr))
        inputs = zip(reversed(numbers), reversed(traced.jaxpr.invars), strict=False)
        (noise if label.startswith("sd of ") else others).update(n for n, v in inputs if v in read)
    return [name for name in model.unknowns if name in noise - others]


def _read(jaxpr: Jaxpr) -> Iterator[object]:
    """The variables that its results depend on."""
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    yield from needed
