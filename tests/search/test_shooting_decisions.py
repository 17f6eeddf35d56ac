"""When multiple shooting refines or repairs an answer, on made-up rows. Nothing here compiles."""

from dataclasses import replace

import numpy as np
import pytest

from batchfit.links.multiple_shooting import refinement, repair
from batchfit.links.multiple_shooting.grid import Plan
from batchfit.solvers.status import CONVERGED, STALLED

PLAN = Plan(False, True, False, None, 10.0, False, [None], [None])


def faults(cost=1.0, error=0.0, size=1.0, unsettled=0.0, **plan):
    """Of a record whose state has the scale 1, and may have an integration error of 1e-3."""
    best = {"cost": cost, "integration_error": [error / 2] * 2, "unsettled": unsettled}
    best = {name: np.array([value]) for name, value in best.items()}
    best["states"] = np.array([[[0.0], [-size]]])
    found = refinement.faults_of(replace(PLAN, **plan), best, np.array([1e-3]), np.ones((1, 1)))
    assert found.sizes == (size if size and np.isfinite(cost) else 1)
    return {name for name in ("coarse", "troubled", "misjudged") if getattr(found, name)}


@pytest.mark.parametrize(
    ("row", "wanted"),
    [
        ({"error": 9e-4, "size": 100, "unsettled": 0.5}, set()),
        ({"error": 2e-3}, {"coarse"}),
        ({"error": np.nan}, {"coarse"}),
        ({"error": 2e-3, "unsettled": 1, "round": 1}, {"coarse", "troubled"}),
        ({"error": 2e-3, "unsettled": 1, "round": 2}, {"troubled"}),
        ({"cost": np.nan, "error": 1, "size": 1e-9}, {"troubled"}),
        ({"size": 1e-4}, {"misjudged"}),
        ({"size": 1e-4, "round": 2}, set()),
        ({"size": 1e-4, "repairs": 1}, set()),
        ({"size": 0}, set()),
        ({"size": 1e4}, set()),
        ({"size": 1e4, "unsettled": 0.6}, {"troubled", "misjudged"}),
    ],
)
def test_an_answers_faults(row, wanted):
    assert faults(**row) == wanted


@pytest.mark.parametrize(
    ("cost", "overflowed", "rate", "wanted"),
    [(1, 0.5, 1, False), (1, 0, 3, True), (1, 0.9, 0, True), (np.nan, 0, 0, True)],
)
def test_fast_rates_or_overflows_call_for_implicit_steps(cost, overflowed, rate, wanted):
    row = {"cost": cost, "overflowed": overflowed}
    assert refinement.shows_stiffness(row, lambda: rate) == wanted


def test_contradicted_or_unconverged_answers_are_repaired_while_rounds_are_left():
    excess, status = np.array([0.5, 2, 0.5, np.inf]), np.array([CONVERGED] * 2 + [STALLED] * 2)
    assert repair.in_need(PLAN, excess, status).tolist() == [1, 2, 3]
    assert not len(repair.in_need(replace(PLAN, repairs=repair.MOST_REPAIRS), excess, status))


def test_a_repair_changes_only_scales_that_are_far_off():
    old = np.ones((3, 2))
    assert not repair.differ(old * [5, 0.2], old)
    assert repair.differ(old * [1, 0.05], old) and repair.differ(old * [20, 1], old)


def test_a_repair_refines_only_steps_whose_errors_the_check_can_see():
    assert repair.allowed_effect(4.0, excess=5.0, tolerance=0.1) < 4.0 / 5.0
    assert repair.allowed_effect(1e-3, excess=5.0, tolerance=0.1) > 1e-3
