import os
import subprocess
import sys

SCRIPT = """
from threadpoolctl import threadpool_info
from batchfit.linalg.threads import single_blas_thread

with single_blas_thread():
    import scipy.linalg

    print({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""


def test_the_limit_holds_for_a_lapack_that_is_first_needed_inside_it():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
    assert printed.strip() == "{1}"
