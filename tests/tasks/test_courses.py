"""Doses, events, steady states and constraints, with default settings, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from peers import assert_agrees, solved
from scipy import stats
from scipy.optimize import brentq

import batchfit as bf

RATE = bf.Parameter(lower=0.01, upper=10, log=True)


def noisy(exact, truth, sd, seed):
    """Measurements, and their log-likelihood."""
    y = np.random.default_rng(seed).normal(exact(*truth.values()), sd)
    return y, lambda *p: stats.norm.logpdf(y, exact(*p), sd).sum()


def one_state(f, parameters, **options):
    options = {"initial": {"x": 0}, "t0": 0} | options
    return bf.ODE(f, states=["x"], parameters=parameters, **options)


def elimination(**more):
    return one_state(lambda t, x, p: -p["k"] * x, {"k": RATE, **more})


def test_repeated_doses_with_an_unknown_lag():
    t, at = np.array([0.5, 1, 1.5, 2, 3, 5, 8, 12, 24, 25, 26, 30, 48, 50, 54, 72]), [0, 24, 48]

    def exact(ka, ke, v, lag, at=at):
        since = np.maximum(t[:, None] - at - lag, 0)
        return 320 / v * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)).sum(axis=1)

    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]]),
        states=["gut", "blood"],
        parameters={
            "ka": bf.Parameter(lower=0.3, upper=10, log=True),
            "ke": bf.Parameter(lower=0.01, upper=0.3, log=True),
            "v": bf.Parameter(lower=1, upper=100, log=True),
            "lag": bf.Parameter(lower=0, upper=3),
        },
        observe={"conc": lambda t, x, p: x[1] / p["v"]},
        initial={"gut": 0, "blood": 0},
    )
    truth = {"ka": 1.2, "ke": 0.1, "v": 30, "lag": 0.7}
    y, likelihood = noisy(exact, truth, 0.2, 1)
    data = bf.Data(t, {"conc": y}, sd=0.2, events=[bf.Dose("gut", 320, at=at, lag="lag")])
    result = bf.fit(model, data)
    assert_agrees(result, likelihood, truth)
    assert "dose" in [text.get_text() for text in result.plot().legends[0].texts]
    other = result.predict(t, events=[bf.Dose("gut", 320, at=[0, 12], lag="lag")])
    expected = exact(*result.parameters.values(), [0, 12])
    np.testing.assert_allclose(other["conc"], expected, 1e-5, 1e-8)


def test_an_infusion_of_unknown_amount_and_duration():
    t = np.linspace(0.5, 12, 24)

    def exact(k, amount, length):
        flowed = np.minimum(t, length)
        return amount / length / k * (1 - np.exp(-k * flowed)) * np.exp(-k * (t - flowed))

    truth = {"k": 0.3, "amount": 50, "length": 3.2}
    y, likelihood = noisy(exact, truth, 0.5, 2)
    model = elimination(amount=bf.Parameter(20, lower=0), length=bf.Parameter(lower=0.1, upper=8))
    dose = bf.Dose("x", "amount", at=0, duration="length")
    assert_agrees(bf.fit(model, bf.Data(t, {"x": y}, sd=0.5, events=[dose])), likelihood, truth)


def test_each_experiment_has_its_own_resets():
    t = np.arange(1.0, 11)

    def exact(k, share):
        return np.array([10 * np.exp(-k * t) * share ** (t >= at) for at in (4, 6.5)])

    truth = {"k": 0.1, "share": 0.4}
    y, likelihood = noisy(exact, truth, 0.1, 3)
    runs = [
        bf.Data(t, {"x": own}, sd=0.1, initial={"x": 10}, events=[event])
        for own, at in zip(y, (4, 6.5), strict=True)
        for event in [bf.Event(lambda t, x, p: p["share"] * x, at=at)]
    ]
    assert_agrees(
        bf.fit(elimination(share=bf.Parameter(lower=0, upper=1)), runs), likelihood, truth
    )


def ball(**parameters):
    bounce = bf.Event(lambda t, x, p: x * jnp.array([1, -p["e"]]), when=lambda t, x, p: -x[0])
    return bf.ODE(
        lambda t, x, p: jnp.array([x[1], -p["g"]]),
        states=["height", "speed"],
        parameters=parameters,
        initial={"height": 10, "speed": 0},
        events=[bounce],
        t0=0,
    )


def test_impacts():
    t = np.linspace(0.1, 6, 60)

    def exact(g, e):
        speeds = np.sqrt(20 * g) * e ** np.arange(30)
        ends = np.cumsum(2 * speeds / g) - speeds[0] / g
        flight = np.minimum(np.searchsorted(ends, t), 29)
        return (ends[flight] - t) * (speeds[flight] - g / 2 * (ends[flight] - t))

    truth = {"g": 9.81, "e": 0.8}
    y, likelihood = noisy(exact, truth, 0.05, 4)
    model = ball(g=bf.Parameter(lower=3, upper=20), e=bf.Parameter(lower=0.3, upper=1))
    assert_agrees(bf.fit(model, bf.Data(t, {"height": y}, sd=0.05)), likelihood, truth)


def test_spikes():
    t = np.linspace(0.7, 50.2, 100)

    def exact(drive, tau, reset):
        first, period = (tau * np.log((drive - v) / (drive - 1)) for v in (0, reset))
        since, start = np.where(t < first, t, (t - first) % period), reset * (t >= first)
        return drive - (drive - start) * np.exp(-since / tau)

    truth = {"drive": 1.5, "tau": 10, "reset": 0.1}
    y, likelihood = noisy(exact, truth, 0.02, 5)
    ranges = {"drive": (0.5, 4), "tau": (2, 30), "reset": (-0.5, 0.5)}
    model = one_state(
        lambda t, x, p: (p["drive"] - x) / p["tau"],
        {name: bf.Parameter(lower=low, upper=high) for name, (low, high) in ranges.items()},
        events=[bf.Event(lambda t, x, p: 0 * x + p["reset"], when=lambda t, x, p: x[0] - 1)],
    )
    assert_agrees(bf.fit(model, bf.Data(t, {"x": y}, sd=0.02)), likelihood, truth)


def test_a_steady_start_keeps_its_total_and_inf_measures_the_next():
    t = np.append(np.linspace(0, 3, 10), np.inf)

    def exact(on, off):
        before, after = (10 * on * ligand / (on * ligand + off) for ligand in (0.2, 2))
        return after + (before - after) * np.exp(-(2 * on + off) * t)

    model = bf.ODE(
        lambda t, x, p: (p["on"] * p["ligand"] * x[0] - p["off"] * x[1]) * jnp.array([-1, 1]),
        states=["free", "bound"],
        parameters={"on": RATE, "off": RATE, "ligand": 2.0},
        initial="steady",
    )
    truth = {"on": 0.4, "off": 0.3}
    y, likelihood = noisy(exact, truth, 0.1, 6)
    data = bf.Data(
        t, {"bound": y}, sd=0.1, initial={"free": 10, "bound": 0}, before={"ligand": 0.2}
    )
    assert_agrees(bf.fit(model, data), likelihood, truth)


def test_an_algebraic_state():
    t = np.linspace(0.5, 10, 20)

    def exact(k, kd):
        def free(total):
            return brentq(lambda c: c + 5 * c / (kd + c) - total, 0, 20, xtol=1e-14)

        return np.array([*map(free, solved(lambda t, x: [-k * free(x[0])], t, [10])[0])])

    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["k"] * x[1], x[1] + 5 * x[1] / (p["kd"] + x[1]) - x[0]]),
        states=["total", "free"],
        parameters={"k": RATE, "kd": RATE},
        algebraic=["free"],
        bounds={"free": (0, np.inf)},
        initial={"total": 10},
        t0=0,
    )
    truth = {"k": 0.5, "kd": 1.5}
    y, likelihood = noisy(exact, truth, 0.05, 7)
    assert_agrees(bf.fit(model, bf.Data(t, {"free": y}, sd=0.05)), likelihood, truth)


def test_a_map_takes_doses_at_its_iterations():
    model = bf.Map(lambda t, x, p: p["r"] * x, states=["x"], parameters={"r": 0.5}, t0=0)
    run = bf.simulate(model, np.arange(5), initial=[0], events=[bf.Dose("x", 8, at=[0, 3])])
    np.testing.assert_allclose(run["x"], [8, 4, 2, 9, 4.5])


def test_a_dose_to_an_unknown_state():
    data = bf.Data([1, 2], {"x": [1, 2]}, events=[bf.Dose("gut", 1, at=0)])
    with pytest.raises(bf.InputError, match="gut.*x"):
        bf.fit(elimination(), data)


def test_an_event_that_fires_without_end():
    with pytest.raises(bf.InputError, match="fires without end before t = 20.* clear of the"):
        bf.simulate(ball(g=9.81, e=0.5), [1, 20])


def test_a_model_with_no_steady_state():
    model = one_state(lambda t, x, p: p["k"] + 0 * x, {"k": RATE}, initial="steady")
    with pytest.raises(bf.InputError, match="no steady state.* give initial values"):
        bf.fit(model, bf.Data([0, 1, 2], {"x": [1, 2, 3]}))


def test_a_constraint_of_higher_index():
    with pytest.raises(bf.InputError, match="index"):
        model = bf.ODE(
            lambda t, x, p: jnp.array([x[1], x[0] - jnp.sin(t)]), states=["x", "z"], algebraic=["z"]
        )
        bf.simulate(model, [0, 1], initial={"x": 0})


def test_other_methods_refuse_events_by_name():
    data = bf.Data([1, 2, 3], {"x": [3, 2, 1]}, events=[bf.Dose("x", 1, at=0)])
    for objective in (bf.Weak4DVar(), bf.RKConsistency()):
        with pytest.raises(bf.InputError, match="cannot be used with events"):
            bf.fit(elimination(), data, objective=objective)
