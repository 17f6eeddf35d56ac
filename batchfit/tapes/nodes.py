"""Arrays of graph nodes, and single nodes that formulas can be written in."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal, Var

from batchfit.tapes.graph import CONSTANT, MINUS_ONE, ONE, ZERO, Graph

Nodes = np.ndarray


class UnsupportedError(Exception):
    """The function has no short scalar form, so XLA must evaluate it. The message says why."""


class UnknownOperationError(UnsupportedError):
    """The message is the name of a JAX primitive that tapes have no rule for."""


def aval(atom: Var | Literal) -> Any:
    """The shape and type of a jaxpr's variable."""
    return atom.aval


def each(function: Callable[..., object], *arrays: Nodes | int) -> Nodes:
    with np.errstate(all="ignore"):  # folding a branch that is not taken may divide by zero
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


class Scalar:
    """A node with Python's operators. A comparison gives 0 or 1."""

    __slots__ = "graph", "node"

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    @property
    def known(self) -> float | None:
        """Its value, if that is a constant."""
        return self.graph.value(self.node) if self.graph.level[self.node] == CONSTANT else None

    def like(self, other: "Number") -> "Scalar":
        return other if isinstance(other, Scalar) else self._new(self.graph.constant(other))

    def _new(self, node: int) -> "Scalar":
        return Scalar(self.graph, node)

    def apply(self, operation: str, *others: "Number") -> "Scalar":
        nodes = [self.like(other).node for other in others]
        return self._new(self.graph.apply(operation, self.node, *nodes))

    def where(self, yes: "Number", no: "Number") -> "Scalar":
        return self._new(self.graph.select(self.node, self.like(no).node, self.like(yes).node))

    def equals(self, other: "Number") -> "Scalar":
        return self.apply("eq", other)

    def __add__(self, other: "Number") -> "Scalar":
        return self._new(self.graph.add(self.node, self.like(other).node))

    def __mul__(self, other: "Number") -> "Scalar":
        return self._new(self.graph.mul(self.node, self.like(other).node))

    __radd__, __rmul__, __and__ = __add__, __mul__, __mul__

    def __neg__(self) -> "Scalar":
        return self._new(self.graph.mul(MINUS_ONE, self.node))

    def __sub__(self, other: "Number") -> "Scalar":
        return self + -self.like(other)

    def __rsub__(self, other: float) -> "Scalar":
        return -self + other

    def __truediv__(self, other: "Number") -> "Scalar":
        if self.node == ZERO or self.like(other).node == ONE:
            return self
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.like(other) / self

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __lt__(self, other: "Number") -> "Scalar":
        return self.apply("lt", other)

    def __le__(self, other: "Number") -> "Scalar":
        return self.apply("le", other)

    def __gt__(self, other: "Number") -> "Scalar":
        return self.like(other) < self

    def __ge__(self, other: "Number") -> "Scalar":
        return self.like(other) <= self

    def __or__(self, other: "Scalar") -> "Scalar":
        return self.apply("max", other)

    def __invert__(self) -> "Scalar":
        return 1 - self


Number = Scalar | float
