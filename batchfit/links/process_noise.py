"""The links of a model with process noise, for the likelihood of its parameters alone.

A member finds the most probable path under parameters that it holds. Laplace's method then
integrates the paths out: with r the weighted misfits and model errors,

    -2 log p(y) = |r|^2 + log det (J'J + S) - 2 sum log |det dr[n] / dx[n + 1]| + constants.

S has the model errors times their second derivatives. Without it, a field's mean over the
uncertain state would be taken for its value at the mean. It counts to the first order, so that
the determinant stays positive. The last sum is the Jacobian from the noise to the path. A step's
model error is Hermite and Simpson's, whose variance is right to the second order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.hints import Number, Values
from batchfit.integrate.events import Switching
from batchfit.integrate.schemes import iteration, one_step
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.linalg.walks.walk import Integration
from batchfit.links.collocation import collocation
from batchfit.problem.case import Case, common_weight
from batchfit.problem.grid import Points, TimeGrid, rows_of
from batchfit.problem.parts import Likelihood, Links, Outputs, StageWeights
from batchfit.problem.records import Records

LEAST_NOISE = 1e-3  # of a state's spread in a correlation time, which stands for none at first
BENT = 1e-3  # of S, for the difference that gives its first order
VAGUE = 100.0  # of a state's size: the sd of its first value, lest the likelihood reward ignorance


class Floor(NamedTuple):
    """The links' entry of a case."""

    noise: Values  # by state


def with_process_noise(records: Records, step: float | None, finer: int) -> "ProcessNoise":
    """`step` is the longest of the grid, which has been halved `finer` times."""

    def finish(records: Records, record: int, _: TimeGrid, grid: TimeGrid, case: Case) -> Case:
        scales = records.scales[record]
        time = scales.time / (grid.points.h.max() if records.model.discrete else 1)
        return case | {"links": Floor(LEAST_NOISE / 4**finer * scales.spread / np.sqrt(time))}

    links = collocation(records, "hermite-simpson", step, finish, True)
    return ProcessNoise(links.layout, links.switching)


@dataclass(frozen=True, eq=False)
class ProcessNoise(Links):
    switching: Switching | None

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        layout, (by_value, weight_of) = self.layout, common_weight(case)

        def misfit(window: Array, theta: Array, local: tuple) -> Array:
            at, y, weight = local
            x, p = layout.read(case, window[0], theta, at)
            return self.misfit(likelihood, at.t, x, p, y, weight_of(weight))

        local = case["grid"].points, case["y"], by_value
        data = Term("data", misfit, layout.nodes, local=local, loss=weights.loss)
        firsts = layout.background_terms(case, 1.0) or [self._vague(case)]
        terms = [_held(term) for term in (data, self._noise(case), *firsts)]
        return Chain(
            terms, layout.x_bounds(case), case["bounds"], weights.advice, Point(False, True)
        )

    def _noise(self, case: Case) -> Term:
        layout, model = self.layout, self.layout.model
        rule = iteration if model.discrete else one_step("hermite-simpson", self.switching)

        def residual(window: Array, theta: Array, at: Points) -> Array:
            p, forcing = layout.parameters_at(case, theta, at)
            ends = layout.state(case, window[0], p, at), window[1] * layout.state_scale(case)
            rate = jnp.where(at.h > 0, 1 / jnp.where(at.h > 0, at.h, 1), 0)
            error = rule(lambda t, x: model.field(t, x, forcing(t)), at.t, at.h, rate, *ends)
            variance = model.process_sd(p) ** 2 + case["links"].noise ** 2
            share = (at.h > 0) if model.discrete else at.h
            return jnp.where(at.h > 0, error * jnp.sqrt(share / variance), 0)

        return Term(
            "model", residual, self.count, 2, local=rows_of(case["grid"].points, 0, self.count)
        )

    def _vague(self, case: Case) -> Term:
        first = case["grid"].points.first[:, None] * self._free(case)
        count = len(first) if self.layout.space.experiments > 1 else 1
        return Term("first", lambda x, _, own: own * x[0] / VAGUE, count, local=first[:count])

    def _free(self, case: Case) -> Number:
        return 1.0 if case["grid"].replaced is None else 1 - case["grid"].replaced

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        """Its "evidence" is minus twice the log-likelihood, but for the data's constants."""
        mode = jnp.asarray(DOUBLE if weights.mode is None else weights.mode)
        data, noise, firsts = terms = self.chain(case, likelihood, weights).terms
        products = []
        for term in (data, firsts):
            own = backend.map(term, _products(term), point, mode)
            products.append(jnp.pad(own, ((0, self.layout.nodes - len(own)), (0, 0), (0, 0))))
        steps, bends = (
            jnp.pad(backend.map(noise, own(noise), point, mode), ((0, 1), (0, 0), (0, 0)))
            for own in (_products, _bends)
        )
        plain, bent = _determinants(backend, products[0] + products[1], steps, BENT * bends, mode)
        evidence = backend.cost(terms, point, mode) + self._first_constant(case)
        evidence += plain + (bent - plain) / BENT
        priors = Chain(self.theta_terms(case, weights)).cost(point)
        row = self.states_and_channels(backend, case, point)
        return row | {"cost": evidence + priors, "evidence": evidence}

    def _first_constant(self, case: Case) -> Array:
        """An unknown first state has a flat prior in the user's units, or else a background."""
        free = case["grid"].points.first[:, None] * self._free(case)
        each = -2 * jnp.log(case["grid"].scale) - np.log(2 * np.pi)
        if case["background"] is not None:
            root = case["background"][1]
            root = root if root.ndim == 1 else jnp.diagonal(root)[-self.block :]
            each += np.log(2 * np.pi) - 2 * jnp.log(root)
        return jnp.sum(free * each)


def _held(term: Term) -> Term:
    """Without the derivatives by theta, which the kernel then leaves out."""
    return replace(
        term, residual=lambda x, theta, own: term.residual(x, jax.lax.stop_gradient(theta), own)
    )


def _products(term: Term) -> Callable[..., Array]:
    def products(window: Array, theta: Array, local: object) -> Array:
        jacobian = term.linearise(window, theta, local).jacobian[:, : window.size]
        return jacobian.T @ jacobian

    return products


def _bends(term: Term) -> Callable[..., Array]:
    def bends(window: Array, theta: Array, local: object) -> Array:
        errors = term.residual(window, theta, local)
        second = jax.hessian(lambda own: errors @ term.residual(own, theta, local))(window)
        return second.reshape(window.size, window.size)

    return bends


def _determinants(backend: Backend, nodes: Array, steps: Array, bends: Array, mode: Array) -> Array:
    """log det J'J, less that of each step's block of its later node, by block elimination; and
    the same with the `bends` added.

    `nodes` and `steps` are their terms' parts of J'J. An entry that no term reads counts as 1.
    """
    size = nodes.shape[1]

    def factor(matrix: Array) -> tuple[Array, Array]:
        idle = jnp.diagonal(matrix) == 0
        root = jax.lax.linalg.cholesky(matrix + jnp.diag(1.0 * idle), symmetrize_input=False)
        return root, 2 * jnp.log(jnp.diagonal(root)).sum()

    def eliminate(control: Array, values: Array, row: tuple, *_: object) -> tuple:
        (node, plain, bend), carried = row, values[1:].reshape(size, size)
        root, own = factor(carried + node + (step := plain + bend)[:size, :size])
        link, later = solve_triangular(root, step[:size, size:], lower=True), step[size:, size:]
        total = values[0] + own - factor(plain[size:, size:])[1]
        return jnp.ones((), bool), control, jnp.append(total, later - link.T @ link)

    rows = jnp.stack([nodes] * 2), jnp.stack([steps] * 2), jnp.stack([0 * bends, bends])
    counts, varied = jnp.full(2, len(nodes)), jnp.zeros((2, 1))
    walk = Integration(eliminate, 1, 1 + size**2, rows, counts, (), varied, False)
    return backend.walk(walk, mode)[:, -1, 0, 0]
