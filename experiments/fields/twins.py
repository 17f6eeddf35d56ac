"""Fields that are simulated without batchfit's integrators, and a way to time a job on its own."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp


def noisy(truth: np.ndarray, share: float, seed: int) -> np.ndarray:
    """With white noise, whose sd is this share of the field's."""
    return truth + share * truth.std() * np.random.default_rng(seed).normal(size=truth.shape)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def burgers(first: np.ndarray, length: float, t: np.ndarray, viscosity: float) -> np.ndarray:
    """Periodic, by the transformation of Cole and Hopf. The mean carries the field along."""
    n, mean = len(first), first.mean()
    k = 2 * np.pi * np.fft.rfftfreq(n, length / n)
    potential = np.fft.irfft(np.fft.rfft(first - mean) / np.where(k > 0, 1j * k, 1), n)
    heat = np.fft.rfft(np.exp(-potential / (2 * viscosity)))
    heat = heat * np.exp(-t[:, None] * (viscosity * k**2 + 1j * mean * k))
    return mean - 2 * viscosity * np.fft.irfft(1j * k * heat, n) / np.fft.irfft(heat, n)


def fisher_between_walls(
    points: int, t: np.ndarray, diffusion: float, growth: float, flux: float
) -> np.ndarray:
    """u_t = diffusion u_xx + growth u (1 - u) on [0, 1], by finite differences 16 times as fine.

    u = 0.5 + 0.4 sin(3 t) on the left, and u_x = flux on the right.
    """
    from scipy.sparse import diags

    x = np.linspace(0, 1, 16 * (points - 1) + 1)
    h, n = x[1], len(x) - 1

    def left(t: Any) -> Any:
        return 0.5 + 0.4 * np.sin(3 * t)

    def slope(t: float, u: np.ndarray) -> np.ndarray:
        wide = np.concatenate([[left(t)], u, [u[-2] + 2 * h * flux]])
        return diffusion * np.diff(wide, 2) / h**2 + growth * u * (1 - u)

    first = 0.5 * np.cos(np.pi * x) ** 2 + flux * x**2 / 2
    band = diags([1.0, 1.0, 1.0], [-1, 0, 1], (n, n))
    options = {"method": "BDF", "rtol": 1e-9, "atol": 1e-11, "jac_sparsity": band, "t_eval": t}
    inner = solve_ivp(slope, t[[0, -1]], first[1:], **options).y.T
    return np.column_stack([left(t), inner])[:, ::16]


def kuramoto_sivashinsky(first: np.ndarray, length: float, gap: float, times: int) -> np.ndarray:
    """u_t = -u u_x - u_xx - u_xxxx, by RK4 under an integrating factor."""
    k, steps = 2 * np.pi * np.fft.rfftfreq(len(first), length / len(first)), 60
    h, spectra = gap / steps, [np.fft.rfft(first)]
    half = np.exp((k**2 - k**4) * h / 2)

    def carried(v: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    for _ in range(times - 1):
        spectra.append(_stepped(carried, half, spectra[-1], h, steps))
    return np.fft.irfft(spectra)


def _stepped(slope: Callable, half: np.ndarray, v: np.ndarray, h: float, steps: int) -> np.ndarray:
    """RK4 under an integrating factor, which is `half` over half a step."""
    for _ in range(steps):
        a = h * slope(v)
        b = h * slope(half * (v + a / 2))
        c = h * slope(half * v + b / 2)
        d = h * slope(half**2 * v + half * c)
        v = half**2 * v + (half**2 * a + 2 * half * (b + c) + d) / 6
    return v


def vortices(points: int, t: np.ndarray, viscosity: float, steps: int = 10) -> np.ndarray:
    """Decaying turbulence of unit vorticity, on a grid twice as fine, by an integrating factor."""
    n = 2 * points
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.arange(n // 2 + 1), indexing="ij")
    squares = kx**2 + ky**2
    kept, inverse = squares < (n / 3) ** 2, 1 / np.where(squares > 0, squares, np.inf)
    w = np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    w *= squares / (1 + (squares / 16) ** 2.5)
    w /= np.fft.irfft2(w).std()

    def transport(w: np.ndarray) -> np.ndarray:
        u, v, wx, wy = np.fft.irfft2(1j * np.stack([ky * inverse, -kx * inverse, kx, ky]) * w)
        return -1.0 * kept * np.fft.rfft2(u * wx + v * wy)

    h, spectra = (t[1] - t[0]) / steps, [w]
    half = np.exp(-viscosity * squares * h / 2)
    for _ in t[1:]:
        spectra.append(_stepped(transport, half, spectra[-1], h, steps))
    return np.fft.irfft2(spectra)[:, ::2, ::2]


def kolmogorov(seed: int, snapshots: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times 0.18 apart, and the vorticity and velocity on 64 x 64, from plain RK4 on 128 x 128.

    w_t + u w_x + v w_y = 0.01 lap w - 0.1 w - 4 cos 4y, after it has run for 14.4.
    """
    from scipy.fft import irfft2, rfft2

    n, steps, h = 128, 18, 0.01
    k = np.stack(np.meshgrid(np.fft.fftfreq(n, 1 / n), np.arange(n // 2 + 1), indexing="ij"))
    squares, kept = np.sum(k**2, axis=0), np.all(np.abs(k) < n / 3, axis=0)
    curl = 1j * np.stack([k[1], -k[0]]) / np.maximum(squares, 1)
    force = rfft2(-4 * np.cos(8 * np.pi * np.arange(n) / n) * np.ones((n, 1)))
    w = rfft2(np.random.default_rng(seed).normal(size=(n, n))) * np.exp(-squares / 32)
    w *= 30 * (squares > 0)

    def slope(w: np.ndarray) -> np.ndarray:
        u, v = irfft2(curl * w)
        shear, stretch = rfft2(np.stack([u * v, v**2 - u**2]))
        carried = (k[0] ** 2 - k[1] ** 2) * shear + k[0] * k[1] * stretch
        return kept * (carried + force - (0.01 * squares + 0.1) * w)

    spectra = []
    for _ in range(80 + snapshots):
        for _ in range(steps):
            a = slope(w)
            b = slope(w + h / 2 * a)
            c = slope(w + h / 2 * b)
            w = w + h / 6 * (a + 2 * (b + c) + slope(w + h * c))
        spectra.append(w)
    last = np.array(spectra[80:])
    fields = irfft2(last), irfft2(curl * last[:, None])
    return 0.18 * np.arange(snapshots), *(own[..., ::2, ::2] for own in fields)


def taylor_green(points: int, t: np.ndarray, viscosity: float, steps: int = 8) -> np.ndarray:
    """The velocities of Taylor and Green's vortex, on a grid twice as fine, by plain RK4."""
    from scipy.fft import irfftn, rfftn

    n, axes = 2 * points, (-3, -2, -1)
    x, y, z = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 3, indexing="ij")
    line = np.fft.fftfreq(n, 1 / n)
    k = np.stack(np.meshgrid(line, line, np.arange(n // 2 + 1), indexing="ij"))
    squares, kept = np.sum(k**2, axis=0), np.all(np.abs(k) < n / 3, axis=0)
    v = rfftn(
        np.cos(z) * np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0 * x]), axes=axes
    )

    def slope(v: np.ndarray) -> np.ndarray:
        u = irfftn(v, axes=axes)
        stress = {(a, b): rfftn(u[a] * u[b]) for a in range(3) for b in range(a + 1)}
        rows = [sum(k[b] * stress[max(a, b), min(a, b)] for b in range(3)) for a in range(3)]
        carried = -1j * kept * np.stack(rows)
        pressure = np.sum(k * carried, axis=0) / np.maximum(squares, 1)
        return carried - k * pressure - viscosity * squares * v

    h, snapshots = (t[1] - t[0]) / steps, [irfftn(v, axes=axes)]
    for _ in t[1:]:
        for _ in range(steps):
            a = slope(v)
            b = slope(v + h / 2 * a)
            c = slope(v + h / 2 * b)
            v = v + h / 6 * (a + 2 * (b + c) + slope(v + h * c))
        snapshots.append(irfftn(v, axes=axes))
    return np.array(snapshots)[..., ::2, ::2, ::2]


def _timed(job: Callable, arguments: tuple) -> tuple[Any, float, float]:
    started = time.perf_counter()
    found = job(*arguments)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
    return found, seconds, peak.ru_maxrss / 1e6


def alone(job: Callable, *arguments: object) -> tuple[Any, float, float]:
    """In a new process, which compiles afresh: what it returns, its seconds and its peak in GB."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_timed, (job, arguments))
