"""Sensors, three dimensions, open sides and array columns: as declared, simulated and read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import batchfit as bf
from batchfit.formats.netcdf import extra
from batchfit.problem.fields.record import read_field_record
from batchfit.problem.measurements import as_data
from experiments.fields import cases, twins

P, T = bf.Parameter, np.linspace(0, 1, 4)
AT = np.array([0.3, 1.1, 4.0])


def heat(points=16, f=lambda t, u, grid, p: 0 * u, **options):
    return bf.PDE(
        f, points=points, linear=lambda k, p: -0.5 * np.sum(np.atleast_2d(k) ** 2, 0), **options
    )


def both(t, u, grid, p):
    return jnp.stack([u, grid.d(u)])


def test_sensors_follow_a_closed_form():
    moving = AT + T[:, None]
    observe = {"a": bf.Sensor(both, at=AT), "b": bf.Sensor("u", at=moving, width=0.4, sd=0.1)}
    model = heat(observe=observe)
    run = bf.simulate(model, T, initial=np.sin(model.grid.x))
    fading = np.exp(-0.5 * T)[:, None]
    assert_allclose(run["a"], fading[:, None] * [np.sin(AT), np.cos(AT)], atol=1e-9)
    assert_allclose(run["b"], fading * np.sin(moving) * np.exp(-0.08), atol=1e-9)
    assert list(run.to_pandas())[1:4] == ["a[0,0]", "a[0,1]", "a[0,2]"]


@pytest.mark.usefixtures("float64")
def test_the_inverse_laplacian_and_the_projection_in_three_dimensions():
    grid = bf.PDE(lambda t, u, grid, p: u, points=(8, 6, 10)).grid
    x, y, z = grid.x
    wave = np.sin(x + 2 * y - z)
    assert_allclose(jax.jit(grid.inverse_laplacian)(wave + 3), -wave / 6, atol=1e-12)
    swirl, gradient = np.stack([wave, 0 * x + 1, wave]), np.multiply.outer([1, 2, -1], wave)
    assert_allclose(jax.jit(grid.project)(swirl + gradient), swirl, atol=1e-12)


@pytest.mark.slow
def test_the_built_in_flows_follow_other_solvers():
    t, model = np.array([0, 0.25]), bf.models.navier_stokes_3d(16, viscosity=0.05)
    truth = twins.taylor_green(16, t, 0.05)
    gradient = np.multiply.outer([1, 0, 0], np.sin(model.grid.x[0]))  # which the constraint removes
    run = bf.simulate(model, t, initial=truth[0] + gradient)
    assert_allclose(model.unflatten(run.states), truth, atol=1e-4)

    model = bf.models.kolmogorov(16, viscosity=0.02)
    laminar = -4 * np.cos(4 * model.grid.x[1]) / (0.1 + 16 * 0.02)
    assert_allclose(bf.simulate(model, t, initial=laminar).states[1], laminar.ravel(), atol=1e-9)

    def reaction(t, x):
        return [0.04 * (1 - x[0]) - x[0] * x[1] ** 2, x[0] * x[1] ** 2 - 0.1 * x[1]]

    run = bf.simulate(bf.models.gray_scott(8), [0, 5], initial=np.repeat([0.5, 0.3], 8))
    assert_allclose(
        run.states[1, ::8], solve_ivp(reaction, (0, 5), [0.5, 0.3], rtol=1e-9).y[:, -1], 1e-5
    )

    model = bf.models.shallow_water((8, 8), depth=2.0, coriolis=1.0, viscosity=0.0)
    x, frequency = model.grid.x[0], np.sqrt(3)  # a small inertia-gravity wave

    def wave(t):
        phase = x - frequency * t
        return 1e-6 * np.stack([2 * np.cos(phase), frequency * np.cos(phase), np.sin(phase)])

    assert_allclose(
        bf.simulate(model, [0, 1], initial=wave(0)).states[1], wave(1).ravel(), atol=1e-10
    )


def test_a_measurement_function_may_return_an_array():
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        initial={"x": 1.0},
        parameters={"k": P(0.3)},
        observe={"y": lambda t, x, p: x[0] * jnp.array([[1.0, 2.0], [3.0, 4.0]])},
    )
    exact = np.exp(-0.7 * T)[:, None, None] * [[1, 2], [3, 4]]
    assert_allclose(bf.simulate(model, T, parameters={"k": 0.7}, noise={"y": 0})["y"], exact, 1e-6)
    result = bf.fit(model, bf.Data(T, {"y": exact}, sd=0.1), starts=1)
    assert result.parameters["k"] == pytest.approx(0.7, rel=1e-5)
    assert result.errors["k"] == pytest.approx(0.1 / np.linalg.norm(T[:, None, None] * exact), 1e-3)
    assert_allclose(result.predict(T)["y"], exact, 1e-5)


def test_readings_are_the_same_however_they_come(tmp_path):
    xr = extra("xarray", "This test")
    y = np.random.default_rng(0).normal(size=(4, 2, 3))
    model = heat(observe={"a": bf.Sensor(both, at=AT)})
    dataset = xr.Dataset({"a": (("time", "part", "sensor"), y)}, {"time": T})
    dataset.to_netcdf(tmp_path / "a.nc")
    table = bf.Data(T, {"a": y}).to_pandas()
    table.to_csv(tmp_path / "named.csv", index=False)
    table.set_axis([*"tuvwxyz"], axis=1).to_csv(tmp_path / "plain.csv", index=False)
    files = [bf.read(tmp_path / name) for name in ("a.nc", "named.csv", "plain.csv")]
    for data in bf.Data(T, y), bf.Data(T, {"a": y.tolist()}), as_data(model, dataset), *files:
        assert_allclose(read_field_record(model, [data]).columns[0].y, y)

    model = heat(observe={"a": bf.Sensor(both, at=AT), "b": bf.Sensor("u", at=[1, 2], sd=0.5)})
    dataset.assign(b=(("time", "gauge"), y[:, :, 0])).to_netcdf(tmp_path / "two.nc")
    a, b = read_field_record(model, [bf.read(tmp_path / "two.nc", variable=["a", "b"])]).columns
    assert a.sd is None and np.all(b.sd == 0.5) and np.all(b.y == y[:, :, 0])


def test_a_field_in_three_dimensions_is_turned_from_the_order_of_a_file():
    xr = extra("xarray", "This test")
    u, model = np.random.default_rng(0).normal(size=(4, 4, 6, 8)), heat((4, 6, 8))
    source = xr.DataArray(u.transpose(0, 3, 2, 1), {"time": T}, ("time", "z", "y", "x"), "u")
    assert_allclose(read_field_record(model, [as_data(model, source)]).columns[0].y, u)


SENSED = {"observe": {"a": bf.Sensor("u", at=AT)}}
READINGS = bf.Data(T, {"a": np.ones((4, 3))})
VARYING = {"parameters": {"c": P(1.0, varies="space")}}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bf.Sensor(3), "field's name or a function"),
        (lambda: bf.Sensor("u", at=[]), "sensors x dimensions"),
        (lambda: bf.Sensor("u", width=-1), "width must be"),
        (lambda: bf.Sensor("u", sd="auto"), "a number as sd"),
        (lambda: P(1.0, varies="time"), "varies must be"),
        (lambda: P(prior=(0, 1), varies="space"), "takes no prior"),
        (lambda: heat(observe={"a": bf.Sensor("v")}), "not a field"),
        (lambda: heat((8, 8), **SENSED), r"shape \(sensors, 2\)"),
        (lambda: heat(length=2, boundary="open", **SENSED), "runs from 0 to 2"),
        (lambda: heat(observe={"a": bf.Sensor("u"), "b": "u[0]"}), '"b" must be one too'),
        (lambda: heat(parameters={"c": P(np.ones(3), varies="space")}), r"array of shape \(16,\)"),
        (lambda: bf.ODE(lambda t, x, p: x, states=["u"], **SENSED), "Only a PDE can have a Sensor"),
        (lambda: bf.ODE(lambda t, x, p: x, states=["u"], **VARYING), "Only a PDE"),
        (lambda: bf.simulate(heat(boundary="open"), T, initial=np.ones(16)), "inflow is unknown"),
        (lambda: bf.fit(heat(**SENSED), READINGS, objective=bf.Weak4DVar()), "a Sensor needs 4D"),
        (lambda: bf.log_likelihood(heat(**SENSED), READINGS), "a Sensor, which only"),
        (lambda: bf.denoise(heat(**SENSED), bf.Data(T, {"a": np.ones((4, 5))})), r"shape \(4, 3\)"),
        (lambda: bf.denoise(heat(**SENSED), bf.Data(T, {"b": T})), 'the column "a"'),
        (
            lambda: bf.denoise(heat(**SENSED), bf.Data(T, np.nan * np.ones((4, 3)))),
            "needs finite measurements",
        ),
        (lambda: bf.denoise(heat(**SENSED), READINGS, search=bf.Splice()), "option search"),
        (lambda: bf.denoise(heat(**SENSED), READINGS, time_limit=0), "time_limit must be"),
        (
            lambda: bf.denoise(heat(observe={"a": bf.Sensor("u", at=np.ones((5, 3)))}), READINGS),
            "positions for 5 times",
        ),
        (
            lambda: bf.denoise(heat(observe={"a": bf.Sensor(lambda t, u, g, p: u[:3])}), READINGS),
            "last axes are the grid's",
        ),
        (
            lambda: bf.denoise(bf.models.burgers(16, viscosity=P(1.0, varies="space")), READINGS),
            "cannot read 'viscosity', which varies",
        ),
        (
            lambda: bf.denoise(heat(f=lambda t, u, g, p: g.project(u), **SENSED), READINGS),
            r"array of shape \(1, 16\)",
        ),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(bf.InputError, match=words):
        call()


def test_a_field_that_cannot_fit_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr("batchfit.linalg.memory.memory_at_hand", lambda: 10**7)
    twin = cases.mask(0, 64)
    with pytest.raises(bf.InputError, match="GB of memory"):
        bf.denoise(twin.model.observing({"u": bf.Sensor("u")}), twin.data)
