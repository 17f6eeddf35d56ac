import math

import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf

DATA = bf.Data([0, 1, 2], {"x": [1.0, 0.5, 0.3]})


def decay(t, x, p):
    return -p["k"] * x


def ode(f=decay, **options):
    return bf.ODE(f, **{"states": ["x"], "parameters": {"k": bf.Parameter(1.0)}} | options)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, x, p: jnp.array([x[0], x[0]]), r"1 states \(x\).*shape \(2,\)"),
        (lambda t, x, p: np.exp(x), "jax.numpy"),
        (lambda t, x, p: jnp.array([math.exp(x[0])]), "jax.numpy"),
        (lambda t, x, p: x if x[0] > 0 else -x, "jnp.where"),
        (lambda t, x, p: p["rate"] * x, "rate.*parameters are: k"),
        (lambda t, x, p: jnp.array([x[1]]), r"outside an array|failed with IndexError"),
    ],
)
def test_a_faulty_field_is_explained(f, message):
    with pytest.raises(bf.InputError, match=message):
        bf.fit(ode(f), DATA)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bf.Parameter(lower=2, upper=1), "Swap them"),
        (lambda: bf.Parameter(lower=0), "guess or two finite bounds"),
        (lambda: bf.Parameter(5, upper=1), "outside its bounds"),
        (lambda: bf.Parameter(lower=0, upper=1, log=True), "positive"),
        (lambda: bf.Parameter(prior=(1, 0)), "sd above zero"),
        (lambda: bf.Parameter(prior=3), r"\(mean, sd\)"),
        (lambda: bf.Parameter(prior=(-1, 1), log=True), "log=True"),
        (lambda: bf.Strong4DVar(loss="l3"), "huber"),
        (lambda: ode(initial={"y": 1}), '"y".*states are: x'),
        (lambda: bf.fit(ode(observe={"z": "x"}), DATA), '"z".*are: x'),
        (lambda: bf.fit(ode(), bf.Data([0, 1], {"y": [1, 2]})), "observe="),
        (lambda: bf.fit(ode(), bf.Data([0, 1], {"x": [np.nan] * 2})), "finite"),
        (lambda: bf.fit(ode(inputs=["u"]), DATA), 'input "u"'),
        (lambda: bf.fit(ode(t0=1), DATA), "t0 = 1"),
        (lambda: bf.fit(ode(), DATA.replace(constants={"k": 1})), "declares unknown"),
        (lambda: bf.fit(ode(), DATA, starts=0), "starts"),
        (lambda: bf.fit(decay, DATA), "bf.ODE"),
        (lambda: bf.fit(ode(), "file.csv"), "bf.read"),
        (lambda: bf.simulate(ode(), [0, 1], initial=[1], inputs={"u": 1}), "inputs are: none"),
    ],
)
def test_a_faulty_declaration_is_explained(make, message):
    with pytest.raises(bf.InputError, match=message):
        make()


def test_too_many_unknowns_are_refused():
    model = ode(lambda t, x, p: -p["k"][0] * x, parameters={"k": bf.Parameter(np.ones(5001))})
    with pytest.raises(bf.InputError, match="5,001 unknown numbers, and the limit is 5,000"):
        bf.fit(model, DATA)


def test_a_prior_supplies_the_guess():
    assert bf.Parameter(prior=([1, 2], 0.5), upper=1.5).value.tolist() == [1, 1.5]
