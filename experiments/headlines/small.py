"""Small fits: many at once, one repeated, and one as a command."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares
from sir import FIRST, GUESS, model, slope

import batchfit as bf

Row = tuple[str, str, str, str]  # the job, our time, the other side's, and the ratio
CHUNK = 64  # records that the peer vmaps at once, which is its best


def middle_turn(pairs: list[list], time: Callable = float) -> list:
    """Of several turns of both sides, the one with the median ratio of their times."""
    return sorted(pairs, key=lambda pair: time(pair[0]) / time(pair[1]))[len(pairs) // 2]


def in_turns(*sides: Callable[[], object], rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Each side's first time, and the median of its later ones."""
    seconds = np.zeros((1 + rounds, len(sides)))
    for turn, side in np.ndindex(seconds.shape):
        started = time.perf_counter()
        sides[side]()
        seconds[turn, side] = time.perf_counter() - started
    return seconds[0], np.median(seconds[1:], axis=0)


def epidemics(count: int, t: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(1)
    rates = np.array([[1.7], [0.45]]) * random.uniform(0.8, 1.25, (2, count))
    path = solve_ivp(
        lambda _, x: np.ravel(slope(x.reshape(2, -1), *rates)),
        (0, t[-1]),
        np.repeat(FIRST, count),
        t_eval=t,
        rtol=1e-9,
    )
    return random.normal(path.y[count:], 10)


def by_diffrax(t: np.ndarray, y: Any) -> Any:
    """The SSE. Looser tolerances no longer give the same fits."""
    import diffrax
    import jax.numpy as jnp
    import optimistix

    def misfits(rates: Any, _: None) -> Any:
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: jnp.array(slope(x, *rates))),
            diffrax.Tsit5(),
            0.0,
            t[-1],
            None,
            jnp.array(FIRST),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            adjoint=diffrax.ForwardMode(),
            throw=False,
            max_steps=300,
        )
        return path.ys[:, 1] - y

    solver = optimistix.LevenbergMarquardt(1e-6, 1e-4)
    found = optimistix.least_squares(misfits, solver, jnp.array(GUESS), throw=False, max_steps=100)
    return jnp.sum(misfits(found.value, None) ** 2)


def many() -> list[Row]:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import jax

    t, found = np.linspace(0.7, 14, 20), {}
    y = epidemics(4096, t)
    data, stack = [bf.Data(t, {"reports": own}) for own in y], bf.Stack(t, {"reports": y})
    peer = jax.jit(jax.vmap(partial(by_diffrax, t)))

    def theirs() -> None:
        with jax.enable_x64(True):
            found["theirs"] = np.concatenate([*map(peer, y.reshape(-1, CHUNK, len(t)))])

    first, (stacked, listed, other) = in_turns(
        lambda: found.update(stacked=bf.fit_many(model, stack, starts=1).sse),
        lambda: found.update(listed=bf.fit_many(model, data, starts=1).rows["sse"]),
        theirs,
        rounds=3,
    )
    assert np.all(np.maximum(found["stacked"], found["listed"]) <= found["theirs"] * (1 + 1e-4))
    job = (
        "A `Stack` of 4,096 SIR fits on one core, one start each, against diffrax under optimistix"
    )
    return [
        faster(job, stacked, other),
        faster("the same, with compilation", first[0], first[2]),
        faster("the same as a list of `Data`, compiled", listed, other),
    ]


def repeated() -> list[Row]:
    t, found = np.arange(1.0, 15), {}
    (y,) = epidemics(1, t)

    def misfits(rates: np.ndarray) -> np.ndarray:
        f = lambda x, _: slope(x, *rates)  # noqa: E731
        return odeint(f, FIRST, [0, *t], rtol=1e-8, atol=1e-8)[1:, 1] - y

    _, later = in_turns(
        lambda: found.update(ours=bf.fit(model, bf.Data(t, {"reports": y})).sse),
        lambda: found.update(theirs=2 * least_squares(misfits, GUESS, method="lm").cost),
        rounds=15,
    )
    assert found["ours"] <= found["theirs"] * (1 + 1e-5)
    return [faster("A repeated `fit` of 32 starts, against one of SciPy over `odeint`", *later)]


def command() -> list[Row]:
    t = np.arange(1.0, 15)
    with tempfile.TemporaryDirectory() as folder:
        table, data = np.column_stack([t, *epidemics(1, t)]), Path(folder, "cases.csv")
        np.savetxt(data, table, "%.1f", ",", header="day,reports", comments="")

        def run(*words: object, cache: str = folder) -> None:
            variables = os.environ | {"BATCHFIT_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, *words], env=variables, check=True, capture_output=True)

        fit = partial(run, "-m", "batchfit", "fit", Path(__file__).with_name("sir.py"), data)
        adding = "import jax.numpy as jnp; print(jnp.ones(3) + jnp.ones(3))"
        sides = lambda: fit(cache=tempfile.mkdtemp(dir=folder)), fit, partial(run, "-c", adding)
        cold, warm, theirs = in_turns(*sides, rounds=7)[1]
    job = "`batchfit fit` on 14 samples with an empty cache, against a process that adds two arrays"
    return [
        (name, seconds(ours), seconds(theirs), f"{ours / theirs:.1f} times as long")
        for name, ours in ((job, cold), ("the same, with our programs on disk", warm))
    ]


def faster(job: str, ours: float, theirs: float) -> Row:
    ratio = f"{theirs / ours:.1f} times as fast"
    ratio = ratio if ours <= theirs else f"{ours / theirs:.1f} times as long"
    return job, seconds(ours), seconds(theirs), ratio


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1e3 * value:.3g} ms"
