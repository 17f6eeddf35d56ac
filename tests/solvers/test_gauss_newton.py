"""Levenberg-Marquardt in the pool, on a chained Rosenbrock function, against SciPy."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import batchfit as bf
from batchfit.chain.chain import Advice, Chain, Interval
from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.linalg.term import Point, Term
from batchfit.solvers import status
from batchfit.solvers.correcting import Correcting

NODES = 6
TARGET = np.linspace(0.6, 1.0, NODES)


class Valley:
    def first_stage(self, case):
        return jnp.int32(0)

    def chain(self, case, stage):
        def link(x, theta, local):
            return case["steep"] * (x[1] - theta * x[0] ** 2)

        def pull(x, theta, target):
            return x[0] - target

        terms = [Term("link", link, NODES - 1, 2), Term("pull", pull, NODES, local=TARGET)]
        advice = Advice(1e-13, precise=case["precise"])
        return Chain(terms, Interval(-9.0, case["top"]), Interval(0.0, case["cap"]), advice)

    def next_stage(self, backend, case, stage, point, outcome, mode):
        return stage, outcome


STARTS = np.random.default_rng(0).uniform(0, 2, (150, NODES + 1))
STARTS[7, 2] = np.nan
JOB = Job(
    Valley(),
    bf.GaussNewton(),
    {"steep": np.float64(10), "top": np.float64(9), "cap": np.float64(9)}
    | {"precise": np.bool_(True)},
    lambda ids: {"guess": STARTS[ids]},
    lambda case: Point(case["guess"][:-1, None], case["guess"][-1:]),
    lambda backend, case, member: {"answer": jnp.append(*member.point)},
)


@pytest.fixture(scope="module")
def pool():
    return Pool(JOB)


def solve(pool, ids=(0, 1, 2), **changes):
    changes = {k: v if isinstance(v, dict) else np.asarray(v)[()] for k, v in changes.items()}
    return Runner().run(pool, np.array(ids), Run(""), changes)


def reference(top=9.0, cap=9.0, steep=10.0):
    def residual(w):
        return np.append(steep * (w[1:-1] - w[-1] * w[:-2] ** 2), w[:-1] - TARGET)

    bounds = [-9] * NODES + [0], [top] * NODES + [cap]
    return least_squares(
        residual, np.full(NODES + 1, 0.8), bounds=bounds, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )


@pytest.mark.parametrize("bounds", [{}, {"cap": 1.1}, {"top": 0.85}])
def test_the_minimum_is_scipys_even_on_a_bound(pool, bounds):
    rows, expected = solve(pool, **bounds), reference(**bounds)
    best = rows["cost"].argmin()
    assert rows["status"][best] == status.CONVERGED
    assert rows["cost"][best] == pytest.approx(2 * expected.cost, rel=1e-8)
    np.testing.assert_allclose(rows["answer"][best], expected.x, atol=1e-5)
    for limit in bounds.values():
        assert limit in rows["answer"][best]


def test_float32_gives_way_to_float64_where_it_cannot_cope(pool):
    rows = solve(
        pool,
        range(6),
        steep=3e3,
        precise=False,
        solver=bf.GaussNewton(max_iterations=9000).settings(),
    )
    assert rows["cost"].min() == pytest.approx(2 * reference(steep=3e3).cost, rel=1e-4)


def test_each_status_has_its_cause_and_remedy(pool):
    assert solve(pool, [7])["status"] == status.NON_FINITE
    few = solve(pool, solver=bf.GaussNewton(max_iterations=3).settings())
    assert (few["status"] == status.ITERATION_LIMIT).all()
    assert (few["iterations"] == 3).all()
    lines = status.explain(["stalled", "non-finite", "stalled", "iteration limit"])
    assert [line.split(":")[0] for line in lines] == [
        "1 iteration limit",
        "2 stalled",
        "1 non-finite",
    ]
    assert "max_iterations" in lines[0]


def test_a_member_gives_the_same_answer_alone_and_in_any_company(pool):
    everyone = solve(pool, range(len(STARTS)))
    np.testing.assert_array_equal(everyone["id"], range(len(STARTS)))
    assert everyone["status"][7] == status.NON_FINITE
    narrow = Pool(replace(JOB, width=1))
    for company, ids in [(pool, [8]), (pool, [6, 7, 149]), (narrow, [5, 7, 8])]:
        for name, column in solve(company, ids).items():
            np.testing.assert_array_equal(column, everyone[name][ids])


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"max_iterations": 1.5}, {"precision": "half"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(bf.InputError, match=next(iter(options))):
        bf.GaussNewton(**options)


def test_corrections_reach_the_same_end_of_a_steep_valley_sooner():
    def solve(solver):
        job = replace(JOB, solver=solver, shared=JOB.shared | {"steep": np.float64(3000)})
        return Runner().run(Pool(job), np.arange(8, 40), Run("solving"))

    plain, corrected = solve(bf.GaussNewton()), solve(Correcting(bf.GaussNewton()))

    def residuals(z):
        return np.append(3000 * (z[1:-1] - z[-1] * z[:-2] ** 2), z[:-1] - TARGET)

    found = corrected["answer"][corrected["cost"].argmin()]
    assert corrected["cost"].min() == pytest.approx(2 * least_squares(residuals, found).cost, 1e-7)
    assert corrected["cost"].min() <= plain["cost"].min() * (1 + 1e-7)
    assert np.median(corrected["iterations"]) < np.median(plain["iterations"]) / 2


class Line(Valley):
    """A linear problem, of which every step goes as foreseen."""

    def chain(self, case, stage):
        pull = Term("pull", lambda x, theta, y: x[0] + theta - y, NODES, local=TARGET)
        rest = Term("rest", lambda x, theta, _: x[0], NODES)
        return Chain([pull, rest], advice=Advice(1e-4, stiffness=NODES, passing=case["passing"]))


def test_a_passing_stage_ends_with_a_first_step_that_goes_as_foreseen():
    pool = Pool(replace(JOB, problem=Line(), shared={"passing": np.bool_(True)}))
    assert (solve(pool)["iterations"] == 1).all()
    assert (solve(pool, passing=False)["iterations"] > 1).all()
    assert (solve(pool, solver=bf.GaussNewton(tolerance=1e-4).settings())["iterations"] > 1).all()
