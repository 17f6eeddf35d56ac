from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import batchfit as bf
from batchfit.chain.chain import Advice, Chain, Interval
from batchfit.cli.solving import make_solver
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.linalg.xla import Evaluating
from batchfit.solvers import member, pairs, status
from batchfit.tapes import library

NODES = 8


def valley(window, theta, target):
    """A chained Rosenbrock function, which is NaN for theta below zero."""
    x, y = window[:, 0]
    return jnp.array([10 * (y - x * x), x - target, jnp.sqrt(theta[0]) - x])


@dataclass
class Valley:
    def first_stage(self, case):
        return jnp.int32(0)

    def chain(self, case, stage):
        term = Term("valley", valley, NODES - 1, span=2, local=jnp.linspace(0.5, 1.2, NODES - 1))
        bounds = Interval(case["lower"][:-1, None], case["upper"][:-1, None])
        return Chain([term], bounds, Interval(case["lower"][-1], case["upper"][-1]), Advice(1e-13))

    def next_stage(self, backend, case, stage, point, outcome, mode):
        return stage, outcome


BACKENDS = {"xla": Evaluating(), "kernel": NativeBackend(4)}


@pytest.fixture(scope="module", params=BACKENDS)
def solve(request):
    solver, problem = bf.LBFGS(), Valley()

    @jax.jit
    def run(starts, case):
        def one(start):
            first = member.begin(problem, solver, case, Point(start[:-1, None], start[-1:]))
            return jax.lax.while_loop(
                lambda m: m.status == status.RUNNING,
                lambda m: member.iterate(problem, solver, BACKENDS[request.param], case, m),
                first,
            )

        return jax.vmap(one)(starts)

    def solve(starts, lower=-np.inf, upper=np.inf, **options):
        lower, upper = (np.broadcast_to(np.array(end, float), NODES + 1) for end in (lower, upper))
        with jax.enable_x64(True):
            case = {"lower": lower, "upper": upper, "solver": bf.LBFGS(**options).settings()}
            case["start"] = member.Start()
            members = jax.tree.map(np.asarray, run(starts, case))
        return np.hstack([members.point.x[..., 0], members.point.theta]), members

    return solve


def scipy_answer(lower=-np.inf, upper=np.inf):
    def residuals(z):
        x, target = z[: NODES - 1], np.linspace(0.5, 1.2, NODES - 1)
        return np.r_[10 * (z[1:NODES] - x * x), x - target, np.sqrt(z[-1]) - x]

    start, tight = np.clip(np.full(NODES + 1, 0.9), lower, upper), 1e-15
    return least_squares(
        residuals, start, bounds=(lower, upper), xtol=tight, ftol=tight, gtol=tight
    )


def starts(seed=0):
    return np.random.default_rng(seed).uniform(0.1, 2, (4, NODES + 1))


def test_it_finds_scipys_minimum(solve):
    found, members = solve(starts())
    reference = scipy_answer()
    assert np.all(members.status == status.CONVERGED)
    np.testing.assert_allclose(found, np.tile(reference.x, (4, 1)), atol=1e-6)
    np.testing.assert_allclose(members.cost, 2 * reference.cost, rtol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_bounds_are_exact_and_an_optimum_on_them_is_found(solve, seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(0.3, 1.0, NODES + 1)
    upper = lower + random.uniform(0.05, 0.7, NODES + 1)
    found, members = solve(starts(seed), lower, upper)
    reference = scipy_answer(lower, upper).x
    assert np.all(members.status == status.CONVERGED)
    np.testing.assert_allclose(found, np.tile(reference, (4, 1)), atol=1e-6)
    on_bound = np.minimum(reference - lower, upper - reference) < 1e-8
    assert on_bound.any()
    assert np.all(((found == lower) | (found == upper))[:, on_bound])


def test_a_non_finite_start_changes_no_other_member(solve):
    spoiled = starts()
    spoiled[1, -1] = -1
    (clean, _), (found, members) = solve(starts()), solve(spoiled)
    assert members.status[1] == status.NON_FINITE
    np.testing.assert_array_equal(np.delete(found, 1, axis=0), np.delete(clean, 1, axis=0))


def test_it_stops_at_the_iteration_limit_and_at_a_loose_tolerance(solve):
    limited, loose = solve(starts(), max_iterations=7)[1], solve(starts(), tolerance=0.5)[1]
    assert np.all((limited.status == status.ITERATION_LIMIT) & (limited.iterations == 7))
    assert np.all(loose.status == status.CONVERGED)
    assert loose.iterations.sum() < solve(starts())[1].iterations.sum()


@pytest.mark.parametrize("name", BACKENDS)
def test_a_model_without_reverse_mode_has_a_gradient(float64, name):
    def cube(window, theta, local):
        step = lambda carry: (carry[0] + 1, carry[1] * window[0])  # noqa: E731
        return jax.lax.while_loop(lambda carry: carry[0] < 3, step, (0, theta))[1]

    x = np.array([[0.5], [2.0]])
    chain = Chain([Term("cube", cube, 2)])
    cost, gradient = jax.jit(lambda p: chain.gradient_by(BACKENDS[name], p, jnp.asarray(DOUBLE)))(
        Point(x, np.array([3.0]))
    )
    np.testing.assert_allclose(cost, 9 * np.sum(x**6))
    np.testing.assert_allclose(gradient.x, 54 * x**5)
    np.testing.assert_allclose(gradient.theta, 6 * np.sum(x**6))


@pytest.mark.parametrize(("most", "tolerance"), [(100, 1e-5), (10, 5e-3)], ids=["single", "half"])
@pytest.mark.parametrize("where", ["xla", *library.INSTRUCTION_SETS])
def test_the_direction_is_that_of_dense_bfgs(float64, monkeypatch, where, most, tolerance):
    """On a quadratic, until the ring of three pairs has turned twice. One trial is refused."""
    turn = pairs.turn
    if where != "xla":
        if (isa := library.INSTRUCTION_SETS.index(where)) > library.instruction_set():
            pytest.skip(f"this processor has no {where}")
        turn = partial(pairs.turn_in_kernel, instruction_set=isa)
    monkeypatch.setattr(pairs, "MOST_IN_FLOAT32", most)
    random, size, turn = np.random.default_rng(0), 23, jax.jit(turn)
    root = np.eye(size) + 0.1 * random.normal(size=(size, size))
    matrix, path = root.T @ root, 0.5 ** np.arange(8)[:, None] * random.normal(size=(8, size))
    split = lambda z: Point(z[:21].reshape(7, 3), z[21:])  # noqa: E731
    point = split(path[0])
    memory = pairs.empty_memory(point, 3)
    for count, z in enumerate(path):
        trial = pairs.Trial(split(z), split(matrix @ z), Point(None, None), np.inf, count)
        refused = turn(point, memory, trial._replace(gain=-1.0))
        assert not refused.accepted
        jax.tree.map(np.testing.assert_array_equal, refused[:2], (point, memory))
        point, memory, *_, length = turn(point, memory, trial)
        inverse = np.eye(size)
        for k, s in enumerate(steps := np.diff(path[: count + 1], axis=0)[-3:]):
            y, last = matrix @ s, matrix @ steps[-1]
            inverse = inverse if k else inverse * (steps[-1] @ last) / (last @ last)
            across = np.eye(size) - np.outer(s, y) / (s @ y)
            inverse = across @ inverse @ across.T + np.outer(s, s) / (s @ y)
        found, expected = length * memory.direction[:size], -inverse @ matrix @ z
        np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())


def test_a_fit_agrees_with_gauss_newton():
    model = bf.ODE(
        lambda t, x, p: p["rate"] * x * (1 - x / p["capacity"]),
        states=["n"],
        parameters={"rate": bf.Parameter(lower=0.1, upper=3), "capacity": bf.Parameter(5, upper=9)},
    )
    t = np.linspace(0, 8, 17)
    noise = 0.2 * np.random.default_rng(0).standard_normal(len(t))
    data = bf.Data(t, {"n": 10 / (1 + 9 * np.exp(-t)) + noise})
    newton, lbfgs = (
        bf.fit(model, data, objective=bf.Strong4DVar(substeps=2), solver=solver, starts=2)
        for solver in (bf.GaussNewton(), bf.LBFGS())
    )
    assert lbfgs.status == "converged"
    assert lbfgs.parameters["capacity"] == 9
    assert lbfgs.parameters["rate"] == pytest.approx(newton.parameters["rate"], rel=1e-5)
    np.testing.assert_allclose(lbfgs.states, newton.states, atol=1e-4)


def test_options_are_checked():
    assert make_solver(1e-3, 50, "lbfgs") == bf.LBFGS(tolerance=1e-3, max_iterations=50)
    with pytest.raises(bf.InputError, match="gauss-newton, lbfgs"):
        make_solver(None, None, "adam")
    with pytest.raises(bf.InputError, match="memory"):
        bf.LBFGS(memory=0)
