"""A walk as three tapes: once for a leg, once for an attempt, and once for each of its tangents.

The last is short and stays in the cache, however many derivatives there are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.linalg.program import LARGEST_UNIFORM, Input, Placing
from batchfit.linalg.walks.walk import Integration
from batchfit.tapes import tape
from batchfit.tapes.graph import LOCAL, UNIFORM, VARYING, Graph
from batchfit.tapes.nodes import UnsupportedError
from batchfit.tapes.scalarise import constants, scalarise
from batchfit.tapes.tape import KEPT, TARGET, WINDOW, Delivery, address

PATIENCE = 8  # with a long tape, as XLA is far slower at a walk than at a term
ON_BITS = "high_half", "low_half", "from_halves", "common_bits", "nextafter"  # of a float64


class WalkProgram(NamedTuple):
    """A state is `onward`, the control and the values. A tangent is followed by its seed."""

    walk: Integration
    constants: np.ndarray
    arrays: list[jax.Array]
    leg_loads: list[int]
    row_loads: list[int]
    prologue: list[int]
    attempt: list[int]
    tangent: list[int]
    kept: int
    locals: int
    scratch: int

    @property
    def narrows(self) -> bool:
        """Whether its tapes mean the same in float32."""
        opcodes = {*self.prologue[::5], *self.attempt[::5], *self.tangent[::5]}
        return opcodes.isdisjoint(tape.OPCODES[name] for name in ON_BITS)

    def encode(self) -> tuple[np.ndarray, np.ndarray, list[jax.Array]]:
        """In the fields of a chain's program, which kernel/walker.h names anew."""
        legs, length, width, values = self.walk.shape
        sizes = [length, values, width - 1, legs, 2, self.scratch, self.kept, self.locals]
        sizes += [self.walk.control, values, len(self.constants), legs]
        parts = [sizes, [], self.leg_loads, self.prologue, []]
        parts += [[0] * 6, self.row_loads, [], self.attempt, [], [0] * 6, [], [], self.tangent, []]
        integers = np.concatenate([np.append(len(part), part) for part in parts])
        return integers.astype(np.int32), self.constants, self.arrays


def program_of(walk: Integration) -> WalkProgram:
    """Raises UnsupportedError if it has no scalar form."""
    graph, legs = Graph(), walk.shape[0]

    def inputs(tree: Any, axes: int, level: int) -> list[Input]:
        return [Input(a, graph.inputs(a.shape[axes:], level)) for a in jax.tree.leaves(tree)]

    def one(tree: object, axes: int) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[axes:], a.dtype), tree)

    state = [graph.inputs((size,), LOCAL) for size in (walk.control, walk.values)]
    by_row, by_leg = inputs(walk.rows, 2, LOCAL), inputs((walk.given, walk.varied), 1, UNIFORM)
    sizes = (walk.values, walk.varied.shape[1]) if walk.shape[2] > 1 else ()
    seeds = [graph.inputs((size,), VARYING) for size in sizes]
    vectors = [jax.ShapeDtypeStruct(nodes.shape, float) for nodes in (*state, *seeds)]
    shapes = *vectors[:2], one(walk.rows, 2), *one((walk.given, walk.varied), 1), *vectors[2:]
    function = walk.with_tangent if seeds else walk.attempt
    closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)
    args, consts = [*state, *(own.nodes for own in by_row + by_leg), *seeds], []
    for const in closed.consts:
        if isinstance(const, jax.core.Tracer):
            if np.size(const) > LARGEST_UNIFORM:
                raise UnsupportedError("a large constant")
            by_leg += inputs(jnp.broadcast_to(const, (legs, *const.shape)), 1, UNIFORM)
            consts.append(by_leg[-1].nodes)
        else:
            consts.append(constants(graph, const))
    results = [list(nodes.flat) for nodes in scalarise(graph, closed.jaxpr, consts, args, PATIENCE)]
    following, tangents = sum(results[:3], []), sum(results[3:], [])

    def copies(nodes: list[int], area: int, start: int = 0) -> list[Delivery]:
        return [Delivery("copy", address(area, k), (node,)) for k, node in enumerate(nodes, start)]

    placing = Placing(graph, following + tangents, by_leg)
    used, places, place, kept = placing.used, placing.places, placing.place, placing.kept
    row_loads, width = placing.loads(by_row, tape.LOCAL, 0)
    place([node for nodes in state for node in nodes], WINDOW, 1)
    read = {a for node in used if graph.level[node] == VARYING for a in graph.arguments(node)}
    handed = sorted(node for node in {*read, *tangents} if graph.level[node] == LOCAL)
    deliveries = copies(following, TARGET) + copies(handed, KEPT, kept)
    attempt, scratch = tape.body(graph, deliveries, places)
    kept = place(handed, KEPT, kept)
    place([node for nodes in seeds for node in nodes], WINDOW, 0)
    tangent, more = tape.body(graph, copies(tangents, TARGET), places, LOCAL)
    return WalkProgram(
        walk,
        placing.constants,
        placing.arrays,
        placing.uniform_loads,
        row_loads,
        placing.prologue(),
        attempt,
        tangent,
        kept,
        width,
        max(1, scratch, more),
    )
