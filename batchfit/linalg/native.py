"""The CPU back end: a C++ kernel that works on one member in each SIMD lane.

It computes each window's residual and Jacobian from a tape, adds them to the normal equations and
factorises those as it goes, so that no Jacobian ever leaves the cache.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.linalg.program import Program
from batchfit.linalg.taped import TapedBackend
from batchfit.linalg.term import Sides
from batchfit.linalg.walks.program import WalkProgram
from batchfit.tapes.library import instruction_set


@dataclass(frozen=True)
class NativeBackend(TapedBackend):
    width: int
    name: str = "native"
    narrow: bool = False  # AVX2 in place of AVX-512, whose workspace is twice as large
    takes_stand_ins = True

    @property
    def instruction_set(self) -> int:
        return min(instruction_set(), 1) if self.narrow else instruction_set()

    @property
    def lanes(self) -> int:
        return 4 << self.instruction_set

    def _evaluate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._call("batchfit_evaluate", program, [mode, program.point.x], sizes)

    def _solve(
        self, program: Program, mode: Array, damping: Array, sides: Sides, sizes: list[int]
    ) -> Sequence[Array]:
        extras = [damping, *(np.zeros(0) if side is None else side for side in sides)]
        return self._call("batchfit_step", program, [mode, program.point.x, *extras], sizes)

    def _differentiate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._call("batchfit_gradient", program, [mode, program.point.x], sizes)

    def _walk(self, program: WalkProgram, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._call("batchfit_walk", program, [mode, program.walk.counts], sizes)

    def _call(
        self, target: str, program: Program | WalkProgram, inputs: list, sizes: list[int]
    ) -> Sequence[Array]:
        """Every operand and result is flat, so `vmap` gives it one leading axis: members, or 1."""
        integers, constants, arrays = program.encode()
        results = [jax.ShapeDtypeStruct((size,), jnp.float64) for size in sizes]
        operands = [jnp.ravel(array).astype(float) for array in inputs]
        digest = np.frombuffer(hashlib.sha256(integers.tobytes()).digest(), np.int64)[0]
        settings = {"digest": digest, "instruction_set": np.int32(self.instruction_set)}
        call = jax.ffi.ffi_call(target, results, vmap_method="expand_dims")
        return call(integers, constants, *operands, *arrays, **settings)
