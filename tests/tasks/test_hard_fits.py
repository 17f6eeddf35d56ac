"""Fits that gaps, pulses and switches could fake, against their formulas and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import expit

import batchfit as bf

P = bf.Parameter
slow = pytest.mark.slow


def bateman(t, ka, ke):
    return ka * (np.exp(-ke * t.clip(0)) - np.exp(-ka * t.clip(0))) / (ka - ke)


def growth():
    model = bf.ODE(
        lambda t, x, p: p["a"] * x, states=["y"], parameters={"a": P(1.5)}, initial={"y": 1}
    )
    return model, np.arange(21) / 2, lambda t, a: np.exp(a * t), [2.0], 0.2


def seed(hidden=False):
    def f(t, x, p):
        return jnp.array([p["r"] * x[0] * (1 - x[0] / p["k"]), x[0]][: 1 + hidden])

    def exact(t, r, k):
        z = r * t + np.log(1e-12 / k)
        return k / r * np.logaddexp(0, z) if hidden else k * expit(z)

    initial = {"n": 1e-12, "y": 0} if hidden else {"y": 1e-12}
    unknowns = {"r": P(lower=0, upper=5), "k": P(lower=0.1, upper=5)}
    model = bf.ODE(f, states=list(initial), parameters=unknowns, initial=initial)
    return model, np.arange(41.0), exact, [1.3, 1.0], 0.03


def hidden_seed():
    return seed(hidden=True)


def infusions():
    def f(t, x, p):
        inflow = jnp.where((t - 0.25) % 24 < 0.05, 6400.0, 0)
        return jnp.array([inflow - p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])

    def exact(t, ka, ke, v):
        nodes, weights = np.polynomial.legendre.leggauss(6)
        since = t[:, None, None] - 24 * np.arange(4)[:, None] - 0.275 - 0.025 * nodes
        return 160 / v * (bateman(since, ka, ke) @ weights).sum(axis=1)

    unknowns = {"ka": P(lower=0.5, upper=5), "ke": P(lower=0.01, upper=0.4)}
    model = bf.ODE(
        f,
        states=["gut", "blood"],
        parameters=unknowns | {"v": P(lower=5, upper=100)},
        observe={"y": lambda t, x, p: x[1] / p["v"]},
        initial={"gut": 0, "blood": 0},
        t0=0,
    )
    t = np.array([1, 2, 4, 8, 12, 23, 26, 30, 47, 50, 71, 73, 74, 76, 80, 90.0])
    return model, t, exact, [1.4, 0.08, 30.0], 0.3


def change_point():
    def exact(t, k1, k2, day):
        return 100 * np.exp(-k1 * t + (k1 - k2) * (t - day).clip(0))

    model = bf.ODE(
        lambda t, x, p: -x * jnp.where(t < p["day"], p["k1"], p["k2"]),
        states=["y"],
        parameters={
            "k1": P(lower=0, upper=1),
            "k2": P(lower=0, upper=1),
            "day": P(lower=1, upper=60),
        },
        initial={"y": 100},
    )
    t = np.array([0, 1, 3, 5, 7, 10, 14, 21, 30, 45, 62, 90.0])
    return model, t, exact, [0.09, 0.015, 11.7], 1.0


def lag():
    def f(t, x, p):
        flow = p["ka"] * x[0] * (t > p["lag"])
        return jnp.array([-flow, flow - p["ke"] * x[1]])

    unknowns = {"ka": P(lower=0.3, upper=5), "ke": P(lower=0.01, upper=0.29)}
    unknowns["lag"] = P(lower=0, upper=2)
    model = bf.ODE(f, states=["gut", "y"], parameters=unknowns, initial={"gut": 10, "y": 0}, t0=0)
    t = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9, 12, 24.0])
    return model, t, lambda t, ka, ke, lag: 10 * bateman(t - lag, ka, ke), [1.2, 0.1, 0.62], 0.15


def threshold():
    def exact(t, k, level):
        return np.exp(-k * t + (k - 0.05) * (t + np.log(level) / k).clip(0))

    model = bf.ODE(
        lambda t, x, p: -x * jnp.where(x > p["level"], p["k"], 0.05),
        states=["y"],
        parameters={"k": P(lower=0.1, upper=1), "level": P(lower=0.1, upper=0.9)},
        initial={"y": 1},
    )
    return model, np.arange(20.0), exact, [0.25, 0.4], 0.01


def lagged_pulses():
    def exact(t, k, lag):
        since = t[:, None] - lag - 10 * np.arange(3)
        return (1e3 * np.expm1(k * since.clip(0, 1e-3)) / k * np.exp(-k * since.clip(0))).sum(1)

    model = bf.ODE(
        lambda t, x, p: jnp.where((t - p["lag"]) % 10 < 1e-3, 1e3, 0) - p["k"] * x,
        states=["y"],
        parameters={"k": P(lower=0, upper=2), "lag": P(lower=0.5, upper=6)},
        initial={"y": 0},
    )
    return model, 1.7 * np.arange(17), exact, [0.3, 2.6], 0.01


def posed(case):
    """The model, its data, its formula, and SciPy's parameters, errors and SSE."""
    model, t, exact, truth, sd = case()
    y = exact(t, *truth) + sd * np.random.default_rng(1).normal(size=len(t))
    tight = {"xtol": 1e-15, "ftol": 1e-15, "jac": "3-point", "x_scale": "jac"}
    best = least_squares(lambda q: exact(t, *q) - y, truth, **tight)
    variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) / (len(t) - len(truth))
    return (
        model,
        bf.Data(t, {"y": y}),
        exact,
        best.x,
        np.sqrt(2 * best.cost * variances),
        2 * best.cost,
    )


@pytest.mark.parametrize(
    ("case", "pinned"),
    [(growth, 0.2664), (seed, 0.03193), (infusions, 0.4969), (change_point, 4.166), (lag, 0.09566)]
    + [pytest.param(case, None, marks=slow) for case in (hidden_seed, threshold, lagged_pulses)],
)
def test_the_default_fit_is_right(case, pinned):
    model, data, exact, _, errors, sse = posed(case)
    result = bf.fit(model, data)
    found = list(result.parameters.values())
    assert result.converged and result.check["agrees"]
    assert result.sse == pytest.approx(pinned or sse, rel=2e-3)
    assert np.sum((exact(data.t, *found) - data["y"]) ** 2) == pytest.approx(sse, rel=2e-3)
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=0.02)
    later = data.t[[2, -1]] * 1.01
    np.testing.assert_allclose(
        result.predict(later)["y"], exact(later, *found), rtol=1e-4, atol=1e-4
    )
    assert not result.provenance["path"]["off_tape"]
    if pinned:
        assert not any(
            w in result.summary() for w in ["Splice", "false min", "stiff", "model error"]
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "options"),
    [
        (lag, {"solver": bf.LBFGS(), "starts": 4}),
        (lag, {"objective": bf.Strong4DVar(stiff=True), "starts": 8}),
        (lag, {"objective": bf.Weak4DVar(1e-4, "hermite-simpson"), "starts": 8}),
        (infusions, {"objective": bf.Weak4DVar(), "starts": 4}),
        (threshold, {"objective": bf.Weak4DVar(1e-4, step=0.1), "starts": 8}),
        (threshold, {"objective": bf.RKConsistency(), "starts": 8}),
        (lagged_pulses, {"objective": bf.RKConsistency()}),
    ],
)
def test_other_objectives_and_solvers_find_the_switch_too(case, options):
    model, data, _, best, errors, _ = posed(case)
    result = bf.fit(model, data, **options)
    assert np.all(np.abs(list(result.parameters.values()) - best) < errors)
    assert not result.flags


@pytest.mark.long
@pytest.mark.parametrize("case", [lag, threshold, infusions])
def test_identify_sees_what_the_fit_sees(case, monkeypatch):
    monkeypatch.setenv("BATCHFIT_BACKEND", "xla")
    model, data, _, _, errors, _ = posed(case)
    found = bf.identify(model, bf.fit(model, data, starts=8))
    assert found.nullity == 0
    np.testing.assert_allclose([found.errors[name] for name in model.unknowns], errors, rtol=0.02)


@slow
def test_each_record_and_experiment_has_its_own_pulse():
    def f(t, x, p):
        return 1e4 * (jnp.abs(t - p["at"]) < 5e-5) - p["k"] * x

    t = np.arange(9.0)
    model = bf.ODE(f, states=["y"], parameters={"k": P(1.0), "at": 0.0}, initial={"y": 0})
    runs = [
        bf.Data(t, {"y": np.exp(-0.4 * (t - at)) * (t > at)}, constants={"at": at})
        for at in (0.5, 2.2, 5.9)
    ]
    np.testing.assert_allclose(bf.fit_many(model, runs, starts=4).parameters["k"], 0.4, rtol=1e-5)
    assert bf.fit(model, runs, starts=4).parameters["k"] == pytest.approx(0.4, rel=1e-5)
    nudged = bf.nudge(model, runs[1], parameters={"k": 0.4}, gains=[0.0])
    np.testing.assert_allclose(nudged.states[:, 0], runs[1]["y"], atol=1e-3)


@slow
def test_a_delay_equation_finds_its_change_point():
    def exact(t, day):  # while the past is still the history
        return 1 - 0.1 * t - 0.2 * (t - day).clip(0)

    model = bf.DDE(
        lambda t, x, past, p: -past[0] * jnp.where(t < p["day"], 0.1, 0.3),
        states=["y"],
        parameters={"day": P(lower=0.1, upper=1.9), "tau": 2.0},
        delays=["tau"],
        initial={"y": 1},
    )
    t = np.linspace(0, 2.1, 22)
    y = np.where(t <= 2, exact(t, 0.73), np.nan) + 2e-3 * np.random.default_rng(0).normal(size=22)
    result = bf.fit(model, bf.Data(t, {"y": y}), starts=4)
    best = least_squares(lambda q: (exact(t, q[0]) - y)[:-1], [0.73]).x[0]
    assert result.check["agrees"] and result.parameters["day"] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    ("objective", "named"),
    [(bf.Weak4DVar(scheme="central"), "central"), (bf.RKConsistency(form="states"), "states")],
)
def test_a_method_that_locates_no_switch_says_so(objective, named):
    model, data, *_ = posed(threshold)
    with pytest.warns(bf.BatchfitWarning, match=f'"{named}" does not locate.*level no derivative'):
        objective.discretise(model, [[data]])


@slow
def test_a_jump_that_only_the_samples_see_is_found_and_explained():
    model = bf.Map(
        lambda t, x, p: x * jnp.where(t < p["day"], 0.95, p["k"]),
        states=["y"],
        parameters={"k": P(1.0), "day": P(lower=0, upper=90)},
        initial={"y": 1},
    )
    t = np.arange(90.0)
    y = 0.95 ** t.clip(0, 31) * 1.03 ** (t - 31).clip(0)
    result = bf.fit(model, bf.Data(t, {"y": y + 1e-3 * np.sin(t**2)}), starts=4)
    assert 30 < result.parameters["day"] <= 31 and "in jumps with day" in result.summary()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:An independent simulation does not confirm")
def test_twelve_decades_under_one_noise_are_right_or_said_to_be_wrong():
    model, t, exact, *_ = growth()
    y = exact(t, 2.76) + 0.2 * np.random.default_rng(0).normal(size=len(t))
    result = bf.fit(model, bf.Data(t, {"y": y}), starts=4)
    curve = exact(t, result.parameters["a"])
    really = np.sum((curve - y) ** 2)
    distance = np.linalg.norm(result.fitted["y"] - curve) / np.sqrt(really / len(t))
    # Both of the check's tolerances. Rounding decides which are met, so that varies by processor.
    assert result.converged == (abs(result.sse / really - 1) < 0.01 and distance < 0.2)
    assert result.parameters["a"] == pytest.approx(2.76, rel=1e-12)


@slow
def test_a_basin_study_has_the_pulses_in_its_twins_and_in_its_fits():
    model = lagged_pulses()[0].with_parameters({"k": P(0.3, lower=0, upper=2), "lag": 2.65})
    options = {"steps": 300, "horizon": 50, "dt": 0.1, "noise": 0.01}
    study = bf.basin(model, trajectories=1, guesses=2, **options)
    np.testing.assert_allclose(study.rows["p:k"], 0.3, rtol=0.02)
    assert np.all(study.rows["prediction_error"] < 2e-4)
