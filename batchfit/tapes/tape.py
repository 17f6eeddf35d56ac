"""Turn a graph of scalar operations into the instructions that the kernel runs.

An instruction is five integers: its opcode, the address of its result, and those of up to three
operands. kernel/interpreter.h says what each does. An address is a position in one of five areas.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from batchfit.tapes.graph import MINUS_ONE, ONE, OPERATIONS, UNIFORM, ZERO, Graph

# As in kernel/job.h.
SCRATCH, KEPT, WINDOW, LOCAL, TARGET = range(AREAS := 5)
NO_ADDRESS = -1
_NAMES = "copy", "entry", "add", "sub", "mul", "fma", "select", *OPERATIONS
OPCODES = {name: code for code, name in enumerate(_NAMES)}
COMPARISONS = "lt", "le", "eq"  # these give their third operand where they hold, and otherwise 0
Position = TypeVar("Position", int, np.ndarray)
SHORT = 3000  # operations in a tape for which two schedules are tried


class Delivery(NamedTuple):
    """What is done with nodes' values: "copy", "entry" (of the Jacobian), or "fma" onto a sum."""

    name: str
    to: int
    reads: tuple[int, ...]


def address(area: int, position: Position) -> Position:
    return AREAS * position + area


def instruction(name: str, to: int, *operands: int) -> list[int]:
    return [OPCODES[name], to, *operands, NO_ADDRESS, NO_ADDRESS][:5]


def needed(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The nodes that the roots depend on, each after its arguments and close to its first use."""
    order: list[int] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((argument, False) for argument in graph.arguments(node))
    return order


def prologue(graph: Graph, nodes: Iterable[int], places: dict[int, int]) -> list[int]:
    """Instructions for the nodes that are the same in every window, which all have places."""
    code: list[int] = []
    for node in nodes:
        name, *arguments = _plain(graph, node)
        code += instruction(name, places[node], *(places[a] for a in arguments))
    return code


def body(
    graph: Graph, deliveries: Sequence[Delivery], places: dict[int, int], known: int = UNIFORM
) -> tuple[list[int], int]:
    """Instructions for one term, and how much scratch they use. Levels up to `known` have places.

    Going delivery by delivery keeps few values alive in a short stencil, and the order of creation
    does so in an unrolled integration. The schedule that needs less scratch is kept.
    """
    roots = [node for delivery in deliveries for node in delivery.reads]
    by_delivery = needed(graph, roots)
    operations = _fused(graph, by_delivery, roots, known)
    uses = Counter([*roots, *(a for _, *arguments in operations.values() for a in arguments)])
    by_creation = needed(graph, sorted({*roots, *(n for n in operations if uses[n] > 1)}))
    orders = [by_creation, by_delivery] if len(operations) < SHORT else [by_creation]
    candidates = (_written(o, operations, deliveries, uses.copy(), dict(places)) for o in orders)
    return min(candidates, key=lambda candidate: candidate[1])


def _plain(graph: Graph, node: int) -> tuple:
    operation = graph.nodes[node]
    return (*operation, ONE) if operation[0] in COMPARISONS else operation


def _fused(graph: Graph, order: list[int], roots: list[int], known: int) -> dict[int, tuple]:
    """Each node's operation, with products folded into sums, and comparisons into masks."""
    operations = {
        n: _plain(graph, n) for n in order if graph.level[n] > known and graph.arguments(n)
    }
    wanted = {*roots, *(a for name, *used in operations.values() if name != "add" for a in used)}
    absorbed = set()
    for node, (name, *arguments) in list(operations.items()):
        products = [a for a in arguments if a in operations and graph.nodes[a][0] == "mul"]
        products = [p for p in products if p not in wanted or graph.nodes[p][1] == MINUS_ONE]
        if name == "add" and products:
            product = max(products)
            other = sum(arguments) - product
            _, factor, value = graph.nodes[product]
            fused = ("sub", other, value) if factor == MINUS_ONE else ("fma", factor, value, other)
            operations[node] = fused
            absorbed.add(product)
        elif name == "select" and arguments[1] == ZERO:
            condition, _, value = arguments
            if condition in operations and graph.nodes[condition][0] in COMPARISONS:
                operations[node] = *graph.nodes[condition], value
                absorbed.add(condition)
    absorbed -= {*roots, *(a for _, *arguments in operations.values() for a in arguments)}
    return {node: operation for node, operation in operations.items() if node not in absorbed}


def _written(
    order: list[int],
    operations: dict[int, tuple],
    deliveries: Sequence[Delivery],
    uses: Counter[int],
    places: dict[int, int],
) -> tuple[list[int], int]:
    """Each delivery follows the last node that it reads. A place is reused after its last use."""
    order = [node for node in order if node in operations]
    position = {node: index for index, node in enumerate(order)}
    due: dict[int, list[Delivery]] = {}
    for delivery in deliveries:
        due.setdefault(max(position.get(node, -1) for node in delivery.reads), []).append(delivery)
    code: list[int] = []
    free: list[int] = []
    scratch = 0

    def read(nodes: Sequence[int]) -> list[int]:
        for node in nodes:
            uses[node] -= 1
            if not uses[node] and node in operations:
                free.append(places[node])
        return [places[node] for node in nodes]

    for index in range(-1, len(order)):
        if index >= 0:
            name, *arguments = operations[order[index]]
            operands = read(arguments)
            if not free:
                free.append(address(SCRATCH, scratch))
                scratch += 1
            places[order[index]] = to = free.pop()
            code += instruction(name, to, *operands)
        for name, to, reads in due.get(index, ()):
            code += instruction(name, to, *read(reads), *[to] * (name == "fma"))
    return code, scratch
