"""The CPU back end: a C++ kernel that works on one member in each SIMD lane.

It computes each window's residual and Jacobian from a tape, adds them to the normal equations and
factorises those as it goes, so that no Jacobian ever leaves the cache.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.linalg.program import Program
from batchfit.linalg.term import Point, Sides, Step, Term, WindowFunction
from batchfit.tapes.library import instruction_set


@dataclass(frozen=True)
class NativeBackend:
    width: int
    name: str = "native"

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        program = Program([term], point)
        shape = (term.count, *program.add_outputs(term, function))
        return _call("batchfit_evaluate", program, mode, [], [1, prod(shape)])[1].reshape(shape)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        program = Program(terms, point)
        for term in terms:
            program.add_cost(term)
        return _call("batchfit_evaluate", program, mode, [], [1, 0])[0][0]

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        program = Program(terms, point)
        for term in terms:
            program.add_normal_equations(term)
        extras = [damping, *(np.zeros(0) if side is None else side for side in sides)]
        sizes = [3, point.x.size, point.theta.size]
        report, x, theta = _call("batchfit_step", program, mode, extras, sizes)
        return Step(Point(x.reshape(point.x.shape), point.theta + theta), *report)


def _call(
    target: str, program: Program, mode: Array, extras: list, sizes: list[int]
) -> Sequence[Array]:
    """Every operand and result is flat, so `vmap` gives it one leading axis: members, or 1."""
    integers, constants, arrays = program.encode()
    results = [jax.ShapeDtypeStruct((size,), jnp.float64) for size in sizes]
    operands = [jnp.ravel(array).astype(float) for array in [mode, program.point.x, *extras]]
    digest = np.frombuffer(hashlib.sha256(integers.tobytes()).digest(), np.int64)[0]
    settings = {"digest": digest, "instruction_set": np.int32(instruction_set())}
    call = jax.ffi.ffi_call(target, results, vmap_method="expand_dims")
    return call(integers, constants, *operands, *arrays, **settings)
