"""The loops around the pool, each led by a made-up solver. Nothing here compiles."""

from types import SimpleNamespace

import numpy as np
import pytest

import batchfit as bf
from batchfit.analysis.observability.intervals import Axis
from batchfit.search import alpha, delays, profiles, rounds, screened
from batchfit.search.denoise.bias import offsets_help
from batchfit.search.denoise.noise import Noise, Residuals
from batchfit.search.denoise.tuning import Tuner
from batchfit.search.denoise.verdict import doubts
from batchfit.search.splice.search import Progress
from batchfit.solvers.status import CONVERGED, STALLED

POINTS = 4000


def tuned(residuals, channels=1, **options):
    """A tuner that has chosen. `residuals` takes the weight, and the fit keeps 1 in its root."""
    start = Noise(np.ones(channels), np.zeros(channels), 0.0, 1.0)
    objective = bf.RKConsistency(**options)
    tuner = Tuner(objective, start, np.arange(channels), np.ones(channels), False)
    while not tuner.done:
        share = min(tuner.weight**-0.5, 0.9)
        plain = residuals(tuner.weight).reshape(POINTS, 1, -1) * (1 - share) ** 0.5
        own = Residuals(plain - tuner.noise.shift, np.ones(1), np.ones(POINTS), "l2")
        tuner.record(own, share * plain.size, {})
    return tuner


def white(channels=1):
    return np.random.default_rng(0).normal(size=(POINTS, channels))


def test_an_exact_model_takes_a_heavy_weight_and_white_noise():
    tuner = tuned(lambda weight: white())
    assert tuner.best >= 6 and tuner.noise.correlation == 0 and not tuner.noise.shift.any()
    assert tuner.variance == pytest.approx(1, rel=0.05)
    assert not doubts(tuner, ["x"], np.arange(1))


def test_a_wrong_model_stops_at_the_weight_that_strains_it():
    wave = np.sin(np.arange(POINTS) / 30)[:, None]
    tuner = tuned(lambda weight: white() + (weight > 100) * wave)
    assert tuner.best == 2 and "ten times the weight" in doubts(tuner, ["x"], np.arange(1))[0]


def test_a_given_weight_is_the_only_one_tried():
    assert [trial.weight for trial in tuned(lambda _: white(), weight=7).trials.values()] == [7]


def test_fitted_offsets_stay_only_if_the_model_holds_with_them_and_fits_no_worse():
    wave = np.sin(np.arange(POINTS) / 30)[:, None]
    biased = tuned(lambda _: white() + 0.5, offset=False)
    assert offsets_help(biased, tuned(lambda _: white()))
    assert not offsets_help(biased, tuned(lambda weight: white() + (weight > 100) * wave))
    assert not offsets_help(tuned(lambda _: white()), tuned(lambda _: 1.2 * white()))


def test_red_noise_a_bias_and_unequal_channels_are_each_described():
    from scipy.signal import lfilter

    red = lfilter([1], [1, -0.7], white(), axis=0)
    assert tuned(lambda _: red).noise.correlation == pytest.approx(0.7, abs=0.05)
    assert tuned(lambda _: white() + 0.5).noise.shift == pytest.approx([0.5], abs=0.08)
    quiet, loud = tuned(lambda _: white(2) * [1, 5], 2).noise.gain
    assert quiet / loud == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("bad", "costs", "spent", "idle", "wanted"),
    [
        (True, [1, 1], 5, 5, True),
        (True, [1, 2], 60, 0, False),
        (True, [1, 2], 20, 16, False),
        (False, [1, 1], 0, 0, False),
        (False, [1, 2], 0, 0, True),
        (False, [1, 2], 3, 3, False),
    ],
)
def test_a_splice_ends_when_it_is_confirmed_or_stuck(bad, costs, spent, idle, wanted):
    best, starts = {"cost": 1.0, "node_costs": np.ones(4)}, {"cost": np.array(costs)}
    record = Progress(0, None, starts, best, np.array([bad]), [], 2, spent, idle)
    assert record.goes_on(bf.Splice()) == wanted


def test_a_scans_spikes_are_mended_by_their_neighbours():
    true, solved = 1 + 0.1 * np.abs(np.arange(9.0) - 2), []
    rows = {"cost": true + 5 * np.isin(np.arange(9), [6, 7, 8]), "x": np.arange(9)}

    def solve(ids, origins):
        """Only a sound neighbour leads to the true minimum. `x` says whose answer it is."""
        near = (np.abs(origins.x[ids] - ids) == 1) & (origins.theta[ids] == 0)
        solved.extend(ids)
        return {"cost": true[ids] + 5 * ~near, "x": ids, "theta": 1.0 * ~near}

    rows["theta"] = rows["cost"] - true
    np.testing.assert_array_equal(delays.without_spikes(rows, [9], solve)["cost"], true)
    assert 2 not in solved


@pytest.mark.parametrize(
    ("first", "last", "best", "wanted"),
    [(-1, 1, 0, {-2: -1, 2: 1}), (-1, 5, 4, {6: 5}), (-3, 3, 0, {}), (0, 12, 12, {})],
)
def test_alpha_walks_until_both_ends_are_past_the_best(first, last, best, wanted):
    assert alpha.next_rungs(np.arange(first, last + 1), best, np.array([1])) == wanted


@pytest.mark.parametrize(("last", "doubted"), [(4.5, False), (50.0, True), (np.nan, True)])
def test_a_profiles_sudden_rise_is_solved_again(last, doubted):
    line, axis = profiles.Line(0, 1.0, np.ones(1), []), Axis(5.0, 1.0, 5.0, -np.inf, np.inf)
    side = profiles._Side(line, axis, 1, profiles.Refit(None, np.array([5.0]), 0.0))
    for value, cost in (6.5, 2.25), (7.1, last):
        side.add(profiles.Refit(None, np.array([value]), cost))
    assert (7.1 in [start.parameters[0] for start in side.wanted(1.0, 3.84)]) == doubted
    assert 7.1 not in [start.parameters[0] for start in side.wanted(1.0, 3.84)]


@pytest.mark.parametrize(
    ("status", "bad", "alike", "left", "wanted"),
    [
        (CONVERGED, False, 1, 0.0, True),
        (STALLED, False, 8, 0.0, False),
        (CONVERGED, True, 1, 0.0, False),
        (CONVERGED, True, 4, 0.0, True),
        (CONVERGED, True, 4, 0.3, False),
    ],
)
def test_when_a_screened_answer_convinces(status, bad, alike, left, wanted, monkeypatch):
    monkeypatch.setattr(screened, "judge", lambda *_: np.array([bad]))
    monkeypatch.setattr(screened, "unexplained", lambda *_: np.array([left]))
    answer = SimpleNamespace(
        problem=SimpleNamespace(layout=SimpleNamespace(series=[None])),
        record=0,
        row={"status": np.array(status), "cost": np.array(1.0)},
        rows={"cost": np.where(np.arange(8) < alike, 1.0, np.nan)},
    )
    assert screened._is_convincing(answer) == wanted


@pytest.mark.parametrize(
    ("slight", "timed", "left", "wanted"),
    [(True, (), 0, True), (False, (), 0, False), (True, (1,), 0, False), (True, (), 0.3, False)],
)
def test_only_a_good_fit_is_refined_without_new_starts(slight, timed, left, wanted, monkeypatch):
    monkeypatch.setattr(rounds, "unexplained", lambda *_: np.array([left]))
    problem = SimpleNamespace(links=SimpleNamespace(timed=timed))
    step = SimpleNamespace(slight=np.array([slight]), records=np.arange(1))
    assert rounds.is_slight(problem, {}, step) == wanted
