"""Unknown coefficients of three simulated fields, each begun a factor of two off."""

import argparse

import jax.numpy as jnp
import numpy as np
import twins

import batchfit as bf

Twin = tuple[bf.PDE, np.ndarray, np.ndarray, float, dict]  # times, truth, noise and parameters


def pulse() -> Twin:
    t, x = np.linspace(0, 10, 101), np.arange(256) / 16 - 8
    model = bf.models.burgers(256, 16, bf.Parameter(0.5), bf.Parameter(0.2))
    truth = twins.burgers(np.exp(-((x + 2) ** 2)), 16, t, 0.1)
    return model, t, truth, 1.0, {"advection": 1, "viscosity": 0.1}


def walls() -> Twin:
    t, true = np.linspace(0, 2, 41), {"diffusion": 0.05, "growth": 2.0, "flux": 0.3}
    model = bf.PDE(
        lambda t, u, grid, p: p["growth"] * u * (1 - u),
        points=65,
        length=1.0,
        linear=lambda k, p: -p["diffusion"] * k**2,
        boundary=(("dirichlet", lambda t, p: 0.5 + 0.4 * jnp.sin(3 * t)), ("neumann", "flux")),
        parameters={
            "diffusion": bf.Parameter(0.1),
            "growth": bf.Parameter(1.0),
            "flux": bf.Parameter(0.15),
        },
    )
    return model, t, twins.fisher_between_walls(65, t, **true), 0.1, true


def navier_stokes() -> Twin:
    t, model = 0.2 * np.arange(50), bf.models.navier_stokes(viscosity=bf.Parameter(2e-3))
    return model, t, twins.vortices(128, t, 1e-3), 1.0, {"viscosity": 1e-3}


CASES = {"pulse": pulse, "walls": walls, "navier-stokes": navier_stokes}


def run(case: str, seed: int, plot: str | None) -> str:
    model, t, truth, share, true = CASES[case]()
    result = bf.denoise(model, bf.Data(t, twins.noisy(truth, share, seed)))
    if plot:
        result.plot().savefig(plot)
    found = [
        f"{name} {result.parameters[name] / v - 1:+.2%} ± {result.errors[name] / v:.2%}"
        for name, v in true.items()
    ]
    error, stated = (
        twins.rms(e) / (share * truth.std()) for e in (result.states - truth, result.state_errors)
    )
    field = f"error {error:.3f} of the noise (stated {stated:.3f})"
    return f"{', '.join(found)}; {field}; weight {result.weight:g}, {result.status}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--plot", help="a picture of the last fit")
    options = parser.parse_args()
    for case in options.cases:
        for seed in options.seeds:
            text, seconds, peak = twins.alone(run, case, seed, options.plot)
            print(f"{case}, seed {seed}: {text}; {seconds:.0f} s, {peak:.2f} GB", flush=True)
