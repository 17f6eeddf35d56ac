"""Describe a chain's terms to the kernel: their tapes, their inputs and their sparsity.

The layout of the integers is read by `Program` in kernel/job.h. A function with no scalar form is
evaluated by XLA instead, and its results become the inputs of a tape that only hands them on.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.linalg import tape
from batchfit.linalg.graph import CONSTANT, LOCAL, ONE, UNIFORM, VARYING, ZERO, Graph
from batchfit.linalg.scalarise import UnsupportedError, constants, scalarise
from batchfit.linalg.tape import CHUNK, Delivery
from batchfit.linalg.term import Point, Term, WindowFunction

LARGEST_UNIFORM = 2048


class Input(NamedTuple):
    array: Any
    nodes: np.ndarray


class Section(NamedTuple):
    term: Term
    inputs: list[Input]
    deliveries: list[Delivery]
    table: list[int]


class Program:
    """Collects what the kernel is to do with each term, at one point."""

    def __init__(self, terms: Sequence[Term], point: Point) -> None:
        self.point = point
        self.span = max(term.span for term in terms)
        self.graph = Graph()
        self.window = self.graph.inputs((self.span, point.x.shape[1]), VARYING)
        self.uniforms = [Input(point.theta, self.graph.inputs(point.theta.shape, UNIFORM))]
        self.sections: list[Section] = []
        self.entries = 0
        self.outputs = 0
        # The first slots: the nodes' values and gradients by state, theta's gradient, the cost.
        self.reach = CHUNK + self.span - 1
        self.gradient_slot = self.reach * point.x.shape[1]
        self.cost_slot = 2 * self.gradient_slot + CHUNK * len(point.theta)

    def add_cost(self, term: Term) -> None:
        inputs, cost = self._trace(term, term.cost)
        self.sections.append(Section(term, inputs, self._summands(cost.item()), []))

    def add_outputs(self, term: Term, function: WindowFunction) -> tuple[int, ...]:
        """Returns the shape of one window's output."""
        inputs, outputs = self._trace(term, function)
        first = self.cost_slot + CHUNK
        deliveries = [Delivery(n, output=first + CHUNK * k) for k, n in enumerate(outputs.flat)]
        self.sections.append(Section(term, inputs, deliveries, []))
        self.outputs = outputs.size
        return outputs.shape

    def add_normal_equations(self, term: Term) -> None:
        inputs, (cost, residuals, jacobian) = self._trace(term, term.linearise)
        block = self.point.x.shape[1]
        gradients = [
            *(
                self.gradient_slot + self._slot(k, s)
                for k in range(term.span)
                for s in range(block)
            ),
            *range(2 * self.gradient_slot, self.cost_slot, CHUNK),
        ]
        deliveries = []
        entries: dict[int, int] = {}
        for row, residual in zip(jacobian, residuals, strict=True):
            for column in np.flatnonzero(row != ZERO):
                entry = None
                if row[column] not in entries:
                    entry = entries[row[column]] = CHUNK * len(entries)
                deliveries.append(Delivery(row[column], entry, gradients[column], residual))
        self.entries = max(self.entries, len(entries))
        table = self._products(jacobian, term.span * block, entries)
        self.sections.append(Section(term, inputs, deliveries + self._summands(cost.item()), table))

    def _slot(self, node: int, state: int) -> int:
        return state * self.reach + node

    def _summands(self, cost: int) -> list[Delivery]:
        """A sum of squares is added to the cost square by square, as each becomes known."""
        deliveries: list[Delivery] = []
        parts = [cost]
        while parts:
            part = parts.pop()
            name, *arguments = self.graph.nodes[part]
            if name == "add" and len(deliveries) + len(parts) < LARGEST_UNIFORM:
                parts += reversed(arguments)
            else:
                node, factor = arguments if name == "mul" else (part, ONE)
                deliveries.append(Delivery(node, sum=self.cost_slot, factor=factor))
        return deliveries

    def _products(self, jacobian: np.ndarray, reach: int, entries: dict[int, int]) -> list[int]:
        """For each entry of J'J: where it goes, and the pairs of entries of J that it sums."""
        block, border = self.point.x.shape[1], len(self.point.theta)
        band = self.span * block
        sums: dict[tuple[int, int], list[int]] = {}
        for row in jacobian:
            present = [(int(c), entries[row[c]]) for c in np.flatnonzero(row != ZERO)]
            for index, (column, a) in enumerate(present):
                for later, b in present[index:]:
                    sums.setdefault((column, later), []).extend((a, b))
        in_band, in_corner = [], []
        for (column, later), pairs in sums.items():
            node, state = divmod(column, block)
            if column >= reach:
                in_corner.append(((later - reach) * border + column - reach, pairs))
            else:
                row = later - node * block if later < reach else band + later - reach
                in_band.append(((node * (band + border + 1) + row) * block + state, pairs))
        table = [len(in_band), len(in_corner)]
        for destination, pairs in sorted(in_band) + in_corner:
            table += [destination, len(pairs) // 2, *pairs]
        return table

    def _trace(self, term: Term, function: WindowFunction) -> tuple[list[Input], Any]:
        try:
            return self._scalarise(term, function, term.local)
        except UnsupportedError:
            results = term.over_windows(function, self.point)
            return self._scalarise(term, lambda window, theta, local: local, results)

    def _scalarise(
        self, term: Term, function: WindowFunction, local: Any
    ) -> tuple[list[Input], Any]:
        def row(array: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)

        window = jax.ShapeDtypeStruct((term.span, self.point.x.shape[1]), self.point.x.dtype)
        theta = jax.ShapeDtypeStruct(self.point.theta.shape, self.point.theta.dtype)
        closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
            window, theta, jax.tree.map(row, local)
        )
        inputs = [self._input(array, array.shape[1:], LOCAL) for array in jax.tree.leaves(local)]
        consts = []
        for const in closed.consts:
            if np.size(const) > LARGEST_UNIFORM:
                raise UnsupportedError("a large constant")
            if isinstance(const, jax.core.Tracer):
                self.uniforms.append(self._input(const, const.shape, UNIFORM))
                consts.append(self.uniforms[-1].nodes)
            else:
                consts.append(constants(self.graph, const))
        args = [self.window[: term.span], self.uniforms[0].nodes, *(i.nodes for i in inputs)]
        outputs = scalarise(self.graph, closed.jaxpr, consts, args)
        return inputs, jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def _input(self, array: Any, shape: tuple[int, ...], level: int) -> Input:
        if getattr(array.dtype, "kind", None) not in ("b", "i", "u", "f"):
            raise UnsupportedError("not real")
        return Input(array, self.graph.inputs(shape, level))

    def encode(self) -> tuple[np.ndarray, np.ndarray, list[jax.Array]]:
        """The kernel's integers, its constants, and the arrays that the tapes read."""
        graph, (nodes, block) = self.graph, self.point.x.shape
        roots = (n for s in self.sections for delivery in s.deliveries for n in delivery.reads)
        used = set(tape.needed(graph, roots))
        slots = {node: self._slot(*where) for where, node in np.ndenumerate(self.window)}
        arrays: list[jax.Array] = []

        def place(wanted: Sequence[int], start: int) -> int:
            slots.update((node, start + CHUNK * index) for index, node in enumerate(wanted))
            return start + CHUNK * len(wanted)

        def loads(inputs: Sequence[Input], start: int) -> tuple[list[int], int]:
            code = []
            for array, wanted in inputs:
                if used.intersection(wanted.flat):
                    code += [len(arrays), wanted.size, start]
                    arrays.append(jnp.ravel(array).astype(float))
                    start = place(list(wanted.flat), start)
            return code, start

        fixed = sorted(node for node in used if graph.level[node] == CONSTANT)
        start = self.cost_slot + CHUNK * (1 + self.outputs)
        uniform_loads, end = loads(self.uniforms, place(fixed, start))
        shared = sorted(n for n in used if graph.level[n] == UNIFORM and graph.arguments(n))
        scratch = end = place(shared, end)
        parts = [uniform_loads, tape.prologue(graph, shared, slots)]
        for term, inputs, deliveries, table in self.sections:
            local_loads, free = loads(inputs, scratch)
            code, last = tape.body(graph, deliveries, slots, free)
            parts += [[term.first, term.count], local_loads, code, table]
            end = max(end, last)
        sizes = [nodes, block, len(self.point.theta), self.span, len(self.sections)]
        integers = [*sizes, end, self.entries, self.outputs, len(fixed)]
        for part in parts:
            integers += [len(part), *part]
        return np.array(integers, np.int32), np.array([*map(graph.value, fixed), 0.0]), arrays


def has_tape(term: Term, function: WindowFunction, point: Point) -> bool:
    try:
        Program([term], point)._scalarise(term, function, term.local)
    except UnsupportedError:
        return False
    return True
