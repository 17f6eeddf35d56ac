"""Describe a chain's terms to the kernel: their tapes, their inputs and their sparsity.

kernel/loaded.h reads the integers into the `Program` of kernel/job.h. A function with no scalar
form is evaluated by XLA instead, and its results are the inputs of a tape that only hands them on.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from batchfit.hints import Values
from batchfit.linalg.term import Point, Term, WindowFunction
from batchfit.tapes import fallbacks, tape
from batchfit.tapes.assembly import ZERO_ENTRY, Front, Row
from batchfit.tapes.graph import CONSTANT, LOCAL, ONE, UNIFORM, VARYING, ZERO, Graph
from batchfit.tapes.nodes import UnsupportedError
from batchfit.tapes.scalarise import constants, scalarise
from batchfit.tapes.tape import KEPT, TARGET, WINDOW, Delivery, address

LARGEST_UNIFORM = 2048
COST = address(KEPT, 0)


class Input(NamedTuple):
    array: Values
    nodes: np.ndarray


class Placing:
    """The addresses of what tapes read. Constants, uniforms and what follows from them are kept."""

    def __init__(self, graph: Graph, roots: Iterable[int], uniforms: Sequence[Input]) -> None:
        self.graph, self.used = graph, {ONE, *tape.needed(graph, roots)}
        self.places: dict[int, int] = {}
        self.arrays: list[jax.Array] = []
        fixed = sorted(node for node in self.used if graph.level[node] == CONSTANT)
        self.constants = np.array([*map(graph.value, fixed)])
        self.uniform_loads, kept = self.loads(uniforms, KEPT, self.place(fixed, KEPT, 1))
        uniform = (node for node in self.used if graph.level[node] == UNIFORM)
        self.shared = sorted(node for node in uniform if graph.arguments(node))
        self.kept = self.place(self.shared, KEPT, kept)

    def place(self, nodes: Sequence[int], area: int, start: int) -> int:
        self.places.update((node, address(area, k)) for k, node in enumerate(nodes, start))
        return start + len(nodes)

    def loads(self, inputs: Sequence[Input], area: int, start: int) -> tuple[list[int], int]:
        code = []
        for array, nodes in inputs:
            if self.used.intersection(nodes.flat):
                code += [len(self.arrays), nodes.size, start]
                self.arrays.append(jnp.ravel(array).astype(float))
                start = self.place(list(nodes.flat), area, start)
        return code, start

    def prologue(self) -> list[int]:
        return tape.prologue(self.graph, self.shared, self.places)


class Section(NamedTuple):
    term: Term
    inputs: list[Input]
    deliveries: list[Delivery]
    entries: range = range(0)  # its part of the Jacobian's
    rows: Sequence[Row] = ()
    pulls: Sequence[Row] = ()  # rows that count for the gradient alone


class Code(NamedTuple):
    """A section's tapes. A load is three integers: an array, its width, and its first place."""

    loads: list[int]
    width: int  # of all that it loads for a window
    setup: list[int]  # for the entries that are the same in every window
    body: list[int]
    scratch: int


class Tapes(NamedTuple):
    constants: np.ndarray  # the kept area has them after the cost
    arrays: list[jax.Array]
    loads: list[int]
    prologue: list[int]
    kept: int
    codes: list[Code]


class Program:
    """Collects what the kernel is to do with each term, at one point.

    The front spans the widest term, unless a shorter `span` is given.
    """

    def __init__(self, terms: Sequence[Term], point: Point, span: int | None = None) -> None:
        self.point = point
        self.reach = Front(point.x.shape[1], max(term.span for term in terms), len(point.theta))
        self.front = self.reach._replace(span=span or self.reach.span)
        self.graph = Graph()
        self.window = self.graph.inputs((self.reach.span, self.reach.block), VARYING)
        self.uniforms = [Input(point.theta, self.graph.inputs(point.theta.shape, UNIFORM))]
        self.sections: list[Section] = []
        self.entries = ZERO_ENTRY + 1
        self.outputs = 0

    def add_cost(self, term: Term) -> None:
        inputs, cost = self._trace(term, term.cost)
        self.sections.append(Section(term, inputs, self._summands(cost.item())))

    def add_gradient(self, term: Term) -> None:
        """The cost goes with it."""
        inputs, (cost, gradient) = self._trace(term, term.differentiate)
        shares = [
            Delivery("fma", address(TARGET, k), self._factors(node))
            for k, node in enumerate(gradient)
            if node != ZERO
        ]
        self.sections.append(Section(term, inputs, self._summands(cost.item()) + shares))

    def add_outputs(self, term: Term, function: WindowFunction) -> tuple[int, ...]:
        """Returns the shape of one window's output."""
        inputs, outputs = self._trace(term, function)
        copies = [Delivery("copy", address(TARGET, k), (n,)) for k, n in enumerate(outputs.flat)]
        self.sections.append(Section(term, inputs, copies))
        self.outputs = outputs.size
        return outputs.shape

    def add_normal_equations(self, term: Term, matrix: bool = True, gradient: bool = True) -> None:
        """The cost goes with the gradient."""
        inputs, (cost, residuals, jacobian) = self._trace(term, term.linearise)
        columns, first = (self.front if matrix else self.reach).columns(term.span), self.entries
        entries: dict[int, int] = {}
        rows = []
        residuals = residuals if gradient else np.full(len(residuals), ZERO)
        for row in np.column_stack([jacobian, residuals]):
            present = row != ZERO
            numbers = [entries.setdefault(node, first + len(entries)) for node in row[present]]
            rows.append(Row(columns[present], np.array(numbers, int)))
        self.entries += len(entries)
        deliveries = [Delivery("entry", address(TARGET, k), (n,)) for n, k in entries.items()]
        deliveries += self._summands(cost.item()) if gradient else []
        section = Section(term, inputs, deliveries, range(first, self.entries))
        self.sections.append(
            section._replace(rows=rows) if matrix else section._replace(pulls=rows)
        )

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
                deliveries.append(Delivery("fma", COST, self._factors(part)))
        return deliveries

    def _factors(self, node: int) -> tuple[int, ...]:
        name, *arguments = self.graph.nodes[node]
        return tuple(arguments) if name == "mul" else (node, ONE)

    def _trace(self, term: Term, function: WindowFunction) -> tuple[list[Input], Any]:
        try:
            return self._scalarise(term, function, term.local)
        except UnsupportedError as error:
            fallbacks.note(term.name, error)
            results = term.over_windows(function, self.point)
            return self._scalarise(term, lambda window, theta, local: local, results)

    def _scalarise(
        self, term: Term, function: WindowFunction, local: object
    ) -> tuple[list[Input], Any]:
        def row(array: Values) -> jax.ShapeDtypeStruct:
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

    def _input(self, array: Values, shape: tuple[int, ...], level: int) -> Input:
        if getattr(array.dtype, "kind", None) not in ("b", "i", "u", "f"):
            raise UnsupportedError("numbers that are not real")
        return Input(array, self.graph.inputs(shape, level))

    def tapes(self) -> Tapes:
        """What both the CPU's kernel and the GPU's run."""
        graph = self.graph
        roots = (n for s in self.sections for delivery in s.deliveries for n in delivery.reads)
        placing = Placing(graph, roots, self.uniforms)
        placing.place(list(self.window.flat), WINDOW, 0)
        places = placing.places
        codes = []
        for _, inputs, deliveries, *_ in self.sections:
            local_loads, width = placing.loads(inputs, tape.LOCAL, 0)
            once = {
                d for d in deliveries if d.name == "entry" and graph.level[d.reads[0]] <= UNIFORM
            }
            setup, _ = tape.body(graph, sorted(once), places)
            body = tape.body(graph, [d for d in deliveries if d not in once], places)
            codes.append(Code(local_loads, width, setup, *body))
        values, loads, prologue = placing.constants, placing.uniform_loads, placing.prologue()
        return Tapes(values, placing.arrays, loads, prologue, placing.kept, codes)

    def encode(self) -> tuple[np.ndarray, np.ndarray, list[jax.Array]]:
        """The CPU kernel's integers, its constants, and the arrays that the tapes read."""
        tapes, nodes = self.tapes(), len(self.point.x)
        # The terms that cover most nodes share one assembly, which writes each sum once.
        common = [row for s in self.sections if 2 * s.term.count > nodes for row in s.rows]
        is_step = any(section.rows for section in self.sections)
        opening: ArrayLike = self.front.assembly(common, opens=True) if is_step else []
        pulls, all_entries = [row for s in self.sections for row in s.pulls], self.entries
        if pulls:
            opening = np.vstack([opening, self.front.gathering(pulls, self.reach, all_entries)])
            all_entries += self.reach.unknowns
        starts = self.front.starts([row for section in self.sections for row in section.rows])
        parts: list = [starts, tapes.loads, tapes.prologue, opening]
        scratch, columns = 1, 0
        for (term, _, _, entries, rows, _), code in zip(self.sections, tapes.codes, strict=True):
            is_rare = rows and 2 * term.count <= nodes
            own: ArrayLike = self.front.assembly(rows, opens=False) if is_rare else []
            sizes = [term.first, term.count, columns, code.width, entries.start, len(entries)]
            parts += [sizes, code.loads, code.setup, code.body, own]
            scratch, columns = max(scratch, code.scratch), columns + code.width
        block, span, border = self.front
        sizes = [nodes, block, border, span, len(self.sections), scratch, tapes.kept, columns]
        parts.insert(0, [*sizes, all_entries, self.outputs, len(tapes.constants), self.reach.span])
        integers = np.concatenate([np.append(np.size(part), part) for part in parts])
        return integers.astype(np.int32), tapes.constants, tapes.arrays


def step_program(terms: Sequence[Term], point: Point, stand_ins: bool) -> Program:
    """With `stand_ins`, the matrix is made of theirs where a term has any."""
    replaced = [term for term in terms if stand_ins and term.stand_ins is not None]
    others = [other for term in replaced for other in term.stand_ins or ()]
    whole = [term for term in terms if not stand_ins or term.stand_ins is None]
    program = Program([*terms, *others], point, max(term.span for term in whole + others))
    for term in whole:
        program.add_normal_equations(term)
    for term in replaced:
        program.add_normal_equations(term, matrix=False)
    for term in others:
        program.add_normal_equations(term, gradient=False)
    return program


def has_tape(term: Term, function: WindowFunction, point: Point) -> bool:
    try:
        Program([term], point)._scalarise(term, function, term.local)
    except UnsupportedError as error:
        fallbacks.note(term.name, error)
        return False
    return True


def count_products(terms: Sequence[Term], point: Point) -> float:
    """How many products J'J takes for one window of each term; infinity if one has no tape."""
    program, total = Program(terms, point), 0.0
    for term in terms:
        try:
            jacobian = program._scalarise(term, term.linearise, term.local)[1].jacobian
        except UnsupportedError as error:
            fallbacks.note(term.name, error)
            return np.inf
        total += np.sum(np.sum(jacobian != ZERO, axis=1) ** 2) / 2
    return total


def jacobian_pattern(function: Callable, x: np.ndarray, *others: object) -> np.ndarray | None:
    """The structural non-zeros by its first argument, or None if that has no tape."""
    graph, examples = Graph(), (x, x, *others)

    def along(direction: jax.Array, x: jax.Array, *others: object) -> jax.Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (direction,))[1]

    try:
        with jax.enable_x64(True):
            closed = jax.make_jaxpr(along)(*examples)
        if any(np.size(const) > LARGEST_UNIFORM for const in closed.consts):
            return None
        consts = [constants(graph, const) for const in closed.consts]
        args = [graph.inputs(np.shape(leaf), VARYING) for leaf in jax.tree.leaves(examples)]
        (slopes,) = scalarise(graph, closed.jaxpr, consts, args)
    except (UnsupportedError, TypeError):  # a custom_vjp has no forward mode
        return None
    reads = {node: frozenset([k]) for k, node in enumerate(args[0])}
    for node in tape.needed(graph, slopes):
        reads[node] = reads.get(node, frozenset()).union(
            *map(reads.__getitem__, graph.arguments(node))
        )
    pattern = np.zeros((len(slopes), len(x)), bool)
    for row, node in zip(pattern, slopes, strict=True):
        row[[*reads[node]]] = True
    return pattern
