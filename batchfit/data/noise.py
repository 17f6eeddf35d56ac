"""Measurement noise for twin experiments. Time is the first axis of `shape`.

`sd` is the standard deviation about the mean, a number or one for each state. `seed` is a number
or a NumPy generator.
"""

import numpy as np
from numpy.typing import ArrayLike

from batchfit.errors import InputError

Shape = int | tuple[int, ...]
Seed = int | np.random.Generator


def white(shape: Shape, sd: ArrayLike = 1.0, *, seed: Seed = 0) -> np.ndarray:
    """Independent Gaussian noise."""
    return np.random.default_rng(seed).standard_normal(shape) * np.asarray(sd)


def biased(shape: Shape, sd: ArrayLike = 1.0, *, mean: ArrayLike, seed: Seed = 0) -> np.ndarray:
    """White noise about `mean`."""
    return white(shape, sd, seed=seed) + np.asarray(mean)


def red(
    shape: Shape, sd: ArrayLike = 1.0, *, correlation: float = 0.75, seed: Seed = 0
) -> np.ndarray:
    """Stationary AR(1) noise: e[n+1] = r e[n] + sqrt(1 - r^2) w[n], with r the `correlation`."""
    if not -1 < correlation < 1:
        raise InputError(f"correlation must lie between -1 and 1, but is {correlation!r}.")
    noise = white(shape, seed=seed)
    noise[1:] *= np.sqrt(1 - correlation**2)
    for n in range(1, len(noise)):
        noise[n] += correlation * noise[n - 1]
    return noise * np.asarray(sd)


def student(shape: Shape, sd: ArrayLike = 1.0, *, dof: float = 10, seed: Seed = 0) -> np.ndarray:
    """Heavy-tailed noise: Student's t with `dof` degrees of freedom, scaled to the given `sd`."""
    if not dof > 2:
        raise InputError(f"dof must be above 2 for the noise to have an sd, but is {dof!r}.")
    draws = np.random.default_rng(seed).standard_t(dof, shape)
    return draws * np.sqrt((dof - 2) / dof) * np.asarray(sd)
