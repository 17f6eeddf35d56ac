"""A graph of scalar operations that simplifies as it is built.

Constants fold, equal operations are shared, and multiplication by zero vanishes. Applied to a
Jacobian from automatic differentiation, that leaves only its structural non-zeros.
"""

import math
import struct
from collections.abc import Callable

import numpy as np

# What a node's value depends on: nothing, the member, a window's own data, or its nodes.
CONSTANT, UNIFORM, LOCAL, VARYING = 0, 1, 2, 3
ZERO, ONE, MINUS_ONE = 0, 1, 2  # the first nodes of every graph
_HALVES = struct.Struct(">II")


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


# Beside "add", "mul" and "select". The kernel knows them in this order: see kernel/job.h.
OPERATIONS: dict[str, Callable[..., float]] = {
    "sqrt": np.sqrt,
    "abs": abs,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "div": np.divide,
    "floor": np.floor,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": math.erf,
    "erfc": math.erfc,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "exp2": np.exp2,
    "log2": np.log2,
    "rint": np.rint,
    "lgamma": _log_gamma,
    "high_half": lambda x: _HALVES.unpack(struct.pack(">d", x))[0],
    "low_half": lambda x: _HALVES.unpack(struct.pack(">d", x))[1],
    "pow": np.power,
    "atan2": np.arctan2,
    "rem": np.fmod,
    "nextafter": np.nextafter,
    "from_halves": lambda high, low: struct.unpack(">d", _HALVES.pack(int(high), int(low)))[0],
    "common_bits": lambda a, b: int(a) & int(b),
}


class Graph:
    """Nodes are integers, in an order in which they can be computed."""

    def __init__(self) -> None:
        self.nodes: list[tuple] = []  # (operation, *arguments), ("constant", value) or ("input", n)
        self.level: list[int] = []
        self._known: dict[tuple, int] = {}
        for value in (0.0, 1.0, -1.0):
            self.constant(value)

    def _node(self, key: tuple, level: int) -> int:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = len(self.nodes)
            self.nodes.append(key)
            self.level.append(level)
        return node

    def constant(self, value: float) -> int:
        return self._node(("constant", float(value)), CONSTANT)

    def value(self, node: int) -> float:
        return self.nodes[node][1]

    def inputs(self, shape: tuple[int, ...], level: int) -> np.ndarray:
        nodes = [self._node(("input", len(self.nodes)), level) for _ in range(math.prod(shape))]
        return np.array(nodes, dtype=object).reshape(shape)

    def apply(self, operation: str, *arguments: int) -> int:
        level = max(self.level[argument] for argument in arguments)
        if level == CONSTANT:
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[operation](*map(self.value, arguments)))
        return self._node((operation, *arguments), level)

    def add(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a + b
        level = max(self.level[a], self.level[b])
        if level == CONSTANT:
            return self.constant(self.value(a) + self.value(b))
        return self._node(("add", a, b) if a < b else ("add", b, a), level)

    def mul(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return ZERO
        if a == ONE or b == ONE:
            return a * b
        level = self.level
        if (level[a], a) > (level[b], b):
            a, b = b, a
        if level[b] == CONSTANT:
            return self.constant(self.value(a) * self.value(b))
        inner = self.nodes[b]
        if inner[0] == "mul" and max(level[a], level[inner[1]]) < level[b]:
            # Gather the factors that change seldom, so that they are multiplied seldom.
            return self.mul(self.mul(a, inner[1]), inner[2])
        if inner[0] == "select" and level[a] <= UNIFORM and {*inner[2:]} == {ZERO, ONE}:
            return self.select(inner[1], self.mul(a, inner[2]), self.mul(a, inner[3]))
        return self._node(("mul", a, b), level[b])

    def sub(self, a: int, b: int) -> int:
        return self.add(a, self.mul(MINUS_ONE, b))

    def select(self, condition: int, no: int, yes: int) -> int:
        if self.level[condition] == CONSTANT or no == yes:
            return no if condition == ZERO else yes
        level = max(self.level[condition], self.level[no], self.level[yes])
        return self._node(("select", condition, no, yes), level)

    def arguments(self, node: int) -> tuple:
        key = self.nodes[node]
        return () if key[0] in ("constant", "input") else key[1:]
