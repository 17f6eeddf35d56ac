"""64-bit integers that are too large for a float64, as two halves.

JAX writes `copysign`, `gamma`, the derivative of `erf` and others with masks and shifts on the
bits of a float. A tape holds only floats, so it keeps such a word as two whole numbers below 2^32.
"""

from collections.abc import Callable
from dataclasses import dataclass

from batchfit.tapes.graph import Graph
from batchfit.tapes.nodes import Scalar, UnknownOperationError

HALF = 2**32


@dataclass(frozen=True)
class Word:
    high: Scalar
    low: Scalar

    @staticmethod
    def constant(graph: Graph, number: int) -> "Word":
        return Word(*(Scalar(graph, graph.constant(h)) for h in divmod(number % HALF**2, HALF)))

    @staticmethod
    def of_number(number: Scalar) -> "Word":
        high, low = _divided(number, HALF)
        return Word(_divided(high, HALF)[1], low)

    @staticmethod
    def of_float(x: Scalar) -> "Word":
        return Word(x.apply("high_half"), x.apply("low_half"))

    def as_float(self) -> Scalar:
        return self.high.apply("from_halves", self.low)

    def as_number(self, signed: bool) -> Scalar:
        """Exact up to 2^53."""
        return self._top(signed) * HALF + self.low

    def _top(self, signed: bool) -> Scalar:
        return self.high - (self.high >= HALF // 2) * HALF if signed else self.high

    def less(self, other: "Word", signed: bool) -> Scalar:
        above = self._top(signed) < other._top(signed)
        return above | (self.high.equals(other.high) & (self.low < other.low))

    def equals(self, other: "Word") -> Scalar:
        return self.high.equals(other.high) & self.low.equals(other.low)

    def plus(self, other: "Word", sign: int) -> "Word":
        carry, low = _divided(self.low + sign * other.low, HALF)
        return Word(_divided(self.high + sign * other.high + carry, HALF)[1], low)

    def shifted_left(self, by: "Word") -> "Word":
        count = _count(by)
        if count >= 32:
            return Word(_divided(self.low * 2 ** (count - 32), HALF)[1], self.low.like(0))
        carry, low = _divided(self.low * 2**count, HALF)
        return Word(_divided(self.high * 2**count, HALF)[1] + carry, low)

    def shifted_right(self, by: "Word", signed: bool) -> "Word":
        count = _count(by)
        if count >= 32:
            return Word.of_number(_divided(self._top(signed), 2 ** (count - 32))[0])
        high, dropped = _divided(self._top(signed), 2**count)
        low = dropped * 2 ** (32 - count) + _divided(self.low, 2**count)[0]
        return Word(_divided(high, HALF)[1], low)


def choose(condition: Scalar, yes: Word, no: Word) -> Word:
    return Word(condition.where(yes.high, no.high), condition.where(yes.low, no.low))


def _divided(number: Scalar, power_of_two: int) -> tuple[Scalar, Scalar]:
    quotient = (number * (1 / power_of_two)).apply("floor")
    return quotient, number - quotient * power_of_two


def _count(by: Word) -> int:
    count = by.as_number(False).known
    if count is None:
        raise UnknownOperationError("a shift by a traced count")
    return int(min(count, 64))


def _common(a: Scalar, b: Scalar) -> Scalar:
    for mask, other in ((a, b), (b, a)):
        if mask.known in (0, HALF - 1):
            return other if mask.known else mask
    return a.apply("common_bits", b)


def _clamp(signed: bool, low: Word, a: Word, high: Word) -> Word:
    a = choose(a.less(low, signed), low, a)
    return choose(high.less(a, signed), high, a)


def _by_halves(function: Callable[..., Scalar]) -> Callable[..., Word]:
    return lambda _, *words: Word(
        function(*(word.high for word in words)), function(*(word.low for word in words))
    )


# Each takes whether the type is signed, and then words.
BITWISE: dict[str, Callable[..., Word | Scalar]] = {
    "and": _by_halves(_common),
    "or": _by_halves(lambda a, b: a + b - _common(a, b)),
    "xor": _by_halves(lambda a, b: a + b - 2 * _common(a, b)),
    "not": _by_halves(lambda a: (HALF - 1) - a),
    "shift_left": lambda _, a, by: a.shifted_left(by),
    "shift_right_logical": lambda _, a, by: a.shifted_right(by, False),
    "shift_right_arithmetic": lambda _, a, by: a.shifted_right(by, True),
}
ARITHMETIC: dict[str, Callable[..., Word | Scalar]] = {
    "add": lambda _, a, b: a.plus(b, 1),
    "sub": lambda _, a, b: a.plus(b, -1),
    "neg": lambda _, a: Word.constant(a.low.graph, 0).plus(a, -1),
    "eq": lambda _, a, b: a.equals(b),
    "ne": lambda _, a, b: ~a.equals(b),
    "lt": lambda signed, a, b: a.less(b, signed),
    "gt": lambda signed, a, b: b.less(a, signed),
    "le": lambda signed, a, b: ~b.less(a, signed),
    "ge": lambda signed, a, b: ~a.less(b, signed),
    "min": lambda signed, a, b: choose(a.less(b, signed), a, b),
    "max": lambda signed, a, b: choose(a.less(b, signed), b, a),
    "clamp": _clamp,
    "select_n": lambda _, which, no, yes: choose(which.low, yes, no),
}
