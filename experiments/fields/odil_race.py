"""DOC"""

import argparse
import contextlib
import importlib
import os
import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline, griddata
from scipy.ndimage import gaussian_filter

TRUE = np.array([1, 0.01 / np.pi])
START = TRUE * [0.5, 2]
LENGTH = 2

# Central differences by order: the weights at 1, 2, ... nodes from the centre.
FIRST = {2: [1 / 2], 4: [2 / 3, -1 / 12], 6: [3 / 4, -3 / 20, 1 / 60]}
SECOND = {2: [1], 4: [4 / 3, -1 / 12], 6: [3 / 2, -3 / 20, 1 / 90]}


class Stage(NamedTuple):
    """One run of an optimiser, begun where the last one ended."""

    optimizer: str  # "newton", or with the multigrid decomposition "lbfgsb" or "adam"
    finer_t: int  # steps for each of the data's
    finer_x: int
    order: int  # in space
    weight: float  # of the equation's error over one interval of the data, against a misfit
    smoothing: float  # weight of the first state's u_xxxx
    iterations: int


STAGES = []


class OutOfTime(Exception):
    """Stops ODIL from within its callback."""


class History:
    """Estimates, each with the wall and CPU seconds since the start."""

    def __init__(self, cap: float = np.inf) -> None:
        self.cap, self.rows = cap, []
        self.began = np.array([time.perf_counter(), time.process_time()])

    def seconds(self) -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time()]) - self.began

    def add(self, label: str, coefficients: Any, field: np.ndarray) -> None:
        self.rows.append((label, *self.seconds(), np.array(coefficients), np.array(field)))
        if self.seconds()[1] > self.cap:
            raise OutOfTime


def run_batchfit(t: np.ndarray, y: np.ndarray) -> list:
    import batchfit as bf

    history = History()
    a, b = map(bf.Parameter, START)
    model = bf.models.burgers(
        points=y.shape[1], length=LENGTH, boundary="dirichlet", advection=a, viscosity=b
    )
    result = bf.fit(model, bf.Data(t, y))
    found = [result.parameters[name] for name in ("advection", "viscosity")]
    history.add(result.status, found, result.states)
    return history.rows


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
    nt, nx = (len(t) - 1) * stage.finer_t + 1, (y.shape[1] - 1) * stage.finer_x + 1
    dt, dx = (t[1] - t[0]) / stage.finer_t, LENGTH / (nx - 1)
    # Multigrid halves each axis four times. The nodes that it needs added carry no weight.
    shape = (nt, nx) if stage.optimizer == "newton" else (nt + -nt % 16, nx + -nx % 16)
    pixels = np.s_[: nt : stage.finer_t, : nx : stage.finer_x]
    first, second = np.zeros((2, stage.order // 2, shape[1]))
    for order in range(2, stage.order + 1, 2):  # The order falls towards the walls.
        reach = order // 2
        first[:reach, reach : nx - reach] = np.c_[FIRST[order]] / dx
        second[:reach, reach : nx - reach] = np.c_[SECOND[order]] / dx**2
    equation, pinned, values, smoothing = np.zeros((4, *shape))
    equation[1:nt, 1 : nx - 1] = stage.weight * np.sqrt(stage.finer_t / stage.finer_x)
    pinned[pixels], values[pixels] = np.isfinite(y), np.nan_to_num(y)
    pinned[:nt, [0, nx - 1]], values[:, [0, nx - 1]] = stage.weight, 0
    smoothing[0, 2 : nx - 2] = stage.smoothing / dx**4 / np.sqrt(stage.finer_x)
    return SimpleNamespace(
        shape=shape,
        pixels=pixels,
        t=t[0] + dt * np.arange(shape[0]),
        x=dx * np.arange(shape[1]),
        dt=dt,
        first=first,
        second=second,
        equation=equation,
        pinned=pinned,
        values=values,
        smoothing=smoothing,
    )


def newton(
    stage: Stage, grid: Any, u: np.ndarray, factors: np.ndarray, history: History
) -> tuple[np.ndarray, np.ndarray]:
    """ODIL's linearisation and direct solver. a and b are uniform fields, with columns summed."""
    import odil

    domain = odil.Domain(grid.shape, dimnames=("t", "x"), dtype=np.float64)
    problem = odil.Problem(residuals, domain, grid)
    solver = SimpleNamespace(linsolver="direct", linsolver_maxiter=None)
    solver.linsolver_damp = solver.linsolver_dampdiag = 0
    tie = sparse.block_diag([sparse.eye(u.size), *np.ones((2, u.size, 1))], format="csr")
    for _ in range(stage.iterations):
        fields = {"u": u, "a": np.full_like(u, factors[0]), "b": np.full_like(u, factors[1])}
        vector, matrix = problem.linearize(domain.init_state(odil.State(fields)))
        matrix = matrix @ tie
        matrix.eliminate_zeros()
        step = odil.linsolver.solve(matrix, -np.array(vector), solver)
        u, factors = u + step[:-2].reshape(u.shape), factors + step[-2:]
        history.add(label(stage), START * factors, u[grid.pixels])
        if np.abs(step[-2:] / factors).max() < 1e-4:
            break
    return u, factors


def descend(
    stage: Stage, grid: Any, u: np.ndarray, factors: np.ndarray, history: History
) -> tuple[np.ndarray, np.ndarray]:
    """L-BFGS-B or Adam on ODIL's multigrid decomposition."""
    import odil

    domain = odil.Domain(
        grid.shape, ("t", "x"), dtype=np.float64, multigrid=True, mg_nlvl=5, mg_interp="stack"
    )
    fields = {"u": u, "a": odil.Array(factors[:1], (1,)), "b": odil.Array(factors[1:], (1,))}
    state = domain.init_state(odil.State(fields))
    parser = argparse.ArgumentParser()
    odil.util.add_arguments(parser)
    odil.linsolver.add_arguments(parser)
    settings = parser.parse_args(["--epochs", str(stage.iterations)])

    def read() -> tuple[np.ndarray, np.ndarray]:
        u, a, b = (np.array(domain.field(state, name)) for name in "uab")
        return u, np.r_[a, b]

    def watch(_: Any, epoch: int, __: Any) -> None:
        if epoch % 200 == 0:
            u, factors = read()
            history.add(label(stage), START * factors, u[grid.pixels])

    problem = odil.Problem(residuals, domain, grid, jit=True)
    with contextlib.suppress(odil.EarlyStopError):
        odil.optimize(settings, stage.optimizer, problem, state, watch)
    return read()


def label(stage: Stage) -> str:
    return f"{stage.optimizer} {stage.finer_t}x{stage.finer_x}, weight {stage.weight:g}"


def run_odil(t: np.ndarray, y: np.ndarray, stages: list[Stage], cap: float) -> list:
    # ODIL has Newton's method on TensorFlow only.
    direct = any(stage.optimizer == "newton" for stage in stages)
    os.environ["ODIL_BACKEND"] = "tf" if direct else "jax"
    importlib.import_module("odil").runtime.mod  # noqa: B018 (loads the back end, off the clock)
    history = History(cap)
    x, factors = np.linspace(0, LENGTH, y.shape[1]), np.ones(2)
    seen = np.isfinite(y)
    u = griddata(np.argwhere(seen), y[seen], tuple(np.indices(y.shape)), method="nearest")
    spline = RectBivariateSpline(t, x, gaussian_filter(u, 2))
    with contextlib.suppress(OutOfTime):
        for stage in stages:
            grid = discretise(stage, t, y)
            optimise = newton if stage.optimizer == "newton" else descend
            u, factors = optimise(stage, grid, spline(grid.t, grid.x), factors, history)
            spline = RectBivariateSpline(grid.t, grid.x, u)
    return history.rows
