"""A large fit follows only its best optima, and still gives the least-squares answer."""

from unittest.mock import Mock

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import batchfit as bf
from batchfit.analysis import linearisation

T = np.linspace(0, 30, 1000)
MODEL = bf.ODE(
    lambda t, x, p: jnp.array([x[1], -(p["w"] ** 2) * x[0]]),
    states=["a", "b"],
    parameters={"w": bf.Parameter(lower=-4, upper=4)},
    guess=(-2, 2),
)


def exact(w, a, b):
    return a * np.cos(w * T) + b / w * np.sin(w * T)


def fitted(y, **options):
    labels = []
    progress = lambda label, *_: labels.append(label)  # noqa: E731
    result = bf.fit(MODEL, bf.Data(T, {"a": y}), progress=progress, **options)
    return result, list(dict.fromkeys(labels))


def test_both_mirror_optima_are_followed_to_the_closed_form(tmp_path):
    y = np.random.default_rng(0).normal(exact(1.7, 1, 0.5), 0.2)
    best = least_squares(lambda q: exact(*q) - y, [1.7, 1, 0.5], xtol=1e-14, ftol=1e-14)
    error = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[0, 0] * 2 * best.cost / (len(T) - 3))
    result, labels = fitted(y, checkpoint=tmp_path)
    assert labels == ["scouting", "closing the gaps"]
    assert result.converged and result.check["distance"] < 0.02
    assert result.sse == pytest.approx(2 * best.cost, rel=1e-6)
    assert result.errors["w"] == pytest.approx(error, rel=0.01)
    found = sorted(optimum.parameters["w"] for optimum in result.optima[:2])
    assert found == pytest.approx([-best.x[0], best.x[0]], abs=0.02 * error)
    assert {member.status for member in result.members} <= {"converged", "abandoned"}
    assert repr(fitted(y, checkpoint=tmp_path)[0].members) == repr(result.members)


def test_a_prior_gets_errors_from_one_program(monkeypatch):
    """It brings an estimate of the noise, which the errors' program takes as one more argument."""
    compiling = Mock(wraps=linearisation.compile_function)
    monkeypatch.setattr(linearisation, "compile_function", compiling)
    monkeypatch.setenv("BATCHFIT_CACHE", "off")
    y = np.random.default_rng(0).normal(exact(1.7, 1, 0.5), 0.2)
    model = MODEL.with_parameters({"w": bf.Parameter(lower=0, upper=4, prior=(1.7, 1))})
    best = least_squares(lambda q: exact(*q) - y, [1.7, 1, 0.5])
    error = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[0, 0] * 2 * best.cost / (len(T) - 3))
    assert bf.fit(model, bf.Data(T, {"a": y})).errors["w"] == pytest.approx(error, rel=0.01)
    assert compiling.call_count == 1


def test_a_poor_answer_brings_the_plain_starts_back():
    y = exact(1.7, 1, 0.5) + exact(0.6, 1, 0)
    result, labels = fitted(y, starts=8, solver=bf.GaussNewton(max_iterations=150))
    assert labels[0] == "scouting" and "fitting" in labels
    assert result.verdict["at_noise_level"] is False


def test_very_close_samples_are_not_scouted():
    y = np.random.default_rng(0).normal(exact(0.1, 1, 0), 0.01)
    result, labels = fitted(y, starts=8)
    assert labels[0] == "fitting"
    assert abs(result.parameters["w"]) == pytest.approx(0.1, abs=1e-3)
