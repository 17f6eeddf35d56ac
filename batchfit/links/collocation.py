"""The links of weak-constraint 4D-Var: the model error of each step, by a collocation rule.

A step's u^2 counts in proportion to its length, so that their sum stands for an integral. A step
of no length, between two experiments, does not count.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.errors import InputError
from batchfit.hints import Number, Values
from batchfit.integrate.events import Switching
from batchfit.integrate.schemes import (
    CENTRAL_DIFFERENCE,
    ROUGHNESS,
    central_stand_in,
    difference,
    iteration,
    one_step,
)
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.problem.case import Case, common_weight
from batchfit.problem.covariances import apply_root
from batchfit.problem.grid import Points, knots, lay_out, rows_of
from batchfit.problem.layout import Finish, Layout, lay
from batchfit.problem.measurements import Series
from batchfit.problem.parts import Likelihood, Links, Outputs, StageWeights, mapped
from batchfit.problem.records import Records
from batchfit.problem.scales import STEPS_PER_CORRELATION_TIME, Scales
from batchfit.problem.switches import Stepping, warn_of_switches, with_switches, within_steps

STAND_IN_ORDERS = 2, 3, 4


def collocation(
    records: Records, scheme: str, step: float | None, finish: Finish, precise: bool
) -> "Collocation":
    """`step` is the longest of the grid. If it is to be `precise`, switches may add points."""
    stepping = Stepping()
    if scheme == "central" or not is_ode(records.model):
        kind = 'The scheme "central"' if scheme == "central" else "A fit of this kind of model"
        warn_of_switches(records, kind)
    elif precise:
        records, stepping = with_switches(records)
    else:
        stepping = Stepping(within_steps(records, "A search or a basin study"))

    def pieces(series: Series, scales: Scales) -> np.ndarray:
        intervals = np.diff(knots(records.model, series))
        if step is not None:
            counts = np.ceil(intervals / step - 1e-6)
        else:
            per_sample = np.ceil(STEPS_PER_CORRELATION_TIME * scales.spacing / scales.time - 0.5)
            counts = np.round(intervals / scales.spacing * max(1, per_sample))
        counts = np.maximum(counts, np.maximum(stepping.pieces(intervals, 1), 1))
        steps = intervals / counts
        if scheme == "central" and len(steps) and np.ptp(steps) > 1e-3 * steps[0]:
            raise InputError(
                f'The scheme "central" needs equal steps, but the times of {series.data.label} '
                'are irregular. Use "trapezoid" or "hermite-simpson", or a step that divides them.'
            )
        return counts

    pairs = zip(records.series, records.scales, strict=True)
    grids = [lay_out(records.model, r, [pieces(s, scales) for s in r]) for r, scales in pairs]
    least = len(ROUGHNESS) if scheme == "central" else 2
    if max(len(grid.y) for grid in grids) < least:
        raise InputError(
            f'The scheme "{scheme}" needs at least {least} times on its grid. '
            "Give more data, or a smaller step."
        )
    layout = lay(records, grids, 1, 0, finish)
    order = _stand_in_order(layout) if scheme == "central" and not precise else None
    return Collocation(layout, scheme, stepping.switching, order)


def _stand_in_order(layout: Layout) -> int | None:
    """The least that serves every record."""
    cases = [layout.case(record) for record in range(len(layout.grids))]
    if cases[0]["model_error"].model.ndim == 1:
        for order in STAND_IN_ORDERS:
            if all(_stand_in(order, case)[1] for case in cases):
                return order
    return None


def _stand_in(order: int, case: Case) -> tuple[Values, Values]:
    weights = case["model_error"]
    slope = weights.model / case["grid"].points.h.max()
    return central_stand_in(order, slope**2, weights.smoothness**2)


@dataclass(frozen=True, eq=False)
class Collocation(Links):
    scheme: str
    switching: Switching | None
    stand_in_order: int | None = None  # of the difference that stands in for the roughness

    @property
    def switched(self) -> bool:
        return self.switching is not None or super().switched

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        layout, doubt, (by_value, weight_of) = (
            self.layout,
            jnp.sqrt(weights.gaps),
            common_weight(case),
        )

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, y, weight = local
            x, p = layout.read(case, window[0], theta, at)
            return self.misfit(likelihood, at.t, x, p, y, weights.data * weight_of(weight))

        local = case["grid"].points, case["y"], by_value
        terms = [Term("data", residual, layout.nodes, local=local, loss=weights.loss)]
        if self.scheme == "central":
            terms += self._central_terms(case, doubt)
        else:
            terms.append(self._step_term(case, doubt * case["model_error"].model, self.scheme))
        terms += layout.background_terms(case, weights.background)
        terms += self.theta_terms(case, weights._replace(loose=jnp.array(True)))
        return Chain(terms, layout.x_bounds(case), case["bounds"], weights.advice)

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        """The central scheme's model error is read by a rule of the same order."""
        error = self._step_term(case, None, self.scheme.replace("central", "hermite-simpson"))
        cost = weak_cost(backend, self.chain(case, likelihood, weights), error, point)
        return self.states_and_channels(backend, case, point) | cost

    def _step_term(
        self, case: Case, weight: Number | None, scheme: str, mask: Array | None = None
    ) -> Term:
        """The weighted model error of each step, or without a weight, u itself."""
        layout, model, points = self.layout, self.layout.model, case["grid"].points
        rule = iteration if model.discrete else one_step(scheme, self.switching)
        rate, share = _rates_and_shares(case)
        # Equal steps let the kernel fold these into the weights, once for all windows.
        common = (rate[0], share[0]) if layout.regular and mask is None else None

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, (rate, share) = local[0], common or local[1]
            p, forcing = layout.parameters_at(case, theta, at)
            ends = layout.state(case, window[0], p, at), window[1] * layout.state_scale(case)
            error = rule(lambda t, x: model.field(t, x, forcing(t)), at.t, at.h, rate, *ends)
            return error if weight is None else apply_root(weight * share, error)

        own = None if common else (rate, share if mask is None else share * mask)
        return Term("model", residual, self.count, 2, local=rows_of((points, own), 0, self.count))

    def _central_terms(self, case: Case, doubt: Array) -> list[Term]:
        """The central difference, its smoothness, and trapezoids where the stencil cannot fit."""
        layout, points, (rate, share) = self.layout, case["grid"].points, _rates_and_shares(case)
        weight, smoothness = doubt * case["model_error"].model, case["model_error"].smoothness
        common = rate[0], share[0]

        def central(window: Array, theta: Array, local: tuple) -> Array:
            (at, middle, _), (own_rate, own_share) = local, local[2] or common
            x = self._states(case, window, theta, at)
            p = layout.parameters_at(case, theta, middle)[0]
            slope = own_rate * (CENTRAL_DIFFERENCE @ x)
            return apply_root(weight * own_share, slope - layout.model.field(middle.t, x[2], p))

        five, steps = _unbroken(case, 5), self._step_term(case, weight, "trapezoid")
        own = None if layout.regular else (rows_of(rate, 2, len(five)), five)
        local = rows_of(points, 0, len(five)), rows_of(points, 2, len(five)), own
        terms = [
            Term("central", central, len(five), 5, local=local),
            self._filter_term(case, "smoothness", ROUGHNESS, doubt * smoothness),
        ]
        if layout.regular:
            for first in (0, steps.count - 2):
                terms.append(
                    replace(steps, count=2, first=first, local=rows_of(steps.local, first, 2))
                )
        else:
            centred = jnp.pad(five > 0, (2, 2))
            ends = ~(centred & jnp.roll(centred, -1))
            terms.append(self._step_term(case, weight, "trapezoid", ends))
        if (order := self.stand_in_order) is None:
            return terms
        # The difference ends where the roughness does.
        root, margin = jnp.sqrt(_stand_in(order, case)[0]), (len(ROUGHNESS) - 1 - order) // 2
        others = [steps, self._filter_term(case, "bend", difference(order), doubt * root, margin)]
        return [replace(term, stand_ins=[] if k else others) for k, term in enumerate(terms)]

    def _filter_term(
        self, case: Case, name: str, stencil: np.ndarray, weight: Values, margin: int = 0
    ) -> Term:
        """A linear filter of the states. It keeps `margin` nodes away from an experiment's ends."""
        common = _rates_and_shares(case)[1][0]

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            share = common if self.layout.regular else local[1]
            return (weight * share) * (stencil @ self._states(case, window, theta, local[0]))

        shares = _unbroken(case, len(stencil) + 2 * margin)
        local = rows_of(case["grid"].points, margin, len(shares)), shares
        return Term(name, residual, len(shares), len(stencil), margin, local)

    def _states(self, case: Case, window: Array, theta: Array, at: Points) -> Array:
        first = self.layout.read(case, window[0], theta, at)[0]
        return jnp.concatenate([first[None], window[1:] * self.layout.state_scale(case)])


def weak_cost(backend: Backend, chain: Chain, error: Term, point: Point) -> Outputs:
    """The cost, and the model error in each node's step."""
    u = jnp.pad(mapped(backend, error, point), ((error.span - 2, 1), (0, 0)))
    return {"cost": backend.cost(chain.terms, point, jnp.asarray(DOUBLE)), "model_error": u}


def _unbroken(case: Case, span: int) -> Array:
    """The share of each window of `span` nodes, or zero if it joins two experiments."""
    h = case["grid"].points.h
    count = len(h) - span + 1
    linked = jnp.stack([h[k : k + count] > 0 for k in range(span - 1)])
    return _rates_and_shares(case)[1][:count] * linked.all(axis=0)


def _rates_and_shares(case: Case) -> tuple[Array, Array]:
    """For each step, 1 / h and the square root of how much it counts."""
    h = case["grid"].points.h
    rate = jnp.where(h > 0, 1 / jnp.where(h > 0, h, 1), 0)
    return rate, jnp.sqrt(h / case["model_error"].spacing)
