"""Beliefs about a parameter that are not Gaussian on the scale that it is optimised on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchfit import device
from batchfit.errors import InputError, check_choice
from batchfit.hints import Number


class _Kind(NamedTuple):
    """A family of distributions. Its functions take a value, and then its numbers."""

    size: int  # how many numbers it takes
    cost: Callable[..., Number]  # minus its logarithm, but for a constant
    curvature: Callable[..., Number]  # of that


_KINDS = {
    "uniform": _Kind(2, lambda x, a, b: 0 * x, lambda x, a, b: 0 * x),
    "normal": _Kind(2, lambda x, a, b: ((x - a) / b) ** 2 / 2, lambda x, a, b: 0 * x + b**-2),
    # All its curvature is in the kink. Near that, it counts with the inverse of its variance.
    "laplace": _Kind(
        2, lambda x, a, b: jnp.abs(x - a) / b, lambda x, a, b: (abs(x - a) < b) / (2 * b**2)
    ),
    "cauchy": _Kind(
        2,
        lambda x, a, b: jnp.log1p(((x - a) / b) ** 2),
        lambda x, a, b: 2 * (b**2 - (x - a) ** 2) / (b**2 + (x - a) ** 2) ** 2,
    ),
    "exponential": _Kind(1, lambda x, b: x / b, lambda x, b: 0 * x),
    "gamma": _Kind(2, lambda x, k, b: x / b - (k - 1) * jnp.log(x), lambda x, k, b: (k - 1) / x**2),
    "chisquare": _Kind(
        1, lambda x, k: x / 2 - (k / 2 - 1) * jnp.log(x), lambda x, k: (k / 2 - 1) / x**2
    ),
    "rayleigh": _Kind(1, lambda x, b: (x / b) ** 2 / 2 - jnp.log(x), lambda x, b: b**-2 + x**-2),
}
QUANTILES = 257


@dataclass(frozen=True)
class Density:
    """A prior of one of the `_KINDS`.

    With `log`, the distribution is that of the natural logarithm. The density is still taken by
    the value itself, unless it is `bare`.
    """

    kind: str
    numbers: tuple[float, ...]
    log: bool = False
    bare: bool = False

    def __post_init__(self) -> None:
        check_choice("A prior's distribution", self.kind, list(_KINDS))
        count = _KINDS[self.kind].size
        if len(self.numbers) != count or not np.isfinite(self.distribution.median()):
            raise InputError(
                f"A {self.kind} prior takes {count} numbers, with a width above zero, but has "
                f"{self.numbers}."
            )

    @property
    def distribution(self) -> Any:
        from scipy import stats

        a, b = self.numbers[0], self.numbers[-1]
        if self.kind in ("gamma", "chisquare"):
            return stats.gamma(a, scale=b) if self.kind == "gamma" else stats.chi2(a)
        place = (a, b - a) if self.kind == "uniform" else (a * (len(self.numbers) - 1), b)
        name = {"normal": "norm", "exponential": "expon"}.get(self.kind, self.kind)
        return getattr(stats, name)(*place)

    @property
    def support(self) -> tuple[float, float]:
        low, high = np.exp(self.distribution.support()) if self.log else self.distribution.support()
        return float(low), float(high)

    def cost(self, value: Number) -> Number:
        """Minus its logarithm, but for a constant."""
        x = jnp.log(jnp.maximum(value, 1e-300)) if self.log else value
        x = x if self.log or self.support[0] < 0 else jnp.maximum(x, 1e-300)
        return _KINDS[self.kind].cost(x, *self.numbers) + (self.log and not self.bare) * x

    def precision(self, value: Number) -> Number:
        """What it adds to the inverse variance of an estimate there: its curvature, if positive."""
        xp = jnp if isinstance(value, jax.Array) else np
        positive = xp.maximum(value, 1e-100)
        x = xp.log(positive) if self.log else value if self.support[0] < 0 else positive
        curvature = xp.maximum(_KINDS[self.kind].curvature(x, *self.numbers), 0)
        return curvature / positive**2 if self.log else curvature

    def least(self, lower: float, upper: float) -> float:
        """The lowest cost between two bounds."""
        near = np.clip([lower, upper, self.numbers[0], *self.quantiles(lower, upper)], lower, upper)
        if self.log:  # its mode may lie far out in the tail
            near = np.append(near, np.clip(near[3] * np.logspace(-40, 0, 2000), lower, upper))
        with device.at_once():
            return float(np.nanmin(self.cost(near[np.isfinite(near)])))

    def _shares(self, lower: float, upper: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum([lower, upper], 0)) if self.log else [lower, upper]
        return self.distribution.cdf(ends)

    def quantiles(self, lower: float, upper: float) -> np.ndarray:
        """Evenly spaced quantiles between two bounds."""
        low, high = self._shares(lower, upper)
        found = self.distribution.ppf(low + (high - low) * (np.arange(QUANTILES) + 0.5) / QUANTILES)
        return np.clip(np.exp(found) if self.log else found, lower, upper)

    def log_density(self, value: float, lower: float, upper: float) -> float:
        """The logarithm of the density, cut off at two bounds and normalised."""
        x = np.log(value) if self.log else value
        own = self.distribution.logpdf(x) - (self.log and not self.bare) * x
        return float(own - np.log(np.diff(self._shares(lower, upper))[0]))
