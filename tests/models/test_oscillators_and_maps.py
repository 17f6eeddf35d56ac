import numpy as np
import pytest

import batchfit as bf
from batchfit.compiling import evaluate

X = np.array([0.3, -0.2, 0.5])
DIODES = 2.295e-5 * (np.exp(3.003 * 0.5) - np.exp(-3.003 * 0.5))
Z = 1 + 0.9 * (0.3 - 0.2j) * np.exp(0.4j - 6j / 1.13)
EXPECTED = {
    "rossler": [-0.3, 0.28, 0.1 + 0.5 * (0.3 - 14)],
    "colpitts": [-1, -0.064 + 0.14, 6.3 * (0.8 - np.exp(-0.3))],
    "hindmarsh_rose": [-0.027 + 0.27 - 0.7, 0.75, 0.004 * (0.3 + 0.25 * 2.69)],
    "shinriki": [
        100 * (0.3 / 6.8 - 0.3 / 22.05 - DIODES - 0.5 / 16.92),
        10 * (DIODES + 0.5 / 16.92 - 0.5),
        -0.25 / 0.32,
    ],
    "henon": [1 - 1.4 * 0.09 - 0.06, 0.3],
    "ikeda": [Z.real, Z.imag],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_equations_are_the_published_ones(name):
    model = getattr(bf.models, name)()
    value = evaluate(lambda x: model.field(0.0, x, model.values()), X[: len(model.states)])
    np.testing.assert_allclose(value, EXPECTED[name], rtol=1e-12)


@pytest.mark.parametrize("name", ["henon", "ikeda"])
def test_a_maps_inverse_undoes_it(name):
    model = getattr(bf.models, name)()
    back = evaluate(lambda x: model.inverse(1.0, x, model.values()), np.array(EXPECTED[name]))
    np.testing.assert_allclose(back, X[:2], rtol=1e-12)
