"""The decisions of a field's exact fit, on made-up numbers. Nothing here compiles."""

import numpy as np
import pytest

from batchfit.search.fields import decisions

AGE = np.arange(41)


@pytest.mark.parametrize(
    ("waves", "work", "wanted"),
    [(100, 1e5, False), (500, 1e5, False), (600, 1e5, True), (100, 1e7, True)],
)
def test_a_sweep_takes_few_and_cheap_waves(waves, work, wanted):
    assert decisions.exceeds_sweep(waves, 380, work) == wanted


def test_the_cheap_grid_is_finer_than_the_noise_but_never_exact():
    clean, usual, loud = map(decisions.rough_error, (0.0, 0.3, 10.0))
    assert 0 < clean < usual < loud < 0.1 and usual < 0.3 / 10


@pytest.mark.parametrize(("sensors", "horizon"), [(256, 1), (8, 9), (1, 40)])
def test_few_sensors_need_more_first_snapshots(sensors, horizon):
    assert decisions.first_horizon(AGE, np.full(41, sensors), 20) == horizon


@pytest.mark.parametrize(("growth", "chaotic"), [(1e-3, False), (1e3, False), (1e6, True)])
def test_a_record_is_chaotic_if_a_nudge_grows_by_decades(growth, chaotic):
    plain = np.zeros((41, 8))
    nudged = plain + decisions.NUDGE * np.geomspace(1, growth, 41)[:, None]
    assert decisions.is_chaotic(plain, nudged, 2) == chaotic


def test_a_run_that_overflows_is_not_chaos():
    plain = np.where(AGE < 30, 0.0, np.inf)[:, None]
    nudged = plain + decisions.NUDGE * np.where(AGE < 25, 1, 1e8)[:, None]
    assert not decisions.is_chaotic(plain, nudged, 2)


@pytest.mark.parametrize(("lost", "horizon"), [(99, 40), (20, 19), (3, 5), (37, 40)])
@pytest.mark.parametrize("miss", [2.0, np.inf])
def test_the_horizon_ends_where_the_prediction_is_lost(lost, horizon, miss):
    squares = np.where(lost > AGE, 0.01, miss)[:, None, None] * np.ones(64)
    assert decisions.next_horizon(AGE, squares, 0.01, 5) == horizon


def test_loud_noise_alone_loses_no_prediction():
    squares = 0.5 * np.random.default_rng(0).normal(size=(41, 1, 64)) ** 2
    assert decisions.next_horizon(AGE, squares, 0.5, 2) == 40


def test_a_smooth_misfit_is_poor_beside_the_signal():
    assert decisions.is_poor(0.05, 0.06, 0.0) and not decisions.is_poor(0.01, 0.02, 0.0)
    assert decisions.is_poor(0.01, 0.9, 0.0)  # of which little is signal
    assert not decisions.is_poor(0.0, 1.5, 0.9)


def test_two_grids_agree_within_the_noise_or_to_rounding():
    assert decisions.agree(0.5, 0.1) and decisions.agree(1e6, 1e-9)
    assert not decisions.agree(10, 0.01)


def test_a_stated_sd_is_doubted_only_beyond_chance():
    noise = np.array([1.0, 1.5])
    assert decisions.exceeds_stated(noise, 10_000) and not decisions.exceeds_stated(noise, 20)


@pytest.mark.parametrize(
    ("needed", "reach", "wanted"),
    [(40, 60, (60, True)), (30, 45, (40, False)), (24, 36, (40, False)), (10, 15, (15, False))],
)
def test_waves_are_added_at_the_edge_and_dropped_when_spare(needed, reach, wanted):
    assert decisions.waves_to_use(np.arange(1, 101), 40, needed, reach) == wanted
