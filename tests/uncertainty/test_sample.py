import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from typer.testing import CliRunner

import batchfit as bf
from batchfit.analysis.convergence import effective_size, r_hat
from batchfit.cli.app import app

T = np.linspace(0, 4, 8)
Y = 1 + 0.5 * T + 0.3 * np.random.default_rng(0).normal(size=8)
POINTS = [0.025, 0.5, 0.975]


def rising(t, x, p):
    return p["v"] + 0 * x


def line(v=None, **options):
    return bf.ODE(rising, states=["x"], parameters={"v": v or bf.Parameter(1.0)}, **options)


@pytest.fixture(scope="module")
def drawn():
    return bf.sample(line(), bf.Data(T, {"x": Y}), draws=20_000, starts=4)


def test_a_line_under_unknown_noise_has_students_posterior(drawn):
    known = stats.linregress(T, Y)
    assert drawn.exact and drawn.converged and len(drawn) == 20_000
    for name, centre, error in [
        ("v", known.slope, known.stderr),
        ("x(0)", known.intercept, known.intercept_stderr),
    ]:
        found = (np.quantile(drawn.parameters[name], POINTS) - centre) / error
        np.testing.assert_allclose(found, stats.t(6).ppf(POINTS), atol=0.12)
        assert drawn.ess[name] > 8000 and drawn.rhat[name] < 1.01


def test_states_and_predictions_are_those_of_each_draw(drawn):
    first, v = (drawn.parameters[name][:, None] for name in ("x(0)", "v"))
    np.testing.assert_allclose(drawn.states[..., 0], first + v * T, atol=1e-6)
    few = bf.sample(line(), bf.Data(T, {"x": Y}), draws=200, starts=4)
    first, v = (few.parameters[name][:, None] for name in ("x(0)", "v"))
    for t in ([0.1, 6.0], [5.0]):
        np.testing.assert_allclose(few.predict(t)["x"], first + v * t, atol=1e-6)


def test_it_is_saved_reported_and_laid_out_by_chain(drawn, tmp_path):
    loaded = bf.load(drawn.save(tmp_path / "draws"))
    np.testing.assert_array_equal(loaded.states, drawn.states)
    assert loaded.summary() == drawn.summary() and loaded.intervals() == drawn.intervals()
    assert loaded.report(tmp_path / "page.html").read_text().count("<img") == 2
    chains = loaded.to_xarray()["posterior"]["v"]
    assert chains.dims == ("chain", "draw")
    assert chains[1, 2] == drawn.parameters["v"][2 * drawn.chains + 1]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_same_diagnostics(drawn):
    arviz = pytest.importorskip("arviz")
    assert float(arviz.ess(drawn.to_arviz())["v"]) == pytest.approx(drawn.ess["v"], rel=0.1)
    assert float(arviz.rhat(drawn.to_arviz())["v"]) == pytest.approx(drawn.rhat["v"], abs=0.002)


def test_a_checkpoint_gives_the_same_draws_again(tmp_path):
    options = {"draws": 300, "starts": 4, "checkpoint": tmp_path / "run"}
    first, again = (bf.sample(line(), bf.Data(T, {"x": Y}), **options) for _ in range(2))
    np.testing.assert_array_equal(first.parameters["v"], again.parameters["v"])
    np.testing.assert_array_equal(bf.load(tmp_path / "run").states, first.states)


def test_a_time_limit_returns_what_there_is_and_says_so():
    with pytest.warns(bf.BatchfitWarning) as caught:
        found = bf.sample(line(), bf.Data(T, {"x": Y}), starts=4, time_limit=1e-3)
    assert any("unfinished" in str(own.message) for own in caught) and not found.converged


@pytest.mark.parametrize(
    "options",
    [{"log": True}, pytest.param({"upper": 0.6}, marks=pytest.mark.slow)],
)
def test_a_scipy_prior_is_on_the_value_itself(options):
    prior, data = stats.gamma(2, scale=0.2), bf.Data(T, {"x": Y}, sd=2.0)
    model = line(bf.Parameter(prior=prior, **options), initial={"x": 1.0})
    v = np.linspace(0, options.get("upper", 4), 20_001)
    density = prior.pdf(v) * np.exp(-np.sum((1 + v[:, None] * T - Y) ** 2, axis=1) / 8)
    found = bf.sample(model, data, draws=20_000, starts=4)
    shares = np.interp(np.quantile(found.parameters["v"], POINTS), v, np.cumsum(density))
    np.testing.assert_allclose(shares / density.sum(), POINTS, atol=0.012)
    assert found.fit.parameters["v"] == pytest.approx(v[density.argmax()], abs=1e-3)


def test_two_modes_have_their_weights():
    """They are equally high, and one is three times as wide."""
    model = bf.ODE(
        lambda t, x, p: jnp.where(p["v"] > 0, p["v"], -3 * p["v"]) + 0 * x,
        states=["x"],
        parameters={"v": bf.Parameter(lower=-1, upper=1)},
        initial={"x": 1.0},
    )
    found = bf.sample(model, bf.Data(T, {"x": Y}, sd=0.05), draws=40_000)
    assert np.mean(found.parameters["v"] > 0) == pytest.approx(0.75, abs=0.012)


def test_an_improper_posterior_is_refused_with_its_cause():
    model = line(bf.Parameter(0.5, log=True), initial={"x": 1.0})
    with pytest.raises(bf.InputError, match="improper.* v "):
        bf.sample(model, bf.Data(T, {"x": Y}, sd=2.0), starts=4)


def test_a_prior_outside_its_bounds_is_named():
    with pytest.raises(bf.InputError, match="outside its bounds"):
        bf.Parameter(upper=-1, prior=stats.halfcauchy(0, 1))
    with pytest.warns(bf.BatchfitWarning, match="outside its bounds"):
        bf.Parameter(lower=0, upper=1, prior=(10, 1))


def test_a_robust_loss_is_refused():
    with pytest.raises(bf.InputError, match="robust loss"):
        bf.sample(line(), bf.Data(T, {"x": Y}), objective=bf.Strong4DVar(loss="huber"))


def test_the_diagnostics_know_an_autoregression_and_a_stray_chain():
    noise = np.random.default_rng(0).normal(size=(4000, 8, 1))
    draws = signal.lfilter([1], [1, -0.6], noise, axis=0)
    assert effective_size(draws) == pytest.approx(32_000 * 0.4 / 1.6, rel=0.08)
    assert r_hat(draws) < 1.005
    assert r_hat(draws + 2 * (np.arange(8) == 0)[:, None]) > 1.05
    assert r_hat(draws * (1 + 4 * (np.arange(8) == 0))[:, None]) > 1.05


@pytest.mark.slow
def test_the_command(tmp_path):
    (tmp_path / "line.py").write_text(
        "import batchfit as bf\n"
        "model = bf.ODE(lambda t, x, p: p['v'] + 0 * x, states=['x'], "
        "parameters={'v': bf.Parameter(1.0)})\n"
    )
    np.savetxt(tmp_path / "y.csv", np.c_[T, Y], delimiter=",", header="t,x", comments="")
    files = [str(tmp_path / name) for name in ("line.py", "y.csv")]
    found = json.loads(CliRunner().invoke(app, ["sample", *files, "--json"]).stdout)
    assert found["parameters"]["v"]["median"] == pytest.approx(np.polyfit(T, Y, 1)[0], abs=0.02)


@pytest.mark.slow
def test_a_maps_draws_are_approximate_and_predict_as_its_fit_does():
    model = bf.Map(
        lambda t, x, p: p["r"] * x * (1 - x), states=["x"], parameters={"r": bf.Parameter(2.8)}
    )
    data = bf.simulate(model, np.arange(30), initial=[0.05], noise=0.01)
    draws = bf.sample(model, data, starts=4)
    assert not draws.exact and "a map" in draws.summary()
    found, wanted = draws.predict([29, 33])["x"], draws.fit.predict([29, 33]).errors["x"]
    np.testing.assert_allclose(found.std(axis=0), wanted, rtol=0.1)
