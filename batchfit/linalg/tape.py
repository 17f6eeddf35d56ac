"""Turn a graph of scalar operations into the instructions that the kernel interprets.

The kernel holds one value, for CHUNK windows, in registers. An instruction may load that value from
a slot, combines it with up to two other slots, and may store it. So it is five integers:

    4 * opcode + 2 * stores + loads, destination, source, operand, operand

A slot's position stands for CHUNK consecutive slots, one for each window.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from batchfit.linalg.graph import MINUS_ONE, OPERATIONS, UNIFORM, Graph

CHUNK = 4  # as in kernel/job.h
# In the order of kernel/tape.h, which says what each does.
_NAMES = "copy accumulate entry entry_accumulate add shift sub sub_from mul scale"
_NAMES += " mul_add scale_add add_product add_scaled select"
OPCODES = {name: code for code, name in enumerate([*_NAMES.split(), *OPERATIONS])}
SHORT = 3000  # operations in a tape for which two schedules are tried


class Delivery(NamedTuple):
    """What becomes of a node's value."""

    node: int
    entry: int | None = None  # it is this entry of the Jacobian
    sum: int | None = None  # its product with `factor` is added to this slot
    factor: int | None = None
    output: int | None = None  # it is copied to this slot

    @property
    def reads(self) -> tuple[int, ...]:
        return (self.node,) if self.factor is None else (self.node, self.factor)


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
    for node in nodes:
        name, *arguments = graph.nodes[node]
        code += [4 * OPCODES[name] + 3, slots[node], *(slots[a] for a in arguments), 0, 0][:5]
    return code


def body(
    graph: Graph, deliveries: Sequence[Delivery], slots: dict[int, int], first_free: int
) -> tuple[list[int], int]:
    """Instructions for one term, and the end of the slots that they use.

    Going delivery by delivery keeps few values alive in a short stencil, and the order of creation
    does so in an unrolled integration. The schedule that needs fewer slots is kept.
    """
    roots = [node for delivery in deliveries for node in reversed(delivery.reads)]
    by_delivery = needed(graph, roots)
    operations = _fused(graph, by_delivery, roots)
    uses = Counter([*roots, *(a for _, *arguments in operations.values() for a in arguments)])
    by_creation = needed(graph, sorted({*roots, *(n for n in operations if uses[n] > 1)}))
    orders = [by_creation, by_delivery] if len(operations) < SHORT else [by_creation]
    schedules = (_schedule(graph, order, operations, deliveries) for order in orders)
    candidates = (_allocate(steps, uses.copy(), dict(slots), first_free) for steps in schedules)
    return min(candidates, key=lambda candidate: candidate[1])


def _fused(graph: Graph, order: list[int], roots: list[int]) -> dict[int, tuple]:
    """Each node's operation, with the products that only sums use folded into those sums."""
    operations = {
        n: graph.nodes[n] for n in order if graph.level[n] > UNIFORM and graph.arguments(n)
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
    absorbed -= {*roots, *(a for _, *arguments in operations.values() for a in arguments)}
    return {node: operation for node, operation in operations.items() if node not in absorbed}


class _Step(NamedTuple):
    name: str
    reads: tuple[int, ...]  # the first goes into the registers
    holds: int  # the node that is in the registers afterwards
    destination: int = 0
    entry: int = 0


def _schedule(
    graph: Graph, order: list[int], operations: dict[int, tuple], deliveries: Sequence[Delivery]
) -> list[_Step]:
    order = [node for node in order if node in operations]
    position = {node: index for index, node in enumerate(order)}
    due: dict[int, list[_Step]] = {}
    for delivery in deliveries:
        ready = max(position.get(node, -1) for node in delivery.reads)
        due.setdefault(ready, []).append(_delivery_step(delivery))
    steps = due.get(-1, [])
    for index, node in enumerate(order):
        name, *reads = _form(graph, operations[node], steps[-1].holds if steps else -1)
        steps += [_Step(name, tuple(reads), node), *due.get(index, ())]
    return steps


def _delivery_step(delivery: Delivery) -> _Step:
    node, entry, total, _, output = delivery
    if total is None:
        name = "copy" if entry is None else "entry"
    else:
        name = "accumulate" if entry is None else "entry_accumulate"
    return _Step(name, delivery.reads, node, total or output or 0, entry or 0)


def _form(graph: Graph, operation: tuple, held: int) -> tuple:
    """The instruction that best uses the node already in the registers, and uniform operands."""
    name, *arguments = operation
    if name not in ("add", "mul", "sub", "fma"):
        return operation
    a, b = arguments[:2]
    if name == "sub":
        return ("sub_from", b, a) if b == held else operation
    if graph.level[a] <= UNIFORM or (b == held and graph.level[b] > UNIFORM):
        a, b = b, a
    uniform = graph.level[b] <= UNIFORM
    if name != "fma":
        return ({"add": "shift", "mul": "scale"}[name] if uniform else name), a, b
    if arguments[2] == held:
        return ("add_scaled" if uniform else "add_product"), held, b, a
    return ("scale_add" if uniform else "mul_add"), a, b, arguments[2]


def _allocate(
    steps: list[_Step], uses: Counter[int], slots: dict[int, int], end: int
) -> tuple[list[int], int]:
    permanent = set(slots)
    code: list[int] = []
    free: list[int] = []
    held = -1
    for index, (name, reads, holds, destination, entry) in enumerate(steps):
        loads = reads[0] != held
        operands = [slots[reads[0]] if loads else 0, *(slots[node] for node in reads[1:]), 0, 0]
        for node in reads:
            uses[node] -= 1
            if not uses[node] and node in slots and node not in permanent:
                free.append(slots[node])
        stores = name == "copy"
        if holds != reads[0] and uses[holds] > _uses_in_registers(steps, index):
            if not free:
                free.append(end)
                end += CHUNK
            destination = slots[holds] = free.pop()
            stores = True
        last = entry if name.startswith("entry") else operands[2]
        code += [4 * OPCODES[name] + 2 * stores + loads, destination, *operands[:2], last]
        held = holds
    return code, end


def _uses_in_registers(steps: list[_Step], index: int) -> int:
    """How many of the next steps find this step's result still in the registers."""
    node, count = steps[index].holds, 0
    while index + count + 1 < len(steps) and steps[index + count].holds == node:
        if steps[index + count + 1].reads[0] != node:
            break
        count += 1
    return count
