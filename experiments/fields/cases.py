"""Twin experiments on fields. Each truth comes from NumPy or SciPy, on a finer grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import batchfit as bf
from experiments.fields import twins

P = bf.Parameter


class Twin(NamedTuple):
    model: bf.PDE
    data: bf.Data
    truth: np.ndarray
    true: dict[str, Any]  # the unknown parameters
    scored: Any = ...  # the part of the truth that the case is about


def solved(slope: Callable, t: np.ndarray, first: np.ndarray) -> np.ndarray:
    def flat(_: float, x: np.ndarray) -> np.ndarray:
        return slope(x.reshape(first.shape)).ravel()

    found = solve_ivp(flat, t[[0, -1]], first.ravel(), "DOP853", t, rtol=1e-8, atol=1e-10)
    return found.y.T.reshape(len(t), *first.shape)


def derivative(u: np.ndarray, length: float, order: int = 1) -> np.ndarray:
    k = 2 * np.pi * np.fft.rfftfreq(u.shape[-1], length / u.shape[-1])
    return np.fft.irfft((1j * k) ** order * np.fft.rfft(u))


def smooth(random: np.random.Generator, points: int, modes: float) -> np.ndarray:
    """A periodic random function with an sd of 1, whose spectrum is a Gaussian of this width."""
    shape = np.exp(-((np.arange(points // 2 + 1) / modes) ** 2) / 2) * (
        np.arange(points // 2 + 1) > 0
    )
    u = np.fft.irfft(np.fft.rfft(random.normal(size=points)) * shape)
    return u / u.std()


def _burgers(seed: int, noise: Callable) -> Twin:
    random, t = np.random.default_rng(seed), np.linspace(0, 4, 30)
    u = twins.burgers(0.4 * smooth(random, 256, 3), 16, t, 0.3)[:, ::4]
    model = bf.models.burgers(64, 16, advection=P(0.5), viscosity=P(0.6))
    data = bf.Data(t, u + 0.05 * noise(random.normal(size=u.shape)))
    return Twin(model, data, u, {"advection": 1.0, "viscosity": 0.3})


def in_the_open(seed: int) -> Twin:
    """Whole snapshots of Burgers' equation, under white noise."""
    return _burgers(seed, lambda white: white)


def smooth_noise(seed: int) -> Twin:
    """The same under noise that is blurred over two pixels."""
    from scipy.ndimage import gaussian_filter1d

    def blurred(white: np.ndarray) -> np.ndarray:
        noise = gaussian_filter1d(white, 2, mode="wrap", truncate=8)
        return noise / noise.std()

    return _burgers(seed, blurred)


def mask(seed: int, points: int = 24) -> Twin:
    """A cooling plate under a fixed cloud, of which two snapshots are lost."""
    random, t, n = np.random.default_rng(seed), np.linspace(0, 1, 12), points
    k, i = np.fft.fftfreq(n, 1 / n), np.arange(n) - n / 2
    squares, hidden = k[:, None] ** 2 + k**2, np.hypot(i[:, None], i) < 0.22 * n
    first = np.fft.fft2(random.normal(size=(n, n))) / (1 + squares / 16)
    u = np.fft.ifft2(first * np.exp(-0.01 * squares * t[:, None, None])).real
    u /= u[0].std()
    y = u + 0.05 * random.normal(size=u.shape)
    y[:, hidden] = y[[4, 5]] = np.nan
    model = bf.PDE(
        lambda t, u, grid, p: 0 * u,
        points=(n, n),
        linear=lambda k, p: -p["d"] * (k[0] ** 2 + k[1] ** 2),
        parameters={"d": P(0.02, lower=0)},
    )
    return Twin(model, bf.Data(t, y, sd=0.05), u, {"d": 0.01}, (slice(None), hidden))


def hidden_field(seed: int) -> Twin:
    """FitzHugh and Nagumo's medium, of which only the fast field is measured."""
    random, t = np.random.default_rng(seed), np.linspace(0, 3, 25)

    def slope(x: np.ndarray) -> np.ndarray:
        (u, v), (uxx, vxx) = x, derivative(x, 16, 2)
        return np.stack([0.1 * uxx + u - u**3 - v, 0.05 * vxx + 0.5 * (u - v)])

    x = solved(slope, t, np.stack([0.6 * smooth(random, 128, 3), 0.3 * smooth(random, 128, 3)]))
    x = x[..., ::2]
    model = bf.PDE(
        lambda t, x, grid, p: jnp.stack([x[0] - x[0] ** 3 - x[1], p["rate"] * (x[0] - x[1])]),
        points=64,
        length=16,
        states=["u", "v"],
        linear=lambda k, p: -jnp.stack([p["d"] * k**2, 0.05 * k**2]),
        parameters={"d": P(0.2, lower=0), "rate": P(0.3)},
    )
    data = bf.Data(t, {"u": x[:, 0] + 0.05 * random.normal(size=x[:, 0].shape)})
    return Twin(model, data, x, {"d": 0.1, "rate": 0.5}, (slice(None), 1))


def open_boundary(seed: int) -> Twin:
    """A quarter of a periodic flow."""
    random, t = np.random.default_rng(seed), np.linspace(0, 4, 40)
    first = 1 + 0.3 * smooth(random, 256, 4)
    u = solved(lambda u: 0.1 * derivative(u, 16, 2) - u * derivative(u, 16), t, first)[:, 64:129:2]
    model = bf.models.burgers(33, 4.0, P(0.7), P(0.2, lower=0), boundary="open")
    data = bf.Data(t, u + 0.05 * random.normal(size=u.shape), sd=0.05)
    return Twin(model, data, u, {"advection": 1.0, "viscosity": 0.1})


def varying_speed(seed: int) -> Twin:
    """A tracer that is carried at a speed which varies in space."""
    random, t = np.random.default_rng(seed), np.linspace(0, 3, 30)
    speed, first = np.exp(0.3 * smooth(random, 128, 2)), smooth(random, 128, 3)
    length = 2 * np.pi
    u = solved(lambda u: 0.02 * derivative(u, length, 2) - speed * derivative(u, length), t, first)
    model = bf.PDE(
        lambda t, u, grid, p: -p["speed"] * grid.d(u),
        points=64,
        linear=lambda k, p: -0.02 * k**2,
        parameters={"speed": P(1.0, lower=0, varies="space")},
    )
    data = bf.Data(t, twins.noisy(u[:, ::2], 0.1, seed + 1))
    return Twin(model, data, u[:, ::2], {"speed": speed[::2]})


def missing_source(seed: int) -> Twin:
    """Gauges in a flow that has a wandering source, of which the model knows nothing."""
    random, t = np.random.default_rng(seed), np.linspace(0, 4, 40)
    first, (a, b) = 0.4 * smooth(random, 256, 3), (0.1 * smooth(random, 256, 3) for _ in "ab")

    def slope(x: np.ndarray) -> np.ndarray:
        u, time = x
        source = a * np.cos(time) + b * np.sin(time)
        return np.stack([0.3 * derivative(u, 16, 2) - u * derivative(u, 16) + source, 1 + 0 * u])

    u = solved(slope, t, np.stack([first, 0 * first]))[:, 0]
    gauges = np.sort(random.choice(256, 24, replace=False))
    model = bf.models.burgers(64, 16, 1.0, 0.3, observe={"u": bf.Sensor("u", at=gauges / 16)})
    seen = u[:, gauges] + 0.03 * random.normal(size=(len(t), len(gauges)))
    return Twin(model, bf.Data(t, {"u": seen}), u[:, ::4], {})


def shaken_plate(seed: int, points: int = 32) -> Twin:
    """A plate under a cloud, which is also heated at random. The model only knows that it cools."""
    model, data, _, true, scored = mask(seed, points)
    random, k = np.random.default_rng(seed), np.fft.fftfreq(points, 1 / points)
    squares, u = k[:, None] ** 2 + k**2, [np.zeros((points, points))]
    for size, gap in zip([4, *[0.6] * 11], np.diff(data.t, prepend=0), strict=True):
        heat = size * np.fft.fft2(random.normal(size=u[0].shape)) / (1 + squares / 16)
        u.append(np.fft.ifft2(np.fft.fft2(u[-1]) * np.exp(-true["d"] * squares * gap) + heat).real)
    truth = np.array(u[1:])
    y = truth + 0.05 * random.normal(size=truth.shape) + 0 * data.values
    return Twin(model, bf.Data(data.t, y), truth, true, scored)


def chaotic_line(seed: int, times: int = 300) -> Twin:
    """Kuramoto and Sivashinsky's equation at 64 sensors, for about 17 Lyapunov times."""
    random, length = np.random.default_rng(seed), 32 * np.pi
    u = twins.kuramoto_sivashinsky(smooth(random, 256, 10), length, 0.6, 100 + times)[100:]
    observe = {"u": bf.Sensor("u", at=length * np.arange(64) / 64)}
    model = bf.models.kuramoto_sivashinsky(128, length, viscosity=P(1.1), observe=observe)
    data = bf.Data(0.6 * np.arange(times), {"u": twins.noisy(u[:, ::4], 0.2, seed)})
    return Twin(model, data, u[:, ::2], {"viscosity": 1.0})


def taylor_green(seed: int, points: int = 32, viscosity: float = 0.01) -> Twin:
    """Ten snapshots up to t = 4.5 under 100% noise. The truth's grid is twice as fine."""
    t = 0.5 * np.arange(10)
    truth = twins.taylor_green(points, t, viscosity, points // 4)
    model = bf.models.navier_stokes_3d(points, viscosity=viscosity)
    return Twin(model, bf.Data(t, twins.noisy(truth, 1.0, seed)), truth, {})


def fine_taylor_green(seed: int) -> Twin:
    return taylor_green(seed, 64, 0.0025)


def pulse(seed: int) -> Twin:
    t, x = np.linspace(0, 10, 101), np.arange(256) / 16 - 8
    model = bf.models.burgers(256, 16, P(0.5), P(0.2))
    truth = twins.burgers(np.exp(-((x + 2) ** 2)), 16, t, 0.1)
    data = bf.Data(t, twins.noisy(truth, 1.0, seed))
    return Twin(model, data, truth, {"advection": 1, "viscosity": 0.1})


def walls(seed: int) -> Twin:
    t, true = np.linspace(0, 2, 41), {"diffusion": 0.05, "growth": 2.0, "flux": 0.3}
    model = bf.PDE(
        lambda t, u, grid, p: p["growth"] * u * (1 - u),
        points=65,
        length=1.0,
        linear=lambda k, p: -p["diffusion"] * k**2,
        boundary=(("dirichlet", lambda t, p: 0.5 + 0.4 * jnp.sin(3 * t)), ("neumann", "flux")),
        parameters={"diffusion": P(0.1), "growth": P(1.0), "flux": P(0.15)},
    )
    truth = twins.fisher_between_walls(65, t, **true)
    return Twin(model, bf.Data(t, twins.noisy(truth, 0.1, seed)), truth, true)


def navier_stokes(seed: int) -> Twin:
    t, model = 0.2 * np.arange(50), bf.models.navier_stokes(viscosity=P(2e-3))
    truth = twins.vortices(128, t, 1e-3)
    return Twin(model, bf.Data(t, twins.noisy(truth, 1.0, seed)), truth, {"viscosity": 1e-3})


def velocity(t: Any, w: Any, grid: Any, p: dict) -> Any:
    stream = -grid.inverse_laplacian(w)
    return jnp.stack([grid.d(stream, 1, 1), -grid.d(stream, 1, 0)])


def turbulence(seed: int, every: int = 4, viscosity: Any = 0.01, snapshots: int = 10) -> Twin:
    """Kolmogorov flow from its velocity at every few points, with the equation as a user writes it.

    The set-up is that of Frerix and others, "Variational data assimilation with a learned inverse
    observation operator".
    """

    def slope(t: Any, w: Any, grid: Any, p: dict) -> Any:
        u, v = velocity(t, w, grid, p)
        return -u * grid.d(w, 1, 0) - v * grid.d(w, 1, 1) - 4 * jnp.cos(4 * grid.x[1])

    t, w, flow = twins.kolmogorov(seed, snapshots)
    sd, line = 0.05 * flow.std(), 2 * np.pi * np.arange(0, 64, every) / 64
    seen = flow[..., ::every, ::every]
    seen = seen + sd * np.random.default_rng(seed).normal(size=seen.shape)
    at = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    model = bf.PDE(
        slope,
        points=(64, 64),
        states=["w"],
        linear=lambda k, p: -p["viscosity"] * (k[0] ** 2 + k[1] ** 2) - 0.1,
        parameters={"viscosity": viscosity},
        observe={"uv": bf.Sensor(velocity, at=at)},
    )
    data = bf.Data(t, {"uv": seen.reshape(len(t), 2, -1)}, sd=sd)
    return Twin(model, data, w, {"viscosity": 0.01} if isinstance(viscosity, P) else {})


def sparse_turbulence(seed: int) -> Twin:
    return turbulence(seed, every=8)


def unknown_viscosity(seed: int) -> Twin:
    return turbulence(seed, viscosity=P(0.02))


def sparse_unknown_viscosity(seed: int) -> Twin:
    return turbulence(seed, 8, P(0.02))


def long_turbulence(seed: int) -> Twin:
    return turbulence(seed, snapshots=160)
