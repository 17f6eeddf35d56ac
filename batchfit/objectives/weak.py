"""Weak-constraint 4D-Var: the model may be wrong by u = dx/dt - f, at a price.

    cost = (alpha sum |y - h(x)|_A^2 + (1 - alpha) sum (|u|_B^2 + |roughness|_E^2)) / nodes

For a map, u = x[n+1] - f. The roughness belongs to the central scheme only, and bounds are exact.
Alpha falls from near 1 in stages, each starting from the answer of the one before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice, Chain
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_positive, listed
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.map import Map
from batchfit.models.model import Model
from batchfit.objectives.covariances import check_covariances, covariance, inverse_root
from batchfit.objectives.grid import Grid, knots, lay_out
from batchfit.objectives.measurements import Series
from batchfit.objectives.posterior import Posterior
from batchfit.objectives.problem import Problem
from batchfit.objectives.scales import Scales
from batchfit.objectives.schemes import ROUGHNESS, SCHEMES
from batchfit.objectives.weak_terms import central_terms, step_term
from batchfit.solvers.member import Case, Member
from batchfit.solvers.status import RUNNING

LADDER = (0.9999, 0.999, 0.99, 0.9, 0.5, *(10.0**-k for k in range(1, 13)))
SEARCH_START = 0.9
WARM_DAMPING, SEARCH_TOLERANCE = 1e-8, 1e-5
SEARCHING, LAST = 0, 1  # a warm start's place in the search for alpha
WEIGHTS = {"data": 1.0, "model": 1.0, "smoothness": 1e5}
LETTERS = {"A": "data", "B": "model", "E": "smoothness"}
# The unit of time in correlation times. It is 1 for Lorenz-96, as in the papers' weights.
TIME_UNIT = 4.0
STEPS_PER_CORRELATION_TIME = 10
STAGE_TOLERANCE, LAST_TOLERANCE, FINAL_TOLERANCE = 1e-3, 1e-4, 1e-10
# By stage. Caution pays from a random guess, and only slows a stage that follows another.
DAMPINGS = 1e-2, 1e-4, 1e-5, 1e-6


@dataclass(frozen=True)
class Weak4DVar:
    """The cost of misfit plus model error, minimised by continuation in alpha.

    alpha: the weight of the data, between 0 and 1. A number is where the continuation ends, and a
        sequence is the whole schedule. "auto" chooses the least out-of-sample error.
    scheme: "trapezoid", "hermite-simpson" or "central".
    weights: the diagonals "data" (A), "model" (B) and "smoothness" (E) in the user's units: each a
        number, a sequence or a dict by name. Without them, states and time are scaled.
    step: the longest step of the model's grid. By default a tenth of the data's correlation time.
    background: (mean, sd) or (mean, covariance matrix) of the first state.
    covariances: of the errors of the "data" and of the "model", in place of weights: each a
        variance, one per column or state, or a matrix. The model's is per iteration of a map, and
        otherwise per unit of time. With them, alpha = 0.5 gives the most probable trajectory.
    """

    alpha: Any = 0.5
    scheme: str = "trapezoid"
    weights: Mapping[str, Any] | None = None
    _: KW_ONLY
    step: float | None = None
    background: tuple[Any, Any] | None = None
    covariances: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)
        if self.step is not None:
            check_positive("step", self.step)
        if self.weights is not None and not isinstance(self.weights, Mapping):
            raise InputError(
                f'weights must be a dict, such as {{"model": 2}}, not {self.weights!r}.'
            )
        for name in self.weights or {}:
            check_choice("A key of weights", name, [*WEIGHTS, *LETTERS])
        weighted = {LETTERS.get(name, name) for name in self.weights or {}}
        for name in weighted & {*check_covariances(self.covariances, WeakProblem.COVARIANCES)}:
            raise InputError(f'"{name}" has both a weight and a covariance. Give one of them.')
        self.schedule()

    @property
    def automatic(self) -> bool:
        return isinstance(self.alpha, str) and self.alpha == "auto"

    def schedule(self) -> np.ndarray:
        """For "auto", the stages before the search begins."""
        try:
            alpha = np.asarray(SEARCH_START if self.automatic else self.alpha, float)
        except (TypeError, ValueError):
            alpha = np.zeros(0)
        if alpha.ndim > 1 or not alpha.size or not np.all((alpha > 0) & (alpha < 1)):
            raise InputError(
                "alpha must be a number strictly between 0 and 1, a sequence of them "
                f'or "auto", but is {self.alpha!r}.'
            )
        return alpha if alpha.ndim else np.array([*(a for a in LADDER if a > alpha), alpha])

    def discretise(
        self, model: Model, records: Sequence[Sequence[Data]], precise: bool = True
    ) -> "WeakProblem":
        if model.delays:
            from batchfit.objectives.delay_weak import WeakDelayProblem

            return WeakDelayProblem(self, model, records, precise)
        return WeakProblem(self, model, records, precise)


class WeakProblem(Problem):
    """Unless it is `precise`, the last stage is solved only as far as a basin study needs."""

    COVARIANCES = ("data", "model")

    def __init__(
        self,
        objective: Weak4DVar,
        model: Model,
        records: Sequence[Sequence[Data]],
        precise: bool = True,
    ) -> None:
        super().__init__(
            model,
            records,
            raw=objective.weights is not None or "model" in (objective.covariances or {}),
            background=objective.background,
            covariances=objective.covariances,
        )
        self.objective, self.precise = objective, precise
        self.shared |= {"alpha": objective.schedule()}
        if model.discrete and (objective.scheme != "trapezoid" or objective.step is not None):
            raise InputError(
                "A map's model error is x[n+1] - f(x[n]), so it takes neither a scheme nor a step. "
                "Leave them out."
            )
        if objective.weights is None and precise:
            self.check_priors("by Weak4DVar")
        self._arrange()

    def _arrange(self) -> None:
        pairs = list(zip(self.series, self.scales, strict=True))
        grids = [lay_out(self.model, r, [self._pieces(s, at) for s in r]) for r, at in pairs]
        least = len(ROUGHNESS) if self.objective.scheme == "central" else 2
        if max(len(grid.y) for grid in grids) < least:
            raise InputError(
                f'The scheme "{self.objective.scheme}" needs at least {least} times on its grid. '
                "Give more data, or a smaller step."
            )
        extras = [
            self._extras(grid, scales) for grid, scales in zip(grids, self.scales, strict=True)
        ]
        self.arrange(grids, 1, 0, extras)

    def _pieces(self, series: Series, scales: Scales) -> np.ndarray:
        intervals = np.diff(knots(self.model, series))
        if self.objective.step is not None:
            pieces = np.ceil(intervals / self.objective.step - 1e-6)
        else:
            per_sample = np.ceil(STEPS_PER_CORRELATION_TIME * scales.spacing / scales.time - 0.5)
            pieces = np.round(intervals / scales.spacing * max(1, per_sample))
        pieces = np.maximum(pieces, 1)
        steps = intervals / pieces
        if self.objective.scheme == "central" and len(steps) and np.ptp(steps) > 1e-3 * steps[0]:
            raise InputError(
                f'The scheme "central" needs equal steps, but the times of {series.data.label} '
                'are irregular. Use "trapezoid" or "hermite-simpson", or a step that divides them.'
            )
        return pieces

    def _diagonal(self, name: str, labels: Sequence[str]) -> np.ndarray:
        """The square roots of a diagonal weight."""
        weights = {LETTERS.get(key, key): v for key, v in (self.objective.weights or {}).items()}
        given = weights.get(name, WEIGHTS[name])
        if isinstance(given, Mapping) and set(given) <= set(labels):
            given = [given.get(label, WEIGHTS[name]) for label in labels]
        try:
            diagonal = np.broadcast_to(np.asarray(given, float), len(labels))
        except (TypeError, ValueError):
            diagonal = np.array([np.nan])
        if not np.all(np.isfinite(diagonal) & (diagonal >= 0)):
            raise InputError(
                f'The weight "{name}" must be a number that is not negative, or one for each of '
                f"{listed(labels)}, but is {given!r}."
            )
        return np.sqrt(diagonal)

    def _model_weight(self, scales: Scales) -> np.ndarray:
        """The square root of B: its diagonal, or a full matrix."""
        given = self.objective.covariances or {}
        if "model" in given:
            matrix = covariance('The covariance "model"', given["model"], self.model.states)
            return inverse_root(matrix) * np.sqrt(self._spacing(scales) * self.time_per_error)
        diagonal = self._diagonal("model", self.model.states)
        if self.raw:
            return diagonal
        return diagonal * (1.0 if self.model.discrete else TIME_UNIT * scales.time) / scales.spread

    def _spacing(self, scales: Scales) -> float:
        """The step whose model error counts once."""
        return self.model.dt if isinstance(self.model, Map) else scales.spacing

    @property
    def time_per_error(self) -> float:
        """A map's model error has a variance per iteration, and any other's per unit of time."""
        return 1 / self.model.dt if isinstance(self.model, Map) else 1.0

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        spread = np.ones(len(scales.spread)) if self.raw else scales.spread
        return {
            "scale": spread,
            "spacing": self._spacing(scales),
            "count": np.sum((grid.points.h > 0) + grid.points.first),
            "model_weight": self._model_weight(scales),
            "smoothness_weight": self._diagonal("smoothness", self.model.states) / spread,
            "unit_weight": self._unit_weight(grid, scales),
        }

    def _unit_weight(self, grid: Grid, scales: Scales) -> float:
        """The weight of a misfit of one sd, which the priors share."""
        if self.raw or np.isnan(grid.sd).all():
            return 1.0
        weights = Problem._weights(self, grid, scales)
        return 1 / np.sqrt(np.mean((weights * scales.channel_spread) ** 2))

    def _weights(self, grid: Grid, scales: Scales) -> np.ndarray:
        weights = super()._weights(grid, scales)
        if self.raw:
            return weights * self._diagonal("data", list(self.channels))
        if np.isnan(grid.sd).all():
            return weights / scales.channel_spread
        return weights * self._unit_weight(grid, scales)

    def within_range(self, uniform: Array, number: Array) -> Array:
        """Start 0 keeps to the middle. Among many states, a wide draw mostly leaves a flaw."""
        return jnp.where(number == 0, 0.49 + 0.02 * uniform, uniform)

    def first_stage(self, case: Case) -> Array:
        return jnp.where(case.get("appended", False), self.warm_stage(case), jnp.int32(0))

    def warm_stage(self, case: Case) -> Array:
        """For a start that is already near a solution, which the early stages would lose."""
        return jnp.argmin(jnp.abs(jnp.asarray(case["alpha"]) - 0.5)).astype(jnp.int32)

    def next_stage(
        self, backend: Backend, case: Case, stage: Array, point: Point, outcome: Array, mode: Array
    ) -> tuple[Array, Array]:
        return stage + 1, jnp.where(stage + 1 < len(case["alpha"]), RUNNING, outcome)

    def chain(self, case: Case, stage: Array) -> Chain:
        alpha = jnp.asarray(case["alpha"])[stage]
        trust, doubt = jnp.sqrt(alpha / case["count"]), jnp.sqrt((1 - alpha) / case["count"])
        terms = [self._data_term(case, trust), *self._model_terms(case, doubt)]
        terms += self._priors(case, trust)
        last = stage + 1 == len(case["alpha"])
        ending = FINAL_TOLERANCE if self.precise else LAST_TOLERANCE
        advice = Advice(
            jnp.where(last, ending, STAGE_TOLERANCE),
            negligible=1e-14,
            precise=self.precise & last,
            damping=jnp.asarray(DAMPINGS)[jnp.minimum(stage, len(DAMPINGS) - 1)],
            stiffness=1 - alpha,
        )
        if "warm" in case:  # from the answer at a neighbouring alpha
            precise = case["warm"] == LAST
            tolerance = jnp.where(precise, FINAL_TOLERANCE, SEARCH_TOLERANCE)
            advice = advice._replace(tolerance=tolerance, precise=precise, damping=WARM_DAMPING)
        return Chain(terms, self.x_bounds(case), self.space.bounds(case), advice)

    def _data_term(self, case: Case, trust: Any) -> Term:
        common = case["weight"][0] if len(case["weight"]) == 1 else None

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, y, weight = local
            p, _ = self.parameters_at(case, theta, at)
            x = self.state(case, window[0], p, at)
            return self.misfit(at.t, x, p, y, trust * (weight if common is None else common))

        local = case["points"], case["y"], case["weight"] if common is None else None
        return Term("data", residual, self.nodes, local=local)

    def _model_terms(self, case: Case, doubt: Array) -> list[Term]:
        if self.objective.scheme == "central":
            return central_terms(self, case, doubt)
        return [step_term(self, case, doubt * case["model_weight"], self.objective.scheme)]

    def _priors(self, case: Case, trust: Array) -> list[Term]:
        factor = trust * case["unit_weight"]
        return self.background_terms(case, factor) + self.space.prior_terms(case, factor)

    def _error_term(self, case: Case) -> Term:
        """A term whose residual is u. The central scheme's is read by a rule of the same order."""
        scheme = self.objective.scheme.replace("central", "hermite-simpson")
        return step_term(self, case, np.ones(1), scheme, plain=True)

    def _readings(self, backend: Backend, case: Case, point: Point) -> Array:
        """At each point, the states and then the channels."""

        def read(window: Array, theta: Array, local: tuple) -> Array:
            at = local[0]
            p, _ = self.parameters_at(case, theta, at)
            x = self.state(case, window[0], p, at)
            return jnp.concatenate([x, self.observe(at.t, x, p)])

        return backend.map(self._data_term(case, 1.0), read, point, jnp.asarray(DOUBLE))

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        values = self._readings(backend, case, member.point)
        states, fitted = jnp.split(values, [len(self.model.states)], axis=1)
        term = self._error_term(case)
        error = backend.map(term, term.residual, member.point, jnp.asarray(DOUBLE))
        return {
            "states": states,
            "fitted": fitted,
            "cost": self.final_cost(backend, case, member),
            "model_error": jnp.pad(error, ((term.span - 2, 1), (0, 0))),  # in each node's step
        }

    def model_costs(self, record: int, row: dict[str, np.ndarray]) -> Any:
        if "model" in (self.objective.covariances or {}):  # then model error is expected
            return 0.0
        alpha, root = self.shared["alpha"][-1], self.records["model_weight"][record]
        u, h = row["model_error"], self.grids[record].points.h
        squares = np.sum((u * root if root.ndim == 1 else u @ root.T) ** 2, axis=1)
        squares = np.repeat(squares / self.stride, self.stride)[: len(h)]
        return np.where(
            h > 0, (1 - alpha) / alpha * squares * h / self.records["spacing"][record], 0
        )

    def implied_variance(self, noise: float) -> np.ndarray:
        """By state, that of the white model error for which the last alpha is the right weight.

        `noise` is the variance of a weighted measurement of the first record.
        """
        alpha, root = self.shared["alpha"][-1], self.records["model_weight"][0]
        with np.errstate(divide="ignore"):
            unit = 1 / root**2 if root.ndim == 1 else np.sum(np.linalg.inv(root) ** 2, axis=1)
        return alpha / (1 - alpha) * noise * unit * self.records["spacing"][0] * self.time_per_error

    def _reading_term(self, case: Case) -> Term | None:
        return None

    def posterior(self, case: Case, row: dict[str, Array]) -> Posterior:
        terms = self.chain(case, jnp.int32(len(case["alpha"]) - 1)).terms
        trust = jnp.sqrt(case["alpha"][-1] / case["count"])
        return Posterior(terms, trust, self._reading_term(case))

    def final_cost(self, backend: Backend, case: Case, member: Member) -> Array:
        """At the last alpha, so that a member that stopped early does not look better for it."""
        terms = self.chain(case, jnp.int32(len(case["alpha"]) - 1)).terms
        return backend.cost(terms, member.point, jnp.asarray(DOUBLE))
