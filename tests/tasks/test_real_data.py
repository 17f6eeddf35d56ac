"""Fits of real measurements against SciPy's, which experiments/real_data/cases.py records."""

import pytest

import batchfit as bf
from experiments.real_data.cases import MODELS, REFERENCES


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_the_fit_is_the_reference(name, data_folder):
    sse, parameters = REFERENCES[name]
    model = MODELS[name](bf.Parameter(0.1, log=True))
    result = bf.fit(model, bf.read(data_folder / f"{name}.csv"), starts=8)
    assert result.sse == pytest.approx(sse, rel=1e-3)
    for key, (value, error) in parameters.items():
        assert result.parameters[key] == pytest.approx(value, abs=0.03 * error), key
        assert result.errors[key] == pytest.approx(error, rel=0.01), key
