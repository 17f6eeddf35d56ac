import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("BATCHFIT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BATCHFIT_DATA does not name the folder of real measurements")
    return Path(folder)


@pytest.fixture
def float64():
    """For tests that call the package's inner functions, which the verbs run in float64."""
    import jax

    with jax.enable_x64(True):
        yield
