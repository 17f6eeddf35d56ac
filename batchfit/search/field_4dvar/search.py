"""The course of a field's 4D-Var.

It begins on the first snapshots, and takes on more as far as it already predicts them (Pires,
Vautard and Talagrand, "On extending the limits of variational assimilation in nonlinear chaotic
systems"). Between descents it revises the prior, the noise and the resolution.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.analysis.judging import EXACT
from batchfit.chain.chain import Interval
from batchfit.compiling import evaluate
from batchfit.ensemble.route import Run
from batchfit.links.field_4dvar.unknowns import FIRST, Unknowns
from batchfit.links.waves.beginning import damping
from batchfit.problem.fields.record import FieldRecord
from batchfit.problem.parameters import seed_key
from batchfit.search.field_4dvar.beginning import Origin, begin
from batchfit.search.field_4dvar.descents import Descents
from batchfit.search.field_4dvar.estimate import Estimate
from batchfit.search.field_4dvar.noise import FEWEST_SNAPSHOTS, Noise
from batchfit.search.field_4dvar.programs import Programs
from batchfit.search.field_4dvar.resolving import ROUGH, ROUGHEST, Resolving
from batchfit.search.fields import decisions
from batchfit.search.fields.descent import LEEWAY
from batchfit.search.fields.exact import DRAWS_PER_START, POLISHED
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, STALLED

GUESSING = Run("other parameters on the waves", "the fit from the guess is poor")
ASSUMED_NOISE = 0.1  # over the spread, where neither whole snapshots nor an sd tell
FIRST_COUNT = 60  # measurements in the first fit, at the least
# A round of a rough fit is the last if it gains under this share of the degrees of freedom, and
# one of the final fit under the second. Their descents end at a tenth of that.
ROUGH_GAIN, FINAL_GAIN = 0.5, 0.02
ROUGH_ROUNDS, FINAL_ROUNDS = 4, 12
ROUGH_ITERATIONS, FINAL_ITERATIONS = 30, 100
DEEPER, DEEPER_ITERATIONS = 2, 300  # descents after those, while much may be left to gain
MOST_LESSONS = 4  # revisions of the prior by a perturbed solve, after which its noise prevails
OTHER_NOISE = 0.05, 0.1  # changes of its correlation and its level's logarithm that need a round
NO_GRIP = 1e-6  # of the final fit on theta: one over the sd with which it is held


class Terms(NamedTuple):
    """How the data are compared, and what a search may do."""

    loss: str = "l2"
    correlation: float | None = None  # of the noise in time, or None to estimate it
    offset: bool = False
    imperfect: bool = False  # the model's error is estimated too
    insistent: bool = True  # it goes on although no solution describes the data
    whole: bool = True  # and although the record is chaotic


class Search:
    """If it gives up on a chaotic record, `span` is how many snapshots a window may have."""

    def __init__(
        self, record: FieldRecord, terms: Terms, descents: Descents, origin: Origin | None = None
    ) -> None:
        sizes = record.times, len(record.columns) * terms.offset, len(record.experiments)
        unknowns = Unknowns(record.model, *sizes, terms.imperfect)
        self.start = start = begin(record, unknowns, ROUGHEST / 4, origin)
        self.terms, self._foresees = terms, origin is not None and np.isfinite(origin.firsts).all()
        noise, options = [], descents.options
        for column in record.columns:
            t = record.experiments[column.experiment].t
            own = Noise(column, t, len(unknowns.axes), 1.0, terms.correlation or 0.0)
            share = max(start.noise, ROUGH) if start.noise else ASSUMED_NOISE
            level = share * own.spread if column.sd is None else max(1.0, ROUGH * own.spread)
            noise.append(replace(own, level=level, loss=terms.loss))
        self.fit = Estimate(record, Programs(record, unknowns, descents), start, noise)
        self.resolving, self.last = Resolving(self.fit, start), record.times - 1
        self.screened, self.notes = 0, list[str]()
        self.span: int | None = None
        # Gauss-Newton's default counts iterations that are far dearer than these.
        most = int(options.solver.settings()["max_iterations"])
        self.most_iterations = LBFGS.max_iterations if most == GaussNewton.max_iterations else most
        self._lessons = Counter[int]()  # by horizon, the revisions of the prior
        self._damping = np.zeros(0, bool)

    @property
    def late(self) -> bool:
        """Whether the time or the iterations are spent."""
        return self.fit.options.runner.late or self.fit.iterations >= self.most_iterations

    def run(self) -> bool:
        """Whether it reached an answer."""
        fit = self.fit
        if self.start.direct.all() and self._is_chaotic():
            return False
        self._hold(rough=True)
        horizon = min(int(np.searchsorted(np.cumsum(fit.record.counts), FIRST_COUNT)), self.last)
        horizon, reached = max(horizon, int(self.start.direct.all())), -1
        if self._foresees and self.resolving.resolve(horizon):
            horizon = self._predicted(horizon)
        while reached < self.last and not self.late:
            if reached >= 0:
                if self._is_chaotic():
                    return False
                horizon = self._predicted(min(reached + 1 + reached // 2, self.last))
            while not self.resolving.resolve(horizon):  # the solution so far blows up before then
                if (horizon := (reached + horizon) // 2) == reached:
                    return self._failed()
            if reached < 0:
                self._match_spread()
            if not self._fitted() and not self.terms.insistent:
                return False
            reached = horizon
        self._hold(rough=False)
        if self.late and reached >= 0:  # the rest is a forecast
            fit.horizon, fit.status = self.last, ITERATION_LIMIT
            if np.isfinite(fit.simulate().states).all():
                return True
        if not self.resolving.resolve(self.last):
            return self._failed()
        self._polish()
        if not self.terms.insistent and not self.late and self.bad().any():
            return False
        if fit.exact and not self.late:  # under chaos, the errors need it at the very answer
            fit.measure()
        return True

    def _failed(self) -> bool:
        self.fit.status, self.fit.horizon = NON_FINITE, self.last
        return self.terms.insistent

    def _hold(self, rough: bool) -> None:
        """A few snapshots say little, so a `rough` fit keeps theta near its anchor.

        A coefficient that damps the short waves never changes its sign.
        """
        fit, space = self.fit, self.fit.unknowns.space
        if len(self._damping) < len(fit.anchor):
            given = fit.programs.given(fit.cheap, 0)
            inputs = {name: ends[0, 0, 0] for name, ends in given.course.inputs.items()}
            self._damping = ~space.log & damping(
                fit.unknowns.domain,
                lambda theta: space.unpack(given.case, theta, jnp.zeros(())) | inputs,
                fit.anchor,
            )
        (lower, upper), near = space.bounds({}), fit.anchor * rough / LEEWAY
        lower = np.where(self._damping & (fit.anchor > 0), np.maximum(lower, near), lower)
        upper = np.where(self._damping & (fit.anchor < 0), np.minimum(upper, near), upper)
        fit.bounds, fit.grip = Interval(lower, upper), 1.0 if rough else NO_GRIP

    def _match_spread(self) -> None:
        """Scale the fields that no pixel measures, so that their draws vary as the sensors do."""
        fit = self.fit
        if self.start.direct.any():
            return
        fit.measure()
        prior, own = fit.prior, fit.unknowns.places[FIRST]
        drawn = np.sum((prior.variance * fit.curvature.diagonal * (fit.unknowns.bands >= 0))[own])
        varied = sum(
            (n.spread / n.level) ** 2 * np.isfinite(n.column.y[: fit.horizon + 1]).sum()
            for n in fit.noise
        )
        if drawn > 0:
            factor = np.where(fit.unknowns.curves >= 0, varied / drawn, 1)
            waving = prior.curves < len(fit.record.model.fields)
            logs = prior.logs + waving * np.log(varied / drawn)
            factor[own.stop :] = 1
            fit.prior = replace(
                prior,
                logs=logs,
                ceiling=prior.ceiling + logs - prior.logs,
                loose=prior.loose * factor,
            )

    def _is_chaotic(self) -> bool:
        self.span = None if self.terms.whole else self.resolving.span(self.start.wavenumber)
        return self.span is not None

    def _predicted(self, least: int) -> int:
        """The last snapshot that the fit so far foresees roughly, from `least` on."""
        fit = self.fit
        noise = float(np.mean([(own.level / own.spread) ** 2 for own in fit.noise]))
        fit.horizon = self.last
        each = zip(fit.noise, fit.simulate(fit.cheap).readings, strict=True)
        parts = [
            own.plain(read, self.last).reshape(self.last + 1, 1, -1) / own.spread
            for own, read in each
        ]
        squares = np.concatenate(parts, axis=2) ** 2
        return decisions.next_horizon(np.arange(self.last + 1), squares, noise, least)

    def _poor(self) -> bool:
        fit = self.fit
        for own, readings in zip(fit.noise, fit.simulate().readings, strict=True):
            variance = own.structure(readings, fit.horizon).variance
            if decisions.is_poor(variance, (own.level / own.spread) ** 2, own.correlation):
                return True
        return False

    def _rounds(self, share: float, most: int, iterations: int) -> bool:
        """Descend and revise until a round gains under this share of the degrees of freedom."""
        fit, limit = self.fit, self.most_iterations
        for number in range(most):
            if self.late:
                return False
            near = number > 0 or fit.misfit() < 2 * fit.count
            learn = near and (fit.exact or self._lessons[fit.horizon] < MOST_LESSONS)
            self._lessons[fit.horizon] += learn
            fit.measure(learn)
            slight = share * max(fit.freedom, 1.0)
            left = max(min(iterations, limit - fit.iterations), 1)
            gain = fit.descend(slight / 10, left, learn)
            before = fit.noise
            if gain > fit.count or not np.isfinite(self.resolving.gaps(fit.cheap, fit.fine)).all():
                self.resolving.resolve(fit.horizon)
            fit.judge_noise(self.terms.correlation is None)
            same = all(map(_is_alike, before, fit.noise))
            if near and same and gain < slight:
                return True
        return False

    def _fitted(self) -> bool:
        """Fit up to the horizon roughly, and return whether that is good."""
        fit, start = self.fit, self.fit.x
        self._rounds(ROUGH_GAIN, ROUGH_ROUNDS, ROUGH_ITERATIONS)
        if self.late or not fit.horizon or not self._poor():
            return True
        if len(fit.anchor) and not self.screened:
            self._screen(start)
            self._rounds(ROUGH_GAIN, ROUGH_ROUNDS, ROUGH_ITERATIONS)
        return fit.horizon + 1 < FEWEST_SNAPSHOTS or not self._poor()

    def _screen(self, start: np.ndarray) -> None:
        """Try other parameters with the first state held, and descend from the best few."""
        fit, options = self.fit, self.fit.options
        self.screened, case = DRAWS_PER_START * options.starts, fit.unknowns.space.entries()

        def draw(number: jax.Array) -> jax.Array:
            return fit.unknowns.space.draw(case, seed_key(options.seed, number), False)

        guesses = np.tile(start, (POLISHED, 1))
        thetas, costs = evaluate(jax.vmap(draw), np.arange(self.screened)), []
        for guesses[0, fit.theta] in thetas:
            costs.append(fit.misfit(fit.cheap, guesses[0]))
        guesses[:, fit.theta] = thetas[np.argsort(costs)[:POLISHED]]
        fit.bounds, base = fit.unknowns.space.bounds({}), fit.ticket(ROUGH_GAIN)
        tickets = []
        for x in [fit.x, *guesses]:
            centre = base.centre.copy()
            centre[fit.theta] = x[fit.theta]
            tickets.append(base._replace(origin=x, centre=centre))
        rows = fit.solve(GUESSING, tickets, ROUGH_ITERATIONS)
        fit.x = rows["x"][np.argmin(np.nan_to_num(rows["cost"], nan=np.inf))]
        fit.anchor = fit.x[fit.theta]
        self._hold(rough=True)
        self.resolving.resolve(fit.horizon)

    def _settle(self) -> None:
        fit = self.fit
        settled = self._rounds(FINAL_GAIN, FINAL_ROUNDS, FINAL_ITERATIONS)
        least = slight = FINAL_GAIN * max(fit.freedom, 1)
        for _ in range(DEEPER):  # what no sensor sees, as under a mask, comes last and slowly
            if not settled or fit.remaining < slight or self.late:
                break
            if fit.descend(least := least / 300, DEEPER_ITERATIONS, learn=False) < slight / 4:
                break
        if fit.status != NON_FINITE:
            fit.status = CONVERGED if settled else ITERATION_LIMIT if self.late else STALLED

    def _polish(self) -> None:
        """Settle the fit, and refine its simulation until that no longer matters."""
        fit, resolving = self.fit, self.resolving
        if not self.late:
            resolving.sharpen()
        self._settle()
        cheap = fit.cheap
        if (
            not self.late
            and resolving.resolve(self.last)
            and (resolving.sharpen() or fit.cheap != cheap)
        ):
            self._settle()
        resolving.coarse = fit.cheap
        while not self.late:
            used = fit.fine
            resolving.check()
            if resolving.gaps(used, fit.fine).sum() > resolving.harmless:
                self._settle()
            if resolving.agrees or used == fit.fine:
                break
        if not self.late and resolving.keep_to_own_grid():
            self.notes.append(
                "The data follow the model on its own grid clearly better than on a finer one, as "
                "they would if they were simulated on it. That grid is too coarse for the equation."
            )
            self._polish()

    def bad(self) -> np.ndarray:
        """By experiment and snapshot, whether the misfit is above the noise."""
        fit = self.fit
        bad = np.zeros((fit.unknowns.experiments, self.last + 1), bool)
        for own, readings in zip(fit.noise, fit.simulate().readings, strict=True):
            found, rows = own.structure(readings, self.last), bad[own.column.experiment]
            rows |= found.bad & (found.variance > EXACT**2)
            if own.column.sd is not None:
                count = np.isfinite(own.column.y).sum()
                rows |= decisions.exceeds_stated(np.array(own.level), count)
        return bad

    def adopt(self, theta: np.ndarray, errors: np.ndarray) -> None:
        """Settle again, with theta as other data have found it. An error may be NaN."""
        fit = self.fit
        fit.anchor, fit.grip = theta, np.nan_to_num(1 / errors, nan=NO_GRIP)
        self._settle()
        if fit.exact and not self.late:
            fit.measure()


def _is_alike(old: Noise, new: Noise) -> bool:
    changes = old.correlation - new.correlation, np.log(new.level / old.level)
    return len(old.taps) == len(new.taps) and bool(np.all(np.abs(changes) < OTHER_NOISE))
