"""Kolmogorov flow from sparse velocities, against 4D-Var in plain JAX under SciPy's L-BFGS.

The peer is told roughly what the spectrum is, dealiases, and lengthens its window three times.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from small import Row, seconds

sys.path.insert(0, str(Path(__file__).parents[2]))
from experiments.fields import cases, twins

SCHEDULE = (1, 20), (3, 40), (6, 40), (10, 100), (10, 100), (10, 100)  # snapshots, iterations
POINTS, STEPS = 64, 6


def peer(seed: int, every: int) -> tuple[float, float]:
    """Its error over the vorticity's sd, and its seconds."""
    import jax
    import jax.numpy as jnp
    from scipy.optimize import minimize

    twin = cases.turbulence(seed, every)
    jax.config.update("jax_enable_x64", True)
    started, h = time.perf_counter(), twin.data.t[1] / STEPS
    y, sd = twin.data["uv"].reshape(10, 2, POINTS // every, -1), twin.data.sd["uv"]
    k = np.stack(np.meshgrid(np.fft.fftfreq(POINTS, 1 / POINTS), np.arange(33), indexing="ij"))
    squares, kept = np.sum(k**2, axis=0), np.all(np.abs(k) < POINTS / 3, axis=0)
    curl, decay = (
        1j * np.stack([k[1], -k[0]]) / np.maximum(squares, 1),
        np.exp(-h * (0.005 * squares + 0.05)),
    )
    force = np.fft.rfft2(-4 * np.cos(8 * np.pi * np.arange(POINTS) / POINTS) * np.ones((POINTS, 1)))
    prior = kept * (squares > 0) / (1 + squares / 4) ** 0.9
    prior *= 4.5 / np.sqrt(np.sum(np.fft.irfft2(prior) ** 2))

    def change(w: jax.Array) -> jax.Array:
        carried = jnp.sum(jnp.fft.irfft2(curl * w) * jnp.fft.irfft2(1j * k * w), axis=0)
        return h * (force - kept * jnp.fft.rfft2(carried))

    def step(_: int, w: jax.Array) -> jax.Array:
        first = change(w)
        second = change(decay * (w + first / 2))
        third = change(decay * w + second / 2)
        fourth = change(decay * (decay * w + third))
        return decay * (decay * (w + first / 6) + (second + third) / 3) + fourth / 6

    def spectra(z: jax.Array) -> jax.Array:
        first = prior * jnp.fft.rfft2(z.reshape(POINTS, POINTS))
        return jax.lax.scan(
            lambda w, _: (jax.lax.fori_loop(0, STEPS, step, w), w), first, length=10
        )[1]

    @jax.jit
    @jax.value_and_grad
    def cost(z: jax.Array, snapshots: int) -> jax.Array:
        read = jnp.fft.irfft2(curl * spectra(z)[:, None])[..., ::every, ::every]
        return z @ z + jnp.sum(((read - y) / sd) ** 2, axis=(1, 2, 3)) @ (np.arange(10) < snapshots)

    z = np.zeros(POINTS**2)
    for snapshots, count in SCHEDULE:
        options = {"maxiter": count, "maxcor": 30}
        z = minimize(cost, z, (snapshots,), "L-BFGS-B", jac=True, options=options).x
    error = twins.rms(np.fft.irfft2(spectra(z)) - twin.truth) / twin.truth.std()
    return error, time.perf_counter() - started


def ours(seed: int, every: int) -> tuple[float, float, float, float]:
    """The error and its seconds; the seconds with the pixels' errors, and what those cover."""
    import batchfit as bf

    twin = cases.turbulence(seed, every)
    started = time.perf_counter()
    result = bf.denoise(twin.model, twin.data)
    took, miss = time.perf_counter() - started, result.states - twin.truth
    covered = np.mean(np.abs(miss) <= 1.96 * result.state_errors)
    assert result.converged
    return twins.rms(miss) / twin.truth.std(), took, time.perf_counter() - started, covered


def race(seeds: range = range(200, 203), spacings: tuple[int, ...] = (4,)) -> list[Row]:
    """Each side has a process of its own, and compiles afresh."""
    rows = []
    for every in spacings:
        runs = []
        for seed in seeds:
            runs.append([*twins.alone(ours, seed, every)[0], *twins.alone(peer, seed, every)[0]])
            print(
                f"every {every}, seed {seed}:", np.round(runs[-1], 3), file=sys.stderr, flush=True
            )
        error, took, _, _, theirs, their_time = np.median(runs, axis=0)
        job = f"Kolmogorov flow from every {every}th velocity, against L-BFGS in plain JAX"
        cells = f"{seconds(took)}, error {error:.3f}", f"{seconds(their_time)}, error {theirs:.3f}"
        rows.append((job, *cells, f"{their_time / took:.1f} times as fast"))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--every", type=int, nargs="+", default=[4, 8])
    options = parser.parse_args()
    print(*race(range(200, 200 + options.seeds), tuple(options.every)), sep="\n")
