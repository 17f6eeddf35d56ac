"""The linear algebra of an implicit step, without pivots, so that a tape has only its non-zeros.

A few states keep a whole matrix, whose zeros vanish on the tape. Hundreds would take too long to
trace in that way, so they keep a list of entries, and many are eliminated at once.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field

SLACK = 2  # times the fewest neighbours, up to which states are eliminated together


@dataclass(frozen=True)
class Whole:
    order: tuple[int, ...]  # in which the states are eliminated

    def linearised(self, f: Field, t: Array, x: Array) -> tuple[Array, Array, np.ndarray]:
        """The slopes by the time and by the states, and the identity in the form of the second."""
        drift, jacobian = jax.jacfwd(f, (0, 1))(t, x)
        return drift, jacobian, np.eye(len(x))

    def times(self, matrix: Array, x: Array) -> Array:
        return jnp.sum(matrix * x, axis=1)

    def factorise(self, matrix: Array) -> tuple:
        """By state, the negated columns of L and U with unit diagonals; and the inverse pivots."""
        rank = np.argsort(self.order)
        for k in self.order[:-1]:
            later = rank > rank[k]
            column = jnp.where(later, matrix[:, k], 0) * (-1 / matrix[k, k])
            matrix = matrix + column[:, None] * jnp.where(later, matrix[k], 0)
        inverse = 1 / jnp.stack([matrix[k, k] for k in range(len(rank))])
        lower = rank[:, None] > rank
        below, above = jnp.where(lower, matrix, 0) * -inverse, jnp.where(lower.T, matrix, 0)
        return below.T, above.T * -inverse, inverse

    def substitute(self, factors: tuple, rise: Array) -> Array:
        below, above, inverse = factors
        for k in self.order[:-1]:
            rise = rise + below[k] * rise[k]
        rise = rise * inverse
        for k in self.order[:0:-1]:
            rise = rise + above[k] * rise[k]
        return rise


def sparing_order(pattern: np.ndarray) -> tuple[tuple[int, ...], int]:
    """Markowitz's order for a matrix with these non-zeros, and how many its factors then have."""
    pattern, left, order = pattern | np.eye(len(pattern), dtype=bool), [*range(len(pattern))], []
    while left:
        rest = pattern[np.ix_(left, left)]
        order.append(k := left.pop(np.argmin((rest.sum(axis=0) - 1) * (rest.sum(axis=1) - 1))))
        pattern[np.ix_(left, left)] |= np.outer(pattern[left, k], pattern[k, left])
    return tuple(order), int(pattern.sum())


Level = dict[int, list[int]]  # states that do not touch each other, with their later neighbours


class _Plan(NamedTuple):
    """Places in the list of a level's entries: its pivots, then its columns, then its rows."""

    given: np.ndarray  # of each entry, in the matrix
    updates: np.ndarray  # entries x products x 2, among the earlier levels' entries
    pivots: np.ndarray  # of each entry of a column
    before: np.ndarray  # states x products x 2: an entry of L, and an earlier state
    after: np.ndarray  # the same of U, and a later state


@dataclass(frozen=True, eq=False)
class Listed:
    """A matrix is states x slots, and `columns` says which entry each slot holds, or else -1."""

    columns: np.ndarray
    levels: Sequence[Level] = field(compare=False)

    @cached_property
    def colours(self) -> np.ndarray:
        """States that no slope reads together share a derivative."""
        colours = np.full(len(self.columns), -1)
        for k in range(len(colours)):
            met = self.columns[(self.columns == k).any(axis=1)]
            colours[k] = np.setdiff1d(np.arange(met.size + 1), colours[met[met >= 0]])[0]
        return colours

    def linearised(self, f: Field, t: Array, x: Array) -> tuple[Array, Array, np.ndarray]:
        size, seeds = len(x), self.colours == np.arange(self.colours.max() + 1)[:, None]
        slopes = jax.vmap(lambda seed: jax.jvp(lambda x: f(t, x), (x,), (seed,))[1])(1.0 * seeds)
        rows = np.arange(size)[:, None]
        places = np.where(self.columns < 0, -1, self.colours[self.columns] * size + rows)
        return jax.jacfwd(f)(t, x), _taken([slopes], places), 1.0 * (self.columns == rows)

    def times(self, matrix: Array, x: Array) -> Array:
        return jnp.sum(matrix * _taken([x], self.columns), axis=1)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.array([k for level in self.levels for k in level])

    @cached_property
    def _plans(self) -> list[_Plan]:
        slots = {(i, j): k for k, ((i, _), j) in enumerate(np.ndenumerate(self.columns))}
        rank, place, plans = np.argsort(self._order), dict[tuple[int, int], int](), []
        products, earlier = defaultdict(list), defaultdict(list)
        for level in self.levels:
            lower = [(i, k) for k, later in level.items() for i in later]
            entries = [*((k, k) for k in level), *lower, *((k, i) for i, k in lower)]
            place |= {entry: n for n, entry in enumerate(entries, len(place))}
            for k, later in level.items():
                for i in later:
                    earlier[i].append((place[i, k], rank[k]))
                    for j in later:
                        products[i, j].append((place[i, k], place[k, j]))
            done = rank[[*level]].max() + 1
            plans.append(
                _Plan(
                    np.array([slots.get(entry, -1) for entry in entries]),
                    _padded([products[entry] for entry in entries]),
                    np.array([n for n, later in enumerate(level.values()) for _ in later], int),
                    _padded([earlier[k] for k in level]),
                    _padded([[(place[k, j], rank[j] - done) for j in level[k]] for k in level]),
                )
            )
        return plans

    def factorise(self, matrix: Array) -> tuple:
        """By level, the entries that each substitution reads, and the inverse pivots."""
        entries, factors = list[Array](), []
        for plan in self._plans:
            products = _taken(entries, plan.updates).prod(axis=2).sum(axis=1)
            cuts = np.cumsum([len(plan.before), len(plan.pivots)])
            pivots, lower, upper = jnp.split(_taken([matrix], plan.given) - products, cuts)
            inverse = 1 / pivots
            entries += [pivots, lower * _taken([inverse], plan.pivots), upper]
            factors.append((*(-_taken(entries, own[..., 0]) for own in plan[3:]), inverse))
        return tuple(factors)

    def substitute(self, factors: tuple, rise: Array) -> Array:
        forward, backward = list[Array](), list[Array]()
        for level, plan, (lower, _, _) in zip(self.levels, self._plans, factors, strict=True):
            known = jnp.sum(lower * _taken(forward, plan.before[..., 1]), axis=1)
            forward.append(_taken([rise], np.array([*level])) + known)
        for own, plan, (_, upper, inverse) in zip(
            forward[::-1], self._plans[::-1], factors[::-1], strict=True
        ):
            known = jnp.sum(upper * _taken(backward, plan.after[..., 1]), axis=1)
            backward.insert(0, (own + known) * inverse)
        return _taken(backward, np.argsort(self._order))


Elimination = Whole | Listed


def listed(pattern: np.ndarray, most_entries: int, most_levels: int) -> Listed | None:
    """For a matrix with these non-zeros; or None, if its factors would be too large."""
    pattern = pattern | np.eye(len(pattern), dtype=bool)
    both = enumerate(pattern | pattern.T)
    neighbours = {i: set(np.flatnonzero(row).tolist()) - {i} for i, row in both}
    levels, entries = list[Level](), len(pattern)
    while neighbours:
        level, touched = Level(), set[int]()
        most = SLACK * min(map(len, neighbours.values()))
        for k in sorted(neighbours, key=lambda k: len(neighbours[k])):
            if k not in touched and len(neighbours[k]) <= most:
                level[k] = sorted(later := neighbours.pop(k))
                touched |= later
                entries += 2 * len(later)
                if entries > most_entries or len(levels) >= most_levels:
                    return None
                for i in later:
                    neighbours[i] = (neighbours[i] | later) - {i, k}
        levels.append(level)
    rows = _padded([[(j, j) for j in np.flatnonzero(row).tolist()] for row in pattern])
    return Listed(rows[..., 0], levels)


def _padded(rows: Sequence[Sequence[tuple[int, int]]]) -> np.ndarray:
    pairs = np.full((len(rows), max(map(len, rows)), 2), -1)
    for own, row in zip(pairs, rows, strict=True):
        own[: len(row)] = np.reshape(row, (-1, 2))
    return pairs


def _taken(parts: Sequence[Array], places: np.ndarray) -> Array:
    """From the parts laid end to end, with zero for the place -1."""
    if not places.size:
        return jnp.zeros(places.shape)
    joined = jnp.concatenate([jnp.zeros(1), *(part.ravel() for part in parts)])
    layout = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(joined, places[..., None] + 1, layout, (1,), mode="promise_in_bounds")
