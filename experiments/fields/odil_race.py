"""Beside ODIL, on 2,000 scattered pixels of the public Burgers field with 1% noise.

ODIL is from Karnakov, Litvinov and Koumoutsakos, "Solving inverse problems in physics by optimizing
a discrete loss". Its Newton method needs `pip install odil tensorflow-cpu psutil`. Its stages were
chosen with the truth in view, on seed 100. batchfit has its defaults. Both begin at a / 2 and 2 b,
in new processes, with imports off the clock. BATCHFIT_DATA names the folder that holds fields/.
"""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline, griddata
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from twins import alone, noisy, rms

TRUE = np.array([1, 0.01 / np.pi])
START = TRUE * [0.5, 2]
LENGTH = 2

# Central differences by order: the weights at 1, 2, ... nodes from the centre.
FIRST = {2: [1 / 2], 4: [2 / 3, -1 / 12], 6: [3 / 4, -3 / 20, 1 / 60]}
SECOND = {2: [1], 4: [4 / 3, -1 / 12], 6: [3 / 2, -3 / 20, 1 / 90]}


Estimate = tuple[str, float, np.ndarray, np.ndarray]  # a label, seconds, a and b, and the field


class Stage(NamedTuple):
    """One run of Newton's method, begun where the last one ended."""

    finer: int  # nodes for each of the data's, in space
    order: int  # in space
    weight: float  # of the equation's error over one interval of the data, against a misfit
    iterations: int


STAGES = [Stage(1, 2, 1, 4), Stage(2, 6, 100, 3), Stage(3, 6, 100, 2)]
SMOOTHING = 1e-5  # the weight of the first state's u_xxxx


def run_batchfit(t: np.ndarray, y: np.ndarray) -> list[Estimate]:
    import batchfit as bf

    fit, (a, b) = bf.fit, map(bf.Parameter, START)
    began = time.perf_counter()
    model = bf.models.burgers(y.shape[1], LENGTH, a, b, boundary="dirichlet")
    result = fit(model, bf.Data(t, y))
    found = np.array([result.parameters[name] for name in ("advection", "viscosity")])
    return [("batchfit", time.perf_counter() - began, found, result.states)]


def residuals(ctx: Any) -> list:
    """ODIL's operator: the equation, the data and walls, and the first state's roughness."""
    grid = ctx.extra
    a, b = (start * ctx.field(name) for name, start in zip("ab", START, strict=True))
    error = ctx.field("u") - ctx.field("u", -1, 0)
    for level in (0, -1):
        centre = ctx.field("u", level, 0)
        for k, (first, second) in enumerate(zip(grid.first, grid.second, strict=True), 1):
            left, right = ctx.field("u", level, -k), ctx.field("u", level, k)
            flux = first * (right * right - left * left) / 2
            error += grid.dt / 2 * (a * flux - b * second * (left + right - 2 * centre))
    fourth = sum(c * ctx.field("u", 0, k) for k, c in enumerate([1, -4, 6, -4, 1], -2))
    misfit = ctx.field("u") - grid.values
    return [grid.equation * error, grid.pinned * misfit, grid.smoothing * fourth]


def discretise(stage: Stage, t: np.ndarray, y: np.ndarray) -> SimpleNamespace:
    """The stencils and the weights, on nodes that include the data's pixels."""
    shape = len(t), (nx := (y.shape[1] - 1) * stage.finer + 1)
    dx, pixels = LENGTH / (nx - 1), np.s_[:, :: stage.finer]
    first, second = np.zeros((2, stage.order // 2, nx))
    for order in range(2, stage.order + 1, 2):  # The order falls towards the walls.
        reach = order // 2
        first[:reach, reach : nx - reach] = np.c_[FIRST[order]] / dx
        second[:reach, reach : nx - reach] = np.c_[SECOND[order]] / dx**2
    equation, pinned, values, smoothing = np.zeros((4, *shape))
    equation[1:, 1:-1] = stage.weight / np.sqrt(stage.finer)
    pinned[pixels], values[pixels] = np.isfinite(y), np.nan_to_num(y)
    pinned[:, [0, -1]], values[:, [0, -1]] = stage.weight, 0
    smoothing[0, 2:-2] = SMOOTHING / dx**4 / np.sqrt(stage.finer)
    return SimpleNamespace(
        pixels=pixels,
        x=dx * np.arange(nx),
        dt=t[1] - t[0],
        first=first,
        second=second,
        equation=equation,
        pinned=pinned,
        values=values,
        smoothing=smoothing,
    )


def newton_step(problem: Any, u: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By ODIL's linearisation and direct solver. a and b are uniform fields."""
    import odil

    solver = SimpleNamespace(linsolver="direct", linsolver_maxiter=None)
    solver.linsolver_damp = solver.linsolver_dampdiag = 0
    fields = {"u": u, "a": np.full_like(u, factors[0]), "b": np.full_like(u, factors[1])}
    vector, matrix = problem.linearize(problem.domain.init_state(odil.State(fields)))
    own, *others = (matrix[:, k * u.size : (k + 1) * u.size] for k in range(3))
    own.eliminate_zeros()
    # The coefficients' dense columns would fill the sparse factor, so they are eliminated.
    sides = np.column_stack([-np.array(vector), *(m @ np.ones(u.size) for m in others)])
    moves = odil.linsolver.solve(own, sides, solver)
    left = sides - own @ moves
    step = np.linalg.lstsq(left[:, 1:], left[:, 0])[0]
    return u + (moves @ np.r_[1, -step]).reshape(u.shape), factors + step


def run_odil(t: np.ndarray, y: np.ndarray) -> list[Estimate]:
    os.environ["ODIL_BACKEND"] = "tf"
    odil = importlib.import_module("odil")
    odil.runtime.mod  # noqa: B018 (loads the back end, off the clock)
    began, estimates = time.perf_counter(), []
    x, factors, seen = np.linspace(0, LENGTH, y.shape[1]), np.ones(2), np.isfinite(y)
    u = griddata(np.argwhere(seen), y[seen], tuple(np.indices(y.shape)), method="nearest")
    u = gaussian_filter(u, 2)
    for stage in STAGES:
        grid = discretise(stage, t, y)
        u, x = RectBivariateSpline(t, x, u)(t, grid.x), grid.x
        domain = odil.Domain(u.shape, dimnames=("t", "x"), dtype=np.float64)
        problem = odil.Problem(residuals, domain, grid)
        for _ in range(stage.iterations):
            u, factors = newton_step(problem, u, factors)
        seconds = time.perf_counter() - began
        estimates.append((f"ODIL, {len(x)} nodes", seconds, START * factors, u[grid.pixels]))
    return estimates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    seeds = parser.parse_args().seeds
    if "BATCHFIT_DATA" not in os.environ:
        sys.exit("Set BATCHFIT_DATA to the folder that holds fields/.")
    file = loadmat(Path(os.environ["BATCHFIT_DATA"]) / "fields" / "burgers_shock.mat")
    t, truth = file["t"].ravel(), file["usol"].real.T
    for seed in seeds:
        y = noisy(truth, 0.01, seed)
        y[np.random.default_rng([seed, 1]).permutation(y.size).reshape(y.shape) >= 2000] = np.nan
        for run in (run_batchfit, run_odil):
            for label, seconds, found, field in alone(run, t, y)[0]:
                a, b = found / TRUE - 1
                errors = f"a {a:+.3%}, b {b:+.3%}, RMSE {rms(field - truth):.5f}"
                print(f"seed {seed}, {label}: {errors}; {seconds:.1f} s", flush=True)
