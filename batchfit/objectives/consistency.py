"""Soft adherence to a time-stepping scheme, after Rudy, Brunton and Kutz, "Smoothing and parameter
estimation by soft-adherence to governing equations".

    cost = sum loss(whitened misfit) + weight * sum |x[n+1] - step(x[n])|^2

in units of the data's spread. The weight rises tenfold per stage, each starting from the answer of
the one before. The paper's lambda is 1 / weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from batchfit.chain.losses import check_loss
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_count, check_positive
from batchfit.models.model import Model
from batchfit.models.tableaux import as_tableau
from batchfit.objectives.consistency_problem import ConsistencyProblem
from batchfit.objectives.consistency_steps import FORMS


@dataclass(frozen=True, kw_only=True)
class RKConsistency:
    """The misfit, plus a price on each step's departure from a Runge-Kutta scheme.

    Options left at None are chosen from the data by `denoise`. `fit` takes a weight of 1e6, white
    noise and no offset.

    weight: of the model against the data.
    form: "eliminated" has only the states as unknowns. "states" adds each step's stage states, as
        the paper does, and "velocities" adds their slopes.
    scheme: a tableau's name, or a pair (a, b). By default "rk4", "radau5" for a stiff model, and
        ETDRK4 for a PDE; "gauss6" where the stages are unknowns.
    substeps: of the scheme between two samples.
    loss: "l2", or against outliers "huber", "l1" or "cauchy".
    correlation: of the noise in one sample with that in the next, from 0 up to 1.
    offset: whether each channel has a constant error. True fits it as a parameter.
    smoothness: the weight of the states' squared second differences in time.
    """

    weight: float | None = None
    form: str = "eliminated"
    scheme: Any = None
    substeps: int | None = None
    loss: str = "l2"
    correlation: float | None = None
    offset: bool | None = None
    smoothness: float = 0.0

    def __post_init__(self) -> None:
        check_choice("form", self.form, FORMS)
        check_choice("offset", self.offset, [None, True, False])
        check_loss(self.loss)
        if self.weight is not None:
            check_positive("weight", self.weight)
        if self.scheme is not None:
            as_tableau(self.scheme)
        if self.substeps is not None:
            check_count("substeps", self.substeps)
        if self.smoothness != 0:
            check_positive("smoothness", self.smoothness)
        correlation: Any = 0 if self.correlation is None else self.correlation
        if not isinstance(correlation, Real) or not 0 <= float(correlation) < 1:
            raise InputError(f"correlation must be at least 0 and below 1, but is {correlation!r}.")

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> ConsistencyProblem:
        return ConsistencyProblem(self, model, records)
