"""The kernel's tapes compute what XLA computes, and fall back to it where they cannot."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, gammainc

import batchfit as bf
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.program import Program, has_tape
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.tapes import fallbacks
from batchfit.tapes.library import INSTRUCTION_SETS, load_kernel

pytestmark = pytest.mark.usefixtures("float64")
MATRIX = np.arange(16.0).reshape(4, 4) / 10
EDGES = np.array([0, 2, 2, 3])


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))


def looped(x, a):
    return jax.lax.scan(
        lambda c, k: (c + k * a * jnp.roll(c, 1), c[0]), x, np.arange(3.0), reverse=True
    )


SCALAR = {
    "arithmetic": lambda x, a: (x - a) / (1 + x**2) - x**-3 * a + (-x) * (2 - a),
    "powers": lambda x, a: x**a + jnp.sqrt(x) + jax.lax.rsqrt(x) + jnp.square(x) + x % 0.3,
    "exponentials": lambda x, a: jnp.exp(x) * jnp.log(x) + jnp.expm1(a * x) * jnp.log1p(x),
    "circular": lambda x, a: jnp.sin(x) + jnp.cos(a) * jnp.tan(x) + jnp.arctan2(x, a),
    "inverses": lambda x, a: jnp.arcsin(x) + 2 * jnp.arccos(x) + jnp.arctan(x) + erf(x),
    "hyperbolic": lambda x, a: jnp.tanh(x) + jnp.sinh(x) * jnp.cosh(a) + jax.nn.sigmoid(x),
    "kinks": lambda x, a: jnp.abs(x - a) + jnp.maximum(x, a) * jnp.clip(x, 0.3, 0.6),
    "rounding": lambda x, a: x * (jnp.floor(4 * x) + 3 * jnp.ceil(5 * x) + jnp.sign(x - a)),
    "conditions": lambda x, a: jnp.where((x > a) & ~(x >= 0.8) | (x != x), x, jax.nn.relu(a - x)),
    "branches": lambda x, a: jax.lax.cond(x[0] < a, jnp.sin, lambda x: x * a, x),
    "products": lambda x, a: MATRIX @ x + x @ jnp.outer(x, x * a) + x.prod() + x.mean(),
    "indices": lambda x, a: x[EDGES] * x[::-1] + x.at[1].set(a) + x.at[EDGES].add(x**2) + x[-1],
    "padding": lambda x, a: jnp.diff(jnp.pad(x, (1, 0))) * jnp.tile(x[:2], 2) + jnp.stack([*x]),
    "loops": lambda x, a: looped(x, a)[0] * jnp.append(looped(x, a)[1], a),
    "traced index": lambda x, a: x * x[(3 * a).astype(int)],
    "reverse mode": lambda x, a: reverse_only(x * a),
}
OTHER = {
    "fft": lambda x, a: jnp.fft.irfft(jnp.fft.rfft(x) * a),
    "long table": lambda x, a: x * jnp.arange(199.0)[(190 * a).astype(int)],
    "while": lambda x, a: jax.lax.while_loop(lambda y: y[0] < 2, lambda y: y * (1 + a), x),
}


def make_term(function):
    def residual(window, theta, local):
        return local * function(window[0], theta[0]) - window[1]

    return Term("test", residual, 6, span=2, local=np.arange(1.0, 7))


def on_every_instruction_set(monkeypatch, term, function, points, taped=True):
    """The baseline interprets a tape, and the others translate it into machine code.

    Without a tape XLA would answer, and the kernel would go untested.
    """
    assert has_tape(term, function, jax.tree.map(lambda a: a[0], points)) == taped
    results = []
    for name in INSTRUCTION_SETS:
        monkeypatch.setenv("BATCHFIT_ISA", name)
        run = functools.partial(NativeBackend(load_kernel()).map, term, function, mode=DOUBLE)
        results.append(jax.jit(jax.vmap(run))(points))
    return results


@pytest.mark.parametrize("name", SCALAR | OTHER)
def test_the_kernel_evaluates_and_differentiates_like_xla(monkeypatch, name):
    term, random = make_term((SCALAR | OTHER)[name]), np.random.default_rng(0)
    points = Point(random.uniform(0.1, 0.9, (3, 7, 4)), random.uniform(0.1, 0.9, (3, 1)))

    def flat(*args):
        return jnp.concatenate([part.ravel() for part in term.linearise(*args)])

    def plain(point):
        return term.over_windows(flat, point)

    expected = jax.jit(jax.vmap(plain))(points)
    for result in on_every_instruction_set(monkeypatch, term, flat, points, name in SCALAR):
        np.testing.assert_allclose(result, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_runs_random_programs_that_outgrow_its_registers(monkeypatch, seed):
    operations = [
        lambda xp, a, b, c: (a + b) / 2,
        lambda xp, a, b, c: (a * b - c) / 2,
        lambda xp, a, b, c: (a * a + a) / 2,
        lambda xp, a, b, c: a / (1 + b * b),
        lambda xp, a, b, c: xp.sqrt(1 + xp.abs(a)) - 1,
        lambda xp, a, b, c: xp.maximum(a, xp.minimum(b, c)),
        lambda xp, a, b, c: xp.where(a < b, c, a),
        lambda xp, a, b, c: xp.where(a <= b, c, 0),
        lambda xp, a, b, c: xp.sin(a) if seed % 2 else -a,
    ]
    random = np.random.default_rng(seed)
    steps = [(random.choice(operations), random.integers(8 + k, size=3)) for k in range(200)]

    def program(xp, values):
        for operation, operands in steps:
            values = [*values, operation(xp, *(values[k] for k in operands))]
        return xp.stack(values[::-3], axis=-1)

    points = Point(random.uniform(-1, 1, (5, 11, 8)), np.zeros((5, 0)))
    term = Term("random", lambda window, theta, local: program(jnp, [*window[0]]), 11)
    expected = program(np, [*np.moveaxis(points.x, 2, 0)])
    for result in on_every_instruction_set(monkeypatch, term, term.residual, points):
        np.testing.assert_allclose(result, expected, atol=1e-12)


def test_the_kernel_treats_nan_and_infinity_like_numpy(monkeypatch):
    def results(xp, a, b):
        chosen = [xp.where(holds, 1.0, b) for holds in (a < b, a <= b, a == b, a != a)]
        return xp.stack([xp.maximum(a, b), xp.minimum(a, b), xp.abs(a), *chosen], axis=-1)

    a, b = np.meshgrid(*[[np.nan, -np.inf, -2.0, 0.0, 3.0, np.inf]] * 2)
    term = Term("edges", lambda window, theta, local: results(jnp, *window[0]), 6)
    points = Point(np.stack([a, b], axis=2), np.zeros((6, 0)))
    for result in on_every_instruction_set(monkeypatch, term, term.residual, points):
        np.testing.assert_array_equal(result, results(np, a, b))


def test_structural_zeros_of_a_jacobian_never_reach_the_kernel():
    model = bf.models.lorenz96(20)

    def residual(window, theta, local):
        return model.field(0.0, window[0], {"forcing": theta[0]})

    term = Term("field", residual, 3)
    program = Program([term], Point(np.ones((3, 20)), np.ones(1)))
    program.add_normal_equations(term)
    # Four states, the forcing and the residual.
    assert [len(row.columns) for row in program.sections[0].rows] == [6] * 20


def test_the_kernel_takes_a_float_apart_like_numpy(monkeypatch):
    def results(xp, x):
        signed, unsigned = x.view(xp.int64), x.view(xp.uint64)
        words = [signed >> 63, signed >> 52, signed >> 20 << 20, unsigned >> np.uint64(40)]
        words += [signed & -(2**27), signed ^ 5, ~signed | 2**62, signed + (2**40 - 1), signed - 7]
        words += [xp.clip(signed, -(2**62), 2**62), -signed, signed << 33]
        halves = [(w.view(xp.int64) >> k) & (2**32 - 1) for w in words for k in (0, 32)]
        tests = [signed < 2**62, unsigned < np.uint64(2**63), signed == 0, signed >= -(2**62)]
        whole = [part.astype(float) for part in [*halves, *tests, signed >> 52]]
        return xp.stack([*whole, (signed + 1).view(xp.float64)], axis=-1)

    x = np.append(np.random.default_rng(0).normal(size=18) ** 21, [-1, 2.0**32, np.pi, 1e300])
    term = Term("bits", lambda window, theta, local: results(jnp, window[0, 0]), 11)
    points = Point(x.reshape(2, 11, 1), np.zeros((2, 0)))
    for result in on_every_instruction_set(monkeypatch, term, term.residual, points):
        np.testing.assert_array_equal(result, results(np, x.reshape(2, 11)))


@pytest.mark.long
def test_an_unknown_operation_is_named_once_and_recorded(monkeypatch):
    monkeypatch.setattr(fallbacks, "_announced", set())
    model = bf.ODE(
        lambda t, x, p: -gammainc(1.0, p["k"]) * x,  # 1 - exp(-k)
        states=["x"],
        parameters={"k": bf.Parameter(1.0, lower=0.1, upper=3)},
    )
    t = np.arange(6.0)
    data = bf.Data(t, {"x": 3 * np.exp(np.expm1(-0.4) * t)})
    with pytest.warns(bf.BatchfitWarning, match='no rule for the operation "igamma"') as caught:
        result = bf.fit(model, data, starts=2)
    assert len(caught) == 1
    assert result.parameters["k"] == pytest.approx(0.4, rel=1e-5)
    path = result.provenance["path"]
    assert (path["backend"], {*path["off_tape"].values()}) == ("native", {"igamma"})
