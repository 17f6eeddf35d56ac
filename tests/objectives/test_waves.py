"""The pieces of a field's fit in waves, each against a plain computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.waves.spectrum import Spectrum
from batchfit.problem.measurements import adopt
from batchfit.search.fields.answer import read_field
from batchfit.search.fields.exact import ExactFit, FieldOptions
from batchfit.search.fields.resolution import Resolution, Resolutions, is_movable
from batchfit.search.starts import SolveOptions
from experiments.fields import twins

pytestmark = pytest.mark.usefixtures("float64")

X, T = 2 * np.pi * np.arange(32) / 32, np.linspace(0, 1, 6)
MODEL = bf.models.burgers(32, 2 * np.pi, bf.Parameter(0.8), bf.Parameter(0.3))
NOISY = twins.noisy(twins.burgers(np.sin(X), 2 * np.pi, T, 0.2), 0.1, 0)


@pytest.mark.parametrize("points", [64, 1024])
def test_the_waves_that_are_needed_do_not_grow_with_the_pixels(points):
    x, random = 2 * np.pi * np.arange(points) / points, np.random.default_rng(0)
    spectrum = Spectrum.of(bf.models.burgers(points, 2 * np.pi), np.ones(points))
    clean = np.sin(x) + np.cos(3 * x)
    noisy = (clean + 0.5 * random.normal(size=points))[None, None]
    waves, belief = spectrum.seen(noisy, spectrum.noise(noisy))
    assert belief.needed == 7  # the mean, and a sine and a cosine up to the third
    error = np.linalg.norm(waves - spectrum.waves(clean))
    assert error < 2 * 0.5 * np.sqrt(7 / points)


def test_a_bands_variance_is_the_most_probable_one():
    """With independent waves it has a closed form: their power, less the noise's."""
    spectrum, used, precision = Spectrum.of(MODEL, np.ones(32)), 7, 100.0
    seen = np.array([3.0, 1.0, -0.5, 0.01, 0.02, 0.4, 0.3])
    belief = spectrum.learnt(precision * np.eye(used), precision * seen, used, 1)
    for band in (slice(1, 3), slice(5, 7)):
        expected = np.mean(seen[band] ** 2) - 1 / precision
        np.testing.assert_allclose(belief.variance[band], expected, rtol=1e-6)
    assert np.all(belief.variance[3:5] < 0.02 / precision)


def test_the_sweep_equals_a_dense_jacobian():
    y = np.where(np.random.default_rng(1).random(NOISY.shape) < 0.3, np.nan, NOISY)
    field_options = FieldOptions(bf.RKConsistency(), Gaussian("l2"), 0.5, False, True, False)
    options = SolveOptions(bf.GaussNewton(), 1, 0, None)
    fit = ExactFit(
        read_field(MODEL, [adopt(MODEL, bf.Data(T, y))]), field_options, options, wide=False
    ).descent
    fit.resolution = Resolution(1, 2)
    links, case = fit.on_grid(fit.resolution).links, fit.case()

    def misfits(unknowns):
        return links.run(case, *jnp.split(unknowns, [links.block]))[0].ravel()

    unknowns = np.concatenate([fit.x.ravel(), fit.theta])
    residual = np.asarray(jax.jit(misfits)(unknowns))
    jacobian = np.asarray(jax.jit(jax.jacfwd(misfits))(unknowns))[:, fit.places]
    found = fit.survey()
    np.testing.assert_allclose(found.normal, jacobian.T @ jacobian, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found.gradient, jacobian.T @ residual, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(fit.misfit(), residual @ residual, rtol=1e-9)


@pytest.mark.long
def test_the_misfit_of_the_waves_gives_the_answer_of_the_pixels(monkeypatch):
    def denoised():
        return bf.denoise(MODEL, bf.Data(t, noisy), segments=2)

    t = np.linspace(0, 2, 40)
    noisy = twins.noisy(twins.burgers(np.sin(X), 2 * np.pi, t, 0.3), 0.2, 0)
    waves = denoised()
    assert waves.waves < 32
    monkeypatch.setattr("batchfit.objectives.consistency.keeps_misfit", lambda *_: False)
    pixels = denoised()
    assert not np.array_equal(waves.states, pixels.states)
    assert twins.rms(waves.states - pixels.states) < 0.05 * twins.rms(pixels.state_errors)
    np.testing.assert_allclose(waves.state_errors, pixels.state_errors, rtol=0.02)


def test_a_function_that_is_tied_to_its_grid_stays_on_it():
    profile, spacing = np.cos(X), 2 * np.pi / 32
    functions = {
        lambda t, u, grid, p: -u * grid.d(u) + jnp.cos(grid.x): True,
        lambda t, u, grid, p: profile * u: False,
        lambda t, u, grid, p: (jnp.roll(u, 1) - u) / spacing: False,
    }
    for f, movable in functions.items():
        assert is_movable(bf.PDE(f, points=32), 0.0) == movable


def test_the_fewest_substeps_that_twice_as_many_confirm():
    def simulate(resolution):
        return np.ones((3, 2)) / resolution.substeps**4

    ladder = Resolutions(MODEL, 3, 0.0)
    assert ladder.steady(simulate, Resolution(0, 1), 1e-3) == Resolution(0, 8)
    assert ladder.steady(simulate, Resolution(0, 1), 0.0) is None
