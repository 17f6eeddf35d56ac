"""What NVIDIA's and XLA's compilers make of the headline jobs."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit.cuda import nvrtc
from batchfit.cuda.backend import CudaBackend
from batchfit.cuda.cards import CARDS, Collected, compiled_for
from batchfit.cuda.emit import GRADIENT, STEP, WALK, team_for
from batchfit.cuda.listing import Listing
from batchfit.ensemble.pool import Pool
from batchfit.linalg.backend import choose_backend
from batchfit.problem.measurements import as_experiments
from batchfit.search.starts import starts_job
from batchfit.solvers.member import iterate
from batchfit.tapes.assembly import Front
from batchfit.tasks.bench.study import lorenz96_study

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("float64")]


def test_the_study_keeps_its_budgets(tmp_path):
    words = [sys.executable, "-m", "batchfit", "bench", "--target", "sm_89", "--json"]
    figures = json.loads(subprocess.check_output([*words, "--out", tmp_path]))
    # A step reads x twice and y once, writes and reads 63 words a node, and writes the trial. The
    # cost reads two arrays, and the choice between two points reads both and writes one.
    by_hand = 1501 * (9 * 8 * (4 + 2 + 3) + 2 * 63 * 4)
    assert figures["bytes_per_member_iteration"] == pytest.approx(by_hand, rel=0.01)
    assert figures["bytes_per_member_iteration"] <= 2e6
    assert 4 <= figures["kernels_per_iteration"] <= 15
    assert figures["estimated_solves_per_second"] >= 4000
    assert figures["lanes"] > 4096 and figures["memory_bytes"] < 0.6 * 48 * 2**30

    assert {path.name for path in tmp_path.iterdir()} == {
        f"{name}.{kind}" for name in ("step", "evaluate") for kind in ("cu", "ptx")
    }
    ptxas = next(p for entry in sys.path for p in Path(entry).glob("nvidia/*/bin/ptxas"))
    command = [ptxas, "-v", "-arch=sm_89", tmp_path / "step.ptx", "-o", os.devnull]
    usage = nvrtc.usage_in(subprocess.run(command, capture_output=True, text=True).stderr)
    assert usage["step_mixed"][:2] == (figures["registers"], figures["spill_bytes"])


@functools.cache
def mixed_step(states):
    home, collected = Pool(lorenz96_study(states, 1501, 1).job()), Collected()
    team = team_for(Front(states, 2, 1))
    pool = home.variant(CudaBackend(64, team, collected), 64, home.devices, True)
    jax.eval_shape(pool.program, *pool.example_arguments())
    text = next(source.text for source in collected.sources if source.kernels == STEP)
    return re.sub(r"KERNEL\(step_double\).*", "", text)  # half the time, and the same figures


@pytest.mark.parametrize("target", CARDS)
@pytest.mark.parametrize("states", [9, 20, 40])
def test_the_mixed_step_hardly_spills(states, target):
    usage = nvrtc.compile_for(target, mixed_step(states)).usage["step_mixed"]
    print(states, target, usage)
    assert max(usage.spill_bytes, usage.stack_bytes) < 512


@pytest.mark.parametrize("states", [9, 40])
def test_the_gradient_hardly_spills(states):
    home = Pool(lorenz96_study(states, 1501, 1, solver=bf.LBFGS()).job())
    backend = CudaBackend(64, team_for(Front(states, 2, 1)), collected := Collected())
    pool = home.variant(backend, 64, home.devices, True)
    jax.eval_shape(pool.program, *pool.example_arguments())
    (text,) = {source.text for source in collected.sources if source.kernels == GRADIENT}
    usage = nvrtc.compile_for("sm_89", text).usage["gradient"]
    print(states, usage)
    assert max(usage.spill_bytes, usage.stack_bytes) < 1024


@functools.cache
def stiff_walks():
    def robertson(t, x, p):
        a, b, c = p["a"] * x[0], p["b"] * x[1] ** 2, p["c"] * x[1] * x[2]
        return jnp.array([c - a, a - b - c, b])

    rates = {name: bf.Parameter(lower=1e-5, upper=1e9, log=True) for name in "abc"}
    first = {"A": 1, "B": 0, "C": 0}
    model = bf.ODE(robertson, states=[*first], parameters=rates, initial=first, t0=0)
    data, objective = bf.Data(np.logspace(-3, 4, 22), {"A": np.ones(22)}), bf.Strong4DVar()
    problem = objective.by_simulation(objective.read(model, [as_experiments(model, data)]))
    home, collected = Pool(starts_job(problem, bf.GaussNewton(), 1, 0)), Collected()
    pool = home.variant(
        CudaBackend(64, team_for(Front(1, 1, 3)), collected), 64, home.devices, True
    )
    jax.eval_shape(pool.program, *pool.example_arguments())
    return [source.text for source in collected.sources if source.kernels == WALK]


@pytest.mark.parametrize("target", CARDS)
def test_single_shooting_hardly_spills(target):
    built = [nvrtc.compile_for(target, text) for text in stiff_walks()]
    usages = [own.usage[kernel] for own in built for kernel in WALK]
    print(target, usages)
    assert usages and all(max(own.spill_bytes, own.stack_bytes) < 512 for own in usages)
    for own in built:
        (single,) = (text for text in own.ptx.split(".entry ") if text.startswith("walk_single"))
        assert not re.findall(r"\b(?:add|sub|mul|fma|div|sqrt|rcp)[\w.]*\.f64", single)


def one_iteration(model, data, objective):
    """The listing of a loop around it, on the back end that a GPU gets."""
    problem = objective.discretise(model, [as_experiments(model, data)])
    pool = Pool(starts_job(problem, bf.GaussNewton(), 1, 0))
    backend = choose_backend(pool.shape, "gpu")
    case = pool.shared | jax.tree.map(lambda column: column[0], pool.job.tickets(np.arange(1)))

    def iterations(case, member):
        def step(member):
            return iterate(problem, pool.job.solver, backend, case, member)

        return jax.lax.while_loop(lambda member: member.iterations < 9, step, member)

    listing = Listing(compiled_for("sm_89", iterations, case, pool.member).as_text())
    return backend.name, listing


def longest_loop(listing):
    trips = (re.search(r'"n":"(\d+)', loop.details) for loop in listing.loops())
    return max((int(found[1]) for found in trips if found), default=0)


def test_conjugate_gradients_on_a_field_launch_few_kernels():
    model = bf.models.kuramoto_sivashinsky(256)
    y = np.cos(model.grid.x / 16) + np.random.default_rng(0).normal(size=(251, 256))
    objective = bf.RKConsistency(weight=100, substeps=1)
    name, listing = one_iteration(model, bf.Data(0.6 * np.arange(251), y), objective)
    (loop,) = (w for w in listing.loops() if re.search(r'conjugate_gradients/while"', w.details))
    print("kernels per CG iteration:", listing.one_pass(loop).kernels)
    assert name == "matrix-free"
    assert 10 < listing.one_pass(loop).kernels <= 100
    assert longest_loop(listing) < 20


def test_large_blocks_are_factorised_without_a_loop_over_the_nodes():
    names = [f"x{k}" for k in range(40)]
    model = bf.ODE(lambda t, x, p: -jnp.fft.irfft(jnp.fft.rfft(x) * np.arange(21)), states=names)
    data = bf.Data(0.01 * np.arange(64), np.random.default_rng(0).normal(size=(64, 40)))
    name, listing = one_iteration(model, data, bf.RKConsistency(substeps=1))
    assert name == "xla"
    assert longest_loop(listing) < 20
