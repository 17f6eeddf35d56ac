"""The uncertainty of a field's 4D-Var, from the problem that is linearised at its answer.

With a block that has all the unknowns that matter, it is exact. Otherwise perturbed solves give
draws for the pixels, and a tilted solve gives each parameter's column of the covariance.
"""

from functools import cached_property

import jax
import numpy as np

from batchfit.ensemble.route import Run
from batchfit.links.field_4dvar.flow import Simulated
from batchfit.search.field_4dvar.estimate import AMPLITUDE, Estimate

DRAWING = Run("drawing from the posterior", "the pixels' errors are wanted")
TILTING = Run("tilting the parameters", "their errors are wanted")
DRAWS, OUTSIDE_DRAWS = 24, 8  # of all the unknowns; of those outside a block
PAIRS = 16, 4  # of opposite draws for the posterior's skew, with a block and without
MOST_TILTED = 16  # entries of theta. More take their errors from the draws.
# A draw's solve ends at a gain of this share of the degrees of freedom, and a tilted one at the
# second share of its cost.
DRAW_GAIN, TILT_GAIN, MOST_ITERATIONS = 0.002, 0.002, 400
SKEW_STEP = 0.3  # in standard errors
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
            found = np.where(np.isfinite(rows["cost"])[:, None], rows["x"] - fit.x, np.nan)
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
        """The move of the unknowns that takes theta from the posterior's mode to its mean.

        The mode favours parameters under which many waves can fit the noise, such as too little
        viscosity. To second order, the mean is one Newton step away, on the gradient's average
        over opposite draws.
        """
        fit, errors = self.fit, self.theta_errors
        wanted = errors < DETERMINED
        if not wanted.any() or len(errors) > MOST_TILTED and not fit.exact:
            return np.zeros(len(fit.x))
        draws, base = SKEW_STEP * self.draws(PAIRS[not fit.exact]), fit.ticket(0.0)
        tickets = [base._replace(origin=fit.x + move) for move in [0, *draws, *-draws]]
        here, *around = fit.gradients(tickets)
        slope = here + (np.mean(around, axis=0) - here) / SKEW_STEP**2
        columns = self.columns[wanted]
        move = columns.T @ np.linalg.lstsq(columns[:, fit.theta][:, wanted], -columns @ slope)[0]
        theta = (fit.x + move)[fit.theta]
        inside = np.all((fit.bounds.lower <= theta) & (theta <= fit.bounds.upper))
        return move if inside else np.zeros(len(fit.x))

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
            columns = fit.directions(curvature.places, curvature.block_root(fit.prior))
            for tangent in fit.programs.tangents(fit.x, fit.cheap, fit.horizon, columns):
                total = jax.tree.map(lambda sum_, a: sum_ + a**2, total, tangent)
        return jax.tree.map(np.sqrt, total)
