"""SciPy's frozen distributions as priors. SciPy cannot be traced, so each has its formula here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchfit import device
from batchfit.errors import InputError, listed
from batchfit.hints import Number
from batchfit.models.densities import Density

log, log1p = jnp.log, jnp.log1p
# Minus the log of the density, but for a constant, of (value - loc) / scale and then the shapes.
_COSTS: dict[str, Callable[..., Number]] = {
    **dict.fromkeys(["norm", "halfnorm", "truncnorm"], lambda z, *_: z**2 / 2),
    **dict.fromkeys(["cauchy", "halfcauchy"], lambda z: log1p(z**2)),
    **dict.fromkeys(["logistic", "halflogistic"], lambda z: 2 * jnp.logaddexp(z / 2, -z / 2)),
    **dict.fromkeys(["loguniform", "reciprocal"], lambda z, *_: log(z)),
    **dict.fromkeys(["expon", "truncexpon"], lambda z, *_: z),
    **dict.fromkeys(["gamma", "erlang"], lambda z, a: z - (a - 1) * log(z)),
    **dict.fromkeys(["pareto", "truncpareto"], lambda z, b, *_: (b + 1) * log(z)),
    "uniform": lambda z: 0 * z,
    "t": lambda z, df: (df + 1) / 2 * log1p(z**2 / df),
    "laplace": lambda z: jnp.sqrt(z**2 + 1e-12),
    "lognorm": lambda z, s: (log(z) / s) ** 2 / 2 + log(z),
    "invgamma": lambda z, a: 1 / z + (a + 1) * log(z),
    "invgauss": lambda z, mu: 1.5 * log(z) + (z - mu) ** 2 / (2 * z * mu**2),
    "chi2": lambda z, df: z / 2 - (df / 2 - 1) * log(z),
    "chi": lambda z, df: z**2 / 2 - (df - 1) * log(z),
    "rayleigh": lambda z: z**2 / 2 - log(z),
    "maxwell": lambda z: z**2 / 2 - 2 * log(z),
    "beta": lambda z, a, b: (1 - a) * log(z) + (1 - b) * log1p(-z),
    "betaprime": lambda z, a, b: (1 - a) * log(z) + (a + b) * log1p(z),
    "f": lambda z, m, n: (1 - m / 2) * log(z) + (m + n) / 2 * log(n + m * z),
    "weibull_min": lambda z, c: z**c - (c - 1) * log(z),
    "fisk": lambda z, c: 2 * log1p(z**c) - (c - 1) * log(z),
    "lomax": lambda z, c: (c + 1) * log1p(z),
    "powerlaw": lambda z, a: (1 - a) * log(z),
    "gumbel_r": lambda z: z + jnp.exp(-z),
    "gumbel_l": lambda z: jnp.exp(z) - z,
    "gennorm": lambda z, beta: (z**2 + 1e-12) ** (beta / 2),
    "skewnorm": lambda z, a: z**2 / 2 - log(jax.lax.erfc(-a * z / np.sqrt(2)) + 1e-300),
    "triang": lambda z, c: -log(jnp.minimum(z / max(c, 1e-12), (1 - z) / max(1 - c, 1e-12))),
}
INSIDE = 1e-30, 1e-15  # from each end of its range, where the cost may be infinite


@dataclass(frozen=True)
class Frozen(Density):
    """`kind` is SciPy's name, and `numbers` are its shapes, loc and scale."""

    def __post_init__(self) -> None:
        if self.kind not in _COSTS:
            raise InputError(
                f"scipy.stats.{self.kind} cannot be a prior. These can: {listed(_COSTS, 99)}."
            )
        if not np.isfinite(self.distribution.median()):
            raise InputError(f"A {self.kind} prior cannot have the numbers {self.numbers}.")

    @property
    def distribution(self) -> Any:
        from scipy import stats

        return getattr(stats, self.kind)(*self.numbers)

    def cost(self, value: Number) -> Number:
        *shapes, loc, scale = self.numbers
        low, high = (np.array(self.support) - loc) / scale
        z = jnp.clip((value - loc) / scale, low + INSIDE[0], high - INSIDE[1])
        z = jax.lax.stop_gradient(z) + (value - jax.lax.stop_gradient(value)) / scale
        return _COSTS[self.kind](z, *shapes)

    def precision(self, value: Number) -> Number:
        if self.kind == "laplace":
            return Density(self.kind, self.numbers).precision(value)

        def curvature(value: Number) -> Number:
            return jnp.maximum(jnp.vectorize(jax.grad(jax.grad(self.cost)))(value), 0)

        if isinstance(value, jax.core.Tracer):
            return curvature(value)
        with device.at_once():
            return np.asarray(curvature(value))


def as_prior(given: Any) -> Any:
    """A frozen distribution of SciPy's as a `Density`; anything else as it is."""
    if type(given).__module__.startswith("scipy.stats"):
        if not hasattr(given, "dist") or not hasattr(given, "pdf"):
            raise InputError(
                "A prior from scipy.stats must be a continuous distribution with its numbers, as "
                f"in scipy.stats.halfcauchy(0, 1), but is a {type(given).__name__}."
            )
        names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        numbers = {"loc": 0, "scale": 1} | dict(zip(names, given.args, strict=False)) | given.kwds
        if any(np.ndim(own) for own in numbers.values()):
            raise InputError(
                "A prior from scipy.stats takes single numbers, and holds for each entry of its "
                "Parameter. Declare entries with different priors as Parameters of their own."
            )
        return Frozen(given.dist.name, tuple(float(numbers[name]) for name in names))
    return given
