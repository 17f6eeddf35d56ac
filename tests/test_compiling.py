import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from batchfit.compiling import compile_function, evaluate
from batchfit.lapack import in_pieces

RATE = 2.0


def test_an_edited_global_is_seen(monkeypatch):
    def grow(x):
        return RATE * x

    assert evaluate(grow, np.float64(3)) == 6
    monkeypatch.setitem(globals(), "RATE", 5.0)
    assert evaluate(grow, np.float64(3)) == 15


def test_an_edited_array_is_seen_and_the_users_own_jit_still_works():
    weights = np.array([1.0, 1 + 1e-12])

    def weigh(x):
        return weights * x

    gc.disable()  # a collection would hide a constant that is kept alive
    try:
        assert evaluate(weigh, np.ones(2))[1] == 1 + 1e-12
        weights[0] = 7
        assert evaluate(weigh, np.ones(2))[0] == 7
        assert jax.jit(weigh)(jnp.ones(2)).dtype == np.float32
    finally:
        gc.enable()


def run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_the_help_needs_no_jax():
    child = run("import sys, batchfit.cli.app; print({'jax', 'pandas', 'scipy'} & {*sys.modules})")
    assert child.stdout.strip() == "set()", child.stderr


@pytest.mark.long
def test_without_the_kernel_there_is_one_warning_and_the_same_answer():
    code = """
import jax, numpy as np, batchfit as bf
model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
t = np.arange(6.0)
result = bf.fit(model, bf.Data(t, {"x": 3 * np.exp(-0.4 * t)}), starts=2)
print(round(result.parameters["k"], 5), jax.config.jax_enable_x64)
"""
    child = run(code, BATCHFIT_KERNEL="no-such-library.so")
    assert child.stdout.split() == ["0.4", "False"], child.stderr
    assert child.stderr.count("slower XLA path") == 1


def test_large_batches_of_lapack_are_cut_and_run_side_by_side():
    """Uncut, these calls would take all of XLA's threads and wait for one more."""
    random = np.random.default_rng(0)
    a = random.normal(size=(2, 3, 700, 8, 8)) + 8 * np.eye(8)
    b = random.normal(size=(3, 700, 8, 5))

    def solve(a, b):
        twice = jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.solve(a[0], x), b)
        return twice, jnp.linalg.solve(a[1], b), jnp.linalg.svd(b, compute_uv=False)

    text = jax.jit(jaxpr_as_fun(in_pieces(jax.make_jaxpr(solve)(a, b)))).lower(a, b).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and not any("700x" in line or "2100x" in line for line in calls)

    compiled = compile_function(solve, a, b)
    with ThreadPoolExecutor(4) as threads:
        *_, got = threads.map(lambda _: jax.tree.map(np.asarray, compiled(a, b)), range(20))
    once = np.linalg.solve(a, b)
    expected = np.linalg.solve(a[0], once[0]), once[1], np.linalg.svd(b, compute_uv=False)
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)
