"""Soft adherence to a time-stepping scheme, after Rudy, Brunton and Kutz, "Smoothing and parameter
estimation by soft-adherence to governing equations".

    cost = sum loss(whitened misfit) + weight * sum |x[n+1] - step(x[n])|^2

in units of the data's spread. The weight rises tenfold per stage, each starting from the answer of
the one before. The paper's lambda is 1 / weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from batchfit.chain.chain import Advice
from batchfit.chain.losses import check_loss
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_count, check_positive
from batchfit.hints import Number, Rows
from batchfit.integrate.tableaux import as_tableau
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.links.runge_kutta import RungeKutta
from batchfit.links.runge_kutta_grid import checked_scheme, consistency_layout, with_offsets
from batchfit.links.steps import FORMS, named_scheme
from batchfit.links.waves.steps import Sizing, WaveSteps, keeps_misfit
from batchfit.models.model import Model
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Reader, Schedule, StageWeights
from batchfit.problem.problem import Problem
from batchfit.problem.records import read_records
from batchfit.problem.switches import warn_of_switches, within_steps
from batchfit.solvers.member import NEAR, SOLVED
from batchfit.solvers.status import RUNNING

HIDDEN_WEIGHT = 1e-2  # the first, if some state is not measured
WARM_WEIGHT, LAST_WEIGHT = 10.0, 1e6
FIRST_DAMPING = 0.03  # beside the data's curvature, which is 1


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
    scheme: str | tuple[ArrayLike, ArrayLike] | None = None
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
        correlation: object = 0 if self.correlation is None else self.correlation
        if not isinstance(correlation, Real) or not 0 <= float(correlation) < 1:
            raise InputError(f"correlation must be at least 0 and below 1, but is {correlation!r}.")

    def discretise(
        self,
        model: Model,
        records: Sequence[Sequence[Data]],
        tuning: bool = False,
        size: Callable[[Layout], Sizing | None] = lambda layout: None,
    ) -> Problem:
        """With `tuning`, the case may change the noise's correlation, and no stage is precise.

        If `size` gives a field's waves, the nodes hold those instead of its pixels.
        """
        scheme = named_scheme(model, self.form, self.scheme, self.substeps)
        read, correlation = (
            read_records(model, records, plain="RKConsistency"),
            self.correlation or 0.0,
        )
        if self.form == "eliminated" and is_ode(model):
            scheme = replace(scheme, switching=within_steps(read, "RKConsistency"))
        else:
            what = f'The form "{self.form}"' if is_ode(model) else "A fit of this kind of model"
            warn_of_switches(read, what)
        layout = consistency_layout(with_offsets(read) if self.offset else read, correlation)
        free = self.substeps is None and self.form == "eliminated"
        red = bool(self.correlation) or (tuning and self.correlation is None)
        options = red, bool(self.offset), self.smoothness
        links: RungeKutta
        if sizing := size(layout):
            plain = self.loss == "l2" and not self.offset and keeps_misfit(layout, sizing)
            scheme = replace(scheme, substeps=sizing.substeps)
            links = WaveSteps(layout, scheme, *options, sizing, plain)
        else:
            scheme = checked_scheme(layout, scheme, free, self.scheme is None)
            links = RungeKutta(layout, scheme, *options)
        last = self.weight or LAST_WEIGHT
        first = min(HIDDEN_WEIGHT if layout.hidden else 1.0, last)
        return Problem(links, Gaussian(self.loss), Rising(np.array([first, last]), tuning), self)


@dataclass(frozen=True, eq=False)
class Rising(Schedule[Array]):
    """A stage is the model's weight."""

    weights: np.ndarray = field(compare=False)  # the first and the last
    tuning: bool

    @property
    def entry(self) -> np.ndarray:
        return self.weights

    def hidden(self, uniform: Array, number: Array) -> Array:
        return uniform[0]

    def first(self, case: Case, links: Links) -> Array:
        """In tuning, the lightest weights would lose a start that is near a solution."""
        (first, last), warmth = case["schedule"], case["start"].warmth
        near = jnp.where(self.tuning & (warmth == NEAR), jnp.minimum(WARM_WEIGHT, last), first)
        return jnp.where(warmth == SOLVED, last, near)

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Array) -> StageWeights:
        # The fit spends about one in sqrt(weight) of the data's degrees of freedom, and a change
        # of the cost matters in proportion to those.
        tolerance = jnp.clip(3e-3 / jnp.sqrt(stage), 1e-6, 1e-3)
        final = (not self.tuning) & (stage >= 0.999 * case["schedule"][1])
        stiffness, sd = 1 + 2 * stage, case["noise"].sd
        advice = Advice(
            jnp.where(final, 1e-10, tolerance),
            negligible=1e-14 * len(case["y"]),
            precise=final | ((not self.tuning) & (stage > 1e3)),
            damping=FIRST_DAMPING / stiffness,
            stiffness=stiffness,
        )
        return StageWeights(case["noise"].gain, stage, sd, sd, likelihood.loss(sd, 1.0), advice)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Array, read: Reader, outcome: Array
    ) -> tuple[Array, Array]:
        last = case["schedule"][1]
        return jnp.minimum(10 * stage, last), jnp.where(stage < 0.999 * last, RUNNING, outcome)

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        return self.stage_weights(case, likelihood, case["schedule"][1])

    def model_costs(self, layout: Layout, record: int, row: Rows) -> np.ndarray:
        return row["model_cost"] / np.asarray(layout.cases["noise"].gain)[record, 0] ** 2
