"""What "confirmed" means beside the misfit, against closed forms under SciPy's least squares."""

import io
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import batchfit as bf
from batchfit.ensemble.runner import Runner
from batchfit.forward.surroundings import Surroundings
from batchfit.models import checks
from batchfit.search import runs
from batchfit.search.single.multistart import Multistart
from batchfit.solvers.status import CONVERGED
from batchfit.tasks import ticker

P = bf.Parameter
T = np.linspace(0, 12, 25)


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).normal(size=np.shape(values))


def assert_least_squares(result, formula, y, truth):
    values, covariance = curve_fit(formula, T, y, truth, xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(covariance))
    assert result.converged and result.check["minimum"] == "confirmed"
    assert_allclose(result.uncertainty.values, values, atol=0.02 * errors.min())
    assert_allclose(result.uncertainty.standard_errors, errors, rtol=0.02)


def draining(root):
    slope = lambda t, x, p: -p["k"] * root(x)  # noqa: E731
    return bf.ODE(slope, states=["h"], parameters={"k": P(0.1, lower=0)}, initial={"h": 4})


def level(t, k):
    return np.maximum(2 - k * t / 2, 0) ** 2


LEVELS = noisy(level(T, 0.5), 0.03)


@pytest.mark.parametrize("root", [lambda x: jnp.maximum(x, 0) ** 0.5, jnp.sqrt])
def test_a_root_may_run_dry(root):
    result = bf.fit(draining(root), bf.Data(T, {"h": LEVELS}))
    assert_least_squares(result, level, LEVELS, [0.5])
    assert_allclose(result.predict(T)["h"], level(T, result.parameters["k"]), atol=1e-8)


def test_an_answer_at_the_edge_of_the_model_is_not_confirmed():
    model = draining(lambda x: jnp.sqrt(x) + 0.01)  # which goes on below zero
    with pytest.warns(bf.BatchfitWarning, match=r"cannot be simulated at k = 0\.3.*jnp.maximum"):
        result = bf.fit(model, bf.Data(T, {"h": LEVELS}))
    assert (result.status, result.check["minimum"]) == ("unconfirmed", "edge")


@pytest.mark.parametrize(
    ("root", "slopes"),
    [
        (lambda x, p: jnp.sqrt(x), [0, 0.25]),
        (lambda x, p: jnp.cbrt(2 * x), [0, 1 / 6]),
        (lambda x, p: x ** p["n"], [0, 1.5 * 2]),
        (lambda x, p: x ** (p["n"] - 0.5), [1, 1]),
        (lambda x, p: x * jnp.linalg.norm(x), [0, 8]),
    ],
)
def test_a_root_has_its_own_slope_but_at_zero(root, slopes, float64):
    model = bf.ODE(lambda t, x, p: root(x, p), states=["x"], parameters={"n": P(1.5)})
    checks.check_model(model)

    def f(x):
        return model.field(0.0, x[None], {"n": jnp.asarray(1.5)})[0]

    assert_allclose([jax.jacfwd(f)(x) for x in (0.0, 4.0)], slopes)
    assert_allclose([jax.grad(f)(x) for x in (0.0, 4.0)], slopes)
    assert np.isfinite(jax.jacfwd(jax.jacfwd(f))(0.0))


@pytest.mark.slow
def test_an_exponent_below_one_is_found_on_a_state_that_starts_at_zero():
    def slope(t, x, p):
        return jnp.array([1.0, p["gain"] * x[0] ** p["n"]])

    unknowns = {"gain": P(1.0), "n": P(2.0, lower=0.1, upper=4)}
    model = bf.ODE(slope, states=["s", "y"], parameters=unknowns, initial={"s": 0, "y": 0})
    formula = lambda t, gain, n: gain * t ** (n + 1) / (n + 1)  # noqa: E731
    y = noisy(formula(T, 0.8, 0.4), 0.1)
    assert_least_squares(bf.fit(model, bf.Data(T, {"y": y})), formula, y, [0.8, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "seen", "loss", "prior"),
    [
        ({"x": 1}, {}, "l2", None),
        ({}, {}, "l2", None),
        ({"x": 1}, {"sd": "auto"}, "l2", None),
        ({}, {}, "huber", (0.3, 1.0)),
    ],
)
def test_errors_from_a_wrong_derivative_are_called_rough(initial, seen, loss, prior):
    def fitted(share):
        def slope(t, x, p):
            return -((1 - share) * jax.lax.stop_gradient(p["k"]) + share * p["k"]) * x

        options = {"parameters": {"k": P(0.1, prior=prior)}, "initial": initial}
        model = bf.ODE(slope, states=["x"], observe={"x": bf.Observation("x", **seen)}, **options)
        data = bf.Data(T, {"x": noisy(np.exp(-0.3 * T), 0.01)})
        return bf.fit(model, data, objective=bf.Strong4DVar(loss=loss))

    assert fitted(1.0).check["minimum"] == "confirmed"
    result = fitted(0.3)
    assert not result.converged or "the intervals are rough" in result.summary()


def test_a_search_that_stops_early_goes_on_where_the_misfit_falls(monkeypatch):
    run = Multistart._run

    def hasty(self, kind, *given):
        if kind != runs.SIMULATING:
            return run(self, kind, *given)
        rows = run(self, kind, *given, most=2)
        return rows | {"status": 0 * rows["status"] + CONVERGED}

    monkeypatch.setattr(Multistart, "_run", hasty)
    monkeypatch.setattr(Multistart, "doubts", lambda self: np.zeros((2, 1), bool))
    model, data = draining(lambda x: jnp.maximum(x, 0) ** 0.5), bf.Data(T, {"h": LEVELS})
    result = bf.fit(model, data, starts=1)
    assert "going on" in [run.label for run in result.route.runs]
    assert_least_squares(result, level, LEVELS, [0.5])


def test_the_findings_follow_from_the_rises():
    rises = [[1.1, 0.9], [-3, 5], [np.nan, 6], [np.nan, 1], [0.1, 1], [-3, 5]]
    foreseen = np.repeat([[1.0]] * 5 + [[0.0]], 2, axis=1)
    found = Surroundings(np.array(rises), foreseen)
    assert np.flatnonzero(found.falls).tolist() == [1]
    assert np.flatnonzero(found.pressed).tolist() == [2]
    assert np.flatnonzero(found.unlike.any(axis=1)).tolist() == [1, 2, 4]


RISING = bf.ODE(
    lambda t, x, p: p["top"] - x,
    states=["c"],
    parameters={"top": P(1.0), "gap": P(0.5)},
    initial={"c": lambda p: p["top"] - p["gap"]},
    bounds={"c": (0, None)},
)
RISE = noisy(1 - 1.3 * np.exp(-T), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("objective", [None, bf.Strong4DVar(substeps=4), bf.Weak4DVar()])
def test_a_first_state_keeps_to_its_bound(objective):
    result = bf.fit(RISING, bf.Data(T, {"c": RISE}), objective=objective)
    assert result.converged and result.states.min() == 0 and "bound holds" in result.summary()
    assert result.parameters["gap"] == pytest.approx(result.parameters["top"], abs=1e-3)
    if not isinstance(objective, bf.Weak4DVar):
        (top,), ((variance,),) = curve_fit(lambda t, top: -top * np.expm1(-t), T, RISE)
        assert result.parameters["top"] == pytest.approx(top, abs=1e-4)
        assert result.errors["gap"] == pytest.approx(variance**0.5, rel=0.01)


@pytest.mark.slow
def test_the_check_finds_a_first_state_beyond_its_bound(monkeypatch):
    monkeypatch.setattr("batchfit.problem.parts.first_bounds", lambda *_: [])
    model = RISING.with_parameters({"top": P(1.0, lower=-9), "gap": P(0.5, log=True)})
    with pytest.warns(bf.BatchfitWarning, match=r"c is -0\.\d+ at t = 0, beyond its bound of 0"):
        bf.fit(model, bf.Data(T, {"c": RISE}))


@pytest.mark.slow
def test_a_share_may_lie_on_its_bound_throughout():
    rates, formula = (
        np.array([2, 0.5, 0.05]),
        lambda t, a: a * np.exp(-2 * t) + (1 - a) * np.exp(-t / 2),
    )
    y = noisy(formula(T, 0.4) - 0.003, 0.01)
    model = bf.ODE(
        lambda t, x, p: -rates * x,
        states=["a", "b", "c"],
        parameters={"a": P(lower=0, upper=1), "b": P(0.3, log=True)},
        initial={"a": lambda p: p["a"], "b": lambda p: p["b"], "c": lambda p: 1 - p["a"] - p["b"]},
        bounds={"c": (0, None)},
        observe={"y": lambda t, x, p: x.sum()},
    )
    result, ((a,), ((variance,),)) = bf.fit(model, bf.Data(T, {"y": y})), curve_fit(formula, T, y)
    assert result.converged and result.parameters == pytest.approx({"a": a, "b": 1 - a}, abs=1e-5)
    assert result.errors["a"] == pytest.approx(variance**0.5, rel=0.01)


@pytest.mark.slow
def test_a_failed_fit_reports_the_misfit_that_its_parameters_give():
    model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": P(2.0)})
    y, solver = noisy(np.cos(T), 0.1), bf.GaussNewton(max_iterations=4)
    result = bf.fit(model, bf.Data(T, {"x": y}), solver=solver, starts=1)
    really = np.sum((result.states[0, 0] * np.exp(-result.parameters["k"] * T) - y) ** 2)
    assert not result.converged and result.sse == pytest.approx(really, rel=1e-3)


def test_a_mass_that_sticks_is_simulated():
    model = bf.ODE(
        lambda t, x, p: jnp.array([x[1], 0.3 * t - 0.7 * jnp.sign(x[1])]), states=["x", "v"]
    )
    run = bf.simulate(model, T, initial=[0, 0])
    assert_allclose(run["x"], 0.05 * np.maximum(T - 7 / 3, 0) ** 3, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_thousand_doses_need_no_more_than_two_starts():
    given, t = np.arange(1000.0), np.linspace(0.3, 999.6, 40)

    def formula(t, k):
        return np.sum((t[:, None] > given) * np.exp(-k * np.abs(t[:, None] - given)), axis=1)

    options = {"parameters": {"k": P(2.0, lower=0)}, "initial": {"x": 0}, "t0": 0}
    model, y = (
        bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], **options),
        noisy(formula(t, 5), 0.01),
    )
    result = bf.fit(
        model, bf.Data(t, {"x": y}, events=[bf.Dose(at=given, amount=1, to="x")]), starts=2
    )
    assert len(result.route.runs) == 2
    assert result.parameters["k"] == pytest.approx(curve_fit(formula, t, y, [5])[0][0], rel=1e-5)


def absorption(t, a, b, size):
    return size * (np.exp(-b * t) - np.exp(-a * t)) / (a - b)


ORAL = bf.ODE(
    lambda t, x, p: jnp.array([-p["a"] * x[0], x[0] - p["b"] * x[1]]),
    states=["gut", "blood"],
    parameters={"a": P(1.0, lower=0), "b": P(0.3, lower=0), "size": P(1.0, lower=0)},
    initial={"gut": lambda p: p["size"], "blood": 0},
)
SUBJECTS = [bf.Data(T, {"blood": noisy(absorption(T, 1.5, 0.2, 3), 0.03, k)}) for k in range(6)]


def test_swapped_rates_are_a_tie_and_the_guess_decides(tmp_path):
    results = bf.fit_many(ORAL, SUBJECTS)
    assert (results.parameters["a"] > 1).all() and (results.rows["ties"] == 1).all()
    assert "another optimum fits as well" in results.summary()
    for result in results[0], bf.load(results[1].save(tmp_path)):
        (tie,) = result.ties
        assert tie.parameters["a"] == pytest.approx(result.parameters["b"], rel=1e-3)
        assert (
            result.reached_best + tie.starts <= 32 and "fits as well, as at a" in result.summary()
        )
    assert_least_squares(results[0], absorption, SUBJECTS[0]["blood"], [1.5, 0.2, 3])


def test_a_time_limit_gives_the_best_so_far_and_a_checkpoint_goes_on(tmp_path, monkeypatch):
    real = Runner.out_of_time

    def out_of_time(runner):
        runner.deadline = 0
        return real(runner)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "out_of_time", out_of_time)
        cut = bf.fit_many(ORAL, SUBJECTS, checkpoint=tmp_path, time_limit=1e3)
    assert set(cut.rows["status"]) == {"time limit"} and not cut.converged
    assert not cut[0].converged and "unfinished" in cut[0].summary()
    resumed = bf.fit_many(ORAL, SUBJECTS, checkpoint=tmp_path)
    assert resumed.converged and (resumed.rows["sse"] <= cut.rows["sse"] * 1.001).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"objective": bf.Weak4DVar()}, {"search": bf.Splice()}])
def test_a_limit_that_is_already_over_still_gives_a_result(options):
    result = bf.fit(ORAL, SUBJECTS[0], time_limit=1e-3, **options)
    assert result.status == "time limit" and "unfinished" in result.summary()


@pytest.mark.slow
def test_failed_starts_to_one_side_are_named():
    slope = lambda t, x, p: -jnp.where(p["k"] < 4, np.nan, p["k"] - 4) * x  # noqa: E731
    model = bf.ODE(slope, states=["x"], parameters={"k": P(lower=3.2, upper=5)}, initial={"x": 1})
    data, options = (
        bf.Data(T, {"x": noisy(np.exp(-T / 2), 0.01)}),
        {"objective": bf.Strong4DVar(stiff=False)},
    )
    assert "all have k up to" in bf.fit(model, data, **options).summary()
    with pytest.warns(bf.BatchfitWarning, match="all have k up to 3"):
        bf.fit(model.with_parameters({"k": P(lower=0, upper=5)}), data, **options)


@pytest.mark.slow
def test_errors_widen_for_noise_that_lingers_and_for_no_other():
    t = np.linspace(0, 6, 200)
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": P(1.0)}, initial={"x": 1}
    )
    for rho in (0, 0.5):
        white = np.random.default_rng(1).normal(size=(200, len(t)))
        noise = 0.02 * lfilter([np.sqrt(1 - rho**2)], [1, -rho], white)
        records = [bf.Data(t, {"x": np.exp(-t / 2) + own}, sd=0.02) for own in noise]
        passed = [r for r in bf.fit_many(model, records, starts=1) if r.verdict["at_noise_level"]]
        said = np.mean(["autocorrelated" in result.summary() for result in passed])
        covered = np.mean([low < 0.5 < high for low, high in (r.intervals()["k"] for r in passed)])
        assert abs(said - bool(rho)) < 0.02 and 0.9 < covered < 0.99


@pytest.mark.slow
def test_steady_samples_do_not_depend_on_the_unit_of_time():
    doses, found = np.logspace(-2, 1, 8), []
    y = noisy(doses / (doses + 0.3), 0.02)
    data = [
        bf.Data([np.inf], {"x": [own]}, constants={"c": c}) for c, own in zip(doses, y, strict=True)
    ]
    for rate in (1.0, 1e-9):
        model = bf.ODE(
            lambda t, x, p, rate=rate: rate * (p["c"] * (1 - x) - p["k"] * x),
            states=["x"],
            parameters={"k": P(1.0, lower=0), "c": 0.0},
            initial={"x": 0},
        )
        found.append(bf.fit(model, data, starts=4).parameters["k"])
    assert_allclose(found, curve_fit(lambda c, k: c / (c + k), doses, y)[0][0], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"f": lambda t, x, p: 1j * x},
        {"f": lambda t, x, p: [x[0] * (1 + 0j)]},
        {"observe": {"y": lambda t, x, p: jnp.exp(1j * x[0])}},
        {"initial": {"x": lambda p: p["k"] + 1j}},
    ],
)
def test_complex_numbers_are_refused(options):
    options = {"f": lambda t, x, p: -x, "states": ["x"], "parameters": {"k": P(1.0)}} | options
    with pytest.raises(bf.InputError, match="complex numbers.*two states"):
        bf.fit(bf.ODE(options.pop("f"), **options), bf.Data(T, {"x": T, "y": T}))


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_call_shows_its_progress_in_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    with ticker.ticker("fit"):
        pass
    assert not stream.getvalue()
    monkeypatch.setattr(ticker, "SILENCE", 0)
    monkeypatch.setattr(ticker, "EVERY", 0.001)
    with ticker.ticker("fit") as listen:
        assert (listen is not None) == terminal
        while listen and "3 of 1,000, simulating" not in stream.getvalue():
            listen("simulating", 3, 1000)
            time.sleep(0.001)
    assert stream.getvalue().endswith("\r") == terminal


@pytest.mark.slow
@pytest.mark.parametrize(("size", "most"), [(80, 12_000), (70, 0)], ids=["implicit", "explicit"])
def test_many_states_with_few_unknowns_are_simulated(size, most, monkeypatch):
    monkeypatch.setattr("batchfit.links.single_shooting.layout.MOST_LISTED", most)
    ring, seen = np.cos(6 * np.pi * np.arange(size) / size), [f"u{k}" for k in (0, 5)]
    rate = 2 - 2 * np.cos(6 * np.pi / size)
    model = bf.ODE(
        lambda t, u, p: p["d"] * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + p["source"],
        states=[f"u{k}" for k in range(size)],
        parameters={"d": P(1.0, lower=0), "source": P(0.1)},
        initial={f"u{k}": value for k, value in enumerate(ring)},
    )

    def formula(t, d, source):
        return np.ravel(np.outer(ring[[0, 5]], np.exp(-d * rate * t)) + source * t)

    y = noisy(formula(T, 4.0, 0.05), 0.01)
    result = bf.fit(model, bf.Data(T, dict(zip(seen, y.reshape(2, -1), strict=True))))
    assert result.route.method == "single shooting" and np.isfinite(result.state_errors).all()
    assert_least_squares(result, formula, y, [4.0, 0.05])


@pytest.mark.slow
def test_a_long_table_is_read_at_an_unknown_lag():
    times = np.linspace(-6, 12, 61)
    table = np.exp(-((times - 2) ** 2) / 4)
    model = bf.ODE(
        lambda t, x, p: p["gain"] * jnp.interp(t - p["lag"], times, table)[None],
        states=["x"],
        parameters={"gain": P(1.0), "lag": P(lower=0, upper=5)},
        initial={"x": 0},
    )

    def formula(t, gain, lag):
        ends = [np.r_[-lag, times[(times > -lag) & (times < s - lag)], s - lag] for s in t]
        return np.array([gain * np.trapezoid(np.interp(own, times, table), own) for own in ends])

    y = noisy(formula(T, 2.0, 3.1), 0.05)
    result = bf.fit(model, bf.Data(T, {"x": y}))
    assert not result.provenance["path"]["off_tape"]
    assert_least_squares(result, formula, y, [2.0, 3.1])


def test_a_misfit_that_does_not_rise_around_the_answer_is_warned_of():
    """The derivative promises a slope that the model does not have."""
    model = bf.ODE(
        lambda t, x, p: 1 + p["v"] - jax.lax.stop_gradient(p["v"]) + 0 * x,
        states=["x"],
        parameters={"v": bf.Parameter(1.0)},
        initial={"x": 0.0},
    )
    t, noise = np.arange(10.0), np.random.default_rng(0).normal(0, 0.1, 10)
    data = bf.Data(t, {"x": t + noise - t * (t @ noise) / (t @ t)})
    with pytest.warns(bf.BatchfitWarning, match="intervals are rough"):
        assert bf.fit(model, data, starts=1).check["minimum"] == "flat"
