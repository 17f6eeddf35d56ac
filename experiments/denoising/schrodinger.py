"""A breather of the nonlinear Schrödinger equation: errors, ranks, POD modes and a reduced model.

The rank is the number of singular values that make 99% of their sum. A mode's overlap is the
modulus of its inner product with the clean one. The reduced model is the Galerkin projection on two
modes, and its error is that of |u| against the reduced model from clean data.
"""

import argparse

import jax.numpy as jnp
import numpy as np
from baselines import paper_method
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from systems import breather, clock, noisy, rmse
from threadpoolctl import threadpool_limits

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--levels", type=float, nargs="+", default=[0.01, 0.05, 0.1, 0.25, 0.5, 1.0])
parser.add_argument("--iterations", type=int, default=2000, help="of the paper's method; 0 skips")
parser.add_argument("--plot", help="singular values, modes and reduced models of the last case")
options = parser.parse_args()

t, truth = breather()
K = 2 * np.pi * np.fft.fftfreq(256, 20 / 256)
threadpool_limits(1)


def slope(u: np.ndarray, xp: object = np) -> np.ndarray:
    return 1j * (xp.fft.ifft(-0.5 * K**2 * xp.fft.fft(u)) + (u.real**2 + u.imag**2) * u)


def real_slope(x: np.ndarray) -> np.ndarray:
    du = slope(x[..., :256] + 1j * x[..., 256:], jnp)
    return jnp.concatenate([du.real, du.imag], axis=-1)


def analysed(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular values, four modes, and |u| as the model on two of them predicts it."""
    values, modes = np.linalg.svd(u, full_matrices=False)[1:]
    two = modes[:2]
    start = two.conj() @ truth[0]
    path = solve_ivp(
        lambda _, a: two.conj() @ slope(a @ two), t[[0, -1]], start, t_eval=t, rtol=1e-8
    )
    return values, modes[:4], np.abs(path.y.T @ two)


def describe(name: str, u: np.ndarray, sd: float) -> None:
    values, modes, reduced = shown[name] = analysed(u)
    rank = 1 + np.searchsorted(np.cumsum(values), 0.99 * values.sum())
    overlaps = np.abs(np.sum(modes * clean[1].conj(), axis=1)).round(3)
    print(
        f"  {name:<15} RMSE / noise {rmse(u, truth) / sd:.3f}, rank {rank}, overlaps {overlaps}, "
        f"reduced model's error {rmse(reduced, clean[2]):.4f}",
        flush=True,
    )


clean, shown = analysed(truth), {}
describe("clean", truth, 1.0)
for level in options.levels:
    sd, ratios = np.sqrt(level) * truth.std(), []
    for seed in range(options.seeds):
        y = noisy(truth, level, seed=seed)
        with clock() as took:
            result = bf.denoise(bf.models.nonlinear_schrodinger(256, 20.0), bf.Data(t, y))
        ratios.append(rmse(result.states, truth) / sd)
        print(f"{level:.0%} noise, seed {seed}: weight {result.weight:g}, {took.text}")
        describe("noisy", y, sd)
        describe("batchfit", result.states, sd)
        if options.iterations and seed == 0:
            with clock() as took:
                x = paper_method(real_slope, t, np.hstack([y.real, y.imag]), options.iterations)
            describe("paper's method", x[:, :256] + 1j * x[:, 256:], sd)
            print(f"  ({options.iterations} iterations, {took.text})")
    print(f"{level:.0%} noise: median RMSE / noise {np.median(ratios):.3f}")

if options.plot:
    figure = Figure(figsize=(13, 7), layout="constrained")
    spectrum, centre, *panels = figure.subplots(2, 3).ravel()
    for name, (values, modes, reduced) in shown.items():
        spectrum.semilogy(values[:60], ".", label=name)
        centre.plot(t, reduced[:, 128])
        for number, (panel, mode) in enumerate(zip(panels, modes, strict=True)):
            panel.plot(np.abs(mode))
            panel.set_title(f"|mode {number + 1}|")
    spectrum.set(title="singular values", ylim=(1e-3, None))
    spectrum.legend()
    centre.set(title="reduced model, |u| at x = 0", xlabel="time")
    figure.savefig(options.plot)
