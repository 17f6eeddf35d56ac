"""Turn a graph of scalar operations into the instructions that the kernel interprets.

An instruction is five integers: opcode, destination and three operands. An operand is the position
of CHUNK consecutive slots, which hold one value for CHUNK consecutive windows.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from batchfit.linalg.graph import CONSTANT, MINUS_ONE, OPERATIONS, UNIFORM, Graph

CHUNK = 4  # as in kernel/job.h
# In the order of kernel/tape.h. The first five deliver a value; the others compute one.
OPCODES = {
    name: code
    for code, name in enumerate(
        ["cost", "entry", "gradient", "border_gradient", "output"]
        + ["add", "sub", "mul", "fma", "select", *OPERATIONS]
    )
}
Delivery = tuple[str, int, int]  # opcode, destination, node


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


def prologue(graph: Graph, nodes: Iterable[int], slots: dict[int, int]) -> list[int]:
    """Instructions for the nodes that are the same in every window, which all have slots."""
    code: list[int] = []
    for node in sorted(nodes):
        if graph.level[node] != CONSTANT and (arguments := graph.arguments(node)):
            operands = [slots[argument] for argument in arguments]
            code += [OPCODES[graph.nodes[node][0]], slots[node], *operands, 0, 0][:5]
    return code


def body(
    graph: Graph, deliveries: Sequence[Delivery], slots: dict[int, int], first_free: int
) -> tuple[list[int], int]:
    """Instructions for one term, and the end of the slots that they use.

    Depth-first order keeps few values alive in a short stencil, and the order of creation does so
    in an unrolled integration. The one that needs fewer slots is kept.
    """
    order = [n for n in needed(graph, (d[2] for d in deliveries)) if graph.level[n] > UNIFORM]
    operations = _fused(graph, order, deliveries)
    orders = [sorted(order)] + [order] * (len(order) < 5000)
    candidates = (_allocate(o, operations, deliveries, dict(slots), first_free) for o in orders)
    return min(candidates, key=lambda candidate: candidate[1])


def _fused(graph: Graph, order: list[int], deliveries: Sequence[Delivery]) -> dict[int, tuple]:
    """Each node's operation, with the products that only sums use folded into those sums."""
    operations = {node: graph.nodes[node] for node in order if graph.arguments(node)}
    other_uses = Counter(node for _, _, node in deliveries)
    for name, *arguments in operations.values():
        if name != "add":
            other_uses.update(arguments)
    absorbed = set()
    for node, (name, *arguments) in list(operations.items()):
        if name != "add":
            continue
        products = [a for a in arguments if a in operations and graph.nodes[a][0] == "mul"]
        products = [product for product in products if not other_uses[product]]
        if products:
            product = max(products)
            other = sum(arguments) - product
            _, factor, value = graph.nodes[product]
            fused = ("sub", other, value) if factor == MINUS_ONE else ("fma", factor, value, other)
            operations[node] = fused
            absorbed.add(product)
    absorbed -= {argument for _, *arguments in operations.values() for argument in arguments}
    return {node: operation for node, operation in operations.items() if node not in absorbed}


def _allocate(
    order: list[int],
    operations: dict[int, tuple],
    deliveries: Sequence[Delivery],
    slots: dict[int, int],
    end: int,
) -> tuple[list[int], int]:
    uses = Counter(argument for _, *arguments in operations.values() for argument in arguments)
    code: list[int] = []
    waiting: dict[int, list[Delivery]] = {}
    for delivery in deliveries:
        name, destination, node = delivery
        if node in operations:
            waiting.setdefault(node, []).append(delivery)
        else:
            code += [OPCODES[name], destination, slots[node], 0, 0]
    free: list[int] = []
    for node in order:
        if node not in operations:
            continue
        name, *arguments = operations[node]
        for argument in arguments:
            uses[argument] -= 1
            if not uses[argument] and argument in operations:
                free.append(slots[argument])
        if not free:
            free.append(end)
            end += CHUNK
        slot = slots[node] = free.pop()
        code += [OPCODES[name], slot, *(slots[argument] for argument in arguments), 0, 0][:5]
        for name, destination, _ in waiting.get(node, ()):
            code += [OPCODES[name], destination, slot, 0, 0]
        if not uses[node]:
            free.append(slot)
    return code, end
