import numpy as np
import pytest

from batchfit.analysis.observability import dependency
from batchfit.analysis.observability.information import _eliminate
from batchfit.analysis.observability.intervals import Axis, crossing, is_flat
from batchfit.analysis.observability.spectra import spectra


def with_singular_values(values):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, len(values), len(values))))[
        0
    ]
    return left * values @ right


@pytest.mark.parametrize(
    ("values", "nullity", "certain"),
    [
        ([1, 0.1, 1e-4], 0, True),
        ([1, 1e-5, 0], 1, True),
        ([1, 1e-3, 1e-6, 1e-9, 1e-11], 1, False),
        ([1, 1e-3, 1e-6, 1e-9], 0, False),
        ([0, 0], 2, True),
    ],
)
def test_the_rank_is_certain_only_with_a_gap(values, nullity, certain):
    null = dependency.null_space(with_singular_values(values))
    assert (null.nullity, null.certain) == (nullity, certain)


def test_pivots_give_the_smallest_groups_and_every_fixable_set():
    directions = np.array([[1, -1, 0, 0, 0], [0, 1, 2, -1, 0]], float).T
    basis = np.linalg.qr(directions)[0]
    null, anything = dependency.null_space(np.eye(5) - basis @ basis.T), np.ones(5, bool)
    pivots = dependency.choose_pivots(null, anything)
    groups = np.abs(dependency.pivoted(null, pivots)) > null.tolerance
    assert sorted(groups.sum(axis=0)) == [2, 3]
    found = {frozenset(rows) for rows in dependency.fixable_sets(null, pivots, anything)}
    assert found == {frozenset(rows) for rows in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]}


def test_elimination_with_a_tight_link_equals_the_dense_sensitivities():
    random = np.random.default_rng(1)
    steps, outputs = 0.6 * random.normal(size=(8, 2, 5)), random.normal(size=(9, 1, 5))
    flow, rows = np.eye(5), [outputs[0]]
    for step, output in zip(steps, outputs[1:], strict=True):
        flow = np.vstack([step @ flow, flow[2:]])
        rows.append(output @ flow)
    dense, (root, _) = np.vstack(rows), _eliminate(steps, outputs, 1e7)
    np.testing.assert_allclose(root.T @ root, dense.T @ dense, rtol=1e-6)


def test_uncertainty_follows_a_change_of_units():
    jacobian, units = np.random.default_rng(2).normal(size=(6, 3)), np.array([1e-9, 1, 1e9])
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose(spectra(jacobian / units, units).uncertainty, expected * units)


def test_a_parabola_is_crossed_exactly_and_a_level_profile_never():
    values = np.array([2.0, 3, 4.5, 6])
    assert crossing(values, (values - 2) ** 2, 3.84) == pytest.approx(2 + 3.84**0.5)
    assert crossing(values, np.array([0, 5, np.nan, 0.1]), 3.84) is None
    assert is_flat(values, np.zeros(4), 2) and not is_flat(values, (values - 2) ** 2, 2)


@pytest.mark.parametrize("error", [0.01, 5.0, np.nan])
def test_pinned_values_keep_within_the_bounds(error):
    axis = Axis(best=1.0, error=error, size=1.0, lower=0.99, upper=2.0)
    below, above = axis.first_values(-1), axis.first_values(1)
    assert below[-1] == 0.99 and (below < 1).all()
    assert (np.diff(np.append(1, above)) > 0).all() and above[-1] <= 2
