"""Run a fitted model on from each draw of its posterior."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from batchfit.errors import InputError
from batchfit.forward.simulate import Simulation, Simulations
from batchfit.hints import Rows
from batchfit.models.model import Model
from batchfit.models.parameter import unflatten
from batchfit.results.fit_data import FitData
from batchfit.results.onward.predict import Wishes, experiment_number, plan_of


def predictive(
    fit: FitData,
    wishes: Wishes,
    parameters: Rows,
    states: Sequence[np.ndarray],
    firsts: Sequence[np.ndarray],
) -> Simulations:
    """By experiment, `states` are the draws' at the data's times, and `firsts` at its start."""
    plan, model, listing = plan_of(fit, wishes), cast(Model, fit.model), isinstance(fit.t, list)
    number = experiment_number(fit.data if listing else [fit.data], wishes.experiment)
    if model.delays and fit.free_states:
        raise InputError("Draws cannot predict from an estimated history. Use draws.fit.predict.")
    t, origins = fit.t[number] if listing else fit.t, firsts[number]
    start, last = fit.uncertainty.curves[number].t[0], np.sum(t <= np.min(np.asarray(wishes.t))) - 1
    if plan.model.t0 != start and last >= 0:
        start, origins = t[last], states[number][:, last]
    plan, templates = plan_of(fit, wishes, (start, origins[0])), model.values()
    plan.model.process_noise = model.process_noise
    own = {
        name: parameters[name][:, number]
        if len(firsts) > 1 and not unknown.shared
        else parameters[name]
        for name, unknown in model.unknowns.items()
    }
    each = [
        plan.values | {name: unflatten(templates[name], np.ravel(v[k])) for name, v in own.items()}
        for k in range(len(origins))
    ]
    found = Simulations()
    for run in plan.run(None if plan.state is None else origins, each):
        found.append(Simulation(run.t[plan.wanted], {n: run[n][plan.wanted] for n in run.columns}))
        found[-1].states = run.states[plan.wanted]
    return found
