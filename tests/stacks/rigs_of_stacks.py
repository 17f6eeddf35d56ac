import jax.numpy as jnp
import numpy as np

import batchfit as bf

T = np.linspace(0, 5, 24)


def unknowns():
    return {"a": bf.Parameter(1.0), "k": bf.Parameter(1.0, lower=0), "c": bf.Parameter(0.1)}


def curve(**options):
    f = lambda t, p: p["a"] * jnp.exp(-p["k"] * t) + p["c"]  # noqa: E731
    return bf.Curve(f, parameters=unknowns(), **options)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def image(*shape, noise=0.03, seed=0):
    random = np.random.default_rng(seed)
    truth = np.moveaxis(random.uniform([1, 0.5, 0.2], [3, 2, 0.5], (*shape, 3)), -1, 0)
    clean = decay(T, *truth[..., None])
    return clean + noise * random.normal(size=clean.shape), dict(zip("akc", truth, strict=True))
