"""What a field's sensors read of simulated snapshots."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.integrate.sampling import at_points, in_parts, on_pixels, point_weights
from batchfit.integrate.spectral import Grid
from batchfit.models.model import Parameters
from batchfit.models.pde import PDE
from batchfit.problem.fields.record import placed


def sensed(
    model: PDE,
    pixels: Grid,
    t: np.ndarray,
    states: np.ndarray,
    p: Parameters,
    inputs: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """By column, with time first. `states` are flat, and on the model's grid."""

    def column(name: str) -> np.ndarray:
        sensor = model.sensors[name]
        matrices = point_weights(model.grid, placed(model, name, len(t)), sensor.width)

        def read(t: Array, x: Array, now: Parameters, moving: list[Array]) -> Array:
            quantity = model.sensed(sensor, t, model.unflatten(x), p | now)
            if matrices:
                found = at_points(in_parts(quantity), moving or matrices)
            else:
                found = on_pixels(model.grid, pixels, in_parts(quantity), sensor.width)
            return found[0] + 1j * found[1] if quantity.dtype.kind == "c" else found

        moving = [matrix for matrix in matrices if matrix.ndim == 3]
        return evaluate(jax.vmap(read), t, states, dict(inputs), moving)

    return {name: column(name) for name in model.sensors}
