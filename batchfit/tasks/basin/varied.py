"""Cases that differ in some of their arrays, within one program.

Only those arrays are copied into the lanes. The rest stay shared, which the kernels read faster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import Backend
from batchfit.solvers.member import Continuation, Entries


class Varied:
    """`shared` is the first case, with a table for each array that varies. A ticket's entry "rows"
    is one of `rows`, which has each case's place in each table."""

    def __init__(self, cases: Sequence[Entries]) -> None:
        self.names, self.structure = [*cases[0]], jax.tree.structure(cases[0])
        self.places, tables, rows = [], [], []
        for place, arrays in enumerate(zip(*map(jax.tree.leaves, cases), strict=True)):
            distinct: dict[bytes, tuple[int, Any]] = {}
            own = [distinct.setdefault(np.asarray(a).tobytes(), (len(distinct), a)) for a in arrays]
            if len(distinct) > 1:
                self.places.append(place)
                tables.append(np.stack([array for _, array in distinct.values()]))
                rows.append([row for row, _ in own])
        self.rows = np.array(rows, np.int32).reshape(len(tables), len(cases)).T
        self.shared: Entries = cases[0] | {"tables": tables}

    def expand(self, case: Entries) -> Entries:
        """A member's own arrays. The pool reads the solver's from the case itself."""
        own = {"own": [table[case["rows"][k]] for k, table in enumerate(case["tables"])]}
        whole = self.whole(case | own)["solver"]
        same = all(whole[name] is value for name, value in case["solver"].items())
        return own if same else own | {"solver": whole}

    def whole(self, case: Entries) -> Any:
        if not self.places:
            return case
        leaves = jax.tree.leaves({name: case[name] for name in self.names})
        for place, own in zip(self.places, case["own"], strict=True):
            leaves[place] = own
        return case | jax.tree.unflatten(self.structure, leaves)

    def over(self, problem: Continuation) -> Continuation:
        return _OfWholeCases(problem, self.whole) if self.places else problem


@dataclass(frozen=True)
class _OfWholeCases:
    problem: Continuation
    whole: Callable[[Entries], Entries]

    def first_stage(self, case: Entries) -> object:
        return self.problem.first_stage(self.whole(case))

    def chain(self, case: Entries, stage: Any) -> Chain:
        return self.problem.chain(self.whole(case), stage)

    def next_stage(self, backend: Backend, case: Entries, *rest: Any) -> tuple[object, Array]:
        return self.problem.next_stage(backend, self.whole(case), *rest)
