"""A back end that computes nothing, and counts the arithmetic of the tapes that it is handed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.linalg.program import Program
from batchfit.linalg.taped import TapedBackend
from batchfit.linalg.term import Sides
from batchfit.linalg.walks.program import WalkProgram

ATTEMPTS = 100  # steps that a simulation is taken to try, besides one for each of its points
WORDS = 5  # of an instruction
WIDE = 2  # what an instruction counts for: it is in float64, so a vector holds half as many


@dataclass(frozen=True)
class Counting(TapedBackend):
    """`operations` gains one member's count for each call that is traced."""

    operations: list[float] = field(default_factory=list)
    name: str = "counting"
    width: int = 1

    def _evaluate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        self.operations.append(WIDE * tape_operations(program))
        return [jnp.zeros(size) for size in sizes]

    def _solve(
        self, program: Program, mode: Array, damping: Array, sides: Sides, sizes: list[int]
    ) -> Sequence[Array]:
        self.operations.append(step_operations(program))
        return self._evaluate(program, mode, sizes)

    def _differentiate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._evaluate(program, mode, sizes)

    def _walk(self, program: WalkProgram, mode: Array, sizes: list[int]) -> Sequence[Array]:
        legs, length, _, _ = program.walk.shape
        self.operations.append(WIDE * legs * (length + ATTEMPTS) * walk_operations(program))
        return [jnp.zeros(size) for size in sizes]


def tape_operations(program: Program) -> float:
    """The instructions of the terms' tapes, over all their windows."""
    pairs = zip(program.sections, program.tapes().codes, strict=True)
    return sum(own.term.count * len(code.body) for own, code in pairs) / WORDS


def step_operations(program: Program) -> float:
    """The multiply-adds that make J'J and eliminate it."""
    front, sections = program.front, program.sections
    products = sum(own.term.count * len(row.columns) ** 2 for own in sections for row in own.rows)
    return (products + len(program.point.x) * front.block * front.unknowns**2) / 2


def walk_operations(program: WalkProgram) -> float:
    """The instructions of one attempt, with its tangents."""
    return (len(program.attempt) + (program.walk.shape[2] - 1) * len(program.tangent)) / WORDS
