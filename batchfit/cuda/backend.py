"""The GPU's back end: kernels that are generated from the tapes, and launched through `jax.ffi`.

A thread that has a member to itself wants the member axis last in memory, and a block wants it
first. The call asks XLA for that layout, and XLA gives it to the pool's state.
"""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.cuda.emit import Source, Team, emit
from batchfit.cuda.loaders import Loader, register
from batchfit.linalg.program import Program
from batchfit.linalg.term import Point, Sides, Step, Term, WindowFunction
from batchfit.tapes.library import LAUNCH

# The float64 step reuses the mixed step's workspace, in fewer slots, but not in fewer than these.
FEWEST_SLOTS = 4096


@dataclass(frozen=True)
class CudaBackend:
    width: int
    team: Team
    loader: Loader

    @property
    def name(self) -> str:
        return self.loader.name

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        program = Program([term], point)
        shape = (term.count, *program.add_outputs(term, function))
        return self._call(program, mode, {}, [1, prod(shape)])[1].reshape(shape)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        program = Program(terms, point)
        for term in terms:
            program.add_cost(term)
        return self._call(program, mode, {}, [1, 0])[0][0]

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        program = Program(terms, point)
        for term in terms:
            program.add_normal_equations(term)
        extras = {"Damping": damping, "SideX": sides.x, "SideTheta": sides.theta}
        report, x, theta = self._call(program, mode, extras, [3, point.x.size, point.theta.size])
        return Step(Point(x.reshape(point.x.shape), point.theta + theta), *report)

    def _call(self, program: Program, mode: Array, extras: dict, sizes: list[int]) -> list[Array]:
        inputs = {"Mode": mode, "X": program.point.x, **extras}
        inputs = {name: jnp.ravel(a).astype(float) for name, a in inputs.items() if a is not None}
        inputs = {name: a for name, a in inputs.items() if a.size}
        tapes = program.tapes()
        source = emit(program, tapes, self.team, list(inputs))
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

        return call(*inputs.values(), *tapes.arrays)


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
