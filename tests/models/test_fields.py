"""The built-in fields, against closed forms, plain transforms and published solutions."""

import jax
import numpy as np
import pytest
from scipy.io import loadmat

import batchfit as bf
from batchfit.compiling import evaluate

pytestmark = pytest.mark.usefixtures("float64")


def advanced(model, u, h, steps):
    def run(x):
        return model.advance(0.0, x, h, lambda t: model.values(), steps)

    return model.unflatten(evaluate(run, model.flatten(u)))


def slope(model, u):
    return model.unflatten(evaluate(model.field, 0.0, u.ravel(), model.values()))


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_burgers_follows_the_cole_hopf_solution(boundary):
    model = bf.models.burgers(64, advection=2.0, viscosity=0.1, boundary=boundary)

    def exact(t, x=np.pi * model.grid.x):
        decay = np.exp(-0.1 * np.pi**2 * t)
        return 0.1 * np.pi * decay * np.sin(x) / (2 + decay * np.cos(x))

    np.testing.assert_allclose(advanced(model, exact(0), 1.0, 50), exact(1), atol=1e-6)


def test_a_kdv_soliton_keeps_its_shape():
    model = bf.models.kdv(128, advection=2.0)

    def exact(t):
        return 1.5 / np.cosh(10 * (model.grid.x - 0.9 - t)) ** 2

    np.testing.assert_allclose(advanced(model, exact(0), 0.2, 400), exact(0.2), atol=1e-5)


def test_an_allen_cahn_front_stands_still_between_walls_that_are_parameters():
    boundary = {"x": (("dirichlet", "low"), "neumann"), "y": "periodic"}
    model = bf.models.allen_cahn(
        (65, 4), diffusion=0.025, boundary=boundary, parameters={"low": -1}
    )
    front = np.tanh(10 * (model.grid.x[0] - 1))
    np.testing.assert_allclose(slope(model, front), 0, atol=1e-4)


def test_kuramoto_sivashinsky_between_walls_has_the_slope_of_its_equation():
    model = bf.models.kuramoto_sivashinsky(65, np.pi, boundary="dirichlet")
    x = model.grid.x
    expected = -12 * np.sin(2 * x) - np.sin(4 * x)
    np.testing.assert_allclose(slope(model, np.sin(2 * x)), expected, atol=1e-4)


def test_navier_stokes_has_the_slope_of_its_equation_on_any_grid():
    model = bf.models.navier_stokes(8, (2 * np.pi, np.pi), viscosity=0.1).on((15, 12))
    x, y = model.grid.x
    a, b = x + 2 * y, 2 * x - 2 * y + 1  # the stream function is sin(a) + cos(b)
    w = 5 * np.sin(a) + 8 * np.cos(b)
    u, v = 2 * np.cos(a) + 2 * np.sin(b), -np.cos(a) + 2 * np.sin(b)
    w_x, w_y = 5 * np.cos(a) - 16 * np.sin(b), 10 * np.cos(a) + 16 * np.sin(b)
    expected = -u * w_x - v * w_y - 0.1 * (25 * np.sin(a) + 64 * np.cos(b))
    np.testing.assert_allclose(slope(model, w), expected, atol=1e-11)


def test_navier_stokes_keeps_the_enstrophy_of_a_rough_flow_with_two_transforms_a_stage():
    model = bf.models.navier_stokes(24, viscosity=0.0)
    w = 5 * np.random.default_rng(0).normal(size=24 * 24)
    run = jax.jit(lambda w: model.advance(0.0, w, 5.0, lambda t: model.values(), 250))
    compiled = run.lower(w).compile()
    end = np.asarray(compiled(w))
    assert np.std(end - w) > 3
    assert np.mean(end**2) == pytest.approx(np.mean(w**2), rel=1e-5)
    assert compiled.as_text().count(" fft(") <= 2 + 4 * 2


@pytest.mark.parametrize(
    ("file", "model", "steps"),
    [
        ("burgers_shock", lambda: bf.models.burgers(1021, boundary="dirichlet"), 1000),
        ("KdV", bf.models.kdv, 2000),
        ("AC", bf.models.allen_cahn, 200),
    ],
)
def test_the_defaults_give_the_published_fields(data_folder, file, model, steps):
    found, model = loadmat(data_folder / "fields" / f"{file}.mat"), model()
    u, t = found.get("uu", found.get("usol")).real, found.get("tt", found.get("t")).ravel()
    pixels = model.on(len(u))
    end = advanced(model, pixels.resample(0.0, u[:, 0], {}, model), t[-1], steps)
    end = model.resample(0.0, end, {}, pixels, sample=True)
    np.testing.assert_allclose(end, u[:, -1], atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bf.models.kdv(boundary="dirichlet"), "needs a periodic grid"),
        (lambda: bf.models.navier_stokes(boundary="neumann"), "needs a periodic grid"),
        (lambda: bf.models.burgers((8, 8)), "has one dimension"),
    ],
)
def test_a_grid_that_does_not_suit_the_equation_is_refused(make, message):
    with pytest.raises(bf.InputError, match=message):
        make()
