"""`identify` takes its errors and profiles from the loss, the noise and the priors of its fit."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from fixtures.studies import decay
from scipy import integrate, stats

import batchfit as bf
from batchfit.chain import losses

T = np.arange(40.0)
Y = 5 * 0.9**T + np.random.default_rng(0).normal(0, 0.02, (2, 40))
WILD = Y[0] + 3 * (T % 10 == 4)


def shrinking(**options):
    parameters = {"a": bf.Parameter(0.8, lower=0.1, upper=2, **options)}
    return bf.Map(lambda t, x, p: p["a"] * x, states=["x"], parameters=parameters)


def identified(model, data, profile=False, **options):
    result = bf.fit(model, data, objective=bf.Strong4DVar(**options), starts=1)
    return result, bf.identify(model, result, profile=profile)


@pytest.mark.parametrize(
    ("model", "y", "loss"),
    [(shrinking(), WILD, "huber"), (shrinking(prior=(0.9, 5e-5), log=True), Y[0], "l2")],
    ids=["outliers", "prior"],
)
def test_errors_and_profiles_are_the_fits(model, y, loss):
    result, found = identified(model, bf.Data(T, {"x": y}), profile=True, loss=loss)
    plain = bf.fit(shrinking(), bf.Data(T, {"x": y}), starts=1)
    assert result.errors["a"] < plain.errors["a"] / 5
    assert found.errors["a"] == pytest.approx(result.errors["a"], rel=0.01)
    assert found.errors["x(0)"] == pytest.approx(result.state_errors[0, 0], rel=0.01)
    low, high = result.intervals()["a"]
    profile = found.profiles["a"]
    assert profile.best == pytest.approx(result.parameters["a"], abs=1e-6)
    assert profile.upper - profile.lower == pytest.approx(high - low, rel=0.15)
    assert found.notes == []


def test_correlated_noise_and_a_background_count():
    model = shrinking().observing({"u": bf.Observation("x"), "v": bf.Observation("x")})
    noise = {"data": 4e-4 * np.array([[1, 1.6], [1.6, 4]])}
    data = bf.Data(T, {"u": Y[0], "v": np.where(T % 3, Y[1], np.nan)})
    result, found = identified(model, data, covariances=noise, background=(5, 0.01))
    assert found.errors["a"] == pytest.approx(result.errors["a"], rel=1e-3)


def test_a_prior_gives_an_error_but_no_rank():
    parameters = {"a": bf.Parameter(0.8), "b": bf.Parameter(prior=(1, 0.01))}
    model = bf.Map(lambda t, x, p: p["a"] * p["b"] * x, states=["x"], parameters=parameters)
    result, found = identified(model, bf.Data(T, {"x": Y[0]}, sd=0.02))
    assert found.unidentifiable == {"a", "b"}
    assert [found.errors[name] for name in "ab"] == pytest.approx([0.009, 0.01], rel=0.01)
    assert found.errors["a"] == pytest.approx(result.errors["a"], rel=1e-3)


def test_a_folder_of_the_first_release_gives_its_loss_or_a_note():
    result = bf.load(Path(__file__).parents[1] / "fixtures" / "result-1" / "robust")
    model = decay(prior=(0.5, 0.01))
    assert bf.identify(model, result).errors["k"] == pytest.approx(result.errors["k"], rel=0.01)
    bare = bf.identify(model, dataclasses.replace(result))  # which drops the provenance
    assert "does not hold its objective" in bare.summary()


@pytest.mark.parametrize("name", losses.LOSSES)
def test_the_losses_constants_are_their_gaussian_moments(name):
    k = losses.TUNING[name]
    slope = {
        "l2": lambda r: r,
        "l1": lambda r: k,
        "huber": lambda r: min(r, k),
        "cauchy": lambda r: r / (1 + (r / k) ** 2),
    }[name]

    def mean(f):
        return 2 * integrate.quad(lambda r: f(r) * stats.norm.pdf(r), 0, 12, points=[k])[0]

    curvature = mean(lambda r: r * slope(r))
    assert losses.CURVATURE[name] == pytest.approx(curvature, abs=1e-3)
    efficiency = curvature**2 / mean(lambda r: slope(r) ** 2)
    assert losses.EFFICIENCY[name] == pytest.approx(efficiency, abs=1e-3)
