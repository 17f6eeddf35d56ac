"""The problems of the PEtab benchmark collection, in the folder that BATCHFIT_DATA names."""

import os
import sys
from pathlib import Path

import numpy as np

import batchfit as bf

# Minus the log-likelihood at the nominal values: by AMICI 1.0.1 or, for the last two, by the
# collection's own simulation tables.
REFERENCES = {"Bruno": -46.688, "Boehm": 138.222, "Crauste": 190.965, "Sneyd": -319.792}
REFERENCES |= {"Elowitz": -63.203, "Fujita": -53.084, "Zheng": -278.334, "Fiedler": -58.584}
REFERENCES |= {"Brannmark": 141.889, "Borghans": -83.324, "Bachmann": -418.406}
REFERENCES |= {"Beer": -58622.915, "Isensee": 3949.376, "Blasi": -642.83, "Liu": 723.36}
MARGIN = 0.1  # above the reference, within which a start has reached it


def path_of(name: str) -> Path:
    if not (folder := os.environ.get("BATCHFIT_DATA")):
        sys.exit("Set BATCHFIT_DATA to the folder of real measurements.")
    (path,) = Path(folder, "petab").glob(f"{name}_*/*.yaml")
    return path


def values(result: bf.Result) -> np.ndarray:
    """Minus each start's log-likelihood. Any priors count as they do at the best."""
    costs = np.array([member.cost for member in result.members])
    return (costs - result.cost) / 2 - result.log_likelihood


def hits(name: str, found: np.ndarray) -> int:
    return int(np.sum(found <= REFERENCES[name] + MARGIN))
