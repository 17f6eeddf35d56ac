"""Losses: the cost of a residual r, as a function of its square s = r^2.

    l2       s
    huber    s up to r = scale, then 2 scale |r| - scale^2
    l1       2 scale (sqrt(s + e^2) - e), which is 2 scale |r| but within e of zero
    cauchy   scale^2 log(1 + s / scale^2)

`scale` is the size of residual at which a loss leaves the parabola. Each loss is concave in s, so
reweighting the residuals by its slope gives a quadratic that lies above it, and a Gauss-Newton step
on that quadratic lowers the loss.
"""

import math
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.errors import check_choice
from batchfit.hints import Number

Loss = Callable[[Array], Array]
LOSSES = ("l2", "l1", "huber", "cauchy")
# In standard deviations of Gaussian noise. Huber's and Cauchy's are then 95% efficient, and the
# weighted residuals of L1 have the variance of the noise.
TUNING = {"l2": 1.0, "l1": 1.0, "huber": 1.345, "cauchy": 2.385}
EFFICIENCY = {"l2": 1.0, "l1": 2 / math.pi, "huber": 0.95, "cauchy": 0.95}
# The mean curvature of each loss under Gaussian noise, over that of l2.
CURVATURE = {"l2": 1.0, "l1": 0.798, "huber": 0.821, "cauchy": 0.697}
SD_PER_MEDIAN = 1.4826  # of the absolute value of Gaussian noise
L1_CORNER = 1e-3  # e, as a fraction of the scale


def check_loss(name: object) -> None:
    check_choice("loss", name, LOSSES)


def loss_function(name: str, scale: Number = 1.0, xp: ModuleType = jnp) -> Loss | None:
    """A `Term.loss`, which is None for "l2". `scale` may be traced, and may differ by row."""
    check_loss(name)

    def huber(squares: Array) -> Array:
        beyond = 2 * scale * xp.sqrt(xp.maximum(squares, scale**2)) - scale**2
        return xp.where(squares > scale**2, beyond, squares)

    def l1(squares: Array) -> Array:
        corner = L1_CORNER * scale
        return 2 * scale * squares / (xp.sqrt(squares + corner**2) + corner)

    def cauchy(squares: Array) -> Array:
        return scale**2 * xp.log1p(squares / scale**2)

    return {"l2": None, "l1": l1, "huber": huber, "cauchy": cauchy}[name]


def forgiving(scale: Array, squares: Array) -> Array:
    """Cauchy's loss, or with a scale of zero the squares themselves."""
    unit = jnp.where(scale > 0, scale**2, 1.0)
    return jnp.where(scale > 0, unit * jnp.log1p(squares / unit), squares)
