"""The links of a field that follows its model exactly. The one node holds its first waves.

The model runs on a grid of its own, and is read at the data's pixels. The Jacobian has a row for
every pixel at every time, so it is never stored: one sweep carries a tangent for each wave that is
in use, and adds up their products. With too many waves for that, the chain is solved matrix-free.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain
from batchfit.hints import Number, Rows, Values
from batchfit.keys import Key
from batchfit.linalg.backend import Backend, Shape, SweptShape, WideShape
from batchfit.linalg.structure import StructuredTerm, SummedTerm
from batchfit.linalg.term import Point, Term
from batchfit.links.runge_kutta_grid import OFFSET, channel_groups
from batchfit.models.functions import model_key
from batchfit.models.pde import PDE
from batchfit.problem.case import Case
from batchfit.problem.noise import innovation, memory
from batchfit.problem.parts import Likelihood, Links, Outputs, StageWeights

BUNDLE = 8  # tangents that travel together
WIDTHS = 8, 16, 32, 64, 96, 128, 192, 256, 384  # of the products that a sweep may take


class Aim(NamedTuple):
    """The links' entry of a case. All members share it, so its counts may bound loops."""

    scale: Values  # a node times this is the waves' coefficients; zero for those not in use
    prior: Values  # by wave, one over its sd
    anchor: Values  # where theta is held
    grip: Number  # and one over the sd with which
    wanted: Values  # by point, whether it counts
    substeps: Number
    directions: Float[
        Values, "tangents block+border"
    ]  # of which the leading `tangents` are followed
    tangents: Number


class Survey(NamedTuple):
    """Along the directions of an `Aim`."""

    cost: Float[Any, ""]
    gradient: Float[Any, " tangents"]  # J'r
    normal: Float[Any, "tangents tangents"]  # J'J
    spread: Float[Any, "points states+channels"]  # the sum of the readings' squared tangents


@dataclass(frozen=True)
class SweptChain(Chain):
    wide: bool = False

    def shape(self, point: Point) -> Shape:
        return (WideShape if self.wide else SweptShape)(*super().shape(point))


@dataclass(frozen=True, eq=False)
class FirstState(Links):
    points: tuple[int, ...]  # of the model's grid
    waves: int  # of each experiment
    wide: bool  # they are too many for a sweep
    red: bool
    offset: bool
    order: np.ndarray = field(compare=False)  # of the data's waves, longest first
    # The substeps, where reverse mode needs them fixed, and whether it forgets each interval.
    fixed: int | None = None
    forgetful: bool = False
    remarks: tuple[str, ...] = field(default=(), compare=False)

    @property
    def block(self) -> int:
        return self.waves * self.layout.space.experiments

    @property
    def pixels(self) -> PDE:
        return cast(PDE, self.layout.model)

    @cached_property
    def model(self) -> PDE:
        return self.pixels.on(self.points)

    @property
    def functions(self) -> Key:
        return self.layout.functions.and_key(model_key(self.model))

    def _first_states(self, case: Case, node: Array, theta: Array) -> Array:
        """For each experiment, on the model's grid."""
        points, pixels = case["grid"].points, self.pixels
        firsts = jnp.nonzero(points.first, size=self.layout.space.experiments)[0]

        def first(own: Array, place: Array) -> Array:
            at = jax.tree.map(lambda column: jnp.asarray(column)[place], points)
            p = self.layout.parameters_at(case, theta, at)[0]
            waves = jnp.zeros(len(self.order)).at[self.order[: self.waves]].set(own)
            x = self.layout.state(case, pixels.lift(at.t, p) + pixels.from_waves(waves), p, at, 1.0)
            return pixels.resample(at.t, x, p, self.model)

        return jax.vmap(first)((case["links"].scale * node).reshape(len(firsts), -1), firsts)

    def _visit(
        self, case: Case, place: Array, before: Array, first: Array, theta: Array
    ) -> tuple[Array, Array, Array]:
        """From the model's state at the point before: that here, at the pixels, and as measured."""
        layout, points = self.layout, jax.tree.map(jnp.asarray, case["grid"].points)
        at, last = (jax.tree.map(lambda c, k=k: c[k], points) for k in (place, place - 1))
        substeps = self.fixed or jnp.where(at.first > 0, 0, case["links"].substeps)
        h, forcing = jnp.where(at.first > 0, 0, last.h), layout.parameters_at(case, theta, last)[1]
        x = jnp.where(at.first > 0, first, before)
        x = jnp.where(at.first > 0, x, self.model.advance(last.t, x, h, forcing, substeps))
        p = layout.parameters_at(case, theta, at)[0]
        states = self.model.resample(at.t, x, p, self.pixels, sample=True)
        shift = p[OFFSET][channel_groups(layout)] if self.offset else 0.0
        return x, states, layout.observe(at.t, states, p) + shift

    def _misfit(
        self, case: Case, place: Array, fitted: Array, earlier: Array
    ) -> tuple[Array, Array]:
        """The whitened misfit, and the plain one, which is `earlier` at the next point."""
        noise, y, points = case["noise"], jnp.asarray(case["y"]), case["grid"].points
        weight = jnp.asarray(noise.weight)[place if len(noise.weight) > 1 else 0] * noise.gain
        seen = y[place] == y[place]
        plain = jnp.ravel(weight * jnp.where(seen, fitted - y[place], 0))
        if not self.red:
            return plain, earlier
        h = jnp.asarray(points.h)[place - 1]
        both = jnp.ravel(seen & (y[place - 1] == y[place - 1])) & (h > 0)
        rho = memory(h, case["grid"].spacing, noise.correlation)
        return jnp.where(both, innovation(plain, earlier, rho), plain), plain

    def _blank(self, case: Case) -> tuple[Array, Array]:
        return jnp.zeros(self.model.size), jnp.zeros(case["y"][0].size * self.red)

    def _step(
        self, case: Case, place: Array, carried: tuple, first: Array, theta: Array
    ) -> tuple[tuple, tuple[Array, Array]]:
        x, states, fitted = self._visit(case, place, carried[0], first, theta)
        misfit, plain = self._misfit(case, place, fitted, carried[1])
        return (x, plain), (misfit, jnp.concatenate([states, fitted]))

    def run(self, case: Case, node: Array, theta: Array) -> tuple[Array, Array]:
        """By point, the misfits, and the states beside the channels. Zero where not wanted."""
        firsts = self._first_states(case, node, theta)
        step: Callable = partial(self._step, case)
        step = jax.checkpoint(step) if self.forgetful else step
        sizes = case["y"][0].size, self.pixels.size + case["y"].shape[2]

        def visit(carried: tuple, row: tuple) -> tuple:
            place, experiment, wanted = row
            first = firsts[experiment.astype(int)]
            skipped = carried, tuple(map(jnp.zeros, sizes))
            return jax.lax.cond(wanted, lambda: step(place, carried, first, theta), lambda: skipped)

        rows = np.arange(len(case["y"])), case["grid"].points.experiment, case["links"].wanted
        return jax.lax.scan(visit, self._blank(case), rows)[1]

    def survey(self, case: Case, loss: Callable | None, node: Array, theta: Array) -> Survey:
        aim, weighing = case["links"], Term("data", lambda *_: None, 1, loss=loss).reweighting
        count, bundles = len(aim.directions), -(-aim.tangents // BUNDLE)
        directions = jnp.reshape(aim.directions, (-1, BUNDLE, aim.directions.shape[1]))
        firsts, moved = jax.linearize(partial(self._first_states, case), node, theta)
        moves = jax.lax.map(jax.vmap(lambda d: moved(*jnp.split(d, [self.block]))), directions)
        places = jnp.nonzero(aim.wanted, size=len(aim.wanted))[0]
        widths = np.array([*(width for width in WIDTHS if width < count), count])

        def products(width: int, normal: Array, rows: Array) -> Array:
            return normal.at[:width, :width].add(rows[:width] @ rows[:width].T)

        def visit(number: Array, state: tuple) -> tuple:
            (carried, tangents, rows, found), place = state, places[number]
            own = jnp.asarray(case["grid"].points.experiment)[place].astype(int)

            def bundle(k: Array, inner: tuple) -> tuple:
                _, _, tangents, rows, gradient, spread = inner
                primals = carried, firsts[own], theta
                along = jax.tree.map(lambda t: t[k], tangents), moves[k, :, own]
                (following, (misfit, _)), (onward, (slopes, read)) = jax.vmap(
                    lambda *d: jax.jvp(partial(self._step, case, place), primals, d),
                    out_axes=(None, 0),
                )(*along, directions[k, :, self.block :])
                cost, root = weighing(misfit)
                tangents = jax.tree.map(lambda t, new: t.at[k].set(new), tangents, onward)
                rows = jax.lax.dynamic_update_slice_in_dim(rows, root * slopes, k * BUNDLE, 0)
                gradient = gradient.at[k].add(slopes @ (root**2 * misfit))
                return following, cost, tangents, rows, gradient, spread + jnp.sum(read**2, 0)

            inner = carried, jnp.zeros(()), tangents, rows, found.gradient, 0 * found.spread[0]
            carried, cost, tangents, rows, gradient, spread = jax.lax.fori_loop(
                0, bundles, bundle, inner
            )
            branches = [partial(products, width) for width in widths]
            normal = jax.lax.switch(jnp.sum(widths < aim.tangents), branches, found.normal, rows)
            found = Survey(found.cost + cost, gradient, normal, found.spread.at[place].set(spread))
            return carried, tangents, rows, found

        blank, shape = self._blank(case), directions.shape[:2]
        spread = jnp.zeros((len(case["y"]), self.pixels.size + case["y"].shape[2]))
        found = Survey(jnp.zeros(()), jnp.zeros(shape), jnp.zeros((count, count)), spread)
        tangents = jax.tree.map(lambda part: jnp.zeros((*shape, len(part))), blank)
        state = blank, tangents, jnp.zeros((count, case["y"][0].size)), found
        found = jax.lax.fori_loop(0, jnp.sum(aim.wanted), visit, state)[3]
        return found._replace(gradient=found.gradient.ravel())

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        aim = case["links"]

        def misfits(window: Array, theta: Array, local: None) -> Array:
            return jnp.ravel(self.run(case, window[0], theta)[0])

        def sums(window: Array, theta: Array, local: None) -> tuple[Array, Array, Array]:
            found, directions = self.survey(case, weights.loss, window[0], theta), aim.directions
            return found.cost, found.gradient @ directions, directions.T @ found.normal @ directions

        def preconditioner(point: Point, damping: Array) -> Callable[[Array], Array]:
            by_value = (case["y"] == case["y"]) * (case["noise"].weight * case["noise"].gain) ** 2
            seen = jnp.sum(aim.wanted * by_value.sum(axis=(1, 2))) / self.pixels.size
            return lambda v: v / (seen * aim.scale**2 + aim.prior**2 + damping)

        terms = [
            SummedTerm("data", misfits, 1, loss=weights.loss, sums=sums),
            StructuredTerm(
                "waves", lambda x, *_: aim.prior * x[0], 1, 1, 0, None, None, (0,), preconditioner
            ),
            *self.layout.space.prior_terms(case, weights.priors, weights.for_errors),
        ]
        if len(aim.anchor):
            terms.append(Term("anchor", lambda _, theta, at: aim.grip * (theta - aim.anchor), 1))
        return SweptChain(terms, None, case["bounds"], weights.advice, wide=self.wide)

    def reading(self, case: Case) -> Term:
        return Term("reading", lambda x, theta, _: jnp.ravel(self.run(case, x[0], theta)[1]), 1)

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        read = self.run(case, point.x[0], point.theta)[1]
        states, fitted = jnp.split(read, [self.pixels.size], axis=1)
        return {"states": states, "fitted": fitted}

    def notes(self, record: int, row: Rows) -> list[str]:
        return list(self.remarks)
