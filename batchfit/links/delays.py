"""The links of a delay equation, for the exact model and for weak 4D-Var.

A step's window reaches back over the longest delay. The delayed state is the cubic through the four
nearest nodes, written as a weighted sum over the window, so that a delay is a continuous unknown
and the sparsity stays fixed. The exact model's gap is a step's length times its Hermite-Simpson
model error, which is of fourth order like those cubics.

The data cannot determine all of an unknown history, so it has a faint prior: that it is no rougher
than a few times the data's own variation, with T half their correlation time,

    noise^2 * integral (T^2 x'' - 2 T x')^2 dt / (4 T (3 spread)^2).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain
from batchfit.forward.checking import compare, findings
from batchfit.forward.resimulation import no_answer
from batchfit.hints import Number, Rows
from batchfit.integrate.events import Switching
from batchfit.integrate.schemes import one_step
from batchfit.integrate.switches import smooth
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.links.collocation import weak_cost
from batchfit.links.delay_check import simulate_delayed
from batchfit.links.delay_grid import (
    Spacing,
    always_declared,
    cubic_weights,
    delay_labels,
    delayed_layout,
    lags_along,
    whole_range,
)
from batchfit.models.dde import DDE
from batchfit.models.model import Parameters, Range
from batchfit.problem.case import Case, common_weight
from batchfit.problem.check import Check
from batchfit.problem.covariances import apply_root
from batchfit.problem.grid import Points, rows_of
from batchfit.problem.layout import Finish, Origin, Paths
from batchfit.problem.parts import Likelihood, Links, Outputs, Refinement, StageWeights, mapped
from batchfit.problem.problem import row_of
from batchfit.problem.records import Records
from batchfit.problem.switches import within_steps
from batchfit.solvers.status import CONVERGED

WIDEST_REFINED_BAND = 256  # unknowns in a window
LENIENCE = 5  # of the check, beside an ODE's: the band limits how short the steps can be
FURTHER, MOST_REACH = 1.5, 4  # of a varying delay's window: over its lag, and over the record
CUBIC_ERROR = 3 / 128  # between two nodes, over the fourth difference


def delayed(
    records: Records,
    spacing: Spacing,
    scheme: str = "hermite-simpson",
    weigh: Finish | None = None,
    reach: Mapping[str, Range] | None = None,
) -> "Delayed":
    """For the exact model, unless `weigh` adds the weights of model error to each case."""
    model = cast(DDE, records.model)
    reach = reach or {name: whole_range(records, name) for name in delay_labels(model)}
    if model.history is not None:
        records = replace(records, declared=model.states)
    layout, lead, steps = delayed_layout(records, reach, spacing, weigh)
    recalled = {}
    for name, (low, high) in reach.items():
        first, last = int(lead - high / min(steps)) - 2, int(lead + 1 - low / max(steps)) + 3
        recalled[name] = max(0, first), min(lead + 1, last)
    switching = model.with_jumps(within_steps(records, "A fit of a DDE"))
    return Delayed(layout, weigh is None, scheme, lead, recalled, switching, reach, spacing, weigh)


@dataclass(frozen=True, eq=False)
class Delayed(Links):
    exact: bool
    scheme: str
    lead: int  # nodes of history
    recalled: Mapping[str, tuple[int, int]]  # by delay, the first and last node that it may read
    switching: Switching | None
    reach: Mapping[str, Range] = field(compare=False)  # which may be narrower than its bounds
    spacing: Spacing = field(compare=False)
    weigh: Finish | None = field(compare=False)

    @property
    def model(self) -> DDE:
        return cast(DDE, self.layout.model)

    @property
    def cells(self) -> int:
        """The nodes that have points of their own."""
        return self.layout.nodes - (0 if self.layout.stride == 1 else 3)

    @property
    def count(self) -> int:
        return self.cells - self.lead - 1

    def within(self, reach: Mapping[str, Range]) -> "Delayed":
        """With some delays confined, which shortens the windows."""
        return delayed(self.layout, self.spacing, self.scheme, self.weigh, {**self.reach, **reach})

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        root, step = jnp.sqrt(weights.gaps), case["links"].step
        data, background, history, priors = self._other_terms(case, likelihood, weights)
        if self.exact:
            terms = [
                self._gap_term(case, root, weights.shift),
                *data,
                *background,
                *history,
                *priors,
            ]
        else:
            weight = root * jnp.sqrt(step / case["model_error"].spacing) * case["model_error"].model
            model = self._error_term("model", case, lambda u, _: apply_root(weight, u))
            terms = [*data, model, *background, *priors, *history]
        return Chain(terms, self.layout.x_bounds(case), case["bounds"], weights.advice)

    def gaps(
        self, backend: Backend, case: Case, likelihood: Likelihood | None, point: Point, mode: Array
    ) -> tuple[Array, Array]:
        gaps = mapped(backend, self._gap_term(case, 1.0), point, mode)
        if likelihood is None:
            return gaps, jnp.zeros(0)
        return gaps, mapped(backend, self._data_term(case, likelihood, 1.0), point, mode).ravel()

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        outputs = self.states_and_channels(backend, case, point)
        if not self.exact:
            error = self._error_term("model", case, lambda u, _: u)
            return outputs | weak_cost(backend, self.chain(case, likelihood, weights), error, point)
        terms = [term for terms in self._other_terms(case, likelihood, weights) for term in terms]
        cost = backend.cost(terms, point, jnp.asarray(DOUBLE))
        return outputs | {"cost": cost, "gaps": mapped(backend, self._gap_term(case, 1.0), point)}

    def reading(self, case: Case) -> Term:
        observe = self.layout.observe
        return self._visit(case, lambda t, x, p, *_: jnp.concatenate([x, observe(t, x, p)]))

    def paths(self, row: Rows, record: int = 0) -> Paths:
        layout, (points, _, _, rows) = self.layout, self.layout.grids[record]
        if layout.declared:  # some nodes then stand for nothing
            return [(points.t[own], row["states"][own]) for own in rows]
        t, experiment = points.t[:: layout.stride], points.experiment[:: layout.stride]
        x = row["x"][: self.cells] * layout.state_scale(layout.case(record))
        return [(t[experiment == k], x[experiment == k]) for k in range(len(rows))]

    def refined(self, best: Rows) -> Refinement | None:
        """Shorten the step where the cubics' typical error would show beside the noise.

        Before that, lengthen the windows if a delay that varies has outgrown them.
        """
        cases = self.layout.cases
        if (further := self._reaching_further(best)) or self._room < 2:
            return further
        stepping = cases["grid"].points.h[:, :: self.layout.stride] > 0
        error = [
            CUBIC_ERROR * np.median(np.abs(np.diff(x[inside], 4, axis=0)), axis=0).max()
            if inside.sum() > 4
            else np.inf
            for x, inside in zip(best["x"][:, : self.cells], stepping, strict=True)
        ]
        count = np.sum(~np.isnan(cases["y"]), axis=(1, 2, 3))
        noise = np.sqrt(best["cost"] / count) / cases["noise"].unit
        excess = np.array(error) / np.maximum(0.1 * np.minimum(noise, 0.1) / np.sqrt(count), 1e-7)
        return self._shortened(best, np.arange(len(excess)), excess)

    def checked(
        self, likelihood: Likelihood, best: Rows, which: np.ndarray
    ) -> tuple[list[Check], Refinement | None]:
        if not self.exact:
            return super().checked(likelihood, best, which)
        found = compare(self.layout, self.simulator(best, 0), which, best, LENIENCE)
        said = findings(self.layout, which, best, found, bool(self.spacing.substeps))
        hopeful = (best["status"][which] == CONVERGED) & (self._room >= 2)
        return said, self._shortened(best, which, np.where(hopeful, found.excess, 0))

    def simulator(self, best: Rows, record: int) -> Callable:
        return partial(simulate_delayed, self.layout, self.lead)

    def prepare_check(self) -> object:
        return self.exact and simulate_delayed(self.layout, self.lead, *no_answer(self.layout))

    @property
    def _room(self) -> int:
        """By how much the step may still be divided."""
        free = self.exact and not self.spacing.substeps
        return free * (WIDEST_REFINED_BAND // (self.lead * self.block))

    def _reaching_further(self, best: Rows) -> Refinement | None:
        layout, reach, again = self.layout, dict(self.reach), []
        varies = np.isfinite(best["cost"]) & bool(self.model.further_functions())
        for k in np.flatnonzero(varies).tolist():
            t, natural = layout.grids[k].points.t, layout.space.to_natural(best["theta"][[k]])
            rows = np.concatenate(layout.grids[k].rows)
            order, most = rows[np.argsort(t[rows])], MOST_REACH * np.ptp(t[rows])
            for name, lag in lags_along(
                layout, k, t[order], best["states"][k, order], natural
            ).items():
                if min(lag, most) > (1 + 1e-9) * self.reach[name][1]:
                    reach[name] = 0.0, max(reach[name][1], min(FURTHER * float(lag), most))
                    again.append(k)
        return self._anew(best, np.unique(again), self.spacing, reach) if again else None

    def _shortened(self, best: Rows, which: np.ndarray, excess: np.ndarray) -> Refinement | None:
        again = which[excess > 1]
        if not len(again):
            return None
        factor = 4 if np.nanmax(excess) > 16 and self._room >= 4 else 2
        spacing = replace(self.spacing, fineness=self.spacing.fineness * factor)
        return self._anew(best, again, spacing, self.reach)

    def _anew(
        self, best: Rows, again: np.ndarray, spacing: Spacing, reach: Mapping[str, Range]
    ) -> Refinement:
        links = delayed(self.layout.only(again.tolist()), spacing, self.scheme, self.weigh, reach)
        origin = Origin(self.paths(row_of(best, 0)), best["theta"][0])
        return Refinement(links, again, [origin if len(best["cost"]) == 1 else None] * len(again))

    def _start(self, case: Case, at: Points) -> Array:
        return jnp.asarray(self.layout.space.of_experiment(case["links"].starts, at.experiment))[0]

    def _window_states(
        self, case: Case, window: Array, p: Parameters, at: Points, index: Array, here: int
    ) -> Float[Array, "span states"]:
        """In the user's units. The node `here` in the window is `index` steps from the start."""
        x = window * self.layout.state_scale(case)
        if not self.layout.declared:
            return x
        offsets = np.arange(len(window), dtype=float) - here
        given = self.layout.space.of_experiment(case["grid"].initial, at.experiment)
        if self.model.history is None:
            history = self.layout.state(case, jnp.zeros_like(x[0]), p, at._replace(first=1.0))
        else:
            times = self._start(case, at) + jnp.minimum(index + offsets, 0) * case["links"].step
            history = jax.vmap(lambda t: self.model.earlier(t, p))(times)
        known = ~jnp.isnan(given) | always_declared(self.model)
        return jnp.where((index + offsets <= 0)[:, None] & known, history, x)

    def _recall(self, x: Array, name: str, lag: Array, index: Array) -> Array:
        """The state `lag` steps before the window's last node but one."""
        first, last = self.recalled[name]
        place = self.lead - lag
        base = jnp.floor(place) - 1
        if self.layout.declared:  # the start is then a kink, which the cubic must not cross
            start = self.lead - index
            before = (place < start) & (not self.model.jumps)  # such a history is read itself
            base = jnp.where(before, jnp.minimum(base, start - 3), jnp.maximum(base, start))
        base = jnp.clip(base, first, last - 3)
        nodes = np.arange(first, last + 1, dtype=float)
        weights = jnp.zeros(len(nodes))
        for k, weight in enumerate(cubic_weights(place - base)):
            weights = jnp.where(base == nodes - k, weight, weights)
        return weights @ x[first : last + 1]

    def _lags(self, t: Number, x: Array, p: Parameters, h: Number) -> list[Array]:
        """One that varies is kept within the window."""
        pairs = zip(self.model.delays, self.model.lags(t, x, p), strict=True)
        return [smooth(jnp.clip)(lag, 0, self.lead * h) if callable(g) else lag for g, lag in pairs]

    def _gap_term(self, case: Case, root: Number, shift: Array | None = None) -> Term:
        length = case["links"].step / case["grid"].scale

        def gap(u: Array, own: Array | None) -> Array:
            return root * (length * u if own is None else length * u + own)

        return self._error_term("gaps", case, gap, shift)

    def _error_term(
        self, name: str, case: Case, finish: Callable[..., Array], extra: Array | None = None
    ) -> Term:
        """`finish(u, row of extra)` at each step, where u is the model error."""
        h, count = case["links"].step, self.count

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, index, own = local
            p, forcing = self.layout.parameters_at(case, theta, at)
            x = self._window_states(case, window, p, at, index, self.lead)

            def recall(x: Array, lags: list[Array], index: Array) -> Array:
                pairs = zip(delay_labels(self.model), lags, strict=True)
                return jnp.stack([self._recall(x, delay, lag, index) for delay, lag in pairs])

            # A switch's margins are those of the time itself. Otherwise its origin must not round.
            start = jnp.zeros(()) if self.switching is None else at.t

            def f(time: Number, now: Array) -> Array:
                t = at.t + time if self.switching is None else time
                delays = self._lags(t, now, forcing(t), h)
                lags = [(delay - (time - start)) / h for delay in delays]
                past = (recall if self.switching is None else smooth(recall))(x, lags, index)
                if self.model.jumps:
                    first, history = self._start(case, at), partial(self.model.earlier, p=p)
                    each = zip(delays, past, strict=True)
                    past = jnp.stack(
                        [self.model.past(t - d, first, own, history) for d, own in each]
                    )
                return self.model.slope(t, now, past, forcing(t))

            end = jnp.where(at.h > 0, x[-1], x[-2])
            error = one_step(self.scheme, self.switching)(f, start, h, 1 / h, x[-2], end)
            return finish(jnp.where(at.h > 0, error, 0), own)

        rows = rows_of((self.layout.node_points(case), case["links"].offset), self.lead, count)
        return Term(name, residual, count, span=self.lead + 2, local=(*rows, extra))

    def _visit(self, case: Case, visit: Callable[..., Array]) -> Term:
        """A term of `visit(t, x, p, y, weight)` at each point."""
        span = 1 if self.layout.stride == 1 else 4
        weight, weight_of = common_weight(case)

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            rows, index = local
            node = jax.tree.map(lambda column: column[0], rows[0])
            p = self.layout.parameters_at(case, theta, node)[0]
            states = self._window_states(case, window, p, node, index, 0)

            def read(at: Points, y: Array, weight: Array | None) -> Array:
                place = (at.t - node.t) / case["links"].step
                x = states[0] if span == 1 else jnp.stack(cubic_weights(place)) @ states
                there = self.layout.parameters_at(case, theta, at)[0]
                if span > 1 and self.model.jumps:
                    x += self._corners(case, at, place, x, states, there)
                return visit(at.t, x, there, y, weight_of(weight))

            return jax.vmap(read)(*rows).ravel()

        columns = case["grid"].points, case["y"], weight
        by_node = jax.tree.map(lambda a: a.reshape(-1, self.layout.stride, *a.shape[1:]), columns)
        local = by_node, case["links"].offset[: self.cells]
        return Term("data", residual, self.cells, span, local=local)

    def _corners(
        self, case: Case, at: Points, place: Array, x: Array, nodes: Array, p: Parameters
    ) -> Array:
        """What a cubic cuts off where a delay reaches the start, and the slope jumps."""
        model, start, h = self.model, self._start(case, at), case["links"].step
        history, times = partial(model.earlier, p=p), at.t + h * (np.arange(4) - place)
        thens = jax.vmap(lambda t, x: t - jnp.stack(model.lags(t, x, p)))(times, nodes) - start
        past = jnp.stack(
            [model.past(at.t - lag, start, x, history) for lag in model.lags(at.t, x, p)]
        )
        sides = history(start), model.past(start - 1e-9 * h, start, x, history)
        weights, total = jnp.stack(cubic_weights(place)), jnp.zeros_like(x)
        for k, then in enumerate(thens.T):
            own = (np.arange(len(past)) == k)[:, None]
            after, before = (model.slope(at.t, x, jnp.where(own, s, past), p) for s in sides)
            crosses = then[0] * then[3] < 0
            cut = jnp.maximum(weights @ then, 0) - weights @ jnp.maximum(then, 0)
            rate = jnp.where(crosses, (then[3] - then[0]) / (3 * h), 1)
            total += jnp.where(crosses, (after - before) * cut / rate, 0)
        return total

    def _data_term(self, case: Case, likelihood: Likelihood, trust: Number) -> Term:
        if self.layout.has_likelihood:
            return self._visit(case, lambda *seen: self.misfit(likelihood, *seen) * trust)
        return self._visit(
            case, lambda t, x, p, y, w: self.misfit(likelihood, t, x, p, y, trust * w)
        )

    def _other_terms(
        self, case: Case, likelihood: Likelihood, weights: StageWeights
    ) -> list[list[Term]]:
        """Of the data, the background, the history and the parameters."""
        rows, history = case["links"].rows, []
        weight = weights.data * case["links"].weight * self.layout.state_scale(case)
        if not always_declared(self.model).all():
            count = len(rows) if self.layout.space.experiments > 1 else self.lead
            prior = Term("history", lambda x, _, row: weight * (row @ x), count, 3, 0, rows[:count])
            history = [prior]
        data = replace(self._data_term(case, likelihood, weights.data), loss=weights.loss)
        background = self.layout.background_terms(case, weights.background)
        return [
            [data],
            background,
            history,
            self.theta_terms(case, weights),
        ]
