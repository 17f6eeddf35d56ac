import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares
from scipy.special import factorial

import batchfit as bf


def feedback(t, x, past, p):
    return -p["a"] * past[0]


def linear(a, tau, **options):
    parameters = {"a": a, "tau": tau}
    return bf.DDE(feedback, states=["x"], parameters=parameters, delays=["tau"], **options)


def exact(t, a, tau):
    """Of dx/dt = -a x(t - tau) after a history of 1, by the method of steps."""
    k = np.arange(1, 40)[:, None]
    return 1 + np.sum((-a * np.maximum(t - (k - 1) * tau, 0)) ** k / factorial(k), axis=0)


def test_simulation_follows_the_method_of_steps():
    t = np.linspace(0, 9, 23)
    found = bf.simulate(linear(1.1, 1.3, initial={"x": 1}), t)
    np.testing.assert_allclose(found["x"], exact(t, 1.1, 1.3), atol=1e-7)


def two_delays(t, x, past, p):
    """Solved by x = (sin t, cos t), with u = t, if a = 1 and the delays are 0.7 and 1.9."""
    sine = past[0, 0] * np.cos(0.7) + past[0, 1] * np.sin(0.7)
    cosine = past[1, 1] * np.cos(1.9) - past[1, 0] * np.sin(1.9)
    pull = jnp.array([jnp.sin(p["u"]), jnp.cos(t)]) - x
    return p["a"] * jnp.array([cosine, -sine]) + 3 * pull


def circle(a, short, long):
    return bf.DDE(
        two_delays,
        states=["s", "c"],
        parameters={"a": a, "short": short, "long": long},
        delays=["short", "long"],
        history=lambda t, p: jnp.array([jnp.sin(t), jnp.cos(t)]),
        inputs={"u": "linear"},
    )


def test_simulation_with_two_delays_a_history_and_an_input():
    t = np.linspace(1, 9, 17)
    found = bf.simulate(circle(1, 0.7, 1.9), t, inputs={"u": t})
    np.testing.assert_allclose(found.states, np.column_stack([np.sin(t), np.cos(t)]), atol=1e-7)


def test_default_fit_is_least_squares_at_irregular_times_in_two_experiments():
    random = np.random.default_rng(0)
    times = [np.sort(random.uniform(0.1, end, count)) for end, count in ((9, 50), (6, 25))]
    starts = 1.0, -2.0
    y = [
        c * exact(t, 1.1, 1.3) + random.normal(0, 0.05, len(t))
        for t, c in zip(times, starts, strict=True)
    ]
    data = [
        bf.Data(t, {"x": v}, initial={"x": c}) for t, v, c in zip(times, y, starts, strict=True)
    ]
    model = linear(bf.Parameter(lower=0.1, upper=3), bf.Parameter(lower=0.2, upper=3), t0=0)
    result = bf.fit(model, data, starts=4)

    def misfit(p):
        fitted = [c * exact(t, *p) for t, c in zip(times, starts, strict=True)]
        return np.concatenate(fitted) - np.concatenate(y)

    reference = least_squares(misfit, [1.1, 1.3], xtol=1e-12)
    covariance = np.linalg.inv(reference.jac.T @ reference.jac) * 2 * reference.cost / (75 - 2)
    errors = np.sqrt(np.diag(covariance))
    assert np.all(np.abs([*result.parameters.values()] - reference.x) < 0.1 * errors)
    assert [*result.errors.values()] == pytest.approx(errors, rel=0.05)
    assert result.sse == pytest.approx(2 * reference.cost, rel=3e-3)
    np.testing.assert_allclose(
        result.states[1][:, 0], -2 * exact(times[1], *reference.x), atol=2e-3
    )


@pytest.mark.slow
def test_weak_fit_finds_two_unknown_delays():
    t = np.linspace(1, 9, 81)
    data = bf.Data(t, {"s": np.sin(t), "c": np.cos(t), "u": t})
    model = circle(1, bf.Parameter(lower=0.3, upper=1.2), bf.Parameter(lower=1.5, upper=2.2))
    result = bf.fit(model, data, objective=bf.Weak4DVar(scheme="hermite-simpson"), starts=1)
    assert result.parameters == pytest.approx({"short": 0.7, "long": 1.9}, abs=1e-4)
    assert np.abs(result.model_error.u).max() < 1e-4
    values, cost = result.delay_scan.profile("long")
    assert values[cost.argmin()] == pytest.approx(1.9, abs=0.06)
    assert len(result.delay_scan.plot().axes) == 2


@pytest.mark.slow
def test_the_history_is_estimated_and_a_delay_on_its_bound_warns():
    t = 3 + 0.1 * np.arange(70)
    data = bf.Data(t, {"x": exact(t, 1.1, 1.3)})
    result = bf.fit(
        linear(bf.Parameter(0.5), 1.3), data, objective=bf.Strong4DVar(substeps=1), starts=1
    )
    assert result.parameters["a"] == pytest.approx(1.1, abs=1e-4)
    assert result.delay_scan is None
    model = linear(1.1, bf.Parameter(lower=0.3, upper=1.2))
    with pytest.warns(bf.BatchfitWarning, match=r"tau = 1\.2 is at the edge"):
        result = bf.fit(model, data, objective=bf.Weak4DVar(), starts=1)
    assert result.parameters["tau"] == 1.2


@pytest.mark.parametrize(
    ("tau", "message"),
    [
        (-1, "tau is -1, but a delay must be finite and not negative"),
        (bf.Parameter(lower=-1, upper=2), "lower bound -1"),
        (bf.Parameter(1.0), "needs both bounds"),
        ([1, 2], "must be one number"),
        (7, "delay tau is 7, but the data lasts only 5"),
        (bf.Parameter(lower=1, upper=9), "upper bound of the delay tau is 9"),
    ],
)
def test_bad_delays(tau, message):
    with pytest.raises(bf.InputError, match=message):
        bf.fit(linear(1, tau), bf.Data(np.arange(6), {"x": np.cos(np.arange(6))}))


def test_other_bad_input():
    with pytest.raises(bf.InputError, match="delays must name parameters"):
        bf.DDE(feedback, states=["x"], parameters={"a": 1}, delays=["tau"])
    with pytest.raises(bf.InputError, match="The history must return one value for each"):
        linear(1, 1, history=lambda t, p: jnp.ones(2))
    with pytest.raises(bf.InputError, match="not negative"):
        bf.simulate(linear(1, 1), [0, 1], initial=[1], parameters={"tau": -2})
    with pytest.raises(bf.InputError, match="not negative"):
        bf.fit(linear(1, 1), bf.Data(range(6), {"x": range(6)}, constants={"tau": -1}))


def test_a_robust_loss_resists_outliers():
    t = np.linspace(0.25, 9, 36)
    y = exact(t, 1.1, 1.3) + np.random.default_rng(1).normal(0, 0.02, 36) + (t % 2.25 == 0)
    model = linear(bf.Parameter(0.8), 1.3, initial={"x": 1}, t0=0)
    result = bf.fit(model, bf.Data(t, {"x": y}), objective=bf.Strong4DVar(loss="huber"), starts=1)

    def scipy(**options):
        return least_squares(lambda a: exact(t, a[0], 1.3) - y, [1.0], ftol=1e-13, **options).x[0]

    noise = result.uncertainty.noise * np.sqrt(0.95)
    assert noise == pytest.approx(0.02, rel=0.35)
    error, robust = result.errors["a"], scipy(loss="huber", f_scale=1.345 * noise)
    assert abs(result.parameters["a"] - robust) < 0.1 * error
    assert abs(scipy() - robust) > 3 * error


def generations(t, a, tau):
    """Of dx/dt = -a x(t - tau), from 1 after a history of 0."""
    k = np.arange(40)[:, None]
    return np.sum((t >= k * tau) * (-a * (t - k * tau)) ** k / factorial(k), axis=0)


def pantograph(t, a, q):
    """Of dx/dt = -a x(q t), from 1."""
    k = np.arange(40)[:, None]
    return np.sum((-a * t) ** k / factorial(k) * q ** (k * (k - 1) / 2), axis=0)


def varying(delay, **parameters):
    return bf.DDE(feedback, states=["x"], parameters=parameters, delays=[delay], initial={"x": 1})


def by_state(t, a, c):
    """Of dx/dt = -a x(t - c x), while x > 0 and the delayed time lies within the first slope."""
    turn = c / (1 + a * c)
    s, rate = np.maximum(t - turn, 0), a * a * c
    rest = (a * a * t - a) / rate - a * a / rate**2
    first = (a * a * turn - a) / rate - a * a / rate**2
    return np.where(t < turn, 1 - a * t, rest + (1 - a * turn - first) * np.exp(-rate * s))


@pytest.mark.parametrize("history", [lambda t: 1.0 * (t >= 0), lambda t: 1.0 * (t == 0)])
def test_simulation_after_a_history_that_jumps(history):
    t = np.linspace(0, 9, 23)
    found = bf.simulate(linear(1.1, 1.3, history=lambda t, p: history(t)), t)
    np.testing.assert_allclose(found["x"], generations(t, 1.1, 1.3), atol=1e-7)


def test_simulation_misses_no_pulse_of_the_history():
    model = linear(-1, 1, history=lambda t, p: 1e5 * ((t > -0.3137) & (t < -0.31369)))
    np.testing.assert_allclose(bf.simulate(model, [0, 1])["x"], [0, 1], atol=1e-5)


def test_simulation_with_delays_that_vary():
    t = np.linspace(0, 4, 9)
    found = bf.simulate(varying(lambda t, x, p: t / 2, a=1.2), t)
    np.testing.assert_allclose(found["x"], pantograph(t, 1.2, 0.5), atol=1e-7)
    found = bf.simulate(varying(lambda t, x, p: 2 * x, a=0.5), t / 2.7)
    np.testing.assert_allclose(found["x"], by_state(t / 2.7, 0.5, 2), atol=1e-7)
    with pytest.raises(bf.InputError, match="A delay is -0.3 near t = 2.5"):
        bf.simulate(varying(lambda t, x, p: 2.2 - t, a=0.5), t)
    with pytest.raises(bf.InputError, match="The delay 0 must return one number"):
        varying(lambda t, x, p: jnp.ones(2), a=1)


RATE = bf.Parameter(0.8, lower=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "formula", "truth", "end"),
    [
        (
            linear(RATE, bf.Parameter(lower=0.5, upper=3), history=lambda t, p: 1.0 * (t >= 0)),
            generations,
            [1.1, 1.33],
            9,
        ),
        (
            varying(lambda t, x, p: (1 - p["q"]) * t, a=RATE, q=bf.Parameter(lower=0.2, upper=0.9)),
            pantograph,
            [1.2, 0.5],
            5,
        ),
        (
            varying(lambda t, x, p: p["c"] * x, a=RATE, c=bf.Parameter(0.3, lower=0)),
            by_state,
            [0.5, 2],
            1.5,
        ),
    ],
    ids=["jump", "by time", "by state"],
)
def test_jumps_and_varying_delays_give_the_least_squares_fit(model, formula, truth, end):
    t = np.linspace(0, end, 33)
    y = formula(t, *truth) + np.random.default_rng(0).normal(0, 0.002 * end, len(t))
    values, covariance = curve_fit(formula, t, y, truth)
    result, errors = bf.fit(model, bf.Data(t, {"x": y}), starts=8), np.sqrt(np.diag(covariance))
    assert result.converged and result.check["minimum"] == "confirmed"
    assert np.all(np.abs(result.uncertainty.values - values) < 0.2 * errors)
    assert result.uncertainty.standard_errors == pytest.approx(errors, rel=0.1)
    really = np.sum((formula(t, *result.uncertainty.values) - y) ** 2)
    assert result.check["sse"] == pytest.approx(really, rel=1e-4)
    assert result.sse == pytest.approx(really, rel=0.01)
