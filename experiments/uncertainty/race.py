"""Effective draws per second on one core, against NUTS in NumPyro over diffrax, and in Stan.

It needs BATCHFIT_DATA and the `bench` extra; for Stan, cmdstanpy and CMDSTAN too. All sides
integrate to 1e-6, and count the parameter with the fewest effective draws. The peers begin at the
posterior's median, adapt a dense metric, and are timed without their warm-up. batchfit is timed
for its whole call.
"""

import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import posteriors

import batchfit as bf
from batchfit.analysis.convergence import effective_size

DRAWS = 2000
STAN = {
    "lynx_hare": """
functions { vector f(real t, vector x, vector p) {
  return [(p[1] - p[2] * x[2]) * x[1], (p[4] * x[1] - p[3]) * x[2]]'; } }
data { int n; array[n] real t; array[n] vector[2] y; }
parameters { vector<lower=0>[8] p; }
model {
  array[n - 1] vector[2] x = ode_rk45_tol(f, p[5:6], t[1], t[2:], 1e-6, 1e-6, 2000, p[1:4]);
  p[{1, 3}] ~ normal(1, 0.5); p[{2, 4}] ~ normal(0.05, 0.05);
  p[5:6] ~ lognormal(log(10), 1); p[7:8] ~ lognormal(-1, 1);
  y[1] ~ lognormal(log(p[5:6]), p[7:8]);
  for (k in 2:n) y[k] ~ lognormal(log(x[k - 1]), p[7:8]);
}""",
    "one_comp_mm": """
functions { vector f(real t, vector x, vector p) {
  return [15 * p[1] * exp(-p[1] * t) - p[3] / 2 * x[1] / (p[2] + x[1])]'; } }
data { int n; array[n] real t; array[n] vector[1] y; }
parameters { vector<lower=0>[4] p; }
model {
  array[n] vector[1] x = ode_rk45_tol(f, [0]', 0, t, 1e-6, 1e-6, 2000, p[1:3]);
  p ~ cauchy(0, 1);
  y[:, 1] ~ lognormal(log(x[:, 1]), p[4]);
}""",
}


def timed(work: Callable) -> tuple[object, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def by_numpyro(
    model: bf.ODE, data: bf.Data, middle: dict[str, float]
) -> tuple[np.ndarray, float, float]:
    """The draws, their seconds, and those of compilation and warm-up."""
    import diffrax
    import numpyro
    from numpyro import distributions as dist

    def density() -> None:
        if "a" in middle:
            rate, meeting = (dist.TruncatedNormal(*own, low=0) for own in [(1, 0.5), (0.05, 0.05)])
            priors = (
                [rate, meeting] * 2 + [dist.LogNormal(np.log(10))] * 2 + [dist.LogNormal(-1)] * 2
            )
        else:
            priors = [dist.HalfCauchy(1.0)] * 4
        p = {name: numpyro.sample(name, own) for name, own in zip(middle, priors, strict=True)}
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(model.f),
            diffrax.Tsit5(),
            0.0,
            data.t[-1],
            None,
            jnp.array([p.get(f"{state}(0)", 0.0) for state in model.states]),
            p,
            saveat=diffrax.SaveAt(ts=data.t),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            adjoint=diffrax.ForwardMode(),
            max_steps=2000,
            throw=False,
        )
        for (column, seen), x in zip(model.observe.items(), path.ys.T, strict=True):
            numpyro.sample(column, dist.LogNormal(jnp.log(x), p[seen.sd]), obs=data[column])

    start = numpyro.infer.init_to_value(values=middle)
    with jax.enable_x64(True):
        kernel = numpyro.infer.NUTS(
            density, dense_mass=True, init_strategy=start, forward_mode_differentiation=True
        )
        state = kernel.init(jax.random.key(0), 500, None, (), {})

        def step(state: object, _: None) -> tuple:
            return (state := kernel.sample(state, (), {})), state.z

        run = jax.jit(lambda state: jax.lax.scan(step, state, length=DRAWS))
        run, compiling = timed(lambda: run.lower(state).compile())
        state = jax.block_until_ready(run(state))[0]
        (_, z), seconds = timed(lambda: jax.block_until_ready(run(state)))
    return np.column_stack([z[name] for name in middle]), seconds, compiling


def by_stan(name: str, data: bf.Data, middle: dict[str, float]) -> tuple[np.ndarray, float, float]:
    import cmdstanpy

    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder) / f"{name}.stan").write_text(STAN[name])
        program, compiling = timed(lambda: cmdstanpy.CmdStanModel(stan_file=source))
        y = np.column_stack([data[column] for column in data.columns])
        options = {"chains": 1, "iter_sampling": DRAWS, "metric": "dense_e", "show_progress": False}
        options["output_dir"] = folder
        found = program.sample(
            {"n": len(y), "t": data.t, "y": y}, seed=0, inits={"p": [*middle.values()]}, **options
        )
        log = next(Path(folder).glob("*.csv")).read_text()
        seconds = float(re.findall(r"([\d.]+) seconds \(Sampling\)", log)[0])
        return found.stan_variable("p"), seconds, compiling


def race(name: str) -> None:
    model, data, names = getattr(posteriors, name)()
    first = timed(lambda: bf.sample(model, data, draws=100_000))[1]
    draws, seconds = timed(lambda: bf.sample(model, data, draws=100_000, seed=1))
    ours = min(draws.ess.values()) / seconds
    print(f"{name}: batchfit {ours:,.0f} a second, after {first - seconds:.0f} s of compilation")
    middle = {own: float(np.median(draws.parameters[own])) for own in names}
    peers = {"NumPyro": lambda: by_numpyro(model, data, middle)}
    peers |= {"Stan": lambda: by_stan(name, data, middle)} if "CMDSTAN" in os.environ else {}
    for peer, run in peers.items():
        found, seconds, compiling = run()
        rate = effective_size(found[:, None]).min() / seconds
        print(f"  {peer} {rate:,.0f}, after {compiling:.0f} s: {ours / rate:.0f} times", flush=True)


if __name__ == "__main__":
    if "BATCHFIT_DATA" not in os.environ:
        print("The race of samplers is skipped, as BATCHFIT_DATA is not set.")
        sys.exit()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # before any thread is started
    os.environ["BATCHFIT_CACHE"] = "off"
    for name in STAN:
        race(name)
