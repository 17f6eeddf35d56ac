import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.compiling import evaluate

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

    assert evaluate(weigh, np.ones(2))[1] == 1 + 1e-12
    weights[0] = 7
    assert evaluate(weigh, np.ones(2))[0] == 7
    assert jax.jit(weigh)(jnp.ones(2)).dtype == np.float32


def run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_the_help_needs_no_jax():
    child = run("import sys, batchfit.cli.app; print({'jax', 'pandas', 'scipy'} & {*sys.modules})")
    assert child.stdout.strip() == "set()", child.stderr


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
