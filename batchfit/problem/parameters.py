"""The map between a model's named parameters and the vector theta that is optimised.

An entry of theta is a parameter's logarithm, or its value over its typical size, so that the
damping treats all of them alike whatever their units.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Interval
from batchfit.data.data import Data
from batchfit.errors import InputError
from batchfit.hints import Number, Values
from batchfit.linalg.term import Term
from batchfit.models.densities import QUANTILES, Density
from batchfit.models.model import Model, Parameters, Range
from batchfit.models.parameter import Parameter, as_value, flatten, unflatten
from batchfit.problem.case import Case, ThetaMap

MOST_UNKNOWNS = 5_000  # their part of the normal matrix is dense
SOFT = 0.1  # added to the cost of a density, so that its root has a slope at the mode
FAINT = 1e-20  # the weight of a density that has no curvature, which still has a slope to carry
WIDE = 1e3  # between the bounds of a logarithm, from which it may reach where it does not matter
DECADES = 6  # below a wide upper bound, over which starts are spread


def seed_key(seed: Number, *path: Number) -> Array:
    """A random key that depends on nothing but its arguments."""
    key = jax.random.key(seed, impl="threefry2x32")
    for number in path:
        key = jax.random.fold_in(key, number)
    return key


def experiment_labels(names: Sequence[str | None]) -> Sequence[str | None]:
    distinct = all(names) and len(set(names)) == len(names)
    return names if distinct else [f"experiment {k}" for k in range(len(names))]


class ParameterSpace:
    """A parameter that is not shared has one copy in theta for each experiment.

    `noise` are further unknowns, which come last: the sds that no parameter stands for.
    """

    def __init__(
        self,
        model: Model,
        experiments: int,
        raw: bool = False,
        noise: Mapping[str, Parameter] | None = None,
    ) -> None:
        self.model, self.experiments, self.noise = model, experiments, list(noise or ())
        self.unknowns = model.unknowns | dict(noise or {})
        self.templates = model.values() | {name: self.unknowns[name].value for name in self.noise}
        self.known = [name for name in self.templates if name not in self.unknowns]
        self.slices: dict[str, slice] = {}
        columns = [np.zeros((8, 0))]
        total = 0
        for name, parameter in self.unknowns.items():
            value = flatten(parameter.value)
            total += value.size * self.copies(name)
            if total > MOST_UNKNOWNS:
                raise InputError(
                    f"With {name}, the model has {total:,} unknown numbers, and the limit is "
                    f"{MOST_UNKNOWNS:,}. Use a smaller array or network, or share it between "
                    "experiments; fit_many fits records one by one."
                )
            lower, upper = parameter.limits
            if parameter.guess is None:
                size = np.maximum(abs(lower), abs(upper)) / 2
            else:
                width = np.where(np.isfinite(upper - lower), (upper - lower) / 2, 1.0)
                typical = np.sqrt(np.mean(value**2)) or width
                plain = isinstance(parameter.value, np.ndarray) and np.all(value > 0)
                size = value if plain else typical
            flags = parameter.log, parameter.guess is not None
            block = np.broadcast_arrays(value, lower, upper, size, *parameter.belief, *flags)
            columns.append(np.tile(np.stack(block), self.copies(name)))
            self.slices[name] = slice(total - columns[-1].shape[1], total)
        self.guess, self.lower, self.upper, self.size, *marks = np.concatenate(columns, axis=1)
        self.prior_mean, self.prior_sd = marks[:2]
        self.log, self.guessed = marks[2] > 0, marks[3] > 0
        self.signed = np.zeros(len(self.log), bool)  # such as a network's weights, or a guess of 0
        for where in self.slices.values():
            self.signed[where] = np.any(self.guess[where] <= 0) and np.any(self.guess[where] >= 0)
        self.believed = np.flatnonzero(np.isfinite(self.prior_sd))
        self.densities = self._each("prior")
        self.drawn_from = self._each("starts")
        self.scale = np.where(self.log | raw, 1.0, self.size)
        self.wide = has_wide_bounds(self.log, self.lower, self.upper)

    def _each(self, option: str) -> dict[int, Density]:
        """By entry of theta."""
        given = ((self.slices[name], getattr(own, option)) for name, own in self.unknowns.items())
        return {
            k: own
            for where, own in given
            if isinstance(own, Density)
            for k in range(where.start, where.stop)
        }

    def copies(self, name: str) -> int:
        return 1 if self.unknowns[name].shared else self.experiments

    def to_theta(self, natural: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.maximum(natural, 0)), natural / self.scale)

    def to_natural(self, theta: np.ndarray) -> np.ndarray:
        """Within the bounds, and exactly on one where theta is."""
        natural = np.where(self.log, np.exp(np.where(self.log, theta, 0)), theta * self.scale)
        natural = np.where(theta <= self.to_theta(self.lower), self.lower, natural)
        natural = np.where(theta >= self.to_theta(self.upper), self.upper, natural)
        return np.clip(natural, self.lower, self.upper)

    def taken_from(self, other: "ParameterSpace", theta: np.ndarray) -> np.ndarray:
        """Another space's theta in this one, with NaN for the parameters that it lacks."""
        natural, given = np.full(len(self.guess), np.nan), other.to_natural(theta)
        for name in self.slices.keys() & other.slices.keys():
            natural[self.slices[name]] = given[other.slices[name]]
        return self.to_theta(natural)

    def named(self, natural: np.ndarray, per_experiment: bool = False) -> Parameters:
        """A vector laid out like theta, by the model's names. Numbers become floats."""

        def value(name: str, numbers: np.ndarray) -> object:
            tree = unflatten(self.templates[name], numbers)
            return tree.item() if isinstance(tree, np.ndarray) and tree.ndim == 0 else tree

        values = {}
        for name, where in self.slices.items():
            if name in self.noise:
                continue
            copies = [value(name, row) for row in natural[where].reshape(self.copies(name), -1)]
            listing = per_experiment and not self.unknowns[name].shared
            values[name] = copies if listing else copies[0]
        return values

    def labels(self, experiments: Sequence[str | None]) -> list[str]:
        """A name for each entry of theta, given the names of the experiments."""
        runs, labels = experiment_labels(experiments), []
        for name in self.slices:
            value = self.templates[name]
            shape = value.shape if isinstance(value, np.ndarray) else flatten(value).shape
            entries = [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]
            own = [f" ({run})" for run in runs] if self.copies(name) > 1 else [""]
            labels += [entry + run for run in own for entry in entries]
        return labels

    def entries(self) -> Case:
        """The traced part of the map, which is the same for every record."""
        weight = np.where(self.log, 1.0, self.scale) / self.prior_sd
        prior = np.stack([self.to_theta(self.prior_mean), weight])[:, self.believed]
        theta = ThetaMap(self.scale, self.to_theta(self.guess), self.size / self.scale, prior)
        return {"theta": theta, "bounds": self.bounds({})}

    def bounds(self, narrowed: Mapping[str, Range]) -> Interval:
        """Of theta, with some parameters kept to other ranges."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for name, ends in narrowed.items():
            lower[self.slices[name]], upper[self.slices[name]] = ends
        return Interval(self.to_theta(lower), self.to_theta(upper))

    @property
    def has_priors(self) -> bool:
        return bool(len(self.believed) or self.densities)

    def priors_in_words(self) -> dict[int, str]:
        """By entry of theta."""
        forms = "normal: mean {:.4g}, sd {:.4g}", "lognormal: median {:.4g}, log sd {:.4g}"
        words = {
            k: forms[int(self.log[k])].format(self.prior_mean[k], self.prior_sd[k])
            for k in self.believed.tolist()
        }
        for k, own in self.densities.items():
            numbers = ", ".join(f"{number:.4g}" for number in own.numbers)
            words[k] = f"{own.kind}({numbers})" + " of the logarithm" * own.log
        return words

    def prior_precision(self, natural: np.ndarray) -> np.ndarray:
        """Of each number, at these values."""
        found = np.zeros(len(natural))
        for name, where in self.slices.items():
            own = natural[where].reshape(self.copies(name), -1)
            found[where] = (
                np.broadcast_to(self.unknowns[name].prior_sd(own), own.shape).ravel() ** -2.0
            )
        return found

    def prior_terms(self, case: Case, factor: Number, for_errors: bool = False) -> list[Term]:
        """The priors' terms, with residuals such as (theta - mean) / sd times `factor`.

        The root of a density's cost has no slope at its mode, and so says nothing of its width.
        `for_errors`, it gives way to the parabola that has the density's slope and precision.
        """

        def gaussian(window: Array, theta: Array, local: None) -> Array:
            mean, weight = case["theta"].prior
            return (factor * weight) * (theta[self.believed] - mean)

        def root(window: Array, theta: Array, local: None) -> Array:
            least = [own.least(self.lower[k], self.upper[k]) for k, own in self.densities.items()]
            costs = self._density_costs(case, theta) - np.array(least)
            return jnp.sqrt(2 * jnp.maximum(costs, -SOFT / 4) + SOFT) * factor

        def parabola(window: Array, theta: Array, local: None) -> Array:
            here = jax.lax.stop_gradient(theta)
            slope, precision = self.density_slopes(case, here)
            weight, entries = jnp.sqrt(precision) + FAINT, np.array([*self.densities])
            return (slope / weight + weight * (theta - here))[entries] * factor

        terms = [Term("prior", gaussian, 1)] * bool(len(self.believed))
        return terms + [Term("density", parabola if for_errors else root, 1)] * bool(self.densities)

    def _density_costs(self, case: Case, theta: Array) -> Array:
        costs = [own.cost(self._value(case, theta, k)) for k, own in self.densities.items()]
        return jnp.stack(costs)

    def _value(self, case: Case, theta: Array, k: int) -> Array:
        return jnp.exp(theta[k]) if self.log[k] else theta[k] * case["theta"].scale[k]

    def density_slopes(self, case: Case, theta: Array) -> tuple[Array, Array]:
        """The slope of the densities' costs by each entry of theta, and their precision in it."""
        precision = jnp.zeros(len(theta))
        for k, density in self.densities.items():
            value = self._value(case, theta, k)
            unit = value if self.log[k] else case["theta"].scale[k]
            precision = precision.at[k].set(density.precision(value) * unit**2)
        return jax.grad(lambda own: self._density_costs(case, own).sum())(theta), precision

    def constants(self, experiments: Sequence[Data]) -> dict[str, Values]:
        """Each known parameter's numbers in each experiment."""
        self.check_constants(experiments)
        own = {name: flatten(self.templates[name]) for name in self.known}
        found = {name: np.tile(numbers, (len(experiments), 1)) for name, numbers in own.items()}
        for row, data in enumerate(experiments):
            for name, value in data.constants.items():
                found[name][row] = flatten(as_value(value))
        return {**found}

    def check_constants(self, experiments: Sequence[Data]) -> None:
        for data in experiments:
            if data.constants:
                self._check_constants(data.label, data.constants)

    def _check_constants(self, label: str, constants: Mapping[str, object]) -> None:
        self.model.check_parameters(f"constants of {label}", constants)
        for name, value in constants.items():
            if name in self.unknowns:
                raise InputError(
                    f"constants of {label} sets {name}, which the model declares unknown. "
                    "Declare it as a bare number in the model, or remove it from constants."
                )
            numbers = flatten(as_value(value))
            if numbers.shape != flatten(self.templates[name]).shape or np.isnan(numbers).any():
                raise InputError(
                    f"constants of {label} sets {name} to {value!r}, but it must hold numbers "
                    f"in the shape of the model's own value, {self.templates[name]}."
                )

    @staticmethod
    def of_experiment(rows: Values, experiment: Float[Array, ""]) -> Values:
        """One experiment's row, by a mask: the kernel's tapes cannot follow a traced index."""
        if len(rows) == 1:
            return rows[0]
        mine = experiment == np.arange(len(rows), dtype=float)
        return jnp.where(mine[:, None], rows, 0).sum(axis=0)

    def unpack(
        self, case: Case, theta: Float[Array, " border"], experiment: Float[Array, ""]
    ) -> Parameters:
        """The dict that the model's functions read, in one experiment."""
        p = {name: self.of_experiment(case["constants"][name], experiment) for name in self.known}
        for name, where in self.slices.items():
            log = self.unknowns[name].log
            numbers = jnp.exp(theta[where]) if log else theta[where] * case["theta"].scale[where]
            p[name] = self.of_experiment(numbers.reshape(self.copies(name), -1), experiment)
        return {name: unflatten(self.templates[name], p[name]) for name in self.templates}

    def draw(self, case: Case, key: Array, at_guess: Number) -> Float[Array, " border"]:
        """Uniform between two bounds; otherwise the guess, moved by a factor of about e."""
        guess, size, (lower, upper) = case["theta"].guess, case["theta"].size, case["bounds"]
        uniform = jax.random.uniform(key, guess.shape, minval=1e-9)
        normal = jax.scipy.special.ndtri(uniform)
        anchor = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
        stretched = anchor + (guess - anchor) * jnp.exp(normal)
        shifted = guess + normal * jnp.where(self.log, 1, size)
        shifted = jnp.where((shifted < lower) | (shifted > upper), 2 * guess - shifted, shifted)
        around = jnp.where(self.log | (guess == anchor), shifted, stretched)
        drawn = jnp.where(jnp.isfinite(upper - lower), lower + uniform * (upper - lower), around)
        for k, density in self.drawn_from.items():
            values = density.quantiles(self.lower[k], self.upper[k])
            values = np.log(values) if self.log[k] else values / case["theta"].scale[k]
            drawn = drawn.at[k].set(jnp.interp(uniform[k], np.linspace(0, 1, QUANTILES), values))
        return jnp.where(at_guess & self.guessed, guess, drawn)

    def draw_widely(self, case: Case, key: Array, number: Array) -> Float[Array, " border"]:
        """Like `draw`, but every other start allows that the declared sizes are decades off.

        Bounds such as 0 and 100 often mean only "positive", and a uniform draw between them is
        hardly ever below 1. So these starts shrink towards zero, partly by one common factor, as a
        change of units would. Where there is a guess, they spread tenfold about it instead.
        """
        guess, (lower, upper) = case["theta"].guess, case["bounds"]
        drawn = self.draw(case, key, number == 0)
        # A quasi-random sequence, which is far cheaper to compile than a second random draw.
        spread = (number * np.sqrt(2.5 + np.arange(len(guess) + 1) * np.pi)) % 1
        depth = 0.7 * spread[0] + 0.3 * spread[1:]
        shrunk = drawn * 10 ** (-DECADES * depth**1.5)
        shrunk = jnp.where((shrunk < lower) | (shrunk > upper) | self.log, drawn, shrunk)
        decades = 4 * (0.4 * spread[0] + 0.6 * spread[1:]) - 2
        moved = jnp.where(self.log, guess + np.log(10) * decades, guess * 10**decades)
        moved = jnp.where((moved < lower) | (moved > upper) | self.signed, drawn, moved)
        unstated = ~np.isin(np.arange(len(guess)), [*self.drawn_from])
        return jnp.where(
            (number % 4 >= 2) & unstated, jnp.where(self.guessed, moved, shrunk), drawn
        )

    def spread_evenly(
        self, case: Case, drawn: Array, entries: Sequence[int], number: Array
    ) -> Float[Array, " border"]:
        """With some entries, if they have two bounds, at points that leave no stretch uncovered."""
        lower, upper = case["bounds"]
        steps = np.zeros(len(drawn))
        steps[list(entries)] = np.sqrt(1.25 + np.arange(len(entries)) * np.pi) - 0.5
        even = lower + (upper - lower) * ((0.5 + number * steps) % 1)
        wanted = (steps > 0) & jnp.isfinite(upper - lower) & ~((number == 0) & self.guessed)
        return jnp.where(wanted, even, drawn)


def has_wide_bounds(log: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return log & (lower > 0) & (upper < np.inf) & (upper >= WIDE * lower)
