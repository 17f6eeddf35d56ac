"""Unknown quantities of a model."""

import contextlib
import warnings
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.errors import BatchfitWarning, InputError, check_choice
from batchfit.hints import Number, Tree, Values
from batchfit.models.densities import Density
from batchfit.models.frozen import Frozen, as_prior

# A prior does not fit its bounds with less than this share between them, or so many sds outside.
LEAST_SHARE, FAR = 1e-6, 5


def is_numeric(leaf: object) -> bool:
    """Whether a pytree's leaf holds real numbers, and is not a setting such as a function."""
    if isinstance(leaf, float):
        return True
    return hasattr(leaf, "dtype") and np.issubdtype(leaf.dtype, np.floating)


def as_value(value: object) -> Any:
    """A float64 copy of a number, an array or a nested list of numbers; other pytrees as given."""
    if isinstance(value, int | float | list | tuple | np.ndarray | np.generic | jax.Array):
        try:
            array = np.array(value)
        except ValueError:
            return value
        if array.dtype.kind in "iuf":
            return array.astype(np.float64)
    return value


def flatten(value: object) -> np.ndarray:
    """The real numbers of a pytree, as one vector."""
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(value) if is_numeric(leaf)]
    return np.concatenate([np.zeros(0), *leaves])


def unflatten(template: Tree, vector: Values) -> Tree:
    """The inverse of `flatten`: `template`, with its numbers taken from `vector`."""
    leaves, structure = jax.tree.flatten(template)
    start = 0
    for index, leaf in enumerate(leaves):
        if is_numeric(leaf):
            leaves[index] = vector[start : start + np.size(leaf)].reshape(np.shape(leaf))
            start += np.size(leaf)
    return jax.tree.unflatten(structure, leaves)


@dataclass(frozen=True, eq=False)
class Parameter:
    """An unknown: a number, an array or a pytree. It needs a guess or two finite bounds.

    Starts are drawn between the bounds, else around the guess. Bounds are exact. With `log`, the
    logarithm is drawn and optimised. With `shared=False`, each experiment has its own value.
    `prior` is the (mean, sd) of a Gaussian belief, whose mean is also the default guess. With
    `log`, it holds the median and the sd of the natural logarithm. It may also be a frozen
    distribution of `scipy.stats`, for the value itself, whose range then narrows the bounds.
    `read_petab` may give it a `Density` as its prior, and one that its `starts` are drawn from.

    With `varies="space"`, it is a smooth coefficient of a PDE, and p[name] an array over the grid.
    """

    guess: Any = None
    _: KW_ONLY
    lower: Any = -np.inf
    upper: Any = np.inf
    log: bool = False
    shared: bool = True
    prior: Any = None
    starts: Density | None = None
    varies: str | None = field(default=None, metadata={"described": "unless default"})

    def __post_init__(self) -> None:
        check_choice("A Parameter's varies", self.varies, [None, "space"])
        if self.varies and (self.prior is not None or np.ndim(self.lower) or np.ndim(self.upper)):
            raise InputError(
                "A Parameter that varies in space takes no prior, and one number for each bound. "
                "Its smoothness and its size are chosen from the data."
            )
        object.__setattr__(self, "prior", as_prior(self.prior))
        if isinstance(self.prior, Frozen):
            self._keep_to(self.prior)
        if self._gaussian is not None:
            self._check_prior()
        try:
            lower, upper = self.limits
        except (TypeError, ValueError):
            raise InputError(
                f"A Parameter's bounds must be numbers, or arrays of its guess's shape, but are "
                f"lower={self.lower!r} and upper={self.upper!r}."
            ) from None
        if not np.all(lower < upper):
            raise InputError(
                f"A Parameter's lower bound must be below its upper bound, but lower={self.lower} "
                f"and upper={self.upper}. Swap them, or give a bare number for a known value."
            )
        if self.guess is None and not np.all(np.isfinite(lower) & np.isfinite(upper)):
            raise InputError(
                "A Parameter needs a guess or two finite bounds, so that starts can be drawn: "
                "for example Parameter(0.5) or Parameter(lower=0, upper=10)."
            )
        if self.log and np.any((lower if self.guess is None else flatten(self.value)) <= 0):
            raise InputError(
                "A Parameter with log=True must be positive. Give it a positive guess, or a "
                "lower bound above zero."
            )
        guess = flatten(self.value)
        if guess.size == 0 or not np.all(np.isfinite(guess)):
            raise InputError(f"A Parameter's guess must hold finite numbers, not {self.guess!r}.")
        if np.any((guess < lower) | (guess > upper)):
            raise InputError(
                f"The guess {self.guess} lies outside its bounds, lower={self.lower} and "
                f"upper={self.upper}. Move the guess or widen the bounds."
            )

    @property
    def _gaussian(self) -> tuple[ArrayLike, ArrayLike] | None:
        return None if isinstance(self.prior, Density) else self.prior

    def _keep_to(self, prior: Frozen) -> None:
        """Narrow the bounds to a prior's range, and take its median for a guess."""
        lower, upper = (own.reshape(self._shape) for own in self.limits)
        lower, (low, high) = np.maximum(lower, 0 if self.log else -np.inf), prior.support
        if np.min(prior.distribution.cdf(upper) - prior.distribution.cdf(lower)) < LEAST_SHARE:
            raise InputError(
                f"A Parameter's prior, a {prior.kind} with the median "
                f"{prior.distribution.median():.4g}, lies outside its bounds, {lower.min():g} to "
                f"{upper.max():g}. Widen the bounds, or move the prior."
            )
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        middle = prior.distribution.ppf(np.mean(prior.distribution.cdf([lower, upper]), axis=0))
        guess = middle if self.guess is None else self.guess
        for name, value in {"lower": lower[()], "upper": upper[()], "guess": guess}.items():
            object.__setattr__(self, name, value)

    def _check_prior(self) -> None:
        try:
            mean, sd = self.belief
            valid = all(np.isfinite(mean + sd) & (sd > 0) & ((mean > 0) | (not self.log)))
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                "A Parameter's prior must be (mean, sd), each a number or an array of its guess's "
                f"shape, with sd above zero, and the mean too if log=True. It is {self.prior!r}."
            )
        with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
            nearest = np.clip(mean, *self.limits)
            if np.any(np.abs(np.log(nearest / mean) if self.log else nearest - mean) > FAR * sd):
                warnings.warn(
                    f"A Parameter's prior {self.prior} lies over {FAR} sd outside its bounds, so "
                    "it only presses the estimate against one. Widen them, or move the prior.",
                    BatchfitWarning,
                    stacklevel=4,
                )
        if self.guess is None:
            guess = np.clip(mean, *self.limits).reshape(self._shape)
            object.__setattr__(self, "guess", guess)

    @property
    def belief(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior's mean and sd for each number, flattened. Without one, sd is infinite."""
        parts = (1.0, np.inf) if self._gaussian is None else self._gaussian
        mean, sd = (np.broadcast_to(np.asarray(a, float), self._shape).ravel() for a in parts)
        return mean, sd

    def prior_sd(self, values: np.ndarray) -> np.ndarray:
        """The sd that its prior, of any kind, stands for at these values; infinite without one."""
        if not isinstance(self.prior, Density):
            return self.belief[1] * (values if self.log else 1)
        with np.errstate(divide="ignore"):
            return np.asarray(self.prior.precision(values)) ** -0.5

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.guess is None:
            parts = self.lower, self.upper, *(() if self._gaussian is None else self._gaussian)
            return np.broadcast_shapes(*map(np.shape, parts))
        guess = as_value(self.guess)
        return guess.shape if isinstance(guess, np.ndarray) else flatten(guess).shape

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bound of each of its numbers, flattened."""
        lower = np.asarray(-np.inf if self.lower is None else self.lower, float)
        upper = np.asarray(np.inf if self.upper is None else self.upper, float)
        shape = self._shape
        return np.broadcast_to(lower, shape).ravel(), np.broadcast_to(upper, shape).ravel()

    @property
    def value(self) -> Any:
        """The guess, or else the middle of the bounds."""
        if self.guess is not None:
            return as_value(self.guess)
        lower, upper = self.limits
        middle = np.sqrt(lower * upper) if self.log else (lower + upper) / 2
        return middle.reshape(self._shape)


Coefficient = Number | Parameter  # of a built-in system: known or unknown
