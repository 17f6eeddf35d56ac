import numpy as np
import pytest

from batchfit.analysis.verdict import bad_points, verdict


def judge(residuals, model_cost=0.0, known=False, robust=False):
    return bad_points(residuals, model_cost, 20, known, 0.0, robust)


@pytest.mark.parametrize("known", [True, False])
def test_white_noise_seldom_raises_an_alarm(known):
    noise = np.random.default_rng(0).normal(size=(300, 600, 1, 2))
    noise[:, 100:200, 0, 0] = np.nan
    assert sum(judge(record, known=known).any() for record in noise) <= 3


@pytest.mark.parametrize("cause", ["misfit", "model error"])
def test_a_slow_excess_is_found_where_it_lies(cause):
    noise, t = 7 * np.random.default_rng(1).normal(size=(1000, 1, 1)), np.arange(1000.0)
    bump = 10.0 * ((t >= 400) & (t < 450))
    bad = judge(noise + bump[:, None, None]) if cause == "misfit" else judge(noise, bump**2)
    (window,) = verdict(bad, t, np.zeros(1000, int))["windows"]
    assert 320 <= window["start"] <= 400 and 449 <= window["end"] <= 530


def test_a_stated_sd_can_be_contradicted():
    alternating = 2.0 * (-1) ** np.arange(200).reshape(-1, 1, 1)
    assert judge(alternating, known=True).all() and not judge(alternating).any()


def test_a_robust_loss_forgives_outliers():
    noise = np.random.default_rng(2).normal(size=(600, 1, 1))
    noise[::97] = 60
    assert judge(noise, known=True).any() and not judge(noise, known=True, robust=True).any()


def test_too_few_measurements_give_no_verdict():
    assert verdict(judge(np.ones((5, 1, 1))), np.arange(5), np.zeros(5))["at_noise_level"] is None
