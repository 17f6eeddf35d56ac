"""A walk repeats one function until that has passed every row of a table.

Each member has several *legs*, which are independent. A leg's state starts at zero, and has two
parts: `control`, which carries no derivative, and `values`. So an integrator's derivatives are
those of the steps that it happened to take.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.linalg.term import IDLE

# Of control, values, a row, what is given and what is varied: whether the row is done, and the
# next control and values. It must be done with each row in the end.
Attempt = Callable[[Array, Array, Any, Any, Array], tuple[Array, Array, Array]]
Walked = Float[Array, "legs length 1+directions values"]  # after each row, and their derivatives


class Integration(NamedTuple):
    attempt: Attempt
    control: int
    values: int
    rows: Any  # a pytree of legs x length x ...
    counts: Float[Array, " legs"]  # of the rows to pass, at least one. The last fills the rest.
    given: Any  # a pytree of legs x ...
    varied: Float[Array, "legs numbers"]
    derivatives: bool  # by each of `varied`

    @property
    def shape(self) -> tuple[int, int, int, int]:
        legs, length = jax.tree.leaves(self.rows)[0].shape[:2]
        return legs, length, 1 + self.derivatives * self.varied.shape[1], self.values

    def with_tangent(
        self,
        control: Array,
        values: Array,
        row: object,
        given: object,
        varied: Array,
        *tangents: Array,
    ) -> tuple[tuple[Array, Array, Array], Array]:
        def attempt(values: Array, varied: Array) -> tuple[Array, tuple]:
            found = self.attempt(control, values, row, given, varied)
            return found[2], found

        _, tangent, found = jax.jvp(attempt, (values, varied), tangents, has_aux=True)
        return found, tangent


def in_xla(walk: Integration, mode: Array) -> Walked:
    _, length, width, _ = walk.shape
    seeds = jnp.eye(walk.varied.shape[1])

    def leg(rows: object, count: Array, given: object, varied: Array) -> Array:
        def cross(state: tuple, numbered: tuple) -> tuple[tuple, Array]:
            number, row = numbered

            def attempt(going: tuple) -> tuple:
                _, control, both = going
                at = control, both[0], row, given, varied
                if width == 1:
                    done, control, values = walk.attempt(*at)
                    return done, control, values[None]
                each = jax.vmap(lambda *own: walk.with_tangent(*at, *own), out_axes=(None, 0))
                (done, control, values), tangents = each(both[1:], seeds)
                return done, control, jnp.vstack([values, tangents])

            skipped = (number >= jnp.maximum(count, 1)) | (mode == IDLE)
            state = jax.lax.while_loop(lambda going: ~going[0], attempt, (skipped, *state))[1:]
            return state, state[1]

        first = jnp.zeros(walk.control), jnp.zeros((width, walk.values))
        return jax.lax.scan(cross, first, (jnp.arange(length), rows))[1]

    return jax.vmap(leg)(walk.rows, walk.counts, walk.given, walk.varied)
