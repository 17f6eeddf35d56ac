"""A wrong Jacobian would slow the benchmark's baseline, and flatter batchfit."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize("scheme", ["trapezoid", "central"])
def test_its_step_solves_the_damped_normal_equations(scheme, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments" / "benchmarks")
    peer = importlib.import_module("peer_numpy")
    random, weight, damping = np.random.default_rng(0), 9.0, 20.0
    z, y = random.uniform(-9, 14, peer.NODES * peer.STATES + 1), random.normal(size=(peer.NODES, 3))
    cost = peer.Cost(scheme)

    def residuals(z):
        misfit, *others = (part.ravel() for part in cost.parts(z, y))
        return np.concatenate([np.sqrt(weight) * misfit, *others])

    def along(v):  # exact, because the residuals are quadratic
        return (residuals(z + v) - residuals(z - v)) / 2

    normal = peer.NormalEquations(cost)
    normal.assemble(z, cost.parts(z, y), weight)
    normal.step(1.0, z[-1])  # which must leave the equations as they were
    step, promised = normal.step(damping, z[-1])
    left = residuals(z) + along(step)
    assert promised == pytest.approx(residuals(z) @ residuals(z) - left @ left)
    for v in [*random.normal(size=(3, len(z))), np.append(np.zeros(len(z) - 1), 1)]:
        assert along(v) @ left == pytest.approx(-damping * v @ step, rel=1e-6)
