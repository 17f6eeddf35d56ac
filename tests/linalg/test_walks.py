"""Every back end's walk, against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchfit.integrate.embedded.factors import Whole, listed, sparing_order
from batchfit.integrate.embedded.steps import embedded_step
from batchfit.linalg.backend import WalkedShape, choose_backend
from batchfit.linalg.term import DOUBLE, IDLE, SINGLE
from batchfit.linalg.walks.walk import Integration
from batchfit.tapes import library

pytestmark = pytest.mark.usefixtures("float64")
MEMBERS, COUNTS, ROWS = 300, np.array([4.0, 1, 3]), 4


def check_walk(backend, narrows=True):
    """Each attempt takes x to a x + b c. A row takes as many as its number times the member's."""
    random = np.random.default_rng(0)
    rows, b = random.integers(1, 4, (3, ROWS)).astype(float), random.normal(size=3)
    varied, paces = random.uniform(0.3, 0.9, (MEMBERS, 3, 2)), random.integers(1, 4, MEMBERS)
    modes = np.resize([DOUBLE, SINGLE, DOUBLE, IDLE, SINGLE], MEMBERS)

    def member(varied, pace, mode):
        def attempt(control, x, row, b, own):
            done = control[0] + 1 >= row * pace
            return done, jnp.where(done, 0, control + 1), own[0] * x + b * own[1]

        return backend.walk(Integration(attempt, 1, 1, rows, COUNTS, b, varied, True), mode)

    found = np.asarray(jax.jit(jax.vmap(member))(varied, 1.0 * paces, modes))[..., 0]
    n = paces[:, None, None] * np.cumsum(rows * (np.arange(ROWS) < COUNTS[:, None]), axis=1)
    a, c, b = varied[..., :1], varied[..., 1:], b[:, None]
    total = (1 - a**n) / (1 - a)
    by_a = b * c * (total - n * a ** (n - 1)) / (1 - a)
    expected = np.stack([b * c * total, by_a, b * total], axis=-1)
    np.testing.assert_allclose(found[modes == DOUBLE], expected[modes == DOUBLE], 1e-11, 1e-13)
    np.testing.assert_allclose(found[modes == SINGLE], expected[modes == SINGLE], 1e-5, 1e-5)
    assert (np.float32(found[modes == SINGLE]) == found[modes == SINGLE]).all() == narrows


@pytest.mark.parametrize("instructions", library.INSTRUCTION_SETS)
def test_the_kernel_walks(monkeypatch, instructions):
    monkeypatch.setenv("BATCHFIT_ISA", instructions)
    backend = choose_backend(WalkedShape(ROWS, 1, 2, 1))
    assert backend.name == "native"
    check_walk(backend)


def one_attempt(function, x):
    """In float32, on the CPU's kernel."""
    backend = choose_backend(WalkedShape(1, 1, 1, 1))

    def member(x):
        def attempt(control, _, row, leg, own):
            return control[0] == 0, control, function(own)

        walk = Integration(
            attempt, 1, 1, np.ones((1, 1)), np.ones(1), np.ones(1), x[None, None], False
        )
        return backend.walk(walk, jnp.asarray(SINGLE)).ravel()[0]

    return np.asarray(jax.jit(jax.vmap(member))(x))


@pytest.mark.parametrize("instructions", library.INSTRUCTION_SETS)
def test_the_kernel_has_the_c_librarys_functions_in_float32(monkeypatch, instructions):
    def function(x, xp=jnp):
        return xp.where(x < 1, xp.exp(x) + xp.floor(3 * x), x**x / xp.tanh(x)) + xp.sqrt(abs(-x))

    monkeypatch.setenv("BATCHFIT_ISA", instructions)
    x = np.linspace(0.11, 2.3, 37)
    np.testing.assert_allclose(one_attempt(function, x), function(x, np), 2e-6)


def test_the_kernel_keeps_to_float64_for_a_function_of_its_bits():
    x = np.array([0.1, 3.0])
    found = one_attempt(lambda x: jnp.nextafter(x, 9.0), x)
    np.testing.assert_array_equal(found, np.nextafter(x, 9))


def test_xla_walks():
    check_walk(choose_backend(WalkedShape(ROWS, 1, 2, 1), "gpu"), narrows=False)


def test_the_step_has_order_five_and_damps_the_stiffest_decay():
    def f(t, x):
        return jnp.array([-(x[0] ** 2), x[0] * x[1] * t])

    step = jax.jit(lambda h: embedded_step(Whole((1, 0)), f, 0.0, jnp.ones(2), h))
    errors = [
        [np.abs(own).max() for own in (end - np.array([1, np.exp(h)]) / (1 + h), estimate)]
        for h in (0.04, 0.02)
        for end, estimate in [step(h)]
    ]
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [6, 5], atol=0.35)
    assert (
        abs(embedded_step(Whole((0,)), lambda t, x: -1e12 * x, 0.0, jnp.ones(1), 1.0)[0][0]) < 1e-9
    )


def test_a_hub_is_eliminated_last():
    pattern = np.eye(6, dtype=bool)
    pattern[0] = pattern[:, 0] = True
    order, entries = sparing_order(pattern)
    assert 0 in order[-2:] and entries == pattern.sum()


def test_listed_factors_solve_as_numpy_does():
    random = np.random.default_rng(0)
    pattern = (random.random((30, 30)) < 0.06) | np.eye(30, k=1, dtype=bool)
    dense, rise = np.where(pattern, random.normal(size=(30, 30)), 0), random.normal(size=30)
    own = listed(pattern, 900, 30)

    def solved(rise):
        _, jacobian, identity = own.linearised(lambda t, x: dense @ x, 0.0, rise)
        matrix = 5 * identity - jacobian
        return own.substitute(own.factorise(matrix), rise), own.times(jacobian, rise)

    expected = np.linalg.solve(5 * np.eye(30) - dense, rise), dense @ rise
    np.testing.assert_allclose(jax.jit(solved)(rise), expected, atol=1e-13)
    assert listed(pattern, 100, 30) is None and listed(pattern, 900, 2) is None
