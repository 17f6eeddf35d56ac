"""The terms of multiple shooting: the integration across each window.

A window runs from one node over `stride` points of the grid to the next node, in `substeps` steps
from each point. Its gap is where it ends minus that node, as a fraction of each state's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain, Interval, overlay
from batchfit.hints import Field, Number, Values
from batchfit.integrate.condensed import condensed
from batchfit.integrate.events import Stepper, Switching
from batchfit.integrate.integrators import RK4, explicit_step, march
from batchfit.integrate.rosenbrock import backward_euler_near, rosenbrock_step
from batchfit.integrate.triggers import Triggers, triggered
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point, Term, WindowFunction
from batchfit.links.multiple_shooting.events import mended, simulated, step_with_events
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.models.model import Forcing, Parameters
from batchfit.problem.case import Case, common_weight
from batchfit.problem.events.crossing import part_of
from batchfit.problem.events.kinds import JUST_BEFORE
from batchfit.problem.grid import Points
from batchfit.problem.parts import Likelihood, Links, Outputs, StageWeights, is_simulated, mapped

# Beyond the knee a gap counts by its logarithm, so that one wild window cannot rule a step. From
# OVERFLOW times that, a start would only crawl back, and is ended.
KNEE, OVERFLOW = 2.0, 1e12
Visit = Callable[[Array, Array, Parameters, Array, Number], Array]  # of t, x, p, y and the weight


class Window(NamedTuple):
    points: Points
    y: Array
    weight: Array | None
    scale: Array | None  # of its two nodes, if that varies
    firmness: Array | None  # makes up for shorter windows, on a refined grid


@dataclass(frozen=True, eq=False)
class Shots(Links):
    substeps: int
    stiff: bool
    switching: Switching | None

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        root, rough, loss = jnp.sqrt(weights.gaps), weights.rough, weights.loss
        knee = KNEE if rough is None or self.stiff else jnp.where(rough, 1e30, KNEE)

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            visit, shift = partial(self.misfit, likelihood), local[1]
            if weights.waiting is not None:
                still = weights.waiting[1] & np.isin(np.arange(len(theta)), weights.waiting[0])
                theta = jnp.where(still, jax.lax.stop_gradient(theta), theta)
            misfits, gap = self._shoot(case, window, theta, local[0], visit, rough, weights.loose)
            if shift is not None:
                signed = jnp.where(gap < 0, -knee, knee)
                bent = jnp.abs(gap) < OVERFLOW * knee, signed * jnp.log1p(gap / signed)
                gap = jnp.where(*bent, jnp.nan)
            weighted = weights.data * misfits.ravel()
            return jnp.concatenate([weighted, root * (gap if shift is None else gap + shift)])

        def robust(squares: Array) -> Array:
            misfits, gaps = jnp.split(squares, [len(squares) - self.block])
            return jnp.concatenate([loss(misfits) if loss else misfits, gaps])

        local = self._windows(case), weights.shift
        term = Term("shooting", residual, self.count, 2, local=local, loss=loss and robust)
        terms = [term, *self._priors(case, weights)]
        chain = Chain(terms, self._x_bounds(case, weights), case["bounds"], weights.advice)
        if not (self.layout.events and self.layout.events.shifts):
            return chain

        def mend(backend: Backend, point: Point, trial: Point, mode: Array) -> Point:
            def gaps(point: Point, mode: Array) -> Array:
                def gap(window: Array, theta: Array, local: Window) -> Array:
                    return self._shoot(case, window, theta, local, _nothing, rough, weights.loose)[
                        1
                    ]

                return mapped(backend, self._term("gaps", gap, case | {"links": None}), point, mode)

            return mended(gaps, point, trial, mode)

        return replace(chain, mend=mend)

    def started(self, case: Case, point: Point, number: Array) -> Point:
        if self.layout.events is None:
            return point
        given, wanted = case["start"].point, jnp.broadcast_to(is_simulated(number), point.x.shape)
        if given is not None:
            point, wanted = overlay(given, point), wanted & jnp.isnan(given.x)

        def gap(window: Array, local: Any) -> Array:
            return self._shoot(case, window, point.theta, local, _nothing)[1]

        windows = self._windows(case | {"links": None})
        rounds = 8 if self.layout.events.algebraic else 1
        return point._replace(x=simulated(gap, windows, point.x, wanted, rounds))

    def simulated(self, case: Case, point: Point) -> Point:
        """With every node where its window ends, but for each experiment's first."""

        def onward(x: Array, row: tuple) -> tuple[Array, Array]:
            local, node = row
            node += self._shoot(case, jnp.stack([x, node]), point.theta, local, _nothing)[1]
            return node, node

        later = jax.lax.scan(onward, point.x[0], (self._windows(case), point.x[1:]))[1]
        return point._replace(x=jnp.vstack([point.x[:1], later]))

    def _priors(self, case: Case, weights: StageWeights) -> list[Term]:
        parameters = self.theta_terms(case, weights)
        return [*parameters, *self.layout.background_terms(case, weights.background)]

    def _x_bounds(self, case: Case, weights: StageWeights) -> Interval | None:
        bounds = self.layout.x_bounds(case)
        if weights.rough is None:
            return bounds
        bounds = bounds or Interval(-np.inf, np.inf)
        measured = jnp.clip(case["grid"].measured / case["grid"].scale, *bounds)
        held = weights.rough & ~jnp.isnan(measured)
        if self.stiff or self.layout.events:
            held &= jnp.pad(~jnp.isnan(case["y"]).all(axis=(1, 2)), (0, 1))[:, None]
        return Interval(*(jnp.where(held & weights.held, measured, end) for end in bounds))

    def gaps(
        self, backend: Backend, case: Case, likelihood: Likelihood | None, point: Point, mode: Array
    ) -> tuple[Array, Array]:
        visit = partial(self.misfit, likelihood) if likelihood else _nothing

        def read(window: Array, theta: Array, local: Window) -> Array:
            misfits, gap = self._shoot(case, window, theta, local, visit)
            return jnp.concatenate([gap, misfits.ravel()])

        values = mapped(backend, self._term("gaps", read, case), point, mode)
        return values[:, : self.block], values[:, self.block :].ravel()

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        size, loss = self.block, weights.loss or (lambda squares: squares)
        finer = replace(self, substeps=2 * self.substeps)

        def visit(t: Array, x: Array, p: Parameters, y: Array, weight: Number) -> Array:
            squares = (weights.data * self.misfit(likelihood, t, x, p, y, weight)) ** 2
            cost = jnp.sum(loss(squares), keepdims=True)
            return jnp.concatenate([x, self.layout.observe(t, x, p), cost])

        def read(window: Array, theta: Array, local: Window) -> Array:
            seen, gap = self._shoot(case, window, theta, local, visit)
            error = jnp.zeros(())  # in the gap, by comparison with steps of half the length
            if not self.layout.model.discrete:
                error = jnp.abs(finer._shoot(case, window, theta, local, _nothing)[1] - gap).sum()
                error = error if local.firmness is None else error / local.firmness
            return jnp.concatenate([gap, error[None], seen.ravel()])

        values = mapped(backend, self._term("outputs", read, case), point)
        gaps, error, seen = jnp.split(values, [size, size + 1], axis=1)
        seen = seen.reshape(len(case["y"]), -1)
        return {
            "states": seen[:, :size],
            "fitted": seen[:, size:-1],
            "cost": seen[:, -1].sum() + Chain(self._priors(case, weights)).cost(point),
            "gaps": gaps,
            "integration_error": error[:, 0],
        }

    def reading(self, case: Case) -> Term:
        """At each of a window's steps."""

        def read(window: Array, theta: Array, local: Window) -> Array:
            def advance(x: Array, at: Points) -> tuple[Array, Array]:
                forcing = self.layout.parameters_at(case, theta, at)[1]
                end, states = march(partial(self._step, forcing), at.t, x, at.h, self.substeps)
                times = at.t + at.h * np.arange(self.substeps) / self.substeps
                seen = jax.vmap(lambda t, x: self.layout.observe(t, x, forcing(t)))(times, states)
                return end, jnp.hstack([states, seen])

            start = self._ends(case, window, theta, local)[0]
            if self.layout.events:
                return self._reading_with_events(case, theta, local, start)
            return _along(advance, start, local.points)[1].ravel()

        return self._term("reading", read, case)

    def _reading_with_events(self, case: Case, theta: Array, local: Window, start: Array) -> Array:
        """Each part of the step is one of its own, with the events that fall in it. The last
        reading is the state before the events at the step's end."""
        at = jax.tree.map(lambda column: column[0], local.points)
        forcing, single = self.layout.parameters_at(case, theta, at)[1], replace(self, substeps=1)

        def advance(x: Array, index: Array) -> tuple[Array, Array]:
            part = at._replace(events=part_of(at.events, index, self.substeps))
            t = part.events["clock"]
            seen = jnp.concatenate([x, self.layout.observe(t, x, forcing(t))])
            return step_with_events(self.layout, single._onward, part, forcing, x, x), seen

        parts = jnp.arange(self.substeps + (self.shares is not None), dtype=float)
        return jax.lax.scan(advance, start, parts)[1].ravel()

    @property
    def shares(self) -> np.ndarray | None:
        if not self.layout.events or self.layout.model.discrete:
            return None
        return np.append(np.arange(self.substeps) / self.substeps, JUST_BEFORE)[None]

    def influences(self, likelihood: Likelihood, case: Case) -> tuple[Term, Term]:
        """Each window's plain gap and then its weighted misfits; and the same with finer steps."""

        def read(links: Shots, window: Array, theta: Array, local: Window) -> Array:
            plain, visit = local._replace(firmness=None), partial(self.misfit, likelihood)
            misfits, gap = links._shoot(case, window, theta, plain, visit)
            return jnp.concatenate([gap, misfits.ravel()])

        finer = replace(self, substeps=self.substeps * (1 if self.layout.model.discrete else 2))
        term = self._term("influence", partial(read, self), case)
        return term, replace(term, residual=partial(read, finer))

    def _windows(self, case: Case) -> Window:
        columns = case["grid"].points, case["y"], common_weight(case)[0]
        stride, scale = self.layout.stride, case["grid"].scale
        points, y, weight = jax.tree.map(lambda a: a.reshape(-1, stride, *a.shape[1:]), columns)
        pairs = jnp.stack([scale[:-1], scale[1:]], axis=1) if scale.ndim > 1 else None
        return Window(points, y, weight, pairs, case["links"])

    def _term(self, name: str, residual: WindowFunction, case: Case) -> Term:
        return Term(name, residual, self.count, 2, local=self._windows(case))

    @property
    def _stepper(self) -> Stepper:
        return rosenbrock_step if self.stiff else partial(explicit_step, RK4)

    @property
    def condenses(self) -> bool:
        """Whether windows are long, and have many more unknowns than the field has states."""
        layout = self.layout
        plain = is_ode(layout.model) and not (self.stiff or self.switching or layout.events)
        return plain and layout.stride > 1 and len(layout.space.size) >= 2 * self.block

    def _step(self, forcing: Forcing, t: Number, x: Array, h: Number) -> Array:
        if self.condenses:
            field = condensed(self.layout.model.field)
            return self._stepper(lambda t, x: field(t, x, forcing(t)), t, x, h)
        if not self.stiff and self.switching is None:
            return self.layout.model.step(t, x, h, forcing)
        step = self._stepper if self.switching is None else self.switching.around(self._stepper)
        return step(self._field(forcing), t, x, h)

    def _advance(self, forcing: Forcing, t: Number, x: Array, h: Number) -> Array:
        """From one point to the next."""
        if not self.stiff and self.switching is None:
            return march(partial(self._step, forcing), t, x, h, self.substeps)[0]
        return self._onward()(self._field(forcing), t, x, h)

    def _onward(self, triggers: Triggers | None = None) -> Stepper:
        """The same for any field."""
        switching = self.switching
        if switching and switching.in_time and not switching.in_state and not triggers:
            return switching.around(self._stepper, self.substeps)
        step = switching.around(self._stepper) if switching else self._stepper
        step = triggered(step, triggers) if triggers else step
        return lambda f, t, x, h: march(partial(step, f), t, x, h, self.substeps)[0]

    def _field(self, forcing: Forcing) -> Field:
        return lambda t, x: self.layout.model.field(t, x, forcing(t))

    def _ends(self, case: Case, window: Array, theta: Array, local: Window) -> tuple[Array, Values]:
        """The state that a window starts from, and the scale of the node that it ends at."""
        scales = [case["grid"].scale] * 2 if local.scale is None else local.scale
        first = jax.tree.map(lambda column: column[0], local.points)
        p = self.layout.parameters_at(case, theta, first)[0]
        return self.layout.state(case, window[0], p, first, scales[0]), scales[1]

    def _shoot(
        self,
        case: Case,
        window: Array,
        theta: Array,
        local: Window,
        visit: Visit,
        rough: Array | None = None,
        loose: Array | None = None,
    ) -> tuple[Array, Array]:
        """What `visit` gives at each of a window's points, and its gap.

        Where `rough` is true, the states lie on the chord between the nodes. A chord would cut
        across a stiff model's fast transients, so that takes one implicit step instead.
        """
        points, linked, weight_of = local.points, local.points.h[-1] > 0, common_weight(case)[1]
        start, scale = self._ends(case, window, theta, local)
        if rough is not None:
            slope = (window[1] * scale - start) / jnp.where(linked, points.h.sum(), jnp.inf)

        def advance(carry: tuple, row: tuple) -> tuple[tuple, Array]:
            (x, integral, chord), (at, y, weight) = carry, row
            p, forcing = self.layout.parameters_at(case, theta, at)
            if self.layout.events:
                parts = self._onward, at, forcing, x, window[1] * scale, rough, self.stiff
                relaxed = None if loose is None else (loose, scale)
                end, t = step_with_events(self.layout, *parts, relaxed), at.events["clock"]
                return (end, end, chord), visit(t, x, p, y, weight_of(weight))
            here, h, field = x, at.h, self._field(forcing)
            if rough is not None:
                here = jnp.where(rough, chord, x) if self.layout.stride > 1 else x
                h = jnp.where(rough, 0, h)
            if rough is not None and self.stiff:
                near = jnp.where(linked, window[1] * scale, x)
                integral = backward_euler_near(field, at.t, x, jnp.where(rough, at.h, 0), near)
            elif rough is not None:
                integral += at.h * field(at.t + at.h / 2, chord + at.h / 2 * slope)
                chord += at.h * slope
            seen = visit(at.t, here, p, y, weight_of(weight))
            x = self._advance(forcing, at.t, x, h)
            return (x, integral, chord), seen

        carry = (start, None, None) if rough is None else (start, start, start)
        (end, integral, _), seen = _along(advance, carry, (points, local.y, local.weight))
        end = end if rough is None else jnp.where(rough, integral, end)
        gap = jnp.where(linked, end * (1 / scale) - window[1], 0)
        return seen, gap if local.firmness is None else local.firmness * gap


def _nothing(*_: object) -> Array:
    return jnp.zeros(0)


def _along(advance: Callable[[Any, Any], tuple], carry: object, rows: tuple) -> tuple:
    """`jax.lax.scan`, which is slow to trace and is not needed for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(advance, carry, rows)
    carry, seen = advance(carry, jax.tree.map(lambda column: column[0], rows))
    return carry, seen[None]
