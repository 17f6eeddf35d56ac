"""Whether residuals are noise, against fields of known make."""

import numpy as np
import pytest

from batchfit.analysis.whiteness import correlation_in_time, structure
from batchfit.data import noise

SHAPE = 60, 1, 128
RIPPLE = np.sin(np.arange(128) / 6)


def draws(seed):
    random = np.random.default_rng(seed)
    white = random.normal(size=SHAPE)
    yield white
    yield random.standard_t(3, size=SHAPE)
    yield white * np.geomspace(1, 30, 128)
    yield np.where(random.random(SHAPE) < 0.1, white, np.nan)
    yield white.reshape(60, 2, 8, 8)


def test_independent_noise_raises_no_alarm():
    assert not any(structure(z).bad.any() for seed in range(10) for z in draws(seed))


def test_a_misfit_is_found_where_it_is_and_measured():
    z = next(draws(0))
    assert structure(z + 0.8 * RIPPLE).variance == pytest.approx(0.32, rel=0.25)
    z[40:48] += 1.5 * RIPPLE
    bad = structure(z).bad
    assert bad[40:48].all()
    assert not bad[:32].any()
    assert structure(z + 0.8 * RIPPLE).bad.all()


def test_a_smooth_misfit_does_not_pass_for_red_noise():
    assert correlation_in_time(next(draws(0)) + RIPPLE) == 0
    red = noise.red((200, 1, 128), correlation=0.6, seed=0)
    assert correlation_in_time(red + RIPPLE) == pytest.approx(0.6, abs=0.03)
