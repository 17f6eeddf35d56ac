"""Basin studies of other models, sensors and measurements, with their minima and maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import batchfit as bf

T = np.arange(81) / 8


def oscillator(**options):
    rates = {
        "w": bf.Parameter(2.0, lower=0.5, upper=5),
        "a": bf.Parameter(1.0, lower=0.99, upper=1.01),
    }
    options.setdefault("initial", {"x": lambda p: p["a"], "v": 0})
    field = lambda t, x, p: jnp.array([x[1], -(p["w"] ** 2) * x[0]])  # noqa: E731
    return bf.ODE(field, states=["x", "v"], parameters=rates, **options)


def test_a_map_finds_the_minima_of_a_closed_form():
    data = bf.Data(T, {"x": np.cos(2 * T) + 0.05 * np.random.default_rng(0).normal(size=len(T))})
    study = bf.basin(oscillator(), data=data, objective="strong", plane=("w", "a"), guesses=400)
    minima = study.minima
    assert len(minima["cost"]) >= 5 and minima["share"].sum() == pytest.approx(1)
    assert minima["p:w"][0] == pytest.approx(2, abs=0.01) and np.all(np.diff(minima["cost"]) > 0)
    for w, a, cost in zip(minima["p:w"], minima["p:a"], minima["cost"], strict=True):
        own = minimize_scalar(
            lambda w, a=a: np.sum((a * np.cos(w * T) - data["x"]) ** 2),
            bounds=np.clip([w - 0.1, w + 0.1], 0.5, 5),
        )
        assert (w, cost) == pytest.approx((own.x, own.fun), rel=1e-3)
    pixels = study.to_xarray()["minimum"].squeeze()
    assert pixels.dims == ("guess_w", "guess_a")
    assert np.all(pixels.sel(guess_w=2, method="nearest") == 0) and np.all(pixels[-1] > 0)
    assert study.success["1"]["best"] == minima["share"][0]
    assert study.plot().axes[0].get_xlabel() == "guess of w"


def test_mirror_solutions_are_two_minima_and_both_are_best():
    """x^2 cannot tell x from -x. Each segment of 20 steps has both."""
    field = lambda t, x, p: 0.1 * x * (1 - x**2)  # noqa: E731
    model = bf.ODE(field, states=["x"], guess=(-3, 3), observe={"y": lambda t, x, p: x[0] ** 2})
    exact = 1 / (1 - 0.75 * np.exp(-0.2 * T))
    data = bf.Data(T, {"y": exact + 0.01 * np.random.default_rng(0).normal(size=len(T))})
    study = bf.basin(
        model,
        data=data,
        steps=20,
        init=lambda key, x: jnp.sign(jax.random.normal(key)) + jnp.zeros(x.shape),
    )
    assert study.minima["trajectory"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert study.success == {"y": {"best": 1}}
    singles = np.bincount(study.minima["trajectory"], study.minima["count"] == 1)
    np.testing.assert_array_equal(study.minima["unseen"][::2], singles / 8)


def test_twins_are_measured_by_the_models_own_observations():
    seen = {"y": bf.Observation("x", scale="log10"), "square": lambda t, x, p: x[0] ** 2}
    rate = {"k": bf.Parameter(0.5, lower=0.1, upper=2)}
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x, states=["x"], parameters=rate, observe=seen, initial={"x": 4}
    )
    options = {"objective": "strong", "dt": 0.02, "steps": 400, "noise": 0.1, "horizon": 0}
    study = bf.basin(model, observe=["y", "square"], trajectories=200, guesses=1, **options)
    t = 0.02 * np.arange(401)
    for name, slopes in {"y": t / np.log(10), "square": 32 * t * np.exp(-t)}.items():
        rows = study.at(set=name).rows
        assert np.std(rows["p:k"]) == pytest.approx(0.1 / np.linalg.norm(slopes), rel=0.15)
        assert np.mean(rows["observation_error"]) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (bf.models.henon(a=bf.Parameter(1.4, lower=1, upper=1.5)), {"noise": 0.002}),
        (
            bf.models.mackey_glass(beta=bf.Parameter(2, lower=1, upper=3)),
            {"dt": 0.2, "noise": 0.02},
        ),
        (bf.models.kuramoto_sivashinsky(points=8, length=10, guess=(-1, 1)), {"dt": 0.05}),
    ],
    ids=["map", "delay", "field"],
)
def test_other_kinds_of_model_are_fitted_and_forecast(model, options):
    sizes = {"observe": "1::1", "trajectories": 2, "guesses": 1, "steps": 60, "horizon": 3}
    study = bf.basin(model, init="tube", tube_radius=0.01, **sizes, **options)
    variance = options.get("noise", 0.2) ** 2
    assert np.all(study.rows["state_error"] < variance)
    assert np.all(study.rows["prediction_error"] < 30 * variance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plane": ("w", "a"), "guesses": 10}, "square number"),
        ({"plane": ("w", "v"), "guesses": 4}, '"v", which is not unknown'),
        ({"plane": "w"}, "two parameters or states"),
        ({"data": bf.Data(T, {"x": T}), "noise": 0.1}, "noise is for twin"),
        ({"data": bf.Data(T, {"x": T}), "init": "tube"}, "is for twin"),
        ({"data": bf.Data(T, {"x": T}), "observe": "v"}, "do not measure"),
    ],
)
def test_bad_planes_and_data_are_explained(options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.basin(oscillator(), **options)
