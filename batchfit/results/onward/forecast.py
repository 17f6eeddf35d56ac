"""How a result's uncertainty carries over to a prediction, by simulations from moved values."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from batchfit.analysis.anchors import root_of
from batchfit.compiling import evaluate
from batchfit.forward.simulate import Simulations, simulate_batch
from batchfit.forward.stochastic import with_covariance
from batchfit.hints import Rows
from batchfit.models.model import Model, Parameters

NUDGE = 1e-2  # standard errors
LARGEST_NUDGE = 1e-3  # of a value, for one that the data hardly determine
TOLERANCE = 1e-9
BENDS = 32  # pairs of draws, from which the second order is estimated


class Plan(NamedTuple):
    """A run of the exact model, which passes more `times` than are `wanted`."""

    model: Model
    times: np.ndarray
    wanted: np.ndarray
    state: np.ndarray | None
    values: Parameters
    inputs: dict
    events: list

    def run(self, states: np.ndarray | None, each: list[Parameters]) -> Simulations:
        options = self.inputs, self.events, None, 0, 0, TOLERANCE
        return simulate_batch(self.model, self.times, states, each, *options, strict=False)


class Spread(NamedTuple):
    """By column of a covariance's root: the change of what is predicted, at each time."""

    states: np.ndarray
    columns: Rows
    parameters: np.ndarray
    middle: np.ndarray  # the states themselves


def spread_of(
    plan: Plan,
    covariance: np.ndarray,
    natural: np.ndarray,
    named: Callable[[np.ndarray], Parameters],
    bends: bool = False,
) -> tuple[Spread, np.ndarray]:
    """Given that of the first states and the parameters, whose numbers are `natural`: the first
    order; and with `bends`, draws of the second order of the states."""
    size, root = len(plan.model.states), root_of(covariance).T
    here = np.append(np.zeros(size) if plan.state is None else plan.state, natural)
    with np.errstate(divide="ignore", invalid="ignore"):
        largest = np.nanmax(np.abs(root[:, size:] / natural), axis=1, initial=0, where=natural != 0)
        steps = np.minimum(NUDGE, LARGEST_NUDGE / largest)
    draws = np.random.default_rng(0).normal(size=(BENDS * bends, len(root))) @ root
    moves = np.vstack([steps[:, None] * root, draws])
    points = np.vstack([here + moves, here - moves, here])
    each = [plan.values | named(own[size:]) for own in points]
    runs = plan.run(None if plan.state is None else points[:, :size], each)

    def slopes(values: np.ndarray) -> np.ndarray:
        ahead, behind = np.split(values[:-1, plan.wanted], 2)
        return ((ahead - behind)[: len(root)].T / (2 * steps)).T

    columns = {name: slopes(runs[name]) for name in runs.columns if name not in plan.inputs}
    ahead, behind = np.split(runs.states[:-1, plan.wanted], 2)
    second = (ahead + behind)[len(root) :] / 2 - runs.states[-1, plan.wanted]
    return Spread(
        slopes(runs.states), columns, root[:, size:], runs.states[-1, plan.wanted]
    ), second


def built_up(plan: Plan, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At the wanted times: the states, and the covariance that process noise has added to them."""
    size = len(plan.model.states)
    assert plan.state is not None
    wide = plan._replace(model=with_covariance(plan.model, noise))
    both = wide.run(np.append(plan.state, np.zeros(size**2))[None], [plan.values]).states[0]
    return both[plan.wanted, :size], both[plan.wanted, size:].reshape(-1, size, size)


def errors_of(plan: Plan, spread: Spread, noise: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Of the states and of the columns, under process `noise` of this covariance."""
    states = np.sum(spread.states**2, axis=0)
    columns = {name: np.sum(own**2, axis=0) for name, own in spread.columns.items()}
    if noise.any():
        x, added = built_up(plan, noise)
        states = states + np.diagonal(added, axis1=1, axis2=2)
        for name, slopes in _measuring(plan, x).items():
            columns[name] += np.einsum("t...i,tij,t...j->t...", slopes, added, slopes)
    return np.sqrt(states), {name: np.sqrt(own) for name, own in columns.items()}


def _measuring(plan: Plan, x: np.ndarray) -> Mapping[str, np.ndarray]:
    """Each column's slopes by the states."""
    model, order = copy.copy(plan.model), np.argsort(plan.times, kind="stable")[plan.wanted]
    now, p = {name: u[order] for name, u in plan.inputs.items()}, model.values(plan.values)

    def read(x: jax.Array, t: jax.Array, now: Parameters) -> jax.Array:
        return model.measure([*model.observe.values()], t, x, p | now) if model.observe else x

    slopes = evaluate(jax.vmap(jax.jacfwd(read)), x, plan.times[order], now)
    return model.joined(
        dict(zip(model.observe or model.states, slopes.swapaxes(0, 1), strict=True))
    )
