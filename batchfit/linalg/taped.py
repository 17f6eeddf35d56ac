"""What the CPU's and the GPU's kernels share: each call is one program of tapes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod

import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.linalg.program import Program, step_program
from batchfit.linalg.term import DOUBLE, IDLE, Point, Sides, Step, Term, WindowFunction
from batchfit.linalg.walks.program import WalkProgram, program_of
from batchfit.linalg.walks.walk import Integration, Walked, in_xla
from batchfit.tapes import fallbacks
from batchfit.tapes.nodes import UnsupportedError


class TapedBackend(ABC):
    """A kernel's results are flat, and have the `sizes` that it is given."""

    takes_stand_ins = False

    @abstractmethod
    def _evaluate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        """The cost, and the windows' outputs."""

    @abstractmethod
    def _solve(
        self, program: Program, mode: Array, damping: Array, sides: Sides, sizes: list[int]
    ) -> Sequence[Array]:
        """The step's three figures, x plus its step, and theta's step."""

    @abstractmethod
    def _differentiate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        """The cost, and its gradient by x and by theta."""

    @abstractmethod
    def _walk(self, program: WalkProgram, mode: Array, sizes: list[int]) -> Sequence[Array]:
        """How many attempts it took, and what the walk gives."""

    def walk(self, walk: Integration, mode: Array) -> Walked:
        try:
            program = program_of(walk)
        except UnsupportedError as error:
            fallbacks.note("simulation", error)
            return in_xla(walk, mode)
        mode = mode if program.narrows else jnp.where(mode == IDLE, IDLE, DOUBLE)
        return self._walk(program, mode, [1, prod(walk.shape)])[1].reshape(walk.shape)

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        program = Program([term], point)
        shape = (term.count, *program.add_outputs(term, function))
        return self._evaluate(program, mode, [1, prod(shape)])[1].reshape(shape)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        program = Program(terms, point)
        for term in terms:
            program.add_cost(term)
        return self._evaluate(program, mode, [1, 0])[0][0]

    def gradient(self, terms: Sequence[Term], point: Point, mode: Array) -> tuple[Array, Point]:
        program = Program(terms, point)
        for term in terms:
            program.add_gradient(term)
        cost, x, theta = self._differentiate(program, mode, [1, point.x.size, point.theta.size])
        return cost[0], Point(x.reshape(point.x.shape), theta)

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        program = step_program(terms, point, self.takes_stand_ins)
        sizes = [3, point.x.size, point.theta.size]
        report, x, theta = self._solve(program, mode, damping, sides, sizes)
        return Step(Point(x.reshape(point.x.shape), point.theta + theta), *report)
