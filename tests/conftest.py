import os
from pathlib import Path

import jax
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


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
