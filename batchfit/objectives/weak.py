"""Weak-constraint 4D-Var: the model may be wrong by u = dx/dt - f, at a price.

    cost = (alpha sum |y - h(x)|_A^2 + (1 - alpha) sum (|u|_B^2 + |roughness|_E^2)) / nodes

The roughness belongs to the central scheme only, and bounds are exact. Alpha falls from near 1 in
stages, each starting from the answer of the one before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice, Chain
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_positive, listed
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.model import Model
from batchfit.objectives.grid import Grid, Points, knots, lay_out
from batchfit.objectives.measurements import Series
from batchfit.objectives.problem import Problem
from batchfit.objectives.scales import Scales
from batchfit.objectives.schemes import CENTRAL_DIFFERENCE, ONE_STEP, ROUGHNESS, SCHEMES
from batchfit.solvers.member import Case, Member
from batchfit.solvers.status import RUNNING

LADDER = (0.9999, 0.999, 0.99, 0.9, 0.5, *(10.0**-k for k in range(1, 13)))
WEIGHTS = {"data": 1.0, "model": 1.0, "smoothness": 1e5}
LETTERS = {"A": "data", "B": "model", "E": "smoothness"}
# The unit of time in correlation times. It is 1 for Lorenz-96, as in the papers' weights.
TIME_UNIT = 4.0
STEPS_PER_CORRELATION_TIME = 10
STAGE_TOLERANCE, FINAL_TOLERANCE = 1e-4, 1e-10


@dataclass(frozen=True)
class Weak4DVar:
    """The cost of misfit plus model error, minimised by continuation in alpha.

    alpha: the weight of the data, between 0 and 1. A number is where the continuation ends, and a
        sequence is the whole schedule.
    scheme: "trapezoid", "hermite-simpson" or "central".
    weights: the diagonals "data" (A), "model" (B) and "smoothness" (E) in the user's units: each a
        number, a sequence or a dict by name. Without them, states and time are scaled.
    step: the longest step of the model's grid. By default a tenth of the data's correlation time.
    background: (mean, sd) of the first state, each a number or one per state.
    """

    alpha: Any = 0.5
    scheme: str = "trapezoid"
    weights: Mapping[str, Any] | None = None
    _: KW_ONLY
    step: float | None = None
    background: tuple[Any, Any] | None = None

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
        self.schedule()

    def schedule(self) -> np.ndarray:
        try:
            alpha = np.asarray(self.alpha, float)
        except (TypeError, ValueError):
            alpha = np.zeros(0)
        if alpha.ndim > 1 or not alpha.size or not np.all((alpha > 0) & (alpha < 1)):
            raise InputError(
                "alpha must be a number strictly between 0 and 1, or a sequence of them, "
                f"but is {self.alpha!r}."
            )
        return alpha if alpha.ndim else np.array([*(a for a in LADDER if a > alpha), alpha])

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> "WeakProblem":
        return WeakProblem(self, model, records)


class WeakProblem(Problem):
    """Unless it is `precise`, the last stage is solved as loosely as the others."""

    def __init__(
        self,
        objective: Weak4DVar,
        model: Model,
        records: Sequence[Sequence[Data]],
        precise: bool = True,
    ) -> None:
        super().__init__(model, records, raw=objective.weights is not None)
        self.objective, self.precise = objective, precise
        self.shared |= {"alpha": objective.schedule()}
        if objective.background is not None:
            self.shared["background"] = self._background(objective.background)
        pairs = list(zip(self.series, self.scales, strict=True))
        grids = [lay_out(model, r, [self._pieces(s, scales) for s in r]) for r, scales in pairs]
        least = len(ROUGHNESS) if objective.scheme == "central" else 2
        if max(len(grid.y) for grid in grids) < least:
            raise InputError(
                f'The scheme "{objective.scheme}" needs at least {least} times on its grid. '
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

    def _background(self, background: Any) -> np.ndarray:
        size = len(self.model.states)
        try:
            mean, sd = (np.broadcast_to(np.asarray(part, float), size) for part in background)
            if np.all(np.isfinite(mean) & (sd > 0)):
                return np.stack([mean, 1 / sd])
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"background must be (mean, sd), each a number or {size} numbers, with sd above zero, "
            f"but is {background!r}."
        )

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        spread = np.ones(len(scales.spread)) if self.raw else scales.spread
        unit = 1.0 if self.raw else TIME_UNIT * scales.time
        return {
            "scale": spread,
            "spacing": scales.spacing,
            "count": np.sum((grid.points.h > 0) + grid.points.first),
            "model_weight": self._diagonal("model", self.model.states) * unit / spread,
            "smoothness_weight": self._diagonal("smoothness", self.model.states) / spread,
        }

    def _weights(self, grid: Grid, scales: Scales) -> np.ndarray:
        weights = super()._weights(grid, scales)
        if self.raw:
            return weights * self._diagonal("data", list(self.channels))
        if np.isnan(grid.sd).all():
            return weights / scales.channel_spread
        return weights / np.sqrt(np.mean((weights * scales.channel_spread) ** 2))

    def scatters(self, number: Array) -> bool:
        return True

    def first_stage(self, case: Case) -> Array:
        return jnp.int32(0)

    def next_stage(
        self, backend: Backend, case: Case, stage: Array, point: Point, outcome: Array, mode: Array
    ) -> tuple[Array, Array]:
        return stage + 1, jnp.where(stage + 1 < len(case["alpha"]), RUNNING, outcome)

    def chain(self, case: Case, stage: Array) -> Chain:
        alpha = jnp.asarray(case["alpha"])[stage]
        trust, doubt = jnp.sqrt(alpha / case["count"]), jnp.sqrt((1 - alpha) / case["count"])
        terms = [self._data_term(case, trust), *self._model_terms(case, doubt)]
        if "background" in case:
            terms.append(self._background_term(case, trust))
        precise = self.precise & (stage + 1 == len(case["alpha"]))
        tolerance = jnp.where(precise, FINAL_TOLERANCE, STAGE_TOLERANCE)
        advice = Advice(tolerance, negligible=1e-14, precise=precise)
        return Chain(terms, self.x_bounds(case), self.space.bounds(case), advice)

    def _data_term(self, case: Case, trust: Array) -> Term:
        common = case["weight"][0] if len(case["weight"]) == 1 else None

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, y, weight = local
            p, _ = self.parameters_at(case, theta, at)
            x = self.state(case, window[0], p, at)
            return self.misfit(at.t, x, p, y, trust * (weight if common is None else common))

        local = case["points"], case["y"], case["weight"] if common is None else None
        return Term("data", residual, self.nodes, local=local)

    def _background_term(self, case: Case, trust: Array) -> Term:
        mean, weight = case["background"]

        def residual(window: Array, theta: Array, at: Points) -> Array:
            x = self.state(case, window[0], self.parameters_at(case, theta, at)[0], at)
            return trust * at.first * weight * (x - mean)

        count = self.nodes if self.space.experiments > 1 else 1
        return Term("background", residual, count, local=_rows(case["points"], 0, count))

    def _model_terms(self, case: Case, doubt: Array) -> list[Term]:
        points, scale = case["points"], self.state_scale(case)
        linked = points.h > 0
        rate = jnp.where(linked, 1 / jnp.where(linked, points.h, 1), 0)
        share = jnp.sqrt(points.h / case["spacing"])  # a sum of u^2 stands for an integral
        weight = doubt * case["model_weight"]
        scheme = ONE_STEP.get(self.objective.scheme, ONE_STEP["trapezoid"])

        def one_step(window: Array, theta: Array, local: tuple) -> Array:
            at, rate, share = local
            p, forcing = self.parameters_at(case, theta, at)
            ends = self.state(case, window[0], p, at), window[1] * scale
            error = scheme(lambda t, x: self.model.field(t, x, forcing(t)), at.t, at.h, rate, *ends)
            return (weight * share) * error

        def step_term(share: Array) -> Term:
            local = _rows((points, rate, share), 0, self.nodes - 1)
            return Term("model", one_step, self.nodes - 1, span=2, local=local)

        if self.objective.scheme != "central":
            return [step_term(share)]

        def states(window: Array, theta: Array, at: Points) -> Array:
            first = self.state(case, window[0], self.parameters_at(case, theta, at)[0], at)
            return jnp.concatenate([first[None], window[1:] * scale])

        def central(window: Array, theta: Array, local: tuple) -> Array:
            at, middle, rate, share = local
            x, p = states(window, theta, at), self.parameters_at(case, theta, middle)[0]
            slope = rate * (CENTRAL_DIFFERENCE @ x)
            return (weight * share) * (slope - self.model.field(middle.t, x[2], p))

        def roughness(window: Array, theta: Array, local: tuple) -> Array:
            at, share = local
            return (doubt * case["smoothness_weight"] * share) * (
                ROUGHNESS @ states(window, theta, at)
            )

        def unbroken(span: int) -> Array:
            count = self.nodes - span + 1
            return share[:count] * jnp.stack([linked[k : k + count] for k in range(span - 1)]).all(
                0
            )

        five, nine = unbroken(5), unbroken(9)
        centred = jnp.pad(five > 0, (2, 2))
        at_ends = ~(centred & jnp.roll(centred, -1))  # where the stencil does not fit
        middles = _rows((points, rate), 2, len(five))
        return [
            Term(
                "central",
                central,
                len(five),
                5,
                local=(_rows(points, 0, len(five)), *middles, five),
            ),
            Term("smoothness", roughness, len(nine), 9, local=(_rows(points, 0, len(nine)), nine)),
            step_term(share * at_ends),
        ]

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        def read(window: Array, theta: Array, local: tuple) -> Array:
            at = local[0]
            p, _ = self.parameters_at(case, theta, at)
            x = self.state(case, window[0], p, at)
            return jnp.concatenate([x, self.observe(at.t, x, p)])

        term = self.chain(case, member.stage).term("data")
        values = backend.map(term, read, member.point, jnp.asarray(DOUBLE))
        states, fitted = jnp.split(values, [len(self.model.states)], axis=1)
        return {"states": states, "fitted": fitted, "cost": self.final_cost(backend, case, member)}

    def final_cost(self, backend: Backend, case: Case, member: Member) -> Array:
        """At the last alpha, so that a member that stopped early does not look better for it."""
        terms = self.chain(case, jnp.int32(len(case["alpha"]) - 1)).terms
        return backend.cost(terms, member.point, jnp.asarray(DOUBLE))


def _rows(tree: Any, start: int, count: int) -> Any:
    return jax.tree.map(lambda column: column[start : start + count], tree)
