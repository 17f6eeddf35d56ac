"""The likelihood that the observations declare, as rows that Gauss-Newton can minimise.

A measurement has three rows. Two carry the slope and the curvature of its pulls (see `families`),
and the loss gives them no value. The third carries the cost's value, and has no derivative.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from batchfit.chain.losses import Loss, forgiving
from batchfit.errors import InputError
from batchfit.hints import Number
from batchfit.likelihoods import families
from batchfit.likelihoods.families import NO_PULL, Cost, Pull
from batchfit.models.model import Parameters
from batchfit.models.observation import NORMAL, POISSON, Observation
from batchfit.problem.case import Case
from batchfit.problem.records import Records
from batchfit.problem.serial import Earlier
from batchfit.problem.spreads import FLOOR, correlation_of, spread_of

MOST_CENSORED_COUNT = 400  # the probabilities up to a limit are summed one by one
NARROWEST = 1e-8  # of its sd, that the measurement before can leave of a correlated noise


class Column(NamedTuple):
    seen: Observation
    censored: bool
    most: int  # of its censored counts


def declared(records: Records) -> "Declared":
    columns = []
    marked = [one for record in records.series for one in record if one.side is not None]
    for k, (name, seen) in enumerate(records.channels.items()):
        limits = np.concatenate([np.zeros(0), *(one.y[one.sides[:, k] != 0, k] for one in marked)])
        most = int(limits.max(initial=0)) if seen.counts else 0
        if most > MOST_CENSORED_COUNT:
            raise InputError(
                f'"{name}" is censored at a count of {most:,}, and the limit for that is '
                f'{MOST_CENSORED_COUNT}. Counts so large are nearly normal: use scale="log".'
            )
        columns.append(Column(seen, len(limits) > 0, most))
    return Declared(tuple(columns))


@dataclass(frozen=True, eq=False)
class Declared:
    columns: tuple[Column, ...]
    rough: Array | bool | None = None  # whether to use least squares under the rough sds
    forgiven: Array | None = None  # the scale of `forgiving` on those
    expected: bool = False  # see `families`
    probing: bool = False  # whether to give each measurement's size over its sd instead

    robust, inflation = False, 1.0

    def residuals(
        self, predicted: Array, y: Array, weight: Number, p: Parameters | None = None
    ) -> Float[Array, " rows"]:
        """Where there is censoring, the channels of `weight` are followed by their sides."""
        assert p is not None
        weight, count, rows = jnp.asarray(weight), len(self.columns), []
        for k, column in enumerate(self.columns):
            sides = weight[:, count + k] if column.censored else jnp.zeros(len(y))
            one = partial(self._one, column, predicted[k], spread_of(column.seen, predicted[k], p))
            rows.append(jax.vmap(one)(y[:, k], weight[:, k], sides).ravel())
        return jnp.concatenate(rows)

    def single(
        self,
        predicted: Array,
        chosen: Array,
        y: Array,
        weight: Array,
        side: Array,
        p: Parameters,
        earlier: Earlier | None = None,
    ) -> Float[Array, " rows"]:
        """Columns of one kind share their formula."""
        spreads = [spread_of(c.seen, m, p) for c, m in zip(self.columns, predicted, strict=True)]
        kinds: dict[tuple, list[int]] = {}
        for k, (seen, *censoring) in enumerate(self.columns):
            kind = seen.distribution, seen.logged, spreads[k] is None, *censoring
            kind += (seen.correlation is None,)
            kinds.setdefault(kind, []).append(k)
        rows = []
        for alike in kinds.values():
            own, first = np.array(alike), alike[0]
            m, spread = jnp.where(chosen[own], predicted[own], 0).sum(), None
            if spreads[first] is not None:
                spread = jnp.where(chosen[own], jnp.array([spreads[k] for k in alike]), 0).sum()
            value = jnp.where(chosen[own].any(), y, np.nan)
            given = earlier and self._given(alike, chosen, earlier, p)
            rows.append(self._one(self.columns[first], m, spread, value, weight, side, given))
        return sum(rows[1:], rows[0])

    def _given(
        self, alike: list[int], chosen: Array, earlier: Earlier, p: Parameters
    ) -> tuple[Array, Array] | None:
        """The correlation with the measurement before, and that one's misfit over its sd."""
        own, seen = np.array(alike), self.columns[alike[0]].seen
        if seen.correlation is None:
            return None

        def picked(values: Array, otherwise: float) -> Array:
            found = jnp.where(chosen[own], values[own], 0).sum()
            return jnp.where(chosen[own].any() & (earlier.y == earlier.y), found, otherwise)

        y, sd = jnp.nan_to_num(earlier.y), 1 / earlier.weight
        if seen.modelled_sd:
            stated = picked(self.spreads(earlier.predicted, earlier.p), 1.0)
            sd = jnp.sqrt(stated**2 + _least(seen, y, earlier.weight) ** 2)
        kept = picked(self.correlations(p), 0.5) ** earlier.lag
        return kept, (y - picked(earlier.predicted, 0.0)) / sd

    def correlations(self, p: Parameters) -> Float[Array, " channels"]:
        return jnp.stack([jnp.asarray(correlation_of(c.seen, p)) for c in self.columns])

    def _one(
        self,
        column: Column,
        m: Array,
        spread: Number | None,
        y: Array,
        weight: Array,
        side: Array,
        given: tuple[Array, Array] | None = None,
    ) -> Array:
        present = y == y
        m, y = jnp.where(present, m, 1.0), jnp.where(present, y, 1.0)
        spread = None if spread is None else jnp.where(present, spread, 1.0)
        return jnp.where(present, self._rows(column, m, y, weight, side, spread, given), 0)

    def loss(self, noise: Number, factor: Number) -> Loss:
        def of_the_third(squares: Array) -> Array:
            pulls = np.arange(len(squares)) % 3 < 2
            return jnp.where(pulls, squares - stop_gradient(squares), squares)

        return of_the_third

    def noise(self, residuals: Array, freedom: Array) -> Array:
        """Of `probe`'s rows: the finest precision among the measurements, as a share of its own."""
        return 1 / jnp.maximum(jnp.nan_to_num(residuals).max(), 1.0)

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        return residuals

    def probe(self) -> "Declared":
        return replace(self, probing=True)

    def spreads(self, fitted: Array, p: Parameters) -> Float[Array, " channels"]:
        """NaN where the data give the sd."""
        found = (spread_of(c.seen, m, p) for c, m in zip(self.columns, fitted, strict=True))
        return jnp.stack([jnp.asarray(np.nan if own is None else own, float) for own in found])

    def constant(self, case: Case) -> Array:
        """What the costs lack of minus twice the log-likelihood."""
        total, noise = jnp.zeros(()), case["noise"]
        for k, (seen, _, _) in enumerate(self.columns):
            y, weight = jnp.asarray(case["y"])[..., k], noise.weight[..., k]
            if seen.counts:
                own = families.count_constant(y)
            else:
                sd = _least(seen, y, weight) if seen.modelled_sd else 1 / weight
                sd = sd * (1 if seen.correlation is None else NARROWEST)
                own = jnp.log(sd**2 * (2 * np.pi if seen.distribution == NORMAL else 2))
                own += 2 * y * seen.logged
            exact = y == y if noise.side is None else (y == y) & (noise.side[..., k] == 0)
            total += jnp.where(exact, own, 0).sum()
        return total

    def _rows(
        self,
        column: Column,
        m: Array,
        y: Array,
        weight: Array,
        side: Array,
        spread: Number | None,
        given: tuple[Array, Array] | None,
    ) -> Array:
        seen, least = column.seen, cast(Number | None, None)
        if spread is None:
            spread = 1 / weight
        elif not seen.counts:
            least = _least(seen, y, weight)
            spread = jnp.sqrt(spread**2 + least**2)
        if self.probing:
            if seen.counts:
                return jnp.sqrt(y / (1 + (seen.distribution != POISSON) * y / spread))[None]
            return jnp.divide(1.0 if seen.logged else jnp.minimum(abs(y), abs(m)), spread)[None]
        mean = m
        if given is not None:
            (kept, z), least = given, NARROWEST * (spread if least is None else least)
            mean, spread = m + kept * spread * z, spread * jnp.sqrt(1 - kept**2)
        cost = self._cost(column, mean, y, side, spread, least)
        if self.rough is not None:
            z = jnp.where(side * (m - y) > 0, 0, weight * (m - y))
            value, share = z**2, jnp.ones(())
            if self.forgiven is not None:
                value, share = jax.jvp(partial(forgiving, self.forgiven), (value,), (share,))
            rough = Cost(value, Pull(z, share * z, share), NO_PULL)
            cost = families.either(jnp.asarray(self.rough), rough, cost)
        value = jnp.sqrt(jnp.maximum(stop_gradient(cost.value), 0))
        return jnp.stack([_row(cost.prediction), _row(cost.noise), value])

    def _cost(
        self, column: Column, m: Array, y: Array, side: Array, spread: Number, least: Number | None
    ) -> Cost:
        seen, gaussian = column.seen, column.seen.distribution == NORMAL
        if not seen.counts:
            cost = (families.normal if gaussian else families.laplace)(
                m, y, spread, least, self.expected
            )
            if not column.censored:
                return cost
            censored = families.censored_normal if gaussian else families.censored_laplace
            return families.either(side != 0, censored(side * (m - y) / spread), cost)
        k, m = (
            None if seen.distribution == POISSON else spread,
            families.positive(m, y * (side >= 0)),
        )
        if k is None:
            cost = families.poisson(m, y, self.expected)
        else:
            cost = families.negative_binomial(m, y, k, self.expected)
        if not column.censored:
            return cost
        limit = jnp.where(side != 0, y, 0)
        return families.either(
            side != 0, families.censored_count(m, limit, k, side, column.most), cost
        )


def _least(seen: Observation, y: Array, weight: Number) -> Array:
    return jnp.full_like(y, FLOOR) if seen.logged else FLOOR * jnp.abs(y) + 1e-30 / weight


def _row(pull: Pull) -> Array:
    slope, root = stop_gradient((pull.slope, jnp.sqrt(pull.curvature)))
    return jnp.add(slope / root, root * (pull.variable - stop_gradient(pull.variable)))
