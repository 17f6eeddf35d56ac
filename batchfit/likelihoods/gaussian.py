"""Gaussian noise, which may be correlated between the channels, under a loss that may be robust."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from batchfit.chain.losses import EFFICIENCY, TUNING, Loss, loss_function
from batchfit.hints import Number, Values
from batchfit.problem.noise import by_median, from_residuals


@dataclass(frozen=True, eq=False)
class Gaussian:
    name: str = "l2"  # of the loss
    correlation: np.ndarray | None = None

    @property
    def robust(self) -> bool:
        return self.name != "l2"

    @property
    def inflation(self) -> float:
        return EFFICIENCY[self.name] ** -0.5

    def residuals(
        self, predicted: Array, y: Array, weight: Number, p: object = None
    ) -> Float[Array, " rows"]:
        weighted = weight * jnp.where(y == y, predicted - y, 0)
        if self.correlation is not None:
            weighted = jax.vmap(_whiten, (None, 0, 0))(self.correlation, weighted, y == y)
        return jnp.ravel(weighted)

    def single(
        self, predicted: Array, chosen: Array, y: Array, weight: Array, side: Array, p: object
    ) -> Float[Array, " rows"]:
        return self.residuals(jnp.where(chosen, predicted, 0).sum()[None], y[None, None], weight)

    def loss(self, noise: Number, factor: Number) -> Loss | None:
        return loss_function(self.name, TUNING[self.name] * noise * factor)

    def noise(self, residuals: Array, freedom: Array) -> Array:
        return jnp.sqrt(from_residuals(residuals, freedom, by_median if self.robust else None))

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        if self.correlation is None:
            return residuals
        whole = residuals @ np.linalg.inv(np.linalg.cholesky(self.correlation)).T
        return np.where(np.isnan(whole), residuals, whole)


def _whiten(
    correlation: np.ndarray, residual: Values, present: Bool[Array, " channels"]
) -> Float[Array, " channels"]:
    """L^-1 residual, where L L' is the correlation among the channels that are present.

    The factorisation is written out, so that the kernel's tapes can follow it.
    """
    rest = jnp.where(present[:, None] & present, correlation, np.eye(len(correlation)))
    whitened = []
    for _ in range(len(correlation)):
        whitened.append(residual[0] / jnp.sqrt(rest[0, 0]))
        regression = rest[1:, 0] / rest[0, 0]
        residual = residual[1:] - regression * residual[0]
        rest = rest[1:, 1:] - regression[:, None] * rest[0, 1:]
    return jnp.stack(whitened)
