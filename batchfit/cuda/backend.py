"""The GPU's back end: kernels that are generated from the tapes, and launched through `jax.ffi`.

A thread that has a member to itself wants the member axis last in memory, and a block wants it
first. The call asks XLA for that layout, and XLA gives it to the pool's state.
"""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.cuda.emit import EVALUATE, GRADIENT, STEP, Source, Team, emit
from batchfit.cuda.loaders import Loader, register
from batchfit.cuda.walks import emit_walk
from batchfit.linalg.program import Program
from batchfit.linalg.taped import TapedBackend
from batchfit.linalg.term import Sides
from batchfit.linalg.walks.program import WalkProgram
from batchfit.tapes.library import LAUNCH

# The float64 step reuses the mixed step's workspace, in fewer slots, but not in fewer than these.
FEWEST_SLOTS = 4096


@dataclass(frozen=True)
class CudaBackend(TapedBackend):
    width: int
    team: Team
    loader: Loader

    @property
    def name(self) -> str:
        return self.loader.name

    def _evaluate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._call(program, mode, {}, sizes, EVALUATE)

    def _solve(
        self, program: Program, mode: Array, damping: Array, sides: Sides, sizes: list[int]
    ) -> Sequence[Array]:
        extras = {"Damping": damping, "SideX": sides.x, "SideTheta": sides.theta}
        return self._call(program, mode, extras, sizes, STEP)

    def _differentiate(self, program: Program, mode: Array, sizes: list[int]) -> Sequence[Array]:
        return self._call(program, mode, {}, sizes, GRADIENT)

    def _walk(self, program: WalkProgram, mode: Array, sizes: list[int]) -> Sequence[Array]:
        inputs = [jnp.ravel(array).astype(float) for array in (mode, program.walk.counts)]
        return self._launched(emit_walk(program), [*inputs, *program.arrays], sizes)

    def _call(
        self,
        program: Program,
        mode: Array,
        extras: dict,
        sizes: list[int],
        kernels: tuple[str, ...],
    ) -> list[Array]:
        inputs = {"Mode": mode, "X": program.point.x, **extras}
        inputs = {name: jnp.ravel(a).astype(float) for name, a in inputs.items() if a is not None}
        inputs = {name: a for name, a in inputs.items() if a.size}
        tapes = program.tapes()
        source = emit(program, tapes, self.team, list(inputs), kernels)
        return self._launched(source, [*inputs.values(), *tapes.arrays], sizes)

    def _launched(self, source: Source, operands: list[Array], sizes: list[int]) -> list[Array]:
        text = f"{self.loader!r}\n{source.text}"
        digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.int64)[0]
        register(int(digest), source, self.loader)
        launch = functools.partial(_launch, digest, source, self.team, sizes)

        @jax.custom_batching.custom_vmap
        def call(*operands: Array) -> list[Array]:
            return [result[0] for result in launch(1, operands)]

        @call.def_vmap
        def batched(members: int, _: list[bool], *operands: Array) -> tuple[list, list]:
            return launch(members, operands), [True] * len(sizes)

        return call(*operands)


def _launch(
    digest: np.int64,
    source: Source,
    team: Team,
    sizes: list[int],
    members: int,
    operands: Sequence[Array],
) -> list[Array]:
    """An operand is a vector that all members share, or has a row for each."""
    tiles = -(-members // team.tile)
    needs = [team.tile * size for size in source.slot_bytes]
    room = max(tiles * needs[0], min(tiles, -(-FEWEST_SLOTS // team.tile)) * needs[-1])
    launches = []
    for need in needs:
        slots = min(members, room // need * team.tile)
        launches += [-(-slots // team.members_per_block), team.threads, members, slots]
    # XLA crashes on an empty array with a layout.
    results = [jax.ShapeDtypeStruct((members, size or 1), jnp.float64) for size in sizes]
    results.append(jax.ShapeDtypeStruct((room // 8,), jnp.float64))

    def layout(shape: tuple[int, ...]) -> tuple[int, ...]:
        """From the major axis to the minor one."""
        return (0,) if len(shape) == 1 else (1, 0) if team.alone else (0, 1)

    def strides(shape: tuple[int, ...]) -> tuple[int, int]:
        """From one member to the next, and from one entry to the next."""
        return (0, 1) if len(shape) == 1 else (1, members) if team.alone else (shape[1], 1)

    call = jax.ffi.ffi_call(
        LAUNCH,
        results,
        vmap_method="sequential",
        input_layouts=[layout(a.shape) for a in operands],
        output_layouts=[layout(a.shape) for a in results],
    )
    shapes = [a.shape for a in operands] + [a.shape for a in results]
    every = np.array([*map(strides, shapes)], np.int64).ravel()
    found = call(*operands, digest=digest, launches=np.array(launches, np.int64), strides=every)
    return [result[:, :size] for result, size in zip(found, sizes, strict=False)]
