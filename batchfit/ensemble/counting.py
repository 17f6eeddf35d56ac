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
        pairs = zip(program.sections, program.tapes().codes, strict=True)
        words = sum(own.term.count * len(code.body) for own, code in pairs)
        self.operations.append(WIDE * words / WORDS)
        return [jnp.zeros(size) for size in sizes]

    def _solve(
        self, program: Program, mode: Array, damping: Array, sides: Sides, sizes: list[int]
    ) -> Sequence[Array]:
        front, sections = program.front, program.sections
        products = sum(
            own.term.count * len(row.columns) ** 2 for own in sections for row in own.rows
        )
        elimination = len(program.point.x) * front.block * front.unknowns**2
        self.operations.append((products + elimination) / 2)
        return self._evaluate(program, mode, sizes)

    def _walk(self, program: WalkProgram, mode: Array, sizes: list[int]) -> Sequence[Array]:
        legs, length, width, _ = program.walk.shape
        attempt = (len(program.attempt) + (width - 1) * len(program.tangent)) / WORDS
        self.operations.append(WIDE * legs * (length + ATTEMPTS) * attempt)
        return [jnp.zeros(size) for size in sizes]
