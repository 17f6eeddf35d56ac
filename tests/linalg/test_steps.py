"""Every back end's step, against a dense solve of the whole problem."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from batchfit.linalg.backend import Shape, choose_backend
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, FIXED, IDLE, SINGLE, Point, Sides, Term
from batchfit.tapes import library

pytestmark = pytest.mark.usefixtures("float64")
SHAPES = [Shape(13, 9, 1, 2), Shape(10, 1, 0, 7), Shape(9, 3, 4, 5), Shape(6, 13, 2, 2)]
SHAPES += [Shape(2, 2, 5, 2), Shape(5, 10, 0, 1), Shape(19, 4, 7, 3), Shape(3, 35, 1, 2)]
MEMBERS = 19  # more than one group of lanes, and not a whole number of them


def dense_problem(shape, seed=0):
    """Terms whose residuals are linear, with random blocks, and their whole Jacobian."""
    random = np.random.default_rng(seed)
    nodes, block, border, span = shape
    layout = [(0, nodes, 1, block), (0, nodes - span + 1, span, 2), (1, 1, 1, 3)]
    pieces, rows = [], []
    for first, count, width, height in layout:
        blocks = random.normal(size=(MEMBERS, count, height, width * block + border))
        blocks[:, :, :, : width * block] += 3 * np.eye(height, width * block)
        pieces.append((blocks, random.normal(size=(count, height))))
        whole = np.zeros((MEMBERS, count, height, nodes * block + border))
        for index in range(count):
            start = (first + index) * block
            whole[:, index, :, start : start + width * block] = blocks[:, index, :, : width * block]
            whole[:, index, :, nodes * block :] = blocks[:, index, :, width * block :]
        rows.append(whole.reshape(MEMBERS, count * height, -1))

    def residual(window, theta, local):
        return local[0] @ jnp.concatenate([window.ravel(), theta]) - local[1]

    def terms(own):
        return [
            Term("linear", residual, count, width, first, (blocks, target))
            for (first, count, width, _), blocks, (_, target) in zip(
                layout, own, pieces, strict=True
            )
        ]

    target = np.concatenate([piece[1].ravel() for piece in pieces])
    return terms, [piece[0] for piece in pieces], np.concatenate(rows, axis=1), target


def check_against_dense(backend, shape, modes):
    random = np.random.default_rng(1)
    terms, blocks, jacobians, target = dense_problem(shape)
    unknowns = random.normal(size=(MEMBERS, jacobians.shape[2]))
    sides = random.choice([0, 0, 0, -1, 1, FIXED], unknowns.shape)
    damping = random.uniform(0.5, 2, MEMBERS)

    def split(vector):
        size = shape.nodes * shape.block
        return vector[:size].reshape(shape.nodes, -1), vector[size:]

    def run(own, vector, side, damping, mode):
        point = Point(*split(vector))
        step = backend.step(terms(own), point, damping, Sides(*split(side)), mode)
        return (
            step,
            backend.cost(terms(own), point, mode),
            backend.gradient(terms(own), point, mode),
        )

    steps, costs, (again, slopes) = jax.jit(jax.vmap(run))(blocks, unknowns, sides, damping, modes)
    for member in np.flatnonzero(modes != IDLE):
        jacobian, side = jacobians[member], sides[member]
        residual = jacobian @ unknowns[member] - target
        gradient, matrix = jacobian.T @ residual, jacobian.T @ jacobian
        free = (side != FIXED) & (side * gradient >= 0)
        step = np.zeros(len(free))
        damped = matrix + damping[member] * np.eye(len(free))
        step[free] = np.linalg.solve(damped[np.ix_(free, free)], -gradient[free])
        after = residual + jacobian @ step

        got = jax.tree.map(lambda column, member=member: np.asarray(column)[member], steps)
        moved = np.concatenate([got.trial.x.ravel(), got.trial.theta]) - unknowns[member]
        tolerance = 1e-10 if modes[member] == DOUBLE else 2e-4
        np.testing.assert_allclose(moved, step, atol=tolerance)
        assert np.all(moved[~free] == 0)
        assert got.decrease == pytest.approx(residual @ residual - after @ after, rel=tolerance)
        assert got.curvature == pytest.approx(matrix.diagonal().max(), rel=tolerance)
        found = [got.cost, costs[member], again[member]]
        assert found == pytest.approx([residual @ residual] * 3, rel=1e-12)
        slope = np.append(slopes.x[member], slopes.theta[member])
        np.testing.assert_allclose(slope, 2 * gradient, atol=1e-10)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("instructions", library.INSTRUCTION_SETS)
def test_the_kernel_equals_a_dense_solve(monkeypatch, instructions, shape):
    monkeypatch.setenv("BATCHFIT_BACKEND", "native")
    monkeypatch.setenv("BATCHFIT_ISA", instructions)
    backend = choose_backend(shape)
    assert backend.name == "native"
    if library.INSTRUCTION_SETS[library.instruction_set()] != instructions:
        pytest.skip(f"this processor has no {instructions}")
    check_against_dense(backend, shape, np.resize([DOUBLE, SINGLE, SINGLE, DOUBLE, IDLE], MEMBERS))


def ring(window, theta, target):
    """Each state touches its neighbours alone, so most rows of the front begin with zeros."""
    first, last = window[0], window[-1]
    return 3 * last - first + jnp.sin(jnp.roll(first, 1)) * jnp.roll(last, -1) + theta - target


def kernel_step(terms, point, mode):
    backend = NativeBackend(1)
    step = jax.jit(lambda at: backend.step(terms, at, 0.5, Sides(), jnp.asarray(mode)))(point)
    return ravel_pytree(step.trial)[0] - ravel_pytree(point)[0], step


def linearised(terms, point):
    flat, unflatten = ravel_pytree(point)

    def residuals(flat):
        return jnp.concatenate([t.over_windows(t.residual, unflatten(flat)).ravel() for t in terms])

    return np.asarray(jax.jit(jax.jacfwd(residuals))(flat)), np.asarray(jax.jit(residuals)(flat))


@pytest.mark.parametrize(("block", "span", "wide"), [(23, 2, 0), (14, 3, 0), (5, 2, 6), (12, 3, 4)])
def test_the_kernel_skips_leading_zeros_and_takes_stand_ins(block, span, wide):
    """A `wide` term gives the gradient and the cost, and leaves the matrix to the ring."""
    random, nodes = np.random.default_rng(2), 21
    point = Point(random.normal(size=(nodes, block)), random.normal(size=1))

    def term(span, first=0):
        count = nodes - span + 1 - first
        return Term("ring", ring, count, span, first, random.normal(size=(count, block)))

    near, own = term(span), term(1, first=15)
    terms = [own, replace(term(wide, first=1), stand_ins=[near]) if wide else near]
    (jacobian, residual), curved = linearised(terms, point), linearised([own, near], point)[0]
    gradient = jacobian.T @ residual
    expected = -np.linalg.solve(curved.T @ curved + 0.5 * np.eye(len(gradient)), gradient)
    for mode, tolerance in [(DOUBLE, 1e-10), (SINGLE, 5e-4)]:
        moved, step = kernel_step(terms, point, mode)
        np.testing.assert_allclose(moved, expected, atol=tolerance * abs(expected).max())
        assert step.cost == pytest.approx(residual @ residual, rel=1e-12)
        promised = 0.5 * expected @ expected - gradient @ expected
        assert step.decrease == pytest.approx(promised, rel=tolerance)


@pytest.mark.parametrize("shape", [*SHAPES[:3], Shape(61, 9, 1, 2), Shape(43, 5, 0, 4)], ids=str)
@pytest.mark.parametrize("name", ["xla", "blocked"])
def test_xla_back_ends_equal_a_dense_solve(monkeypatch, name, shape):
    monkeypatch.setenv("BATCHFIT_BACKEND", name)
    backend = choose_backend(shape)
    assert backend.name == name
    check_against_dense(backend, shape, np.resize([DOUBLE, SINGLE, IDLE], MEMBERS))
