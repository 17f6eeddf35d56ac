"""Where an experiment settles from, and for how long.

Settling is an integration like any other, by implicit steps that grow geometrically. So it keeps
every conserved total, and of several steady states it finds the one that the model goes to.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.data.data import Data
from batchfit.errors import InputError, listed
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import as_value, flatten, unflatten

HORIZON = 1e5  # times the experiment's own length
SPAN = 0.1  # of the model's typical time, as the length of an experiment that has none
TIMES = np.append(0, np.geomspace(1e-6, HORIZON, 31))
SIZES = np.logspace(-6, 9, 16)  # at which the other states are tried


def algebraic_guesses(model: Model) -> dict[str, object]:
    """Where the search for each algebraic state begins, unless `initial` says."""
    return {state: _within(model, state, 1.0) for state in model.algebraic}


def _within(model: Model, state: str, default: float) -> float:
    low, high = model.guess.get(state, model.bounds.get(state, (-np.inf, np.inf)))
    if state in model.guess or (default and np.isfinite(high - low)):
        return (low + high) / 2
    return float(np.clip(default, low + default, high - default))


class Seeds:
    """A state without a value settles from the middle of its `guess`, or else from zero.

    Those that would stay at zero, although a trace of them would grow, settle from one.
    """

    def __init__(self, model: Model, values: Parameters) -> None:
        self.model, self.values = model, values | dict.fromkeys(model.inputs, np.ones(()))
        self._found: dict[tuple, np.ndarray] = {}

    def of(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """By state: whether it starts steady, and its seed, which is NaN if it has a value."""
        model = self.model
        own = model.states if data.steady is True else data.steady or ()
        model.check_states(f"initial of {data.label}", own)
        steady = np.array([state in own or state in model.steady for state in model.states])
        if not steady.any():
            if data.before:
                raise InputError(
                    f"{data.label} has before=, the constants that held while it settled, but no "
                    'state starts steady. Add initial="steady" to the model or the data.'
                )
            return steady, np.full(len(steady), np.nan)
        self._check_before(data)
        steady |= np.isin(model.states, model.algebraic)
        given = tuple(state in model.initial or state in data.initial for state in model.states)
        if given not in self._found:
            self._found[given] = self._seeds(np.array(given), data)
        return steady, self._found[given]

    def span(self, data: Data) -> float:
        """What stands for the length of an experiment that has none, whatever the unit of time."""
        if self.model.algebraic or self.model.discrete:
            return 1.0
        x = np.ones((len(SIZES), len(self.model.states)))
        jacobian = np.asarray(self._program(x, self._numbers(data.constants))[1][0])
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0)))
        rates = rates[rates > 1e-12 * rates.max()]  # the others are those of conserved totals
        return max(1.0, SPAN * float(np.exp(-np.log(rates).mean()))) if len(rates) else 1.0

    def _numbers(self, changes: Parameters) -> dict[str, np.ndarray]:
        values = self.values | {name: as_value(value) for name, value in changes.items()}
        return {name: flatten(values[name]) for name in self.values}

    def _check_before(self, data: Data) -> None:
        names = [name for name in data.before if name not in self.model.inputs]
        self.model.check_parameters(f"before of {data.label}", names)
        for name, value in data.before.items():
            numbers = flatten(as_value(value))
            if numbers.shape != flatten(self.values[name]).shape or not np.isfinite(numbers).all():
                raise InputError(
                    f"before of {data.label} sets {name} to {value!r}, but it must hold finite "
                    f"numbers in the shape of the model's own value, {self.values[name]}."
                )

    def _seeds(self, given: np.ndarray, data: Data) -> np.ndarray:
        model = self.model
        seeds = np.array([_within(model, s, 1.0 * (s in model.algebraic)) for s in model.states])
        if not (empty := ~given & (seeds == 0)).any() or model.algebraic:
            return np.where(given, np.nan, seeds)
        numbers = self._numbers(data.constants | data.before)
        spread = np.outer(SIZES, np.random.default_rng(0).uniform(0.5, 1.5, len(seeds)))

        def slopes(zero: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(a) for a in self._program(np.where(zero, 0, spread), numbers)]

        f, jacobian = slopes(stuck := empty)
        if not np.isfinite(f).all(axis=1).any():
            return np.where(given, np.nan, np.where(empty, 1.0, seeds))
        while (stuck & (moved := np.nan_to_num(f).any(axis=0))).any():
            f, jacobian = slopes(stuck := stuck & ~moved)
        if stuck.any():
            block = np.nan_to_num(jacobian[:, stuck][:, :, stuck], posinf=1e100, neginf=-1e100)
            rates = np.linalg.eigvals(block).real.max(axis=1) / (np.abs(block).max((1, 2)) + 1e-300)
            if rates.max() > 1e-9:
                seeds = np.where(stuck, 1.0, seeds)
            elif stuck.all() and rates.max() > -1e-9:
                raise InputError(
                    f"From zero, none of {listed(model.states)} moves, and a conserved total keeps "
                    "the model there. Give the values that it settles from, as in "
                    f'Data(..., initial={{"{model.states[0]}": 1.0}}).'
                )
        return np.where(given, np.nan, seeds)

    @cached_property
    def _program(self) -> Callable:
        def both(x: Array, numbers: dict[str, Array]) -> tuple[Array, Array]:
            p = {name: unflatten(value, numbers[name]) for name, value in self.values.items()}
            f = lambda x: self.model.field(jnp.asarray(self.model.t0 or 0.0), x, p)  # noqa: E731
            return f(x), jax.jacfwd(f)(x)

        numbers = {name: flatten(value) for name, value in self.values.items()}
        x = np.zeros((len(SIZES), len(self.model.states)))
        return compile_function(jax.vmap(both, (0, None)), x, numbers)
