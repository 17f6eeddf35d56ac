"""The cost of a field's 4D-Var, as a problem of the pool.

    cost = |whitened readings - target|^2 + sum precision (x - centre)^2 - 2 tilt . theta

A member's own unknowns are s in x = origin + R s, where R R' is near the posterior's covariance.
The fit itself, other guesses, perturbed solves and probes differ only in their tickets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from batchfit.chain.chain import Advice, Chain, Interval
from batchfit.hints import Number, Values
from batchfit.linalg.backend import Backend, FieldShape, Shape
from batchfit.linalg.term import Point
from batchfit.links.field_4dvar.flow import Flow
from batchfit.links.field_4dvar.unknowns import THETA
from batchfit.links.field_4dvar.whitening import whitened
from batchfit.solvers.member import Entries, Member


class Root(NamedTuple):
    """R: a diagonal, and a dense block on some places, which is padded with zeros."""

    diagonal: Values
    places: Values
    block: Values


class Ticket(NamedTuple):
    origin: Values
    target: list[Values]  # by column
    centre: Values
    tilt: Values
    share: Number  # of the cost: a run of steps that gains less than this and `gain` is the last
    gain: Number


@dataclass(frozen=True)
class WholeChain(Chain):
    """A chain of one node, whose cost has no terms."""

    total: Callable[[Point], Array] = field(kw_only=True)

    def shape(self, point: Point) -> Shape:
        return FieldShape(1, point.x.size, 0, 1)

    def cost(self, point: Point) -> Array:
        return self.total(point)

    def gradient_by(self, backend: Backend, point: Point, mode: Array) -> tuple[Array, Point]:
        return jax.value_and_grad(self.total)(point)


@dataclass(frozen=True, eq=False)
class FieldCost:
    """A case has the entries "given", "noise", "precision", "bounds", "root" and "ticket"."""

    flow: Flow

    def first_stage(self, case: Entries) -> Array:
        return jnp.zeros(())

    def next_stage(
        self,
        backend: Backend,
        case: Entries,
        stage: Array,
        point: Point,
        outcome: Array,
        mode: Array,
    ) -> tuple[Array, Array]:
        return stage, outcome

    def draw(self, case: Entries) -> Point:
        return Point(jnp.zeros((1, self.flow.unknowns.size)), jnp.zeros(0))

    def unknowns(self, case: Entries, point: Point) -> Array:
        root, s, theta = case["root"], point.x[0], self.flow.unknowns.places[THETA]
        x = (
            (case["ticket"].origin + root.diagonal * s)
            .at[root.places]
            .add(root.block @ s[root.places])
        )
        bounds: Interval = case["bounds"]
        held = jnp.where(x[theta] < bounds.lower, bounds.lower, x[theta])
        return x.at[theta].set(jnp.where(held > bounds.upper, bounds.upper, held))

    def chain(self, case: Entries, stage: Array) -> Chain:
        ticket: Ticket = case["ticket"]

        def total(point: Point) -> Array:
            x, theta = self.unknowns(case, point), self.flow.unknowns.places[THETA]
            readings = self.flow.read(case["given"], x, states=False).readings
            each = zip(case["noise"], readings, ticket.target, strict=True)
            misfit = sum(jnp.sum((whitened(own, read) - target) ** 2) for own, read, target in each)
            prior = jnp.sum(case["precision"] * (x - ticket.centre) ** 2)
            return misfit + prior - 2 * ticket.tilt @ (x - ticket.origin)[theta]

        return WholeChain([], advice=Advice(ticket.share, ticket.gain, whitened=True), total=total)

    def score(self, backend: Backend, case: Entries, member: Member) -> dict[str, Array]:
        """The gradient is by the member's own unknowns."""
        return {"x": self.unknowns(case, member.point), "gradient": member.solver.memory.gradient}
