"""How a member can end, and what to do about it."""

from collections import Counter
from collections.abc import Iterable

RUNNING, CONVERGED, ITERATION_LIMIT, STALLED, NON_FINITE, UNCONFIRMED, ABANDONED = range(7)
NAMES = ["running", "converged", "iteration limit", "stalled", "non-finite", "unconfirmed"]
NAMES += ["abandoned"]
TIME_LIMIT = "time limit"  # the status of a result, but of no member
MASKED, NO_DATA, INVALID = "masked", "no data", "invalid data"  # of a record in a stack
UNFITTED = [TIME_LIMIT, MASKED, NO_DATA, INVALID]

_ADVICE = {
    "converged": "the cost stopped falling. This may be a false minimum, so compare starts.",
    "iteration limit": "the cost was still falling. If the best fit is among these, raise the "
    "solver's max_iterations; narrower bounds on the parameters help too.",
    "stalled": "no step lowered the cost, or the gaps in the trajectory would not close. Narrow "
    "the bounds on the parameters.",
    "non-finite": "the model or its derivative gave NaN or infinity. Bound the states where it "
    "takes a logarithm or a root, and narrow the range that the starts come from.",
    "unconfirmed": "an independent simulation contradicts it. Its own result says how.",
    TIME_LIMIT: "the time was up, so this is the best so far. With a checkpoint, "
    "the same call goes on from there.",
    NO_DATA: "every sample is missing.",
    INVALID: "a value, an sd or a constant is not allowed. Opening the record says which.",
    "abandoned": "a first search did not put it among the best few, so it was not solved further.",
}


def advice(status: str) -> str:
    return _ADVICE[status]


def explain(statuses: Iterable[str]) -> list[str]:
    """One line for each status that occurs: how often, its cause and its remedy."""
    counts = Counter(statuses)
    return [f"{counts[name]} {name}: {advice}" for name, advice in _ADVICE.items() if counts[name]]
