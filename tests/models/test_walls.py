"""Fields between walls, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import batchfit as bf
from batchfit.compiling import compile_function, evaluate
from batchfit.integrate.spectral import Grid
from batchfit.models.checks import check_model
from batchfit.store.provenance import describe

pytestmark = pytest.mark.usefixtures("float64")
D, N = "dirichlet", "neumann"
PAIRS = [(D, D), (N, N), (D, N), (N, D)]


def nothing(t, u, grid, p):
    return 0.0


def heat(k, p):
    return -0.3 * (k**2 if k.ndim == 1 else np.sum(k**2, axis=0))


def advanced(model, u, h, steps=1):
    def run(x):
        return model.advance(0.0, x, h, lambda t: model.values(), steps)

    return model.unflatten(evaluate(run, model.flatten(u)))


def slope(model, u, t=0.0):
    return model.unflatten(evaluate(model.field, t, model.flatten(u), model.values()))


@pytest.mark.parametrize(
    ("boundary", "steady", "wave", "k"),
    [
        (((D, 1), (D, 5)), lambda x, t: 1 + 2 * x, np.sin, np.pi),
        (((N, 1), (N, 5)), lambda x, t: x + x**2 + 0.6 * t, np.cos, np.pi),
        (((D, 1), (N, 2)), lambda x, t: 1 + 2 * x, np.sin, 0.75 * np.pi),
        (((N, 2), (D, 5)), lambda x, t: 1 + 2 * x, np.cos, 0.75 * np.pi),
    ],
)
def test_heat_between_walls_is_exact_in_one_step(boundary, steady, wave, k):
    model = bf.PDE(nothing, points=12, length=2, linear=heat, boundary=boundary)
    x = model.grid.x
    np.testing.assert_array_equal(x, np.linspace(0, 2, 12))
    start = steady(x, 0) + wave(k * x)
    start[[0, -1]] += [np.nan if kind == D else 0 for kind, _ in boundary]
    expected = steady(x, 0.7) + np.exp(-0.21 * k**2) * wave(k * x)
    np.testing.assert_allclose(advanced(model, start, 0.7), expected, atol=1e-12)


def travelling(t, x):
    numbers = jnp if isinstance(t, jax.Array) else np
    return 2 + numbers.sin(2 * x + 1 + 3 * t), 2 * numbers.cos(2 * x + 1 + 3 * t)


def driven_burgers(kinds, points, diffusion=None):
    """`travelling` solves it."""

    def f(t, u, grid, p):
        exact, rise = travelling(t, grid.x)
        source = (1.5 + exact) * rise + 1.2 * (exact - 2)
        return source - grid.d(u**2) / 2 + (diffusion(u, grid) if diffusion else 0)

    boundary = [
        (kind, lambda t, p, x=x, kind=kind: travelling(t, x)[kind == N])
        for kind, x in zip(kinds, (0, 1.5), strict=True)
    ]
    linear = None if diffusion else heat
    return bf.PDE(f, points=points, length=1.5, linear=linear, boundary=boundary)


def error_of(model, steps):
    start, end = (np.asarray(travelling(t, model.grid.x)[0]) for t in (0, 1))
    return np.abs(advanced(model, start, 1.0, steps) - end).max()


def test_walls_that_vary_converge_with_the_grid_and_need_few_steps():
    coarse, fine = (error_of(driven_burgers((N, D), n), 24) for n in (33, 65))
    assert fine < 7e-4
    assert 3.5 < coarse / fine < 4.5


def test_diffusion_inside_the_function_feels_the_walls():
    model = driven_burgers((N, D), 33, lambda u, grid: grid.d(0.3 * grid.d(u)))
    assert error_of(model, 1000) < 1e-5


def test_the_slope_on_a_dirichlet_wall_is_that_of_its_value():
    model = driven_burgers((D, D), 17)
    u, rise = np.asarray(travelling(0.2, model.grid.x))
    np.testing.assert_allclose(slope(model, u, 0.2)[[0, -1]], 1.5 * rise[[0, -1]], atol=1e-12)


def test_derivatives_of_any_array_converge_up_to_the_walls():
    def errors(points):
        grid = Grid((points, 6), (1.0, 2 * np.pi), True, ((D, N), None))
        x, y = grid.x
        u = np.exp((1 + 3j) * x + 2j * y)
        got = evaluate(lambda u: (grid.d(u), grid.laplacian(u), grid.d(u, 3), grid.d(u, axis=1)), u)
        factors = np.array([1 + 3j, (1 + 3j) ** 2 - 4, (1 + 3j) ** 3, 2j])
        return np.abs(got - factors[:, None, None] * u).max(axis=(1, 2))

    coarse, fine = errors(33), errors(65)
    assert np.all(fine < [1e-5, 3e-3, 0.5, 1e-12])
    np.testing.assert_allclose(np.log2(coarse / fine)[:3], [4, 3, 2], atol=0.2)


def test_two_fields_with_nonlinear_diffusion_follow_finite_differences():
    def f(t, u, grid, p):
        a, b = u
        return jnp.stack(
            [
                0.02 * grid.laplacian(a**2) - a * b,
                grid.d(0.02 * (1 + grid.x + a) * grid.d(b)) + a * b,
            ]
        )

    def differences(t, state):  # on cells, with a ghost beyond each wall
        a, b = state.reshape(2, -1)
        wide_a = np.r_[a[0] + 0.5 * t * h, a, 2 * (1 + t) - a[-1]]
        wide_b = np.r_[b[0] - t * h, b, 4 - b[-1]]
        flux = 0.02 * (1 + faces + (wide_a[1:] + wide_a[:-1]) / 2) * np.diff(wide_b) / h
        return np.r_[0.02 * np.diff(wide_a**2, 2) / h**2 - a * b, np.diff(flux) / h + a * b]

    def start(x):
        return np.stack([1 + 0.3 * np.cos(np.pi * x / 2), 2 - np.cos(1.5 * np.pi * x)])

    boundary = (N, lambda t, p: jnp.array([-0.5, 1]) * t), (D, lambda t, p: [1 + t, 2])
    model = bf.PDE(f, points=41, length=1, states=["a", "b"], boundary=boundary)
    faces, h = np.linspace(0, 1, 201, retstep=True)
    cells = faces[1:] - h / 2
    end = solve_ivp(differences, (0, 0.5), start(cells).ravel(), "RK23", rtol=1e-6).y[:, -1]
    check_model(model)
    got = advanced(model, start(model.grid.x), 0.5, 400)
    expected = end.reshape(2, -1)
    expected = (expected[:, 4:-1:5] + expected[:, 5::5]) / 2
    np.testing.assert_allclose(got[:, 1:-1], expected, atol=5e-4)


def test_a_plate_follows_finite_differences():
    boundary = {"x": ((D, 1), (N, -0.5)), 1: ((N, 0.4), (D, lambda t, p: 1 + t))}
    model = bf.PDE(
        lambda t, u, grid, p: 0.1 * grid.d(u, 2, axis=1) - u**2,
        points=(17, 25),
        length=(1, 1.5),
        linear=heat,
        boundary=boundary,
    )

    def differences(t, u, h=1 / 32):
        u = u.reshape(33, 49).copy()
        u[0], u[:, -1] = 1, 1 + t
        wide = np.pad(u, 1, "reflect")
        wide[-1] -= 0.5 * 2 * h
        wide[:, 0] -= 0.4 * 2 * h
        bend = 0.3 * np.diff(wide, 2, 0)[:, 1:-1] + 0.4 * np.diff(wide, 2, 1)[1:-1]
        return (bend / h**2 - u**2).ravel()

    end = solve_ivp(differences, (0, 0.3), np.ones(33 * 49), "RK23", rtol=1e-6).y[:, -1]
    got = advanced(model, np.ones((17, 25)), 0.3, 100)
    error = np.abs(got - end.reshape(33, 49)[::2, ::2])[1:, :-1]
    assert error.max() < 1e-2  # beside the corners, where the walls disagree
    assert np.median(error) < 6e-4
    np.testing.assert_allclose([got[0, 3], got[3, -1], got[0, -1]], [1, 1.3, 1.15])


def test_a_complex_wave_runs_along_a_channel():
    boundary = {"x": "periodic", "y": ((D, 1j), (N, 2 - 1j))}
    model = bf.PDE(
        nothing,
        points=(6, 9),
        length=(2 * np.pi, np.pi),
        linear=lambda k, p: -1j * (k[0] + k[1] ** 2),
        boundary=boundary,
        complex=True,
    )
    x, y = model.grid.x
    steady, wave = 1j + (2 - 1j) * y, np.exp(-2j * x) * np.sin(1.5 * y)
    expected = steady + wave * np.exp(-0.25j)
    np.testing.assert_allclose(advanced(model, steady + wave, 1.0), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("boundary", "field", "expected"),
    [
        ({"x": ((D, 3), (D, 3)), "y": ((D, 3), N)}, lambda x, y: 3 + 0 * x, 0),
        ({"x": (N, (N, 2)), "y": ((N, 1), (N, -5))}, lambda x, y: x**2 + y - 3 * y**2, 8),
    ],
)
def test_a_fourth_order_operator_is_exact_for_polynomials(boundary, field, expected):
    def linear(k, p):  # 1 - 2 lap + lap^2
        return (1 + np.sum(k**2, axis=0)) ** 2

    model = bf.PDE(
        lambda t, u, grid, p: -u, points=(8, 9), length=1, linear=linear, boundary=boundary
    )
    np.testing.assert_allclose(slope(model, field(*model.grid.x)), expected, atol=1e-8)


def test_gradients_in_unknown_wall_values():
    unknown = {"left": bf.Parameter(1.0), "flux": bf.Parameter(0.5)}
    model = bf.PDE(
        lambda t, u, grid, p: 0.01 * grid.laplacian(u**2),
        points=9,
        length=1,
        linear=heat,
        boundary=((D, "left"), (N, "flux")),
        parameters=unknown,
    )

    def end(values):
        p = dict(zip(unknown, values, strict=True))
        return jnp.sum(model.advance(0.0, np.ones(9), 0.05, lambda t: p, 1) ** 2)

    at = np.array([1.0, 0.5])
    both = compile_function(jax.value_and_grad(end), at)
    expected = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-6)


def test_simulate_takes_a_wall_from_an_input():
    model = bf.PDE(
        nothing,
        points=33,
        length=1,
        linear=heat,
        boundary=(N, (D, "heater")),
        inputs={"heater": "linear"},
    )
    t, x = np.array([0, 0.5, 1.0]), model.grid.x
    exact = x**2 + 0.6 * t[:, None]
    run = bf.simulate(model, t, initial=exact[0], inputs={"heater": exact[:, -1]})
    np.testing.assert_allclose(run.states, exact, atol=2e-4)


@pytest.mark.parametrize("kinds", PAIRS)
@pytest.mark.parametrize("other", ["periodic", (D, N)])
def test_waves_and_other_grids(kinds, other):
    boundary = {"x": [(kind, "g") for kind in kinds], "y": other}
    model = bf.PDE(
        nothing,
        points=(9, 10),
        length=(2, 3),
        boundary=boundary,
        states=["a", "b"],
        parameters={"g": [1, -2]},
    )
    p, fine = model.values(), model.on(model.grid.refined(3))
    c = np.random.default_rng(0).normal(size=(2, len(model.wave_labels)))
    waves = model.from_waves(c)
    np.testing.assert_allclose(model.to_waves(waves), c, atol=1e-12)
    assert np.sum(waves**2) == pytest.approx(np.sum(c**2), rel=0.25)
    x = model.lift(0.0, p) + waves
    between = model.resample(0.0, x, p, fine)
    np.testing.assert_allclose(
        fine.unflatten(between)[..., ::3, ::3], model.unflatten(x), atol=1e-12
    )
    for sample in (False, True):
        back = fine.resample(0.0, between, p, model, sample=sample)
        np.testing.assert_allclose(back, x, atol=1e-12)
    one, same = (m.from_waves(1.0 * (m.wave_labels == (1, 2, 1)).all(1)) for m in (model, fine))
    np.testing.assert_allclose(
        fine.unflatten(same)[..., ::3, ::3] * fine.size**0.5,
        model.unflatten(one) * model.size**0.5,
        atol=1e-12,
    )


@pytest.mark.parametrize("other", ["periodic", N])
def test_the_lift_and_resampling_follow_the_walls_in_time(other):
    boundary = {"x": ((D, lambda t, p: 1j * t), (N, 2)), "y": other}
    model = bf.PDE(nothing, points=(14, 8), length=1, boundary=boundary, complex=True)
    coarse, t = model.on((9, 8)), np.array([1.0, 3.0])

    def field(grid, size):
        return 1j * t[:, None, None] + 2 * grid.x[0] + size * np.sin(11.5 * np.pi * grid.x[0])

    np.testing.assert_allclose(model.unflatten(model.lift(t, {})), field(model.grid, 0), atol=1e-12)

    def both(t, x):
        return [model.resample(t, x, {}, coarse, sample=sample) for sample in (False, True)]

    expected = [coarse.flatten(field(coarse.grid, size)) for size in (0, 1)]
    got = evaluate(both, t, model.flatten(field(model.grid, 1)))
    np.testing.assert_allclose(got, expected, atol=1e-12)


def test_a_checkpoint_tells_walls_apart():
    boundaries = ["periodic", D, N, ((D, 1), D), (D, (D, 1))]
    seen = [str(describe(bf.PDE(nothing, points=8, boundary=one))) for one in boundaries]
    assert len(set(seen)) == len(boundaries)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": "wall"}, 'must be "dirichlet", "neumann", "open" or'),
        ({"boundary": None}, "or a pair"),
        ({"boundary": (D, 1.0)}, "or both sides"),
        ({"boundary": (D, "periodic")}, "at both ends or at neither"),
        ({"boundary": (D, (N, np.nan))}, "must be a finite number"),
        ({"boundary": (D, (N, "q"))}, '"q", which is not a parameter'),
        ({"boundary": (D, (N, bf.Parameter(1.0)))}, "give its name"),
        ({"boundary": (D, (N, lambda t: t))}, r"must be g\(t, p\)"),
        ({"boundary": (D, (N, [1, 2]))}, "one for each of the 1 fields"),
        ({"boundary": (D, (N, 1j))}, "complex=True"),
        ({"boundary": (D, N), "points": (8, 8)}, "a dict by axis"),
        ({"boundary": {"x": D}, "points": (8, 8)}, "Give each"),
        ({"boundary": {"y": D}}, "with no dict"),
        ({"boundary": D, "points": 5}, "at least 8"),
        ({"boundary": D, "multiplier": lambda k, p: 1j * k}, r"grid\.d\(u\*\*2\)"),
        (
            {"boundary": D, "linear": lambda k, p: 1j * p["c"] * k, "parameters": {"c": 0}},
            "must be even in k",
        ),
    ],
)
def test_a_bad_boundary_is_refused(options, message):
    with pytest.raises(bf.InputError, match=message):
        check_model(bf.PDE(nothing, **{"points": 8} | options))
