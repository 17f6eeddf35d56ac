"""The parts that compare answers: each kind of kernel, each back end and each verb.

A part takes whether it is a rehearsal, and returns words for its row.
"""

import multiprocessing
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import problems
from sides import Mismatch, Side, agreement, on_both

import batchfit as bf
from batchfit import compiling, device
from batchfit.tasks import doctor as doctoring


def doctor(small: bool) -> str:
    names = "kernel", "GPU", "GPU compiler"
    found = {name: doctoring.CHECKS[name]() for name in names}
    if wrong := [own for own in found.values() if own.state != doctoring.OK]:
        raise Mismatch(f"{wrong[0].found} {wrong[0].cure}")
    return " ".join(f"{name}: {own.found}" for name, own in found.items())


def _study(small: bool, backend: str = "cuda", share: float = 0.95, **options: Any) -> str:
    gpu, cpu = on_both(
        small, lambda side: problems.small_study(device=side.device, **options), backend
    )
    return agreement("costs", gpu.result.rows["cost"], cpu.result.rows["cost"], 1e-3, share)


def _fit(small: bool, model: Any, data: Any, backend: str = "cuda", **options: Any) -> str:
    gpu, cpu = on_both(
        small, lambda side: bf.fit(model, data, device=side.device, **options), backend
    )
    return same_fit(gpu.result, cpu.result)


def same_fit(found: bf.Result, wanted: bf.Result) -> str:
    """Words for how far apart two fits are. It raises beyond a hundredth of a standard error."""
    apart = np.abs(found.uncertainty.values - wanted.uncertainty.values)
    worst = np.max(apart / wanted.uncertainty.standard_errors)
    text = f"the parameters differ by {worst:.1g} standard errors"
    if not worst < 0.01 or not found.converged:
        raise Mismatch(f"{text}, and the fit is {found.status}")
    return text


def thread_kernels(small: bool) -> str:
    return _study(small)


def sweep(small: bool) -> str:
    methods = {"objective": ["weak", "consistency"], "solver": ["gauss-newton", "lbfgs"]}
    return _study(small, share=0.8, guesses=4, sweep=methods | {"noise": [0.1, 0.2]})


def stack(small: bool) -> str:
    model, given = problems.sir(), problems.stack(64)
    gpu, cpu = on_both(small, lambda side: bf.fit_many(model, given, device=side.device), "cuda")
    return agreement("errors", *(own.result.errors["beta"] for own in (gpu, cpu)), 1e-3, 1.0)


def double_kernels(small: bool) -> str:
    return _study(small, solver=bf.GaussNewton(precision="double"))


def block_kernels(small: bool) -> str:
    return _fit(small, *problems.lorenz96(12, 30), objective=bf.Weak4DVar(), starts=4)


def walk_kernels(small: bool) -> str:
    return _fit(small, problems.sir(), problems.epidemics(1)[0])


def correcting(small: bool) -> str:
    """A default fit that is large enough to be screened, and then corrected."""
    model = problems.oscillator()
    data = bf.simulate(model, 0.05 * np.arange(1000), initial=[2, 0], noise=0.1)
    return _fit(small, model, data, starts=4)


def products(small: bool) -> str:
    """Matrices in float32, of whose entries a card would rather keep 10 bits."""
    a, b = np.random.default_rng(0).uniform(size=(2, 64, 64)).astype(np.float32)
    with device.wanting(Side(True, small).device, whole=True):
        found = compiling.evaluate(jnp.matmul, a, b)
    return agreement("entries", found, a.astype(float) @ b, 2e-6)


def xla(small: bool) -> str:
    return _study(small, "xla")


def blocked(small: bool) -> str:
    return _study(small, "blocked")


def matrix_free(small: bool) -> str:
    return _study(small, "matrix-free", guesses=4, share=0.9)


def lbfgs(small: bool) -> str:
    model, data = problems.lorenz96(5, 20)
    options = {"objective": bf.Weak4DVar(), "solver": bf.LBFGS(), "starts": 2}
    gpu, cpu = on_both(small, lambda side: bf.fit(model, data, device=side.device, **options))
    return agreement("costs", gpu.result.cost, cpu.result.cost, 1e-3)


def denoise(small: bool) -> str:
    model, data = problems.lorenz96(5, 100)
    gpu, cpu = on_both(small, lambda side: bf.denoise(model, data, device=side.device))
    return agreement("states", 20 + gpu.result.states, 20 + cpu.result.states, 1e-3)


def identify(small: bool) -> str:
    """Of one of `fit_many`'s results, whose errors are worked out only then."""
    model = problems.sir()
    many = bf.fit_many(model, problems.epidemics(2), starts=1, device="cpu")
    gpu, cpu = on_both(small, lambda side: bf.identify(model, many[0], device=side.device), None)
    return agreement("errors", *([*own.result.errors.values()] for own in (gpu, cpu)), 1e-4)


def sample(small: bool) -> str:
    """Chains part at the first rounding, so only their distributions can agree."""
    model, (data,), draws = problems.sir(), problems.epidemics(1), 2000 if small else 200_000
    gpu, cpu = on_both(small, lambda s: bf.sample(model, data, draws=draws, device=s.device))
    found, wanted = (np.array([*own.result.by_label().values()]) for own in (gpu, cpu))
    apart = np.quantile(found, [0.1, 0.5, 0.9], axis=1) - np.quantile(
        wanted, [0.1, 0.5, 0.9], axis=1
    )
    worst = np.max(np.abs(apart) / wanted.std(axis=1))
    text = f"the quantiles of {draws:,} draws differ by {worst:.1g} sd"
    if not worst < 12 / np.sqrt(draws) or not gpu.result.converged:
        raise Mismatch(text)
    return text


def other_verbs(small: bool) -> str:
    model, (data,), (ring, record) = problems.sir(), problems.epidemics(1), problems.lorenz96(5, 50)
    verbs = {
        "simulated": (lambda s: bf.simulate(model, data.t, device=s.device), "states"),
        "nudged": (lambda s: bf.nudge(ring, record, device=s.device), "states"),
    }
    texts = [
        agreement(
            f"{name} states", *(getattr(r.result, key) for r in on_both(small, job, None)), 1e-6
        )
        for name, (job, key) in verbs.items()
    ]
    options = {"observe": "x", "delays": [0.3], "coordinates": 5, "points": 50}
    both = on_both(
        small, lambda s: bf.observability(problems.oscillator(), device=s.device, **options), None
    )
    texts.append(
        agreement("amplifications", *(own.result.uncertainty["mu"] for own in both), 1e-4, 0.9)
    )
    values = (
        bf.log_likelihood(model, data, device=Side(gpu, small).device) for gpu in (True, False)
    )
    return "; ".join([*texts, agreement("log-likelihoods", *values, 1e-8)])


def _endless_study(side: Side, folder: str) -> None:
    with side.taking("cuda"):
        options = {"checkpoint": folder, "checkpoint_every": 0.2, "device": side.device}
        problems.small_study(guesses=10**7, **options)


def resume(small: bool) -> str:
    """A study is killed on each device, and resumed on the other."""
    texts = []
    for first, second in ((True, False), (False, True)):
        with tempfile.TemporaryDirectory() as folder:
            saved, side = _killed(Side(first, small), folder), Side(second, small)
            guesses = int(saved.rows["guess"].max()) + 100
            with side.taking("cuda"):
                found = problems.small_study(guesses=guesses, checkpoint=folder, device=side.device)
        side.verify(found, "cuda")
        if found.resumed != saved.problems:
            raise Mismatch(f"it kept {found.resumed:,} of {saved.problems:,} finished rows")
        whole = problems.small_study(guesses=guesses, device="cpu")
        texts.append(agreement("costs", found.rows["cost"], whole.rows["cost"], 1e-3, 0.95))
    return "; ".join(texts)


def _killed(side: Side, folder: str) -> Any:
    """What a study had saved when it was killed, soon after its first rows."""
    child = multiprocessing.get_context("spawn").Process(target=_endless_study, args=(side, folder))
    child.start()
    try:
        while not any(Path(folder).glob("runs/*/rows-*.npz")):
            if not child.is_alive():
                raise Mismatch(f"the study to be killed ended with status {child.exitcode}")
            time.sleep(0.05)
    finally:
        child.kill()
        child.join()
    return bf.load(os.fspath(folder))
