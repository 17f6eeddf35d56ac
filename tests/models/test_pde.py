"""Fields and tableaux against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import batchfit as bf
from batchfit.integrate.spectral import Grid, phi_functions
from batchfit.integrate.tableaux import TABLEAUX, as_tableau, repeated, runge_kutta_step
from batchfit.models.checks import check_model
from batchfit.problem.measurements import adopt

pytestmark = pytest.mark.usefixtures("float64")


def test_phi_functions_equal_a_matrix_exponential():
    z = np.array([0, 1e-9, -0.49, 0.51j, -3 + 2j, -200])
    expected = [expm(np.diag([one, 0, 0, 0]) + np.eye(4, k=1))[0] for one in z]
    np.testing.assert_allclose(np.transpose(jax.jit(phi_functions)(z)), expected, atol=1e-13)


def test_spectral_derivatives_are_exact_for_waves():
    grid = Grid((8, 12), (2 * np.pi, np.pi), False)
    x, y = grid.x
    u = np.sin(x) * np.cos(4 * y)
    got = jax.jit(lambda u: (grid.d(u), grid.d(u, 3, axis=1), grid.laplacian(u)))(u)
    expected = np.cos(x) * np.cos(4 * y), 64 * np.sin(x) * np.sin(4 * y), -17 * u
    np.testing.assert_allclose(got, expected, atol=1e-11)


def test_burgers_equation_follows_the_cole_hopf_solution():
    model = bf.PDE(lambda t, u, grid, p: -u * grid.d(u), points=64, linear=lambda k, p: -0.3 * k**2)
    t, x = np.array([0, 0.5, 2.0])[:, None], model.grid.x
    exact = 0.6 * np.exp(-0.3 * t) * np.sin(x) / (1.5 + np.exp(-0.3 * t) * np.cos(x))
    np.testing.assert_allclose(model.trajectory(t[:, 0], exact[0], {}, {}), exact, atol=1e-7)


def test_a_soliton_keeps_its_shape_and_the_step_is_of_fourth_order():
    model = bf.models.nonlinear_schrodinger(256, 50.0)
    u = 1 / np.cosh(model.grid.x - 25) + 0j
    advance = jax.jit(
        lambda n: model.advance(0.0, model.flatten(u), 1.0, lambda t: model.values(), n)
    )
    errors = [np.abs(model.unflatten(advance(n)) - u * np.exp(0.5j)).max() for n in (16, 32)]
    assert errors[1] < 1e-6
    assert 12 < errors[0] / errors[1] < 20


def test_kuramoto_sivashinsky_has_the_slope_of_its_equation():
    line, plane = (bf.models.kuramoto_sivashinsky(n, 2 * np.pi) for n in (16, (16, 12)))
    x = line.grid.x
    slope = jax.jit(line.field)(0.0, np.sin(2 * x), line.values())
    np.testing.assert_allclose(slope, -12 * np.sin(2 * x) - np.sin(4 * x), atol=1e-10)
    x, y = plane.grid.x
    slope = jax.jit(plane.field)(0.0, np.sin(x + 2 * y).ravel(), plane.values())
    expected = -20 * np.sin(x + 2 * y) - 1.25 * np.cos(2 * x + 4 * y)
    np.testing.assert_allclose(slope, expected.ravel(), atol=1e-10)


def test_several_fields_each_have_their_own_linear_part():
    model = bf.PDE(
        lambda t, u, grid, p: u[::-1],
        points=8,
        states=["a", "b"],
        linear=lambda k, p: jnp.stack([-(k**2), -3 * k**2]),
    )
    wave = np.cos(model.grid.x)
    slope = jax.jit(model.field)(0.0, model.flatten(np.stack([wave, 2 * wave])), {})
    np.testing.assert_allclose(model.unflatten(slope), [wave, -5 * wave], atol=1e-12)


@pytest.mark.parametrize("points", [(8, 9), (16, 6), (5, 20), (7, 7)])
def test_resampling_gives_the_same_waves_on_another_grid(points):
    model = bf.models.kuramoto_sivashinsky((8, 6), 2 * np.pi)
    other = model.on(points)

    def field(grid, short=1):
        x, y = grid.x
        return (np.sin(x - 2 * y) + short * np.cos(4 * x) * np.cos(3 * y)).ravel()

    got = model.resample(0.0, field(model.grid), {}, other, sample=True)
    np.testing.assert_allclose(got, field(other.grid), atol=1e-12)
    got = model.resample(0.0, field(model.grid), {}, other)
    np.testing.assert_allclose(got, field(other.grid, points[0] >= 8), atol=1e-12)


def test_waves_are_orthonormal_and_follow_their_labels():
    model = bf.models.nonlinear_schrodinger((4, 5), (2 * np.pi, np.pi))
    waves = model.from_waves(np.eye(40))
    np.testing.assert_allclose(model.to_waves(waves), np.eye(40), atol=1e-14)
    np.testing.assert_allclose(waves @ waves.T, np.eye(40), atol=1e-14)
    (row,), (x, y) = np.flatnonzero((model.wave_labels == (1, -1, 2)).all(axis=1)), model.grid.x
    expected = 1j * (np.cos(4 * y - x) + np.sin(4 * y - x)) / np.sqrt(20)
    np.testing.assert_allclose(model.unflatten(waves[row]), expected, atol=1e-14)
    assert model.wavenumbers[row] == pytest.approx(np.sqrt(17))


def test_refined_grids_are_nested_or_quick():
    grid = Grid((14, 14), (1.0, 1.0), False, (None, ("dirichlet", "neumann")))
    assert [grid.refined(f) for f in (1, 2, 1.5, 0.1)] == [(14, 14), (28, 27), (24, 21), (8, 9)]


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (16, np.ones((5, 12)), r"shape \(16,\).*has shape \(5, 12\)\. Give the model"),
        (5, np.ones((5, 12)), "looks transposed"),
        ((8, 6), np.ones((5, 6, 8)), "looks transposed"),
        (16, np.ones((5, 16)) * 1j, "field is real, but .* are complex"),
    ],
)
def test_a_field_that_does_not_match_the_grid_is_refused(points, values, message):
    with pytest.raises(bf.InputError, match=message):
        adopt(bf.models.kuramoto_sivashinsky(points), bf.Data(np.arange(5), values))


def test_a_missing_complex_pixel_lacks_both_parts():
    values = np.full((3, 4), 1 + 2j)
    values[1, 2] = np.nan
    data = adopt(bf.models.nonlinear_schrodinger(4), bf.Data(np.arange(3), values))
    np.testing.assert_array_equal(
        [data["Re u[2]"], data["Im u[2]"]], [[1, np.nan, 1], [2, np.nan, 2]]
    )


def test_a_complex_slope_of_a_real_field_is_refused():
    with pytest.raises(bf.InputError, match="needs complex=True"):
        check_model(bf.PDE(lambda t, u, grid, p: 1j * u, points=8))


@pytest.mark.parametrize("name", TABLEAUX)
def test_each_tableau_has_its_order(name):
    order = {"euler": 1, "heun": 2}.get(name) or int(name[-1])

    def error(count):  # of x' = -x, from the stability function
        a, b = repeated(TABLEAUX[name], count)
        return abs(1 - b @ np.linalg.solve(np.eye(len(b)) + a, np.ones(len(b))) - np.exp(-1))

    assert np.log2(error(8) / error(16)) == pytest.approx(order, abs=0.15)


def test_an_implicit_step_and_its_derivative_follow_the_closed_form():
    def step(x):  # x' = -2 t x^2 has the solution x / (1 + x t^2)
        return runge_kutta_step(TABLEAUX["gauss6"], lambda t, x: -2 * t * x**2, 0.0, x, 0.2)

    end, slope = jax.jit(lambda x: jax.jvp(step, (x,), (np.ones(1),)))(np.ones(1))
    np.testing.assert_allclose([end[0], slope[0]], [1 / 1.04, 1 / 1.04**2], atol=1e-6)


@pytest.mark.parametrize("scheme", ["rk5", ([[0.5]], [2.0]), ([[0, 0]], [1.0]), 4])
def test_a_bad_tableau_is_refused(scheme):
    with pytest.raises(bf.InputError, match="scheme must be one of"):
        as_tableau(scheme)
