"""The parts that time a large job on the GPU and on all the cores, and compare the answers."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import problems
from checks import same_fit
from sides import Absent, Run, Side, agreement, on_both

import batchfit as bf

Timed = tuple[str, dict[str, float]]  # the words of a row, and its figures


def _timed(text: str, gpu: Run, cpu: Run) -> Timed:
    words = f"GPU {gpu.seconds:.1f} s, CPU {cpu.seconds:.1f} s, with compilation"
    return f"{words}; {text}", {"gpu_seconds": gpu.seconds, "cpu_seconds": cpu.seconds}


def study(small: bool) -> Timed:
    """All 135,000 problems of Lorenz-96. The CPU solves the first tenth."""

    def job(side: Side) -> Any:
        sizes = side.size(
            {"guesses": 500 if side.gpu else 50}, {"guesses": 2, "trajectories": 2, "steps": 200}
        )
        return bf.basin(bf.models.lorenz96(), device=side.device, **sizes)

    gpu, cpu = (run.result for run in on_both(small, job))
    solved = [
        own.rows["state_error"][: cpu.problems] < own.thresholds["state"] for own in (gpu, cpu)
    ]
    text = agreement("outcomes", 1.0 + solved[0], 1.0 + solved[1], 0, 0.9)
    rates = [own.problems / own.solve_seconds for own in (gpu, cpu)]
    figures = {"gpu_solves_per_second": rates[0], "cpu_solves_per_second": rates[1]}
    figures |= {"gpu_seconds": gpu.solve_seconds, "gpu_compile_seconds": gpu.compile_seconds}
    words = (
        f"{gpu.problems:,} problems in {gpu.solve_seconds:.1f} s, after {gpu.compile_seconds:.0f} s"
    )
    return (
        f"{words} of compilation: {rates[0]:,.0f} a second, and {rates[1]:,.0f} on the CPU; {text}",
        figures,
    )


def fit_many(small: bool) -> Timed:
    model, data = problems.sir(), problems.epidemics(Side(True, small).size(10_000, 8))
    gpu, cpu = on_both(small, lambda side: bf.fit_many(model, data, device=side.device))
    text = agreement("misfits", gpu.result.rows["sse"], cpu.result.rows["sse"], 1e-5, 0.999)
    return _timed(text, gpu, cpu)


def stiff(small: bool) -> Timed:
    (model, data), starts = problems.robertson(), Side(True, small).size(10_000, 16)
    gpu, cpu = on_both(small, lambda side: bf.fit(model, data, starts=starts, device=side.device))
    return _timed(same_fit(gpu.result, cpu.result), gpu, cpu)


def _field(small: bool, model: bf.PDE, t: np.ndarray) -> Timed:
    """By Runge-Kutta consistency on the pixels."""
    data = problems.field(model, t)
    objective = bf.RKConsistency(weight=100.0, substeps=2, correlation=0.0, offset=False)
    gpu, cpu = on_both(
        small,
        lambda side: bf.denoise(model, data, objective=objective, device=side.device),
        "matrix-free",
    )
    states = (10 + np.asarray(own.result.states) for own in (gpu, cpu))
    return _timed(agreement("states", *states, 2e-3), gpu, cpu)


def kuramoto_sivashinsky(small: bool) -> Timed:
    points, length, count = Side(True, small).size((256, 32 * np.pi, 251), (32, 22.0, 20))
    return _field(small, bf.models.kuramoto_sivashinsky(points, length), 0.6 * np.arange(count))


def navier_stokes(small: bool) -> Timed:
    points, count = Side(True, small).size((64, 40), (12, 8))
    return _field(small, bf.models.navier_stokes(points, viscosity=0.01), 0.1 * np.arange(count))


def _on_waves(small: bool, model: bf.PDE, data: bf.Data) -> Timed:
    """By the default route, with the errors. The answers may differ by a part of those."""

    def denoised(side: Side) -> Any:
        result = bf.denoise(model, data, device=side.device)
        assert result.converged and np.isfinite(result.state_errors).all()
        return result

    gpu, cpu = on_both(small, denoised, "matrix-free")
    size = np.sqrt(np.mean(cpu.result.state_errors**2))
    apart = np.sqrt(np.mean((gpu.result.states - cpu.result.states) ** 2)) / size
    return _timed(
        agreement("states, in standard errors", np.array(1 + apart), np.ones(()), 0.3), gpu, cpu
    )


def flow(small: bool) -> Timed:
    """Kolmogorov flow from its velocity at every fourth point."""
    points, count = Side(True, small).size((64, 10), (16, 3))
    model = problems.sensed_flow(points)
    return _on_waves(small, model, problems.field(model, 0.18 * np.arange(count)))


def large_field(small: bool) -> Timed:
    points, count = Side(True, small).size((256, 20), (16, 3))
    model = bf.models.navier_stokes(points, viscosity=0.01)
    return _on_waves(small, model, problems.field(model, 0.1 * np.arange(count)))


def peer(small: bool) -> Timed:
    """Warm SIR fits from one guess, against diffrax under optimistix on the same device."""
    if not (find_spec("diffrax") and find_spec("optimistix")):
        raise Absent("diffrax and optimistix are not installed")
    import jax

    side = Side(True, small)
    model, data = problems.sir(), problems.epidemics(side.size(16_384, 8))
    y, theirs, seconds = (
        np.array([one["reports"] for one in data]),
        jax.jit(jax.vmap(_by_diffrax)),
        {},
    )
    for _ in range(2):
        started = time.perf_counter()
        with side.taking("cuda"):
            ours = bf.fit_many(model, data, starts=1, device=side.device)
        seconds["gpu_seconds"], started = time.perf_counter() - started, time.perf_counter()
        with jax.enable_x64(True):
            found = np.asarray(theirs(y))
        seconds["peer_seconds"] = time.perf_counter() - started
    side.verify(ours, "cuda")
    text = agreement("misfits", ours.rows["sse"], found, 1e-4, 0.99)
    return "ours {gpu_seconds:.2f} s, theirs {peer_seconds:.2f} s; ".format(
        **seconds
    ) + text, seconds


def _by_diffrax(y: Any) -> Any:
    """The least sum of squares for one record."""
    import diffrax
    import jax.numpy as jnp
    import optimistix

    def misfits(rates: Any, _: None) -> Any:
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(problems.sir_slope),
            diffrax.Tsit5(),
            0.0,
            problems.DAYS[-1],
            None,
            jnp.array(problems.FIRST),
            {"beta": jnp.exp(rates[0]), "gamma": jnp.exp(rates[1])},
            saveat=diffrax.SaveAt(ts=problems.DAYS),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            adjoint=diffrax.ForwardMode(),
            throw=False,
            max_steps=500,
        )
        return path.ys[:, 1] - y

    solver, guess = optimistix.LevenbergMarquardt(1e-6, 1e-6), jnp.log(jnp.array([1.5, 0.5]))
    found = optimistix.least_squares(misfits, solver, guess, throw=False, max_steps=100)
    return jnp.sum(misfits(found.value, None) ** 2)
