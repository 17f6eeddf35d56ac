"""The links of single shooting. The nodes follow from theta, so a member's point has none.

A walk gives the states at each point, with their derivatives by the numbers that the dynamics read.
The misfits' own derivatives then come point by point, and the chain rule joins the two.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.forward.checking import compare, findings
from batchfit.forward.resimulation import no_answer, simulate_again
from batchfit.hints import Number, Rows, Values
from batchfit.integrate.embedded.factors import Elimination, Whole
from batchfit.integrate.events import Switching
from batchfit.linalg.backend import Backend, Shape, WalkedShape, choose_backend
from batchfit.linalg.term import DOUBLE, SINGLE, Point, Term, TermJacobian
from batchfit.linalg.walks.dense import Dense
from batchfit.linalg.walks.walk import Integration
from batchfit.links.multiple_shooting.probe import stiffness
from batchfit.links.single_shooting.attempts import (
    CONTROL,
    Accuracy,
    Stretch,
    attempt,
    without_initial,
)
from batchfit.links.single_shooting.chain import SimulatedChain
from batchfit.links.single_shooting.layout import simulation_layout, structure_of
from batchfit.links.single_shooting.slots import Slot, slots_of
from batchfit.models.model import Forcing, Parameters
from batchfit.models.parameter import unflatten
from batchfit.problem.case import Case, common_weight
from batchfit.problem.check import Check
from batchfit.problem.events.crossing import forcing_at
from batchfit.problem.events.kinds import JUST_BEFORE
from batchfit.problem.grid import Points
from batchfit.problem.layout import declared_state
from batchfit.problem.parts import Likelihood, Links, Outputs, Refinement, StageWeights
from batchfit.problem.records import Records
from batchfit.problem.roles import dynamic_parameters
from batchfit.problem.serial import Earlier
from batchfit.problem.switches import prepared

SEARCHING, FINAL = Accuracy(1e-4, 1e-3, 1e-8, 2000), Accuracy(1e-8, 1e-8, 1e-11, 40_000)
# Readings: of a curve; of all curves in one pass; between two points.
DRAWN_POINTS, MOST_DRAWN, MOST_PARTS = 400, 3000, 16
EXPLICIT_ATTEMPTS = 20  # times as many, as stability sets the steps of a diffusion
MILD = 0.25  # times as many, beyond which implicit steps are the cheaper
ALLOWED_POINTS = 100  # that get as many attempts again, as each may begin a transient
NARROW = 0.25  # of the attempts: rounding can hold up stiff kinetics, which then take float64
MOST_INTERVALS = 1e4  # from time zero, up to which float32 resolves a thousandth of one
STIFF = 300  # the fastest rate times an interval, from which the check begins with implicit steps


def simulation(records: Records, stiff: bool) -> "SingleShooting":
    structure = structure_of(records)
    assert structure is not None
    records, stepping, notes = prepared(records, adaptive=True)
    slots = slots_of(records, dynamic_parameters(records))
    layout = simulation_layout(records, stepping, all(len(slot) == 1 for slot in sum(slots, ())))
    stiff |= bool(records.events and records.events.settles)
    parts = structure.elimination, stepping.switching, slots, stepping.timed
    return SingleShooting(layout, *parts, stiff, notes)


@dataclass(frozen=True, eq=False)
class SingleShooting(Links):
    """Where few of a point's channels are measured, its entry of a case lists the measurements."""

    elimination: Elimination | None  # or else the steps are explicit
    switching: Switching | None
    slots: tuple[tuple[Slot, ...], ...]  # see `slots_of`
    moving: tuple[int, ...]
    stiff: bool = field(compare=False)  # whether the check begins with implicit steps
    said: Sequence[str] = field(compare=False)
    mild: bool = False  # the steps are explicit all the same, and a stiff simulation soon fails

    has_nodes = False

    @property
    def shape(self) -> Shape:
        layout, listed = self.layout, self.layout.cases["links"]
        count = layout.cases["y"][0].size if listed is None else listed.shape[1]
        rows, border = count * (1 + layout.has_likelihood) / layout.nodes, len(layout.space.guess)
        states = self.block * (1 + self._entries(True).shape[1]) / (1 + border)
        return WalkedShape(layout.nodes, int(np.ceil(states + rows)), border, 1)

    @property
    def timed(self) -> tuple[int, ...]:
        return self.moving

    def nodes(self, case: Case, states: Array) -> Array:
        return jnp.zeros((1, 1))

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        priors, parts = (
            self.theta_terms(case, weights),
            (case, likelihood, weights),
        )
        advice = weights.advice._replace(narrow=self._may_narrow(case, weights))
        return SimulatedChain(priors, None, case["bounds"], advice, links=self, parts=parts)

    def _may_narrow(self, case: Case, weights: StageWeights) -> bool | Values:
        """Whether float32 tells the times apart. Events and switches need all of float64."""
        if self.layout.events or self.switching or self.layout.model.closed:
            return False
        at = case["grid"].points
        return weights.advice.narrow & jnp.all((abs(at.t) <= MOST_INTERVALS * at.h) | (at.h == 0))

    @property
    def dynamic(self) -> set[str]:
        """The unknowns that the states depend on."""
        return set().union(*self.slots[0])

    def _entries(self, only_dynamic: bool = False) -> np.ndarray:
        """By experiment, the entries of theta that it reads. The dynamic ones come first."""
        space, columns = self.layout.space, [np.zeros((self.layout.space.experiments, 0), int)]
        for slot in self.slots[0] + self.slots[1] * (not only_dynamic):
            own = [np.r_[space.slices[name]].reshape(space.copies(name), -1) for name in slot]
            rows = (own[k % len(own)] for k in range(space.experiments))
            columns.append(np.array([row[k % len(row)] for k, row in enumerate(rows)]))
        return np.hstack(columns)

    def _natural(self, case: Case, theta: Array) -> tuple[Array, Array]:
        """The parameters' numbers, and their slopes by theta."""
        log, scale = self.layout.space.log, case["theta"].scale
        grown = jnp.exp(jnp.where(log, theta, 0))
        return jnp.where(log, grown, theta * scale), jnp.where(log, grown, scale)

    def _parameters(self, constants: dict, numbers: Array) -> Parameters:
        """Of one experiment. Unknowns beyond the end of `numbers` are not read."""
        space, p, start = self.layout.space, dict(constants), 0
        for slot in self.slots[0] + self.slots[1]:
            size = len(np.r_[space.slices[slot[0]]]) // space.copies(slot[0])
            own = numbers[start : start + size] if start < len(numbers) else jnp.ones(size)
            p |= dict.fromkeys(slot, own)
            start += size
        return {name: unflatten(space.templates[name], p[name]) for name in space.templates}

    def walk(
        self,
        case: Case,
        theta: Array,
        weights: StageWeights,
        derivatives: bool,
        mode: Array,
        shares: Values | None = None,
        margin: float = 1.0,
    ) -> Integration:
        """It arrives at each point, or else at these `shares` of the way to the next.

        If it is `mild`, it gets fewer attempts by the `margin`.
        """
        layout, legs = self.layout, self.layout.space.experiments
        ends = np.ones(1) if shares is None else jnp.append(shares[1:], 1.0)
        parts = len(ends)
        length = layout.nodes // legs
        final = FINAL._replace(tolerance=FINAL.tolerance * weights.finer)
        loose = False if weights.loose is None else weights.loose
        accuracy = Accuracy(*(jnp.where(loose, *own) for own in zip(SEARCHING, final, strict=True)))
        first = MILD if self.mild else 1 if self.elimination else EXPLICIT_ATTEMPTS
        attempts = accuracy.attempts * (first + length * parts / ALLOWED_POINTS)
        attempts /= margin if self.mild else 1
        accuracy = accuracy._replace(
            attempts=jnp.where(mode == SINGLE, NARROW * attempts, attempts)
        )

        def by_leg(column: Array) -> Array:
            return jnp.repeat(column.reshape(legs, length, *column.shape[1:]), parts, axis=1)

        def one(control: Array, x: Array, row: Stretch, given: tuple, varied: Array) -> tuple:
            p = self._parameters(given[0], varied)
            method = None if self.mild else self.elimination, self.switching
            return attempt(layout, *method, accuracy, control, x, row, p, given[1])

        points = jax.tree.map(by_leg, case["grid"].points)
        rows = Stretch(points, jnp.tile(ends, (legs, length)))
        counts, varied = jnp.sum(points.h > 0, axis=1), self._natural(case, theta)[0]
        given = case["constants"], case["grid"].initial
        sizes = CONTROL + self.block, self.block
        return Integration(
            one, *sizes, rows, counts, given, varied[self._entries(True)], derivatives
        )

    def _arrivals(self, backend: Backend, walk: Integration, mode: Array) -> Array:
        """By row: what led there, which an initial value may yet replace; and its derivatives."""
        walked = jnp.zeros(walk.shape) if self.layout.model.closed else backend.walk(walk, mode)
        shifted = jnp.pad(walked[:, :-1], ((0, 0), (1, 0), (0, 0), (0, 0)))
        return shifted.reshape(-1, *walked.shape[2:])

    def _at_points(
        self,
        name: str,
        visit: Callable[..., Array],
        case: Case,
        theta: Array,
        nodes: Array,
        rows: tuple,
    ) -> tuple[Term, Point]:
        """The term of `visit(t, x, p, *rows)`. Its theta holds the experiment's numbers, unless
        those differ: then they are the last of its local data. The first of `rows` is the point."""
        layout, entries = self.layout, self._entries()
        numbers, shared = self._natural(case, theta)[0][entries], np.all(entries == entries[0])
        given, legs = (case["constants"], case["grid"].initial), rows[0].experiment.astype(int)
        spread = partial(jax.tree.map, lambda rows: jnp.asarray(rows)[legs])
        only = jax.tree.map(lambda a: a[0], given)

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            (at, *rest), own, varied = local
            constants, initial = own or only
            values = self._parameters(constants, theta if varied is None else varied)

            def there(at: Points, x: Array) -> tuple[Array, Array, Forcing]:
                p, t = forcing_at(values, at), at.events["clock"] if layout.events else at.t
                return t, declared_state(layout.model, layout.declared, x, p(at.t), at, initial), p

            if window.shape[1] == self.block:
                return visit(*there(at, window[0]), at, *rest)
            x, earlier = jnp.split(window[0], 2)  # see `_visited`
            return visit(*there(at, x), at, *rest, there(rest[-1][0], earlier))

        local = (
            rows,
            spread(given) if len(entries) > 1 else None,
            None if shared else spread(numbers),
        )
        return Term(name, residual, len(nodes), local=local), Point(nodes, numbers[0])

    def misfits_at(
        self, case: Case, likelihood: Likelihood, weights: StageWeights, theta: Array, nodes: Array
    ) -> tuple[Term, Point]:
        by_value, weight_of = common_weight(case)

        def visit(
            t: Array, x: Array, forcing: Forcing, at: Points, y: Array, weight: Array
        ) -> Array:
            return self.misfit(likelihood, t, x, forcing(at.t), y, weight_of(weight)) * weights.data

        def alone(t: Array, x: Array, forcing: Forcing, at: Points, *own: Any) -> Array:
            channel, y, weight, side, *serial = own
            chosen, p = channel == np.arange(len(self.layout.channels)), forcing(at.t)
            given = self.layout.observe(t, x, p, chosen), chosen, y, weight, side, p
            if not serial:
                return likelihood.single(*given) * weights.data
            (at, y, weight, lag), (t, x, forcing) = serial
            predicted = self.layout.observe(t, x, forcing(at.t), chosen)
            earlier = Earlier(predicted, y, weight, lag, forcing(at.t))
            return cast(Any, likelihood).single(*given, earlier) * weights.data

        rows: tuple = case["grid"].points, case["y"], by_value
        if case["links"] is not None:
            rows, nodes = _measurements(case), _visited(case, nodes)
        function = visit if case["links"] is None else alone
        term, point = self._at_points("misfits", function, case, theta, nodes, rows)
        return replace(term, loss=weights.loss), point

    def misfits(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        theta: Array,
        mode: Array,
    ) -> tuple[Term, Point]:
        nodes = self.simulated(backend, case, weights, theta, mode)
        return self.misfits_at(case, likelihood, weights, theta, nodes)

    def simulated(
        self, backend: Backend, case: Case, weights: StageWeights, theta: Array, mode: Array
    ) -> Array:
        return self._arrivals(backend, self.walk(case, theta, weights, False, mode), mode)[:, 0]

    def read_at(
        self, backend: Backend, case: Case, theta: Array, nodes: Array, mode: Array
    ) -> Array:
        """By point, the states and then the channels."""
        rows = (case["grid"].points,)
        term, point = self._at_points("outputs", self._read, case, theta, nodes, rows)
        return backend.map(term, term.residual, point, mode)

    def _chained(
        self,
        backend: Backend,
        term: Term,
        point: Point,
        slopes: Array,
        mode: Array,
        rows: Callable[[int], np.ndarray],
    ) -> tuple[Array, Array]:
        """The cost; and by experiment and row, the Jacobian by its numbers and then the residual.

        `rows` picks those of a point that have a derivative.
        """
        size, count = point.x.shape[1], len(point.theta)

        def linearise(window: Array, theta: Array, local: tuple) -> Array:
            (*own, varied), slopes = local
            at = theta if varied is None else varied
            cost, residual, jacobian = term.linearise(window, at, (*own, None))
            residual, jacobian = residual[rows(len(residual))], jacobian[rows(len(residual))]
            through = jnp.sum(jacobian[:, None, :size] * slopes, axis=2)
            total = jacobian[:, size:] + jnp.pad(through, ((0, 0), (0, count - len(slopes))))
            return jnp.append(jnp.column_stack([total, residual]).ravel(), cost)

        def along(window: Array, theta: Array, local: tuple) -> Array:
            """The same without the Jacobian by the states, of which there are too many."""
            (*own, varied), slopes = local
            at = theta if varied is None else varied

            def residual(_: Array, moved: Array, local: tuple) -> Array:
                change = (moved - jax.lax.stop_gradient(moved))[: len(slopes), None]
                return term.residual(window + jnp.sum(change * slopes, axis=0), moved, local)

            narrow = replace(term, residual=residual)
            cost, found, jacobian = narrow.linearise(jnp.zeros((1, 1)), at, (*own, None))
            both = jnp.column_stack([jacobian[:, 1:], found])[rows(len(found))]
            return jnp.append(both.ravel(), cost)

        each = linearise if isinstance(self.elimination, Whole) else along
        found = backend.map(replace(term, local=(term.local, slopes)), each, point, mode)
        legs = 1 if np.all(self._entries() == self._entries()[0]) else len(self._entries())
        return found[:, -1].sum(), found[:, :-1].reshape(legs, -1, count + 1)

    def _to_theta(self, case: Case, theta: Array) -> Array:
        """By experiment, the derivative of its numbers, and then a residual, by theta and that."""
        entries = np.pad(self._entries(), ((0, 0), (0, 1)), constant_values=len(theta))
        entries = entries[:1] if np.all(entries == entries[0]) else entries
        return np.eye(len(theta) + 1)[entries] * jnp.append(self._natural(case, theta)[1], 1.0)

    def _pulling(self, count: int) -> np.ndarray:
        """A likelihood's third rows carry only its value."""
        rows = np.arange(count)
        return rows[rows % 3 < 2] if self.layout.has_likelihood else rows

    def normal(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
        mode: Array,
        nodes: Array | None = None,
    ) -> Dense:
        theta = point.theta
        if nodes is None:
            nodes = self._arrivals(backend, self.walk(case, theta, weights, True, mode), mode)
        term, at = self.misfits_at(case, likelihood, weights, theta, nodes[:, 0])
        through = _visited(case, nodes)[:, 1:]
        cost, rows = self._chained(backend, term, at, through, mode, self._pulling)
        entries, slopes = self._entries(), jnp.append(self._natural(case, theta)[1], 1.0)
        if np.all(entries == entries[0]):
            rows, back = rows.reshape(-1, rows.shape[2]), np.argsort([*entries[0], len(theta)])
            products = (rows.T @ rows)[back][:, back] * slopes * slopes[:, None]
        else:
            chain = self._to_theta(case, theta)
            products = jnp.einsum("eai,era,erb,ebj->ij", chain, rows, rows, chain)
        for prior in self.theta_terms(case, weights):
            own = prior.linearise(point.x, theta, None)
            both = jnp.column_stack([own.jacobian[:, 1:], own.residual])
            cost, products = cost + own.cost, products + both.T @ both
        return Dense(cost, products[-1, :-1], products[:-1, :-1])

    def gaps(
        self, backend: Backend, case: Case, likelihood: Likelihood | None, point: Point, mode: Array
    ) -> tuple[Array, Array]:
        assert likelihood is not None
        plain = StageWeights(1.0, 0.0, 1.0, 1.0)
        term, nodes = self.misfits(backend, case, likelihood, plain, point.theta, mode)
        return jnp.zeros(0), backend.map(term, term.residual, nodes, mode).ravel()

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        mode, size = jnp.asarray(DOUBLE if weights.mode is None else weights.mode), self.block
        walk = self.walk(case, point.theta, weights, True, mode, margin=2)
        walked = self._arrivals(backend, walk, mode)
        seen = self.read_at(backend, case, point.theta, walked[:, 0], mode)
        normal = self.normal(backend, case, likelihood, weights, point, mode, walked)
        row = {"states": seen[:, :size], "fitted": seen[:, size:], "cost": normal.cost}
        row["information"] = normal.matrix
        return {name: jnp.where(mode == DOUBLE, own, np.nan) for name, own in row.items()}

    def _read(self, t: Array, x: Array, forcing: Forcing, at: Points, later: Number = 0.0) -> Array:
        return jnp.concatenate([x, self.layout.observe(t + later, x, forcing(at.t + later))])

    @cached_property
    def shares(self) -> np.ndarray:
        """A pass holds a derivative by every unknown, so many experiments take several."""
        layout, jumps = self.layout, bool(self.layout.events)
        wanted = DRAWN_POINTS * layout.space.experiments // layout.nodes
        if (inner := int(np.clip(wanted - 1, jumps, MOST_PARTS - 1))) == 0:
            return np.zeros((1, 1))
        each = int(np.clip(MOST_DRAWN // layout.nodes - 1, 1, inner))
        count = each * (passes := -(-inner // each))
        places = np.arange(1, count + 1) / (count + (not jumps))
        places = np.minimum(places, JUST_BEFORE).reshape(each, passes).T
        return np.column_stack([np.zeros(passes), places])

    def exacting(self, case: Case, row: Rows) -> tuple[Case, Point]:
        return super().exacting(case | {"shares": self.shares[0]}, row)

    def linearised(
        self, case: Case, likelihood: Likelihood, weights: StageWeights, point: Point
    ) -> list[TermJacobian]:
        layout, theta, mode = self.layout, point.theta, jnp.asarray(DOUBLE)
        backend, parts = choose_backend(self.shape), len(case["shares"])
        walk = self.walk(case, theta, weights, True, mode, case["shares"])
        fine = self._arrivals(backend, walk, mode)

        def dense(
            term: Term, at: Point, nodes: Array, rows: Callable[[int], np.ndarray]
        ) -> tuple[Array, Array]:
            found = self._chained(backend, term, at, nodes[:, 1:], mode, rows)[1]
            found = (found @ self._to_theta(case, theta)).reshape(1, -1, len(theta) + 1)
            return jnp.pad(found[..., :-1], ((0, 0), (0, 0), (1, 0))), found[..., -1]

        misfits = self.misfits_at(case, likelihood, weights, theta, fine[::parts, 0])
        jacobian, residual = dense(*misfits, _visited(case, fine[::parts]), self._pulling)
        padded = jnp.pad(jacobian, ((0, 0), (0, 1), (0, 0))), jnp.pad(residual, ((0, 0), (0, 1)))
        priors = [term.jacobians(point) for term in self.theta_terms(case, weights)]
        at, share = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), walk.rows)
        later = jnp.tile(case["shares"], layout.nodes) * at.h
        rows = jax.vmap(without_initial)(at, later), later
        reading = self._at_points("reading", self._read, case, theta, fine[:, 0], rows)
        read = TermJacobian("reading", 0, 1, *dense(*reading, fine, np.arange))
        return [TermJacobian("data", 0, 1, *padded), *priors, read]

    def checked(
        self, likelihood: Likelihood, best: Rows, which: np.ndarray
    ) -> tuple[list[Check], Refinement | None]:
        found = compare(self.layout, self.simulator(best, int(which[0])), which, best)
        return findings(self.layout, which, best, found, None), None

    def simulator(self, best: Rows, record: int) -> Callable:
        return partial(simulate_again, self.layout, self._begins_stiff(best, record))

    def _begins_stiff(self, best: Rows, record: int) -> bool:
        """Whether the check tries implicit steps first, by one record's answer."""
        layout = self.layout
        if self.stiff or not layout.space.wide.any() or not np.any(layout.grids[record].points.h):
            return self.stiff
        return stiffness(layout, record, best["states"][record], best["theta"][record]) > STIFF

    def prepare_check(self) -> object:
        return simulate_again(self.layout, self.stiff, *no_answer(self.layout))

    def notes(self, record: int, row: Rows) -> list[str]:
        return list(self.said)


def _visited(case: Case, by_point: Array) -> Array:
    """With a row for each window of the misfits. Under correlated noise, the states at the
    measurement before follow its own."""
    if (listed := case["links"]) is None:
        return by_point
    places = listed[:, ::3].astype(int).T
    return jnp.concatenate([by_point[own] for own in places], axis=-1)


def _measurements(case: Case) -> tuple:
    """For each that is listed: its point, its channel, its value, and its weight with its side.
    Under correlated noise, also the point, value, weight and lag of the one before."""
    point, replicate, channel, *earlier = jnp.asarray(case["links"], int).T
    noise, shape = case["noise"], case["y"].shape

    def at(point: Array, replicate: Array) -> tuple:
        parts = case["y"], noise.weight, 0.0 if noise.side is None else noise.side
        points = jax.tree.map(lambda column: jnp.asarray(column)[point], case["grid"].points)
        return points, *(jnp.broadcast_to(own, shape)[point, replicate, channel] for own in parts)

    points, *own = at(point, replicate)
    serial = [(*at(*earlier[:2])[:3], case["links"][:, -1])] if earlier else []
    return points, channel, *own, *serial
