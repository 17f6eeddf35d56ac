import numpy as np
import pytest
from scipy import stats

from batchfit.models.frozen import _COSTS, as_prior

SHAPES = {"truncnorm": (-1, 2), "triang": (0.3,), "erlang": (3,)}


@pytest.mark.parametrize("name", _COSTS)
def test_each_formula_is_scipys_density(name, float64):
    family = getattr(stats, name)
    known = family(*SHAPES.get(name, (1.7, 3.1)[: family.numargs]), loc=0.4, scale=2.5)
    values = known.ppf([0.03, 0.2, 0.45, 0.8, 0.99])
    constants = as_prior(known).cost(values) + known.logpdf(values)
    assert np.ptp(constants) < 1e-8
