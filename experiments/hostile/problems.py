"""Seeded problems that are ordinary, but hostile to a solver. Each has a formula for its solution.

A kind draws its equation in units near one. `problem` then puts it in odd units of time and of the
states, and adds twists at random, such as a long gap between two samples.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import erfcx, expit, factorial

import batchfit as bf

# The powers of time and of the state in a parameter's unit.
RATE, TIME, AMOUNT, FLOW, NUMBER = (-1, 0), (1, 0), (0, 1), (-1, 1), (0, 0)


@dataclass
class Draw:
    """The last state is measured."""

    form: str
    f: Callable  # of t, x and p
    initial: list[float | str | Callable]  # a name is a parameter's
    unknowns: dict[str, tuple[float, float, float, tuple[int, int]]]  # truth, bounds and unit
    exact: Callable  # of t and the unknowns
    t: np.ndarray
    noise: float
    log: bool = False
    guessed: set[str] = field(default_factory=set)  # declared by a rough guess, not by bounds
    delay: str | Callable | None = None  # with which f takes the past too
    history: Callable | None = None
    offset: float = 0.0  # of the data, which the model lacks
    positive: bool = False  # the first state has a bound of 0
    tied: dict[str, str] = field(default_factory=dict)  # unknowns that the bound makes equal


@dataclass
class Problem:
    name: str
    model: bf.ODE | bf.DDE
    data: bf.Data
    truth: dict[str, float]
    misfits: Callable[[dict[str, float]], np.ndarray]  # by the formula
    bounds: np.ndarray
    correlation: float = 0.0  # of the noise, between neighbours
    tied: dict[str, str] = field(default_factory=dict)  # see `Draw`


def pick(random: Generator, forms: dict) -> tuple[str, Callable]:
    name = list(forms)[random.integers(len(forms))]
    return name, forms[name]


def times(random: Generator, end: float, count: int) -> np.ndarray:
    return end * (np.arange(1, count + 1) - random.uniform(0, 0.8, count)) / count


def rate(truth: float, random: Generator) -> tuple:
    return truth, 0.0, truth * random.uniform(2, 8), RATE


# 1 where u > 0, as people write it.
STEPS = {
    "where": lambda u: jnp.where(u > 0, 1.0, 0.0),
    "comparison": lambda u: 1.0 * (u >= 0),
    "heaviside": lambda u: jnp.heaviside(u, 0.5),
    "sign": lambda u: (1 + jnp.sign(u)) / 2,
    "ceil": lambda u: jnp.clip(jnp.ceil(u / 1000), 0, 1),
    "cond": lambda u: jax.lax.cond(u > 0, lambda: 1.0, lambda: 0.0),
}


def growth(random: Generator) -> Draw:
    """Through up to twelve decades on a log scale, or nine under noise of one size."""
    log = bool(random.integers(2))
    a = random.uniform(3, 12 if log else 9) * np.log(10) / 10
    a *= -1 if log and random.integers(2) else 1
    unknowns = {"a": (a, min(0, 2 * a), max(0, 2 * a), RATE)}
    exact, t = lambda t, a: np.exp(a * t), times(random, 10, 20)
    form, noise = ("log", 0.1) if log else ("linear", 0.3)
    return Draw(form, lambda t, x, p: p["a"] * x, [1.0], unknowns, exact, t, noise, log, {"a"})


def seed(random: Generator) -> Draw:
    """Logistic growth from up to twelve decades below its capacity, measured or hidden."""
    first, hidden = 10 ** -random.uniform(3, 12), bool(random.integers(2))
    r = -np.log(first) / random.uniform(15, 28)

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        growth = p["r"] * x[0] * (1 - x[0] / p["k"])
        return jnp.array([growth, x[0] / 10][: 1 + hidden])

    def exact(t: np.ndarray, r: float, k: float) -> np.ndarray:
        if hidden:
            return k / (10 * r) * np.logaddexp(np.log1p(-first / k), r * t + np.log(first / k))
        return k * expit(r * t - np.log(k / first - 1))

    unknowns = {"r": rate(r, random), "k": (1.0, 0.1, 5.0, AMOUNT)}
    form, initial = "hidden" if hidden else "measured", [first, 0.0][: 1 + hidden]
    return Draw(form, f, initial, unknowns, exact, times(random, 40, 40), 0.03)


def pulses(random: Generator) -> Draw:
    """A short infusion in each period, at a known time or after an unknown lag."""
    width, period, at = 10 ** random.uniform(-3.5, -1), 12.0, random.uniform(1, 3)
    starts, lagged = period * np.arange(4), bool(random.integers(3) == 0)
    corners = (starts[:, None] + width * np.array([0, 0.5, 1])).ravel()
    form, shape = pick(
        random,
        {
            "%": lambda u: jnp.where((u % period < width) & (u > 0), 1.0, 0),
            "floor": lambda u: jnp.where((u - period * jnp.floor(u / period) < width), 1.0, 0),
            "windows": lambda u: jnp.sum((u > starts) & (u < starts + width)),
            "heaviside": lambda u: jnp.sum(
                jnp.heaviside(u - starts, 1) - jnp.heaviside(u - starts - width, 1)
            ),
            "abs": lambda u: jnp.sum(jnp.abs(u - starts - width / 2) < width / 2),
            "interp": lambda u: jnp.interp(u, corners, np.tile([0, 2.0, 0], 4)),
            "gaussian": lambda u: jnp.sum(jnp.exp(-np.pi * ((u - starts) / width) ** 2)),
        },
    )
    width = max(width, 0.03) if form == "gaussian" and lagged else width

    def filled(u: np.ndarray, k: float, power: int) -> np.ndarray:
        """The response to a step, or with power 2 to a ramp."""
        u = np.maximum(u, 0)
        return -np.expm1(-k * u) / k if power == 1 else (k * u + np.expm1(-k * u)) / k**2

    def exact(t: np.ndarray, k: float, dose: float, lag: float = at) -> np.ndarray:
        u = t[:, None] - starts - lag
        if form == "gaussian":
            sd = width / np.sqrt(2 * np.pi)
            z = np.clip((k * sd - u / sd) / np.sqrt(2), -20, None)
            near = np.exp(-(np.minimum(u / sd, 30) ** 2) / 2) * erfcx(z) / 2
            each = np.where(z > -20, near, np.exp(-k * np.maximum(u, 0) + (k * sd) ** 2 / 2))
        elif form == "interp":
            ramps = (filled(np.minimum(u, width) - width * s, k, 2) for s in (0, 0.5, 1))
            each = np.tensordot([4, -8, 4], [*ramps], 1) / width**2
            each *= np.exp(-k * np.maximum(u - width, 0))
        else:
            each = (
                filled(np.minimum(u, width), k, 1) * np.exp(-k * np.maximum(u - width, 0)) / width
            )
        return dose * each.sum(axis=1)

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        dose = 1.0 if lagged else p["dose"]
        return dose / width * shape(t - (p["lag"] if lagged else at)) - p["k"] * x

    unknowns = {"k": rate(random.uniform(0.1, 0.4), random)}
    unknowns |= {"lag": (at, 0.5, 4.0, TIME)} if lagged else {"dose": (1.0, 0.1, 5.0, AMOUNT)}
    known = lambda t, k, dose=1.0, lag=at: exact(t, k, dose, lag)  # noqa: E731
    return Draw(form + " lagged" * lagged, f, [0.0], unknowns, known, times(random, 47, 24), 0.02)


def change_point(random: Generator) -> Draw:
    """A decay whose rate changes on an unknown day."""
    form, step = pick(random, STEPS)
    k1, k2 = random.permutation([random.uniform(0.08, 0.12), random.uniform(0.01, 0.025)])
    unknowns = {"k1": (k1, 0, 1, RATE), "k2": (k2, 0, 1, RATE)}
    unknowns["day"] = random.uniform(8, 18), 1, 38, TIME

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return -(p["k1"] + (p["k2"] - p["k1"]) * step(t - p["day"])) * x

    def exact(t: np.ndarray, k1: float, k2: float, day: float) -> np.ndarray:
        return np.exp(-k1 * np.minimum(t, day) - k2 * np.maximum(t - day, 0))

    return Draw(form, f, [1.0], unknowns, exact, times(random, 40, 20), 0.008)


def absorption(t: np.ndarray, ka: float, ke: float) -> np.ndarray:
    t = np.maximum(t, 0)
    return ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def lag(random: Generator) -> Draw:
    """Absorption that begins after an unknown lag."""
    form, step = pick(random, STEPS)
    unknowns = {"ka": (random.uniform(0.7, 2), 0.35, 6, RATE)}
    unknowns |= {"ke": (random.uniform(0.05, 0.2), 0.01, 0.3, RATE)}
    unknowns["lag"] = random.uniform(0.3, 1.6), 0, 3, TIME

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        absorbed = p["ka"] * x[0] * step(t - p["lag"])
        return jnp.array([-absorbed, absorbed - p["ke"] * x[1]])

    def exact(t: np.ndarray, ka: float, ke: float, lag: float) -> np.ndarray:
        return absorption(t - lag, ka, ke)

    return Draw(form, f, [1.0, 0.0], unknowns, exact, 24 * times(random, 1, 20) ** 2, 0.015)


def threshold(random: Generator) -> Draw:
    """A decay whose rate changes at a level, known or not."""
    (form, step), level = pick(random, STEPS), random.uniform(0.3, 0.6)
    k1, k2 = random.permutation([random.uniform(0.15, 0.25), random.uniform(0.04, 0.06)])
    unknowns = {"k1": (k1, 0, 1, RATE), "k2": (k2, 0, 1, RATE)}
    unknowns |= {"c": (level, 0.1, 0.9, AMOUNT)} if random.integers(2) else {}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return -(p["k2"] + (p["k1"] - p["k2"]) * step(x[0] - p.get("c", level))) * x

    def exact(t: np.ndarray, k1: float, k2: float, c: float = level) -> np.ndarray:
        when = -np.log(c) / k1
        return np.exp(-k1 * np.minimum(t, when) - k2 * np.maximum(t - when, 0))

    form += " unknown" * ("c" in unknowns)
    return Draw(form, f, [1.0], unknowns, exact, times(random, 40, 24), 0.008)


def thermostat(random: Generator) -> Draw:
    """Heating that stops at an unknown level, along which the solution then slides."""
    form, step = pick(random, STEPS)
    unknowns = {"q": (random.uniform(0.15, 0.3), 0.11, 1, FLOW), "c": (0.8, 0.2, 1.05, AMOUNT)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return p["q"] * step(p["c"] - x[0]) - x / 10

    def exact(t: np.ndarray, q: float, c: float) -> np.ndarray:
        return np.minimum(-10 * q * np.expm1(-t / 10), c)

    return Draw(form, f, [0.0], unknowns, exact, times(random, 14, 20), 0.015)


def stiff(random: Generator) -> Draw:
    """A chain whose middle step is up to a million times as fast as the others."""
    fast = 10 ** random.uniform(2, 6)
    unknowns = {"ka": (random.uniform(0.7, 2), 0.35, 6, RATE)}
    unknowns |= {"ke": (random.uniform(0.05, 0.2), 0.01, 0.3, RATE)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        flows = jnp.array([p["ka"], fast, p["ke"]]) * x
        return jnp.append(0, flows[:2]) - flows

    def exact(t: np.ndarray, ka: float, ke: float) -> np.ndarray:
        return (fast * absorption(t, ka, ke) - ka * absorption(t, fast, ke)) / (fast - ka)

    return Draw("chain", f, [1.0, 0, 0], unknowns, exact, 24 * times(random, 1, 16) ** 2, 0.015)


def oscillator(random: Generator) -> Draw:
    """A damped spring with an unknown first position."""
    w = random.uniform(0.6, 1.4)
    unknowns = {"w": (w, 0.3, 2.5, RATE), "d": (0.05, 0, 0.25, RATE), "a": (1.0, 0.2, 3, AMOUNT)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([-p["w"] * x[1] - p["d"] * x[0], p["w"] * x[0] - p["d"] * x[1]])

    def exact(t: np.ndarray, w: float, d: float, a: float) -> np.ndarray:
        return a * np.exp(-d * t) * np.cos(w * t)

    return Draw("spring", f, [0.0, "a"], unknowns, exact, times(random, 30, 48), 0.03)


def drained(random: Generator) -> Draw:
    """A power below 1 empties a vessel within the record."""
    n, end = random.choice([1 / 3, 0.5, 0.75]), random.uniform(5, 8)
    form, power = pick(
        random,
        {
            "bare": lambda x: x**n,
            "maximum": lambda x: jnp.maximum(x, 0) ** n,
            "where": lambda x: jnp.where(x > 0, jnp.abs(x) ** n, 0),
        },
    )
    unknowns = {"k": rate(1 / (end * (1 - n)), random), "a": (1.0, 0.3, 3, AMOUNT)}

    def exact(t: np.ndarray, k: float, a: float) -> np.ndarray:
        return np.maximum(a ** (1 - n) - (1 - n) * k * t, 0) ** (1 / (1 - n))

    f, t = lambda t, x, p: -p["k"] * power(x), times(random, 10, 20)
    return Draw(form, f, ["a"], unknowns, exact, t, 0.01)


def exponent(random: Generator) -> Draw:
    """An unknown power, to either side of 1, of a state that starts at zero."""
    unknowns = {"n": (random.uniform(0.3, 2), 0.1, 4, NUMBER), "g": (1.0, 0.1, 5, FLOW)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([0.2, p["g"] * x[0] ** p["n"]])

    def exact(t: np.ndarray, n: float, g: float) -> np.ndarray:
        return 5 * g * (t / 5) ** (n + 1) / (n + 1)

    return Draw("from zero", f, [0.0, 0.0], unknowns, exact, times(random, 10, 20), 0.05)


def bounded(random: Generator) -> Draw:
    """A first state that is a difference. The data would mostly have it below its bound."""
    unknowns = {"a": (1.0, 0.2, 3, AMOUNT), "k": (random.uniform(0.5, 1), 0.3, 3, RATE)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([0 * x[0], p["k"] * (x[0] - x[1])])

    def exact(t: np.ndarray, a: float, k: float, b: float | None = None) -> np.ndarray:
        level = 0 if b is None else b - a
        return level + (a - level) * np.exp(-k * t)

    t, first = times(random, 12, 24), [lambda p: p["b"] - p["a"], "a"]
    draw = Draw("throughout", f, first, unknowns, exact, t, 0.02, positive=True, tied={"b": "a"})
    return replace(draw, offset=-0.005)


def seeded(random: Generator) -> Draw:
    """Births after a delay, from a history that jumps at the start."""
    form, step = pick(
        random, {"from 0": lambda t: 1.0 * (t >= 0), "at 0": lambda t: 1.0 * (t == 0)}
    )
    unknowns = {"b": (random.uniform(0.3, 0.6), 0.05, 1.5, RATE), "m": (0.4, 0.05, 1.5, RATE)}
    unknowns["tau"] = random.uniform(2, 4), 1, 6, TIME

    def exact(t: np.ndarray, b: float, m: float, tau: float) -> np.ndarray:
        k = np.arange(25)[:, None]
        age = np.maximum(t - k * tau, 0)
        return np.sum((b * age) ** k / factorial(k) * np.exp(-m * age), axis=0)

    f, t = lambda t, x, past, p: p["b"] * past[0] - p["m"] * x, times(random, 20, 40)
    return Draw(form, f, [1.0], unknowns, exact, t, 0.02, delay="tau", history=step)


def drifting(random: Generator) -> Draw:
    """A delay that grows with the time, by a share that may be unknown."""
    share, unknowns = random.uniform(0.3, 0.7), {"a": (random.uniform(0.8, 1.4), 0.2, 3, RATE)}
    unknowns |= {"q": (share, 0.1, 0.9, NUMBER)} if random.integers(2) else {}

    def exact(t: np.ndarray, a: float, q: float = share) -> np.ndarray:
        k = np.arange(40)[:, None]
        return np.sum((-a * t) ** k / factorial(k) * q ** (k * (k - 1) / 2), axis=0)

    f, delay = lambda t, x, past, p: -p["a"] * past[0], lambda t, p: (1 - p.get("q", share)) * t
    form = "unknown" if "q" in unknowns else "known"
    return Draw(form, f, [1.0], unknowns, exact, times(random, 4, 30), 0.02, delay=delay)


def swapped(random: Generator) -> Draw:
    """Two rates that the data cannot tell apart."""
    unknowns = {"ka": (random.uniform(0.7, 2), 0.01, 6, RATE), "a": (1.0, 0.01, 50, AMOUNT)}
    unknowns["ke"] = random.uniform(0.1, 0.2), 0.01, 3, RATE

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])

    exact, t = lambda t, ka, a, ke: a * absorption(t, ka, ke), 24 * times(random, 1, 20) ** 2
    return Draw("oral", f, ["a", 0.0], unknowns, exact, t, 0.015)


def settled(random: Generator) -> Draw:
    """Binding, of which the last sample is taken at the steady state."""
    unknowns = {"on": rate(random.uniform(0.1, 0.3), random), "off": rate(0.1, random)}

    def exact(t: np.ndarray, on: float, off: float) -> np.ndarray:
        return -on / (on + off) * np.expm1(-(on + off) * t)

    f, t = lambda t, x, p: p["on"] * (1 - x) - p["off"] * x, np.append(times(random, 3, 15), np.inf)
    return Draw("binding", f, [0.0], unknowns, exact, t, 0.01)


def sticking(random: Generator) -> Draw:
    """A mass under dry friction, which a rising force tears loose."""
    unknowns = {"dry": (random.uniform(0.3, 0.6), 0.05, 0.9, NUMBER), "g": rate(1.0, random)}

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([p["g"] * (t / 10 - p["dry"] * jnp.sign(x[0])), x[0]])

    exact = lambda t, dry, g: g * np.maximum(t - 10 * dry, 0) ** 3 / 60  # noqa: E731
    return Draw("ramp", f, [0.0, 0.0], unknowns, exact, times(random, 10, 30), 0.01)


def with_root(draw: Draw, random: Generator) -> Draw:
    """A further state, first of all, which runs dry or fills from empty. Nothing measures it."""
    first = float(random.integers(2))

    def f(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.append(1 - first - jnp.sqrt(jnp.maximum(x[0], 0)), draw.f(t, x[1:], p))

    return replace(draw, form=draw.form + ", root", f=f, initial=[first, *draw.initial])


def across(t: np.ndarray, y: np.ndarray) -> bf.Data:
    """By way of a table with the time across the top."""
    rows = [["time", *map(repr, t.tolist())], ["y", *map(repr, y.tolist())]]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "plate.csv")).write_text("\n".join(map(",".join, rows)))
        return bf.read(path)


SUDDEN = growth, seed, pulses, change_point, lag, threshold, stiff, pulses, thermostat, oscillator
KINDS = (*SUDDEN, drained, exponent, bounded, seeded, drifting, swapped, settled, sticking)


def problem(number: int, kinds: tuple = KINDS, twisted: float = 0.2) -> Problem:
    """Each twist has the chance `twisted`, where it applies."""
    random, kind = np.random.default_rng(number), kinds[number % len(kinds)]
    draw, twists = kind(random), np.random.default_rng([number, 1])
    rooted, transposed, lingers = twists.uniform(size=3) < twisted
    if rooted and not draw.delay and not draw.positive:
        draw = with_root(draw, twists)
    finite = np.isfinite(draw.t).all()
    if lingers := lingers and finite and not draw.delay:
        draw.t = np.linspace(*draw.t[[0, -1]], 400)
    clock, size = 10 ** (random.uniform([-6, -9], [6, 9]) * (random.uniform(size=2) < 0.6))
    unit = {name: clock ** u[3][0] * size ** u[3][1] for name, u in draw.unknowns.items()}
    unit |= {name: unit[other] for name, other in draw.tied.items()}
    t, gap = draw.t, random.uniform() < 0.3
    if gap:
        t = np.delete(t, np.arange(len(t) // 4) + int(0.65 * len(t)))

    def plain(p: dict) -> dict:
        return {name: p[name] / unit[name] for name in unit if name in p}

    def declared(name: str) -> bf.Parameter:
        truth, lower, upper = (value * unit[name] for value in draw.unknowns[name][:3])
        if name in draw.guessed:
            return bf.Parameter(truth * random.uniform(0.6, 1.4))
        return bf.Parameter(lower=lower, upper=upper)

    def first(value: float | str | Callable) -> float | Callable:
        if callable(value):
            return lambda p: value(plain(p)) * size
        return (lambda p: p[value]) if isinstance(value, str) else value * size

    states = [f"x{k}" for k in range(len(draw.initial))]
    options = {
        "states": states,
        "parameters": {name: declared(draw.tied.get(name, name)) for name in unit},
        "observe": {"y": bf.Observation(states[-1], scale="log" if draw.log else "linear")},
        "initial": dict(zip(states, map(first, draw.initial), strict=True)),
        "bounds": {states[0]: (0, None)} if draw.positive else {},
        "t0": 0,
    }

    def slope(t: jax.Array, *rest: Any) -> jax.Array:
        return draw.f(t / clock, *(x / size for x in rest[:-1]), plain(rest[-1])) * (size / clock)

    if draw.history:
        options |= {"initial": {}, "history": lambda t, p: size * draw.history(t)}
    if callable(draw.delay):
        options["delays"] = [lambda t, x, p: clock * draw.delay(t / clock, plain(p))]
    elif draw.delay:
        options["delays"] = [draw.delay]
    model = (bf.DDE if draw.delay else bf.ODE)(slope, **options)
    truth, rho = {name: u[0] * unit[name] for name, u in draw.unknowns.items()}, 0.5 * lingers
    errors = draw.noise * lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=len(t)))
    clean = draw.exact(t, **plain(truth)) + draw.offset
    y = size * (clean * np.exp(errors) if draw.log else clean + errors)

    def misfits(p: dict[str, float]) -> np.ndarray:
        fitted = size * draw.exact(t, **plain(p))
        return np.log(fitted / y) if draw.log else fitted - y

    bounds = np.array([np.multiply(u[1:3], unit[name]) for name, u in draw.unknowns.items()]).T
    name = f"{kind.__name__}, {draw.form}" + ", gap" * gap + ", lingering" * bool(lingers)
    data = bf.Data(t * clock, {"y": y})
    if transposed and finite:
        name, data = name + ", across", across(t * clock, y)
    return Problem(name, model, data, truth, misfits, bounds, rho, draw.tied)
