"""The log-likelihood of data at given parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.errors import InputError, listed
from batchfit.forward.experiments import Runs
from batchfit.models.checks import checked_model
from batchfit.models.distributions import log_density
from batchfit.models.model import Model, Parameters, initial_name
from batchfit.models.observation import Observation, correlation_name, noise_name
from batchfit.problem.measurements import Channels, Series, find_channels, to_series
from batchfit.problem.parameters import ParameterSpace, experiment_labels
from batchfit.problem.serial import check_serial, conditional
from batchfit.problem.spreads import beyond_least_squares, correlation_of, spread_of, with_spreads
from batchfit.tasks.fit import fit
from batchfit.tasks.options import experiments_of


@takes_device(whole=True)
def log_likelihood(
    model: Model,
    data: Data | Sequence[Data],
    parameters: Mapping[str, object] | None = None,
    *,
    device: str = "auto",
) -> float:
    """With every constant, for the data on their own scale, and without priors.

    parameters: values by name, as in `result.parameters`. An unknown that is not given takes its
        guess. A first state that the model leaves open is given as "S(0)". An sd that a fit would
        estimate takes its best value, unless it is given as "sd(column)". Under process noise, the
        paths and their first states are integrated out.
    device: "cpu" or "gpu". "auto" is the CPU.

    Where the model cannot be solved it is -inf, and a warning says in which experiment, and why.
    """
    model = checked_model(model)
    experiments = experiments_of(model, data)[0]
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict by name, but is {parameters!r}.")
    ParameterSpace(model, 1).check_constants(experiments)
    channels, given = find_channels(model, experiments), dict(parameters or {})
    series = [to_series(model, channels, one) for one in experiments]
    pooled = not beyond_least_squares(channels, series) and all(
        np.isnan(s.sd).all() for s in series
    )
    named, open_ones, _ = with_spreads(model, channels, [series])
    check_serial(channels, series)
    levels = {name: given.pop(name) for name in open_ones if name in given}
    if lacking := [
        *{correlation_name(column) for column in named} & open_ones.keys() - levels.keys()
    ]:
        raise InputError(f"parameters must give {listed(lacking)}, as in a fit's summary.")
    if model.process_noise:
        return _marginal(model, channels, experiments, given, levels)
    firsts = _first_states(model, experiments, given)
    each = [_values(model, given, experiments, k) for k in range(len(experiments))]
    runs, parts = Runs(model, channels, series, each[0]), []
    for k, (p, first) in enumerate(zip(each, firsts, strict=True)):
        if lacking := [initial_name(state) for state in runs.free(k) if state not in first]:
            raise InputError(
                "The model leaves the first state open, so parameters must give "
                f"{listed(lacking)}. A fit has them in result.initial_states."
            )
        predicted, finite = runs.measured(k, p, first)
        if not finite:
            return -np.inf
        p = p | dict.fromkeys(open_ones, 1.0) | dict.fromkeys(model.inputs, 1.0)
        with jax.enable_x64(True):
            rho = np.array([correlation_of(seen, p | levels) for seen in named.values()])
        rows = runs.series[k].data.t, np.full(len(predicted), k), np.tile(rho, (len(predicted), 1))
        parts.append((*_beside(list(named.values()), runs.series[k], predicted, p), *rows))
    *arrays, t, experiment, rho = (np.concatenate(part) for part in zip(*parts, strict=True))
    if serial := [k for k, seen in enumerate(named.values()) if seen.correlation is not None]:
        given_before = conditional(
            t, experiment, rho[:, serial], *(a[:, None, serial] for a in arrays[:3])
        )
        arrays[0][:, serial], arrays[1][:, serial] = (own[:, 0] for own in given_before)
    if np.isnan(arrays[0][~np.isnan(arrays[2])]).any():
        return -np.inf

    def total(columns: Sequence[str], level: Any = 1.0) -> float:
        found = 0.0
        for k, (column, seen) in enumerate(named.items()):
            m, spread, y, side = (a[~np.isnan(arrays[2][:, k]), k] for a in arrays)
            found += log_density(seen, m, level * spread, y, side).sum() if column in columns else 0
        return float(found)

    unknown = [column for column in named if noise_name(column) in open_ones.keys() - levels.keys()]
    known = (total([c], levels.get(noise_name(c), 1.0)) for c in named if c not in unknown)
    groups = [unknown] if pooled and unknown else [[column] for column in unknown]
    value = sum(known) + sum(_highest(lambda level, c=group: total(c, level)) for group in groups)
    return -np.inf if np.isnan(value) else value


def _marginal(
    model: Model, channels: Channels, experiments: Sequence[Data], given: dict, levels: dict
) -> float:
    """That of a fit in which only the paths, and the sds that are not given, are unknown."""
    each = [_values(model, given, experiments, k) for k in range(len(experiments))]
    pinned = model.with_parameters({name: each[0][name] for name in model.quantities})
    pinned.observe = {
        name: replace(seen, sd=levels.get(noise_name(name), seen.sd))
        for name, seen in channels.items()
    }
    apart = [name for name, unknown in model.unknowns.items() if not unknown.shared]
    own = [
        data.replace(constants=data.constants | {name: p[name] for name in apart})
        for data, p in zip(experiments, each, strict=True)
    ]
    return float(
        np.nan_to_num(fit(pinned, own, starts=4).log_likelihood, nan=-np.inf, neginf=-np.inf)
    )


def _highest(function: Callable[..., float]) -> float:
    """Over positive numbers of any size."""
    from scipy.optimize import minimize_scalar

    def cost(log: float) -> float:
        return float(np.nan_to_num(-function(np.exp(log)), nan=1e300, posinf=1e300))

    best = min(np.arange(-120.0, 121, 2), key=cost)
    found = minimize_scalar(cost, bounds=(best - 2, best + 2), options={"xatol": 1e-8})
    return -found.fun if found.fun < 1e300 else -np.inf


def _first_states(model: Model, experiments: Sequence[Data], given: dict) -> list[dict[str, float]]:
    """They are taken out of `given`. A fit's have their errors beside them."""
    runs = [f" ({run})" for run in experiment_labels([data.name for data in experiments])]
    found: list[dict[str, float]] = [{} for _ in runs]
    for state in model.states:
        if (name := initial_name(state)) in model.quantities or state in model.initial:
            continue
        shared = given.pop(name, None)
        for k, run in enumerate(runs):
            own = shared[k] if isinstance(shared, list) and len(shared) == len(runs) else shared
            if (own := given.pop(name + run, own)) is not None:
                found[k][state] = float(np.ravel(own)[0])
    return found


def _values(
    model: Model, given: Mapping[str, Any], experiments: Sequence[Data], k: int
) -> Parameters:
    own = dict(given)
    for name, unknown in model.unknowns.items():
        if name not in own and unknown.guess is None:
            raise InputError(f"parameters must give {name}, which has no guess in the model.")
        if not unknown.shared and isinstance(own.get(name), list | tuple | np.ndarray):
            listed_ = len(own[name]) == len(experiments) and np.ndim(own[name]) > np.ndim(
                unknown.value
            )
            own[name] = own[name][k] if listed_ else own[name]
    return model.values(own | experiments[k].constants)


def _beside(
    channels: Sequence[Observation], series: Series, predicted: np.ndarray, p: Parameters
) -> tuple[np.ndarray, ...]:
    """The arguments of `log_density`, by row and channel."""
    with np.errstate(divide="ignore"):
        m = np.where(
            [seen.logged for seen in channels], np.log(np.maximum(predicted, 0)), predicted
        )

    def spreads(m: Array) -> Array:
        found = (spread_of(seen, own, p) for seen, own in zip(channels, m, strict=True))
        return jnp.stack([jnp.asarray(np.nan if own is None else own, float) for own in found])

    spread = np.abs(evaluate(jax.vmap(spreads), m))
    return m, np.where(np.isnan(spread), series.sd, spread), series.y, series.sides
