"""The back ends for large states against dense algebra, and the choice among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_steps import MEMBERS, check_against_dense

from batchfit.analysis.out_of_sample import hat_trace, out_of_sample_error
from batchfit.chain.chain import Chain, Interval
from batchfit.chain.losses import LOSSES, loss_function
from batchfit.errors import InputError
from batchfit.linalg import backend as backends
from batchfit.linalg import memory
from batchfit.linalg.backend import Shape, choose_backend
from batchfit.linalg.matrix_free import MatrixFreeBackend
from batchfit.linalg.streamed import StreamedBackend
from batchfit.linalg.structure import StructuredTerm, TabulatedTerm
from batchfit.linalg.term import DOUBLE, Point, Sides, Term
from batchfit.problem.noise import by_cross_validation

pytestmark = pytest.mark.usefixtures("float64")
LARGE = [StreamedBackend(1), MatrixFreeBackend(1, tolerance=1e-22)]


@pytest.mark.parametrize("shape", [Shape(7, 5, 2, 2), Shape(10, 2, 0, 5)], ids=str)
def test_the_streamed_step_equals_a_dense_solve(shape):
    check_against_dense(StreamedBackend(1), shape, np.full(MEMBERS, DOUBLE))


def ring(block, nodes=6):
    """A nonlinear chain with a loss, diagonal blocks and a fixed unknown, and its dense algebra."""
    random = np.random.default_rng(2)
    point = Point(random.normal(size=(nodes, block)), np.array([0.7]))
    loss = loss_function("cauchy", 1.5)

    def gap(window, theta, local):
        return 2 * (window[1] - jnp.sin(theta[0] * jnp.roll(window[0], 1)) - window[0])

    terms = [
        StructuredTerm("gap", gap, nodes - 1, 2, diagonal=(1,)),
        Term(
            "data",
            lambda w, _, y: w[0] - y,
            nodes,
            local=random.normal(size=point.x.shape),
            loss=loss,
        ),
    ]
    fixed = np.arange(point.x.size).reshape(point.x.shape) == 3
    bounds = Interval(np.where(fixed, point.x, -np.inf), np.where(fixed, point.x, np.inf))

    def residuals(vector):
        at = Point(vector[:-1].reshape(nodes, block), vector[-1:])
        return jnp.concatenate([term.over_windows(term.residual, at).ravel() for term in terms])

    vector = np.append(point.x, point.theta)
    residual, jacobian = (
        np.array(jax.jit(residuals)(vector)),
        np.array(jax.jit(jax.jacfwd(residuals))(vector)),
    )
    data = np.arange(len(residual)) >= (nodes - 1) * block
    root = np.where(data, (1 + residual**2 / 1.5**2) ** -0.5, 1)
    jacobian[:, 3] = 0
    return Chain(terms, bounds), point, root * residual, root[:, None] * jacobian, data


@pytest.mark.parametrize("backend", LARGE, ids=lambda backend: backend.name)
def test_a_structured_step_equals_a_dense_solve_and_lowers_for_cuda(backend):
    chain, point, residual, jacobian, _ = ring(4)
    step = jax.jit(lambda p: backend.step(chain.terms, p, 0.3, chain.sides(p), jnp.int32(DOUBLE)))
    got = step(point)
    matrix = jacobian.T @ jacobian + 0.3 * np.eye(jacobian.shape[1])
    expected = np.linalg.solve(matrix, -jacobian.T @ residual)
    np.testing.assert_allclose(np.append(*got.trial) - np.append(*point), expected, atol=1e-8)
    after = residual + jacobian @ expected
    assert got.decrease == pytest.approx(residual @ residual - after @ after)

    text = jax.export.export(step, platforms=["cuda"])(point).mlir_module()
    assert "lapack" not in text
    assert "batchfit_" not in text


@pytest.mark.parametrize(
    ("block", "exact", "error"), [(3, True, 1e-9), (33, True, 1e-9), (33, False, 0.05)]
)
def test_the_sensitivity_is_the_trace_of_the_dense_hat_matrix(block, exact, error):
    chain, point, _, jacobian, data = ring(block)
    hat = jacobian[data] @ np.linalg.pinv(jacobian.T @ jacobian) @ jacobian[data].T
    trace = jax.jit(lambda p: hat_trace(chain, p, exact=exact))(point)  # 64 probes: sd 1.6%
    assert trace == pytest.approx(np.trace(hat), rel=error)


def test_the_criterion_estimates_the_error_against_fresh_noise():
    random = np.random.default_rng(0)
    truth, count = np.sin(np.linspace(0, 6, 4000)), 4000
    y, fresh = truth + 0.5 * random.normal(size=(2, count))
    widths = np.array([2, 10, 100, 2000])
    fits = [np.repeat(y.reshape(-1, width).mean(axis=1), width) for width in widths]
    tracking = [np.sum((fit - y) ** 2) for fit in fits]
    variance = by_cross_validation(np.array(tracking), count - count / widths, count)
    assert variance == pytest.approx(0.25, rel=0.06)
    actual = [np.mean((fit - fresh) ** 2) for fit in fits]
    assert out_of_sample_error(tracking, count / widths, count, variance) == pytest.approx(
        actual, rel=0.08
    )


@pytest.mark.parametrize("name", LOSSES[1:])
def test_losses_equal_their_closed_forms(name):
    from scipy.special import huber

    r = np.array([0.0, 0.5, 1.9, 2.1, 40.0])
    expected = {"l1": 4 * r, "huber": 2 * huber(2, r), "cauchy": 4 * np.log1p((r / 2) ** 2)}[name]
    costs, slopes = jax.jvp(loss_function(name, 2.0), (r**2,), (np.ones(5),))
    np.testing.assert_allclose(costs, expected, atol=1e-2 if name == "l1" else 1e-12)
    assert np.all(np.isfinite(slopes) & (slopes > 0))


def test_the_back_end_follows_the_size_and_the_memory(monkeypatch):
    for module in (backends, memory):
        monkeypatch.setattr(module, "memory_at_hand", lambda: 4 * 10**9)
    assert choose_backend(Shape(251, 256, 0, 2)).name == "blocked"
    assert choose_backend(Shape(5000, 256, 0, 2)).name == "matrix-free"
    assert choose_backend(Shape(100, 4096, 0, 2)).name == "matrix-free"
    with pytest.raises(InputError, match=r"needs about .* GB of memory.*segments="):
        choose_backend(Shape(10**4, 4096, 0, 2))


def test_larger_blocks_go_to_the_kernel_only_if_they_are_sparse():
    def chosen(block, field):
        point = Point(jnp.ones((5, block)), jnp.ones(0))
        chain = Chain([Term("link", lambda x, *_: field(x[1]) - field(x[0]), 4, 2)])
        shape = chain.shape(point)
        return choose_backend(shape, sparse=backends.has_sparse_blocks(shape, chain.terms, point))

    assert chosen(40, lambda x: x * jnp.roll(x, 1)).name == "native"
    assert chosen(40, lambda x: x * x.sum()).name == "blocked"
    assert chosen(40, lambda x: jnp.fft.fft(x).real).name == "blocked"
    assert chosen(90, lambda x: x * jnp.roll(x, 1)).name == "blocked"


def test_blocks_from_the_kernel_give_the_same_step():
    random = np.random.default_rng(3)
    point = Point(jnp.asarray(random.normal(size=(9, 35))), jnp.array([0.7, -0.2]))

    def link(window, theta, own):
        x = window[0]
        return 3 * window[1] - theta[0] * jnp.roll(x, 1) * jnp.sin(jnp.roll(x, -2)) + own * theta[1]

    terms = [
        StructuredTerm("link", link, 8, 2, local=random.normal(size=(8, 35)), diagonal=(1,)),
        Term("data", lambda window, *_: window[0] - 1, 9),
    ]
    taped = choose_backend(Shape(9, 35, 2, 2))
    assert isinstance(taped.linearised(terms, point)[0], TabulatedTerm)
    got, expected = (
        jax.jit(lambda p, own=own: own.step(terms, p, 0.1, Sides(), DOUBLE))(point)
        for own in (taped, StreamedBackend(1))
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), got, expected)
