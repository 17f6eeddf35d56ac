import numpy as np
import pytest
from scipy import optimize, stats

import batchfit as bf

T = np.arange(12.0)
Y = 5 * 0.7**T + np.random.default_rng(0).normal(0, 0.1, len(T))


@pytest.fixture(scope="module")
def found():
    """x' = a b x, and y = x + c with c at least zero."""
    model = bf.Map(
        lambda t, x, p: p["a"] * p["b"] * x,
        states=["x"],
        parameters={
            "a": bf.Parameter(0.7),
            "b": bf.Parameter(1.0),
            "c": bf.Parameter(0.1, lower=0),
        },
        observe={"y": lambda t, x, p: x[0] + p["c"]},
    )
    result = bf.fit(model, bf.Data(T, {"y": Y}), starts=1)
    return bf.identify(model, result, profile=True)


def squares(c):
    fit = optimize.least_squares(lambda q: q[0] * q[1] ** T + c - Y, [5, 0.7], ftol=1e-14)
    return 2 * fit.cost


def test_profiles_are_flat_for_exactly_the_unidentifiable(found):
    flat = {name for name, profile in found.profiles.items() if profile.flat}
    assert flat == found.unidentifiable == {"a", "b"}
    profile = found.profiles["a"]
    assert profile.lower is None and profile.upper is None
    product = profile.values * profile.others["b"]
    np.testing.assert_allclose(product, product[0], rtol=1e-5)


def test_a_one_sided_profile_equals_scipys_refits(found):
    profile = found.profiles["c"]
    least = optimize.minimize_scalar(squares, bounds=(0, 1), options={"xatol": 1e-10}).fun
    variance, threshold = least / 9, stats.t.ppf(0.975, 9) ** 2
    expected = [(squares(c) - least) / variance for c in profile.values]
    np.testing.assert_allclose(profile.rise, expected, atol=1e-3)
    upper = optimize.brentq(lambda c: (squares(c) - least) / variance - threshold, profile.best, 1)
    assert profile.lower is None and profile.upper == pytest.approx(upper, rel=2e-3)
    assert "c is below" in found.summary()


def test_profiles_are_saved_and_drawn(found, tmp_path):
    folder = found.save(tmp_path / "saved")
    assert (folder / "profiles.csv").read_text().startswith("parameter,value,rise")
    assert "Profile of a (flat)" in [axes.get_title() for axes in bf.load(folder).plot().axes]
