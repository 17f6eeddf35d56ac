import os
from pathlib import Path

import pytest

os.environ["BATCHFIT_CACHE"] = "off"  # or one run of the tests would serve the next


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
