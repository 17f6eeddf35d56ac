"""The search's decisions, on made-up rows. Nothing here compiles."""

from types import SimpleNamespace

import numpy as np
import pytest

from batchfit.problem.check import checked_status
from batchfit.problem.parts import Refinement
from batchfit.problem.problem import Answer
from batchfit.search import doubts, rounds, runs, screened
from batchfit.search.members import Members, is_lower, overwrite
from batchfit.search.representatives import distinct_optima
from batchfit.search.single import decisions
from batchfit.solvers.status import (
    ABANDONED,
    CONVERGED,
    ITERATION_LIMIT,
    NON_FINITE,
    STALLED,
    UNCONFIRMED,
)

NAN = np.nan


def members(cost, status=CONVERGED, theta=1.0, likelihood=False):
    cost = np.atleast_2d(np.array(cost, float))
    status, theta = (np.broadcast_to(a, cost.shape).ravel() for a in (status, theta))
    flat = {"cost": cost.ravel(), "status": status, "theta": theta[:, None]}
    flat |= {"id": np.arange(cost.size), "sse": cost.ravel(), "iterations": np.full(cost.size, 5)}
    return Members.of(flat, cost.shape[1], likelihood)


def answer(cost, status=CONVERGED, check=None, likelihood=False):
    own = members(cost, status, likelihood=likelihood)
    rows = {name: column[0] for name, column in own.rows.items()}
    return Answer(None, 0, rows, int(own.best[0]), {} if check is None else {"agrees": check})


def test_the_best_is_the_lowest_unless_a_converged_member_ties():
    status = [STALLED, CONVERGED, NON_FINITE]
    found = members([[1, 1.00005, NAN], [1, 1.001, NAN]], status)
    assert found.best.tolist() == [1, 0] and found.best_ids.tolist() == [1, 3]
    assert Members(found.rows, np.array([1e200, 0, 0])).best.tolist() == [1, 1]


def test_nearness_is_a_ratio_of_squares_and_a_difference_of_deviances():
    assert members([2, 2.01, 2.03]).within(0.01).tolist() == [[True, True, False]]
    assert members([1e-20, 1e-9, 1e-6]).within(0.01, 1e-7).tolist() == [[True, True, False]]
    for level in (-5000, 0, 5000):  # 1% stands for 1 of the log-likelihood, and so 2 of these
        found = members(level + np.array([0, 1.9, 2.1]), likelihood=True)
        assert found.within(0.01).tolist() == [[True, True, False]]
        assert found.best_rows["deviance"] == [level]


def test_mirror_solutions_are_two_optima():
    found = members([1.00001, 1, 1, 2, 3], theta=[1, 1, -1, 1, 1])
    assert found.optima(np.ones((1, 5), bool), 1e-4, 3).tolist() == [[1, 1, 2, 3, -1]]


def test_an_answer_is_lower_only_if_it_is_another_fit():
    assert [is_lower(answer(cost), answer(1)) for cost in (0.99, 0.99995, NAN)] == [1, 0, 0]
    old = answer(-100, likelihood=True)
    assert [is_lower(answer(c, likelihood=True), old) for c in (-100.03, -100.01)] == [1, 0]


def test_only_the_taken_rows_are_overwritten():
    rows, new = {"cost": np.arange(4.0)}, {"cost": np.array([7.0, 8])}
    assert overwrite(rows, np.array([1, 3]), new, np.array([False, True])).tolist() == [3]
    assert rows["cost"].tolist() == [0, 1, 2, 8]


def test_starts_are_revived_while_few_agree():
    costs = [[1, 1, 1, 5, 6, 7, 8, 9, NAN], [1, 1, 4, 5, 6, 7, 8, 9, NAN], range(1, 10)]
    assert decisions.to_revive(members(costs), 0.0).tolist() == [*range(11, 27)]


def test_each_optimum_is_polished_once():
    found = members([[1.00001, 1, 1.005], [2, 2, 9]], theta=[[1, 1, 1], [1, -1, 1]])
    assert decisions.polished_for(found, np.arange(5)).tolist() == [1, 1, 2, 3, 4]


def test_a_better_fit_beyond_a_states_bound_presses():
    states = np.array([[[0.5, 1], [-1e-9, 1], [-0.1, 1]]])[..., None]
    inside = decisions.within_bounds(states, np.zeros(1), np.full(1, np.inf))
    assert inside.tolist() == [[True, True, False]]
    for outside, pressed in ((0.5, True), (0.99999, False)):
        found = Members(members([1, 2, outside]).rows, 1e200 * ~inside)
        assert decisions.is_pressed(found, inside) == [pressed]


@pytest.mark.parametrize(
    ("agreeing", "starts", "status", "unsound", "left", "wide", "doubt"),
    [
        (2, 9, CONVERGED, False, 0, False, None),
        (1, 9, CONVERGED, False, 0, False, "slight"),
        (1, 7, CONVERGED, False, 0, False, None),
        (1, 7, STALLED, False, 0, False, "slight"),
        (9, 9, CONVERGED, True, 0, False, "grave"),
        (2, 9, CONVERGED, False, 0.1, False, "grave"),
        (3, 9, CONVERGED, False, 0.1, False, "slight"),
        (3, 9, CONVERGED, False, 0.6, False, "grave"),
        (2, 9, CONVERGED, False, 0.6, True, "slight"),
    ],
)
def test_the_doubts_of_single_shooting(agreeing, starts, status, unsound, left, wide, doubt):
    found = members(np.maximum(np.arange(starts) - agreeing + 2, 1), status)
    grave, slight = decisions.doubts(found, 0.0, np.array([unsound]), np.array([left]), wide)
    assert (grave[0], slight[0]) == (doubt == "grave", doubt == "slight")


@pytest.mark.parametrize(
    ("cost", "agrees", "simulated", "sound", "stands"),
    [
        (0.9, True, 1, True, True),
        (1.0, True, 1, True, False),
        (0.9, False, 1, True, False),
        (5.0, False, 1, False, True),
        (NAN, None, 1, False, False),
        (NAN, None, NAN, False, True),
    ],
)
def test_when_multiple_shooting_stands(cost, agrees, simulated, sound, stands):
    assert decisions.stands(answer(cost, check=agrees), answer(simulated), sound) == stands


def test_a_failed_check_discredits_the_members_that_are_as_good():
    def statuses(costs, status, agrees):
        return doubts.with_check(answer(costs, status), {"agrees": agrees}).rows["status"].tolist()

    assert statuses([1, 1.005, 2], CONVERGED, True) == [CONVERGED] * 3
    assert statuses([1, 1.005, 2], CONVERGED, False) == [UNCONFIRMED, UNCONFIRMED, CONVERGED]
    assert statuses([1, 2], ITERATION_LIMIT, False) == [ITERATION_LIMIT] * 2
    assert statuses([1, 2], [ITERATION_LIMIT, CONVERGED], False) == [UNCONFIRMED, CONVERGED]
    assert checked_status(np.array([CONVERGED, STALLED]), {}).tolist() == [CONVERGED, STALLED]


def test_screening_follows_the_optima_near_the_best():
    found = screened.promising_optima(members([1.001, 1, 1.2, 1.3, NAN]))
    assert found.followed.tolist() == [[1, 1, 2, -1, -1]] and found.ids.tolist() == [1, 2]
    closed = members([3, 4], theta=[7, 8]).rows
    spread = found.spread({name: column[0] for name, column in closed.items()})
    np.testing.assert_array_equal(spread["cost"], [3, 3, 4, NAN, NAN])
    assert spread["status"].tolist() == [CONVERGED] * 3 + [ABANDONED, NON_FINITE]
    assert spread["iterations"].tolist() == [10, 10, 10, 5, 5]


def test_a_finer_grid_takes_each_converged_optimum():
    found = members([1, 1, 2, 3, 4], [CONVERGED] * 3 + [STALLED, CONVERGED])
    assert distinct_optima(found, np.arange(5) < 4).followed.tolist() == [[0, 0, 2, -1, -1]]


def test_a_contradicted_answer_ranks_last():
    answers = [answer(0.1, check=False), answer(NAN), answer(2, check=True), answer(1, check=True)]
    assert sorted(answers, key=screened.standing) == answers[::-1]


def test_a_best_start_goes_on_in_its_own_place():
    step = Refinement(None, np.array([1]), ["answer"], ["rival"])
    assert rounds.resumed_members(step, members([[1, 2, 3], [3, 2, 1]])) == {
        2: "answer",
        0: "rival",
    }


def made_up_problem(monkeypatch, bad=True, timed=(), **needs):
    """One record of a ramp. `needs` names the remedies that its links have to offer."""
    step = Refinement(None, np.array([0]), [None], slight=np.array([True]))
    check = {"agrees": not needs.get("repair"), "distance": needs.get("distance", 0.0)}
    noise = SimpleNamespace(weight=np.ones((1, 1, 1, 1)), side=None)
    cases = {"y": np.arange(9.0).reshape(1, 9, 1, 1), "noise": noise}
    links = SimpleNamespace(
        timed=timed,
        rescued=lambda *_: step if needs.get("rescue") else None,
        refined=lambda best: step if needs.get("refine") and not best["taken"][0] else None,
        checked=lambda *_: ([check], step if needs.get("repair") else None),
    )
    monkeypatch.setattr(doubts, "judge", lambda *_: bad if bad is None else np.array([bad]))
    layout, exact = SimpleNamespace(cases=cases, has_likelihood=False), SimpleNamespace(exact=True)
    plain = SimpleNamespace(robust=False)
    return SimpleNamespace(links=links, layout=layout, schedule=exact, likelihood=plain)


def best_leaving(share, agreeing=1.0):
    fitted = 4 + (1 - share**0.5) * (np.arange(9.0) - 4)
    return {"cost": np.ones(1), "fitted": fitted.reshape(1, 9, 1), "agreeing": np.full(1, agreeing)}


@pytest.mark.parametrize(
    ("share", "bad", "poor"),
    [(0.04, True, 0), (0.06, True, 1), (0.9, False, 0), (0.4, None, 0), (0.6, None, 1)],
)
def test_a_fit_is_poor_if_noise_does_not_explain_what_it_leaves(share, bad, poor, monkeypatch):
    problem, best = made_up_problem(monkeypatch, bad), best_leaving(share)
    assert doubts.unexplained(problem, best, np.array([0])) == pytest.approx([poor * share])
    step = Refinement(None, np.array([0]), [None], slight=np.array([True]))
    assert rounds.is_slight(problem, best, step) == (not poor)


@pytest.mark.parametrize(
    ("needs", "best", "hopeful", "run"),
    [
        ({"rescue": 1}, best_leaving(0.01), False, None),
        ({"rescue": 1, "refine": 1, "repair": 1}, best_leaving(0.6), False, runs.STARTING_ANEW),
        ({"refine": 1, "repair": 1}, best_leaving(0.6), False, runs.REFINING),
        ({"refine": 1}, best_leaving(0.01), True, None),
        ({"refine": 1, "distance": 0.1}, best_leaving(0.01), True, runs.REFINING),
        ({"rescue": 1, "timed": (0,)}, best_leaving(0.01, 0.5), False, runs.MOVING_A_SWITCH),
        ({"rescue": 1, "timed": (0,)}, best_leaving(0.01, 0.6), False, None),
        ({"repair": 1}, best_leaving(0.01), False, runs.REPAIRING),
    ],
)
def test_the_round_that_follows(needs, best, hopeful, run, monkeypatch):
    checks, further = rounds.follow_ups(made_up_problem(monkeypatch, **needs), best, 0, hopeful)
    assert [own.run for own in further] == [run] * (run is not None)
    assert (0 in checks) == (run in (None, runs.REPAIRING))
