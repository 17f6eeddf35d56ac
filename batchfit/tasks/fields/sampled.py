"""The answer of a field's 4D-Var, as `sample` gives it."""

import jax
import numpy as np

from batchfit.hints import Json
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.field_4dvar.drawn import drawn_changes
from batchfit.search.sampling.drawing import check_size
from batchfit.tasks.fields.channels import Channels, states_of


def drawn_fields(answer: FieldAnswer, draws: int) -> Json:
    """Theta and the coefficients; and by experiment the states, the channels and the start."""
    record, channels = answer.record, Channels(answer.record)
    check_size(draws, sum(map(np.size, jax.tree.leaves(answer.found))))
    theta, changes = drawn_changes(answer, draws)
    pictures = [jax.tree.map(np.add, answer.found, own) for own in changes]
    experiments = [*enumerate(record.experiments)]
    states = [np.array([states_of(record, own, k) for own in pictures]) for k, _ in experiments]
    tables = [
        np.array([channels.natural(own.readings, k) for own in pictures]) for k, _ in experiments
    ]
    paths = {
        "states": [states[k][:, own.rows] for k, own in experiments],
        "fitted": [
            dict(zip(channels.names, np.moveaxis(own, 2, 0), strict=True)) for own in tables
        ],
        "firsts": [own[:, 0] for own in states],
    }
    coefficients = {
        name: np.array([own.coefficients[name] for own in pictures])
        for name in answer.found.coefficients
    }
    return {"theta": answer.theta + theta, "coefficients": coefficients, "paths": lambda: paths}
