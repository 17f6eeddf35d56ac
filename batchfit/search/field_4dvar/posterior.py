"""The uncertainty of a field's 4D-Var, from the problem that is linearised at its answer.

With a block that has all the unknowns that matter, it is exact. Otherwise perturbed solves give
draws for the pixels, and a tilted solve gives each parameter's column of the covariance.
"""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np

from batchfit.ensemble.route import Run
from batchfit.links.field_4dvar.flow import Simulated
from batchfit.links.field_4dvar.whitening import whitened
from batchfit.search.field_4dvar.estimate import AMPLITUDE, Estimate

DRAWING = Run("drawing from the posterior", "the pixels' errors are wanted")
TILTING = Run("tilting the parameters", "their errors are wanted")
DRAWS, OUTSIDE_DRAWS = 24, 8  # of all the unknowns; of those outside a block
SKEW_DRAWS = 4
MOST_TILTED = 16  # entries of theta. More take their errors from the draws.
# A draw's solve ends at a gain of this share of the degrees of freedom, and a tilted one at the
# second share of its cost.
DRAW_GAIN, TILT_GAIN, MOST_ITERATIONS = 0.002, 0.002, 400
UNSOLVED = 10  # times the cost expected of a draw. One may begin where the simulation blows up.
NUDGE = 1e-4  # in standard errors, for a difference in float64
CURVED = 4  # by which the cost may rise more than foreseen along theta's move. Chaos bends it.
DETERMINED = 0.2  # the standard error of an entry of theta, up to which its skew is trusted


class Posterior:
    def __init__(self, fit: Estimate) -> None:
        self.fit, self._draws = fit, np.zeros((0, len(fit.x)))

    def draws(self, count: int) -> np.ndarray:
        """So many, less the estimate. Those whose solve failed are left out."""
        fit = self.fit
        if fit.exact:
            normal = fit.random(3).standard_normal((count, len(fit.x)))
            root = fit.curvature.root(fit.prior, len(fit.curvature.places))
            draws = normal * np.asarray(root.diagonal)
            draws[:, root.places] = normal[:, root.places] @ root.block.T
            return draws
        if count > (known := len(self._draws)):
            base = fit.linearised(DRAW_GAIN * max(fit.freedom, 1))
            tickets = [fit.perturbed(base, 1 + k)[0] for k in range(known, count)]
            rows = fit.solve(DRAWING, tickets, MOST_ITERATIONS)
            solved = rows["cost"] < UNSOLVED * AMPLITUDE**2 * (fit.count + 1)
            found = np.where(solved[:, None], rows["x"] - fit.x, np.nan)
            self._draws = np.vstack([self._draws, found / AMPLITUDE])
        return self._draws[:count][np.isfinite(self._draws[:count]).all(axis=1)]

    @cached_property
    def columns(self) -> np.ndarray:
        """The covariance of each entry of theta with all the unknowns; 0 for one that is held."""
        fit, curvature = self.fit, self.fit.curvature
        entries = np.arange(len(fit.x))[fit.theta]
        free, columns = ~curvature.held[entries], np.zeros((len(entries), len(fit.x)))
        if fit.exact:
            root = curvature.block_root(fit.prior)
            own = root[curvature.places >= fit.theta.start]
            columns[free] = fit.directions(curvature.places, root @ own.T)
        elif len(entries) > MOST_TILTED:
            draws = self.draws(DRAWS)
            columns = draws[:, entries].T @ draws / len(draws)
        elif free.any():
            base = fit.linearised(0.0)._replace(share=TILT_GAIN)
            # Were all else known, this would move an entry by one standard error.
            tilts = np.diag(free / np.where(free, curvature.outside(fit.prior)[entries], 1))[free]
            rows = fit.solve(TILTING, [base._replace(tilt=own) for own in tilts], MOST_ITERATIONS)
            columns[free] = (rows["x"] - fit.x) / tilts.sum(axis=1)[:, None]
        return columns

    @property
    def theta_errors(self) -> np.ndarray:
        """NaN for an entry that a bound holds."""
        variances = np.diag(self.columns[:, self.fit.theta])
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def skew(self) -> np.ndarray:
        """The move of the unknowns that takes theta from the joint mode to its own.

        The joint mode favours parameters under which many waves can fit the noise, such as too
        little viscosity. By Laplace's method, theta's own cost has the logarithm of the determinant
        of J'J as well, whose slope is the mean of that of |J d|^2 over the posterior's draws d.
        """
        fit, errors, none = self.fit, self.theta_errors, np.zeros(len(self.fit.x))
        if not (wanted := errors < DETERMINED).any() or len(errors) > MOST_TILTED:
            return none
        moves, slopes = self.columns[wanted] / errors[wanted, None], []
        for move in moves:
            each = (self._seen(fit.x + NUDGE * move) - self._seen(fit.x - NUDGE * move)) / (
                2 * NUDGE
            )
            doubt = 0 if fit.exact else np.var(each, ddof=1) / len(each)
            slope = each.sum() if fit.exact else each.mean()
            slopes.append(slope * max(1 - doubt / (slope**2 + 1e-300), 0))
        correlation = moves[:, fit.theta][:, wanted] / errors[wanted]
        shares = np.linalg.lstsq(correlation, -np.nan_to_num(slopes) / 2)[0]
        theta = (x := fit.x + shares @ moves)[fit.theta]
        inside = np.all((fit.bounds.lower <= theta) & (theta <= fit.bounds.upper))
        straight = fit.cost(x) - fit.cost(fit.x) < 2 * shares @ correlation @ shares + CURVED
        return x - fit.x if inside and straight else none

    def _seen(self, x: np.ndarray) -> np.ndarray:
        """With J at x, |J d|^2 for each column d of the block's root, or else for a few draws."""
        fit, filters = self.fit, self.fit.filters()

        def squares(readings: list) -> float:
            return sum(np.sum(whitened(*pair) ** 2) for pair in zip(filters, readings, strict=True))

        if fit.exact:
            return np.array([squares(own.readings) for own in self._tangents(x)])
        here, found = fit.simulate(fit.cheap, x).readings, []
        for draw in self.draws(SKEW_DRAWS):
            moved = fit.simulate(fit.cheap, x + NUDGE * draw).readings
            found.append(squares([(a - b) / NUDGE for a, b in zip(moved, here, strict=True)]))
        return np.array(found)

    def _tangents(self, x: np.ndarray) -> Iterator[Simulated]:
        fit = self.fit
        columns = fit.directions(fit.curvature.places, fit.curvature.block_root(fit.prior))
        return fit.programs.tangents(x, fit.cheap, fit.horizon, columns)

    def spread(self) -> Simulated:
        """The standard errors of a simulation."""
        fit, curvature = self.fit, self.fit.curvature
        if fit.exact:
            normal = fit.random(4).choice([-1.0, 1.0], (OUTSIDE_DRAWS, len(fit.x)))
            draws = curvature.outside(fit.prior) * normal
        else:
            draws = self.draws(DRAWS)
        here = fit.simulate()
        total, count = jax.tree.map(np.zeros_like, here), 0
        for draw in draws:
            moved = fit.simulate(x=fit.x + AMPLITUDE * draw)
            if np.isfinite(moved.states).all():
                total = jax.tree.map(lambda sum_, a, b: sum_ + (a - b) ** 2, total, moved, here)
                count += 1
        total = jax.tree.map(lambda sum_: sum_ / AMPLITUDE**2 / (count or np.nan), total)
        if fit.exact:
            for tangent in self._tangents(fit.x):
                total = jax.tree.map(lambda sum_, a: sum_ + a**2, total, tangent)
        return jax.tree.map(np.sqrt, total)
