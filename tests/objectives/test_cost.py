"""bf.cost: against formulas by hand, and minimised by SciPy against `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import batchfit as bf

T = np.linspace(0, 4, 21)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=len(T))
DATA = bf.Data(T, {"x": Y}, sd=0.05)


def decay(**options):
    rate = {"k": bf.Parameter(1.0, lower=0.1, upper=5)}
    return bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters=rate, **options)


@pytest.mark.parametrize("initial", [{}, {"x": 3.0}])
def test_the_strong_cost_is_the_misfit_of_the_closed_form(float64, initial):
    cost = bf.cost(decay(initial=initial), DATA)
    states, p = cost.unpack(z := cost.start(jax.random.key(1)))
    assert cost.size == len(z) == 2 - len(initial)
    exact = initial.get("x", states[0, 0]) * np.exp(-p["k"] * T)
    np.testing.assert_allclose(states[:, 0], exact, rtol=1e-5)
    assert cost(z) == pytest.approx(float(np.sum((exact - Y) ** 2)) / 0.05**2, rel=1e-6)


def test_the_weak_cost_is_the_papers_and_takes_another_case(float64):
    def weak(y, alpha):
        return bf.cost(
            decay(), bf.Data(T, {"x": y}), objective=bf.Weak4DVar([alpha], weights={}, step=0.2)
        )

    cost, z = weak(Y, 0.9), np.append(np.cos(T), 0.6)
    error = np.diff(z[:-1]) / 0.2 + 0.6 * (z[1:-1] + z[:-2]) / 2
    for y, alpha in [(Y, 0.9), (2 * Y, 0.3)]:
        expected = (alpha * np.sum((z[:-1] - y) ** 2) + (1 - alpha) * error @ error) / len(T)
        assert jax.jit(cost)(z, weak(y, alpha).case) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "objective", [None, bf.Weak4DVar(step=0.2), bf.RKConsistency(weight=100)], ids=str
)
def test_its_minimum_is_fits(float64, objective):
    cost = bf.cost(decay(), [DATA, DATA.replace(values={"x": Y / 2})], objective=objective)
    functions = (
        jax.jit(cost.residuals),
        cost.start(jax.random.key(0)),
        jax.jit(jax.jacfwd(cost.residuals)),
    )
    found = least_squares(*functions, cost.bounds, xtol=1e-12, ftol=1e-12)
    fit = bf.fit(decay(), [DATA, DATA.replace(values={"x": Y / 2})], objective=objective, starts=1)
    states, parameters = cost.unpack(found.x)
    assert parameters[1]["k"] == pytest.approx(fit.parameters["k"], rel=1e-4)
    np.testing.assert_allclose(states, fit.states, atol=1e-4)


@pytest.mark.parametrize("objective", [bf.Strong4DVar(loss="huber"), bf.RKConsistency(weight=1)])
def test_it_works_under_jit_vmap_and_grad_in_either_precision(objective):
    cost, found = bf.cost(decay(), DATA, objective=objective), []
    starts = np.asarray(jax.vmap(cost.start)(jax.random.split(jax.random.key(0), 3)))
    for wide in (False, True):
        with jax.enable_x64(wide):
            values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(starts)
            own = jax.jit(jax.vmap(jax.grad(lambda z: jnp.sum(cost.residuals(z) ** 2))))(starts)
            np.testing.assert_allclose(slopes, own, rtol=1e-3, atol=1e-4)
            found.append(np.asarray(values))
    assert [own.dtype for own in found] == [np.float32, np.float64] and len({*found[1]}) == 3
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_what_it_cannot_take_is_refused_by_name():
    with pytest.raises(bf.InputError, match="no delay equation"):
        bf.cost(bf.models.mackey_glass(tau=1.0), DATA)
    with pytest.raises(bf.InputError, match="poisson"):
        bf.cost(decay(observe={"x": bf.Observation("x", distribution="poisson")}), DATA)
    with pytest.raises(bf.InputError, match=r"shape \(2,\)"):
        bf.cost(decay(), DATA)(np.zeros((3, 2)))
