"""AMICI with pyPESTO and fides, from uniform starts: peer_amici.py YAML SECONDS SEED.

It runs under a Python that has `pip install petab amici pypesto fides swig`, and needs a BLAS's
headers. It prints a line of JSON for its set-up, and one for each start, until SECONDS of the
processor have gone into starts.
"""

import json
import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage

import numpy as np
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab


def main(path: str, seconds: str, seed: str) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # swig
    with tempfile.TemporaryDirectory() as folder:
        importer = pypesto.petab.PetabImporter(petab.Problem.from_yaml(path), output_folder=folder)
        problem = importer.create_problem()
        compiling = sum(getrusage(RUSAGE_CHILDREN)[:2])
        print(json.dumps({"setup": time.process_time() + compiling}), flush=True)
        optimizer, spent = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL), 0.0
        np.random.seed(int(seed))  # pyPESTO draws from the global generator
        while spent < float(seconds):
            started = time.process_time()
            found = pypesto.optimize.minimize(problem, optimizer, 1, progress_bar=False)
            spent += (own := time.process_time() - started)
            value = found.optimize_result.fval[0]
            print(json.dumps({"value": float(value), "seconds": own}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
