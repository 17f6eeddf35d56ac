"""What an objective tells the analysis of errors about its answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from batchfit.linalg.term import Term


class Posterior(NamedTuple):
    """Terms whose cost is, but for a scale, minus twice the logarithm of the posterior density.

    factor: what multiplies the weighted misfits in them.
    reading: its residual holds the states and then the channels, for each point of the grid in
        turn. Without one, node n stands for point n.
    parts: how many equally spaced readings there are from each point up to the next.
    """

    terms: Sequence[Term]
    factor: Any
    reading: Term | None = None
    parts: int = 1
