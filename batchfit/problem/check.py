"""What an independent simulation says of an answer."""

from typing import TypedDict

import numpy as np

from batchfit.solvers.status import CONVERGED, UNCONFIRMED


class Check(TypedDict, total=False):
    """Results store it as it is. It is empty where nothing was checked."""

    agrees: bool
    sse: float  # of the simulation
    stretches: int  # in which it was made
    distance: float  # from the answer, in standard errors
    minimum: str  # by its surroundings: "confirmed", "rough", "flat", "edge" or "falls"
    waves: int  # of a field's first state
    text: str


def contradicts(check: Check) -> bool:
    return not check.get("agrees", True)


def checked_status(
    status: np.ndarray, check: Check, blamed: np.ndarray | None = None
) -> np.ndarray:
    """The members' statuses, with those that a failed check discredits as UNCONFIRMED.

    By default they are all that converged.
    """
    blamed = status == CONVERGED if blamed is None else blamed
    return np.where(blamed & contradicts(check), UNCONFIRMED, status)
