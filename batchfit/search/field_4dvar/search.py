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
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.field_record import FieldRecord
from batchfit.problem.parameters import seed_key
from batchfit.search.field_4dvar.beginning import begin
from batchfit.search.field_4dvar.estimate import Estimate
from batchfit.search.field_4dvar.ladder import Agreement, Ladder
from batchfit.search.field_4dvar.noise import FEWEST_SNAPSHOTS, Noise
from batchfit.search.field_4dvar.programs import Programs, Resolution
from batchfit.search.fields import decisions
from batchfit.search.fields.descent import LEEWAY
from batchfit.search.fields.exact import CLEAR, DISTORTED, DRAWS_PER_START, POLISHED
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, STALLED

GUESSING = Run("other parameters on the waves", "the fit from the guess is poor")
# The cheap resolution's error in the readings, over their spread: this share of the noise, within
# limits for clean and for noisy data.
ROUGH_SHARE, ROUGH, ROUGHEST = 0.3, 0.01, 0.1
ASSUMED_NOISE = 0.1  # over the spread, where neither whole snapshots nor an sd tell
FIRST_COUNT = 60  # measurements in the first fit, at the least
# A round of a rough fit is the last if it gains under this share of the degrees of freedom, and
# one of the final fit under the second. Their descents end at a tenth of that.
ROUGH_GAIN, FINAL_GAIN = 0.5, 0.02
ROUGH_ROUNDS, FINAL_ROUNDS = 4, 12
ROUGH_ITERATIONS, FINAL_ITERATIONS = 30, 100
DEEPER, DEEPER_ITERATIONS = 2, 300  # descents after those, while much may be left to gain
MOST_LESSONS = 4  # revisions of the prior by a perturbed solve, after which its noise prevails
HARMLESS = 0.05  # of the degrees of freedom: a change of resolution that leaves the answer
INFORMED = 0.2  # the share of a wave that the data determine, from which the cheap grid needs it
ALIASING_ROOM = 1.3
WINDOW_GROWTH = 100  # of a nudge, within a window of a chaotic record
UNSTABLE = 1.5  # the ratio of a nudge's growth under two lengths of step that shows instability
NO_GRIP = 1e-6


class Checked(NamedTuple):
    coarse: Resolution
    agrees: bool


class Search:
    """Unless it is `insistent`, it gives up on a record that is no single solution of its model.

    Unless it is `whole`, it gives up on a chaotic one, and `span` is then what a window may have.
    """

    def __init__(
        self,
        record: FieldRecord,
        objective: RKConsistency,
        options: SolveOptions,
        insistent: bool,
        whole: bool,
    ) -> None:
        unknowns = Unknowns(
            record.model, len(record.t), len(record.columns) * bool(objective.offset)
        )
        self.start = start = begin(record, unknowns, ROUGHEST / 4)
        self.options, self.insistent, self.red = options, insistent, objective.correlation is None
        noise = []
        for column in record.columns:
            own = Noise(column, record.t, len(unknowns.axes), 1.0, objective.correlation or 0.0)
            share = max(start.noise, ROUGH) if start.noise else ASSUMED_NOISE
            level = share * own.spread if column.sd is None else max(1.0, ROUGH * own.spread)
            noise.append(replace(own, level=level, loss=objective.loss))
        self.fit = Estimate(record, Programs(record, unknowns, options), start, noise)
        self.ladder, self.last = Ladder(self.fit.programs), len(record.t) - 1
        self.checked, self.screened, self.notes = Checked(self.fit.cheap, False), 0, list[str]()
        self.whole, self.span = whole, 0
        self._lessons = Counter[int]()  # by horizon, the revisions of the prior
        self._damping, self._coarsest = np.zeros(0, bool), self.fit.cheap.points

    @property
    def late(self) -> bool:
        """Whether the time or the iterations are spent."""
        most = self.options.solver.settings()["max_iterations"]
        return self.options.runner.out_of_time() or self.fit.iterations >= most

    def run(self) -> bool:
        """Whether it reached an answer."""
        fit, ladder, rank = self.fit, self.ladder, len(self.fit.unknowns.axes)
        points = ladder.rungs[max(ladder.own - (rank > 1 and not self.start.direct.any()), 0)]
        if self.start.wavenumber:
            points = ladder.holding(ALIASING_ROOM * self.start.wavenumber)
        fit.cheap = fit.fine = Resolution(points, 1)
        self._coarsest = points
        if self.start.direct.all() and self._is_chaotic():
            return False
        self._hold(rough=True)
        horizon = min(int(np.searchsorted(np.cumsum(fit.record.counts), FIRST_COUNT)), self.last)
        horizon, reached = max(horizon, int(self.start.direct.all())), -1
        while reached < self.last and not self.late:
            if reached >= 0:
                if self._is_chaotic():
                    return False
                horizon = self._predicted(min(reached + 1 + reached // 2, self.last))
            while not self._resolved(horizon):  # the solution so far blows up before then
                if (horizon := (reached + horizon) // 2) == reached:
                    return self._failed()
            if reached < 0:
                self._match_spread()
            if not self._fitted() and not self.insistent:
                return False
            reached = horizon
        self._hold(rough=False)
        if self.late and reached >= 0:  # the rest is a forecast
            fit.horizon, fit.status = self.last, ITERATION_LIMIT
            if np.isfinite(fit.simulate().states).all():
                return True
        if not self._resolved(self.last):
            return self._failed()
        self._polish()
        if not self.insistent and not self.late and self.bad().any():
            return False
        if fit.exact and not self.late:  # under chaos, the errors need it at the very answer
            fit.measure()
        return True

    def _failed(self) -> bool:
        self.fit.status, self.fit.horizon = NON_FINITE, self.last
        return self.insistent

    def _hold(self, rough: bool) -> None:
        """A few snapshots say little, so a `rough` fit keeps theta near its anchor.

        A coefficient that damps the short waves never changes its sign.
        """
        fit, space = self.fit, self.fit.unknowns.space
        if len(self._damping) < len(fit.anchor):
            given = fit.programs.given(fit.cheap, 0)
            inputs = {name: ends[0, 0] for name, ends in given.inputs.items()}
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

    def _gaps(self, a: Resolution, b: Resolution) -> np.ndarray:
        """By snapshot, the squared differences of the readings, each over its noise."""
        fit = self.fit
        each = zip(fit.noise, fit.simulate(a).readings, fit.simulate(b).readings, strict=True)
        with np.errstate(all="ignore"):
            parts = [
                ((p - q) / (own.level * own.sd)) ** 2 * np.isfinite(own.column.y)
                for own, p, q in each
            ]
            total = np.sum([part.reshape(len(part), -1).sum(axis=1) for part in parts], axis=0)
        return np.nan_to_num(total[: fit.horizon + 1], nan=np.inf, posinf=np.inf)

    def _within(self, change: float) -> Agreement:
        return lambda a, b: np.cumsum(self._gaps(a, b)) <= change

    def _serves(self, few: Resolution, more: Resolution) -> np.ndarray:
        """An `Agreement` for the cheap resolution, which must also be stable for all its waves.

        Otherwise a descent would fit the data with short waves that only its steps make grow.
        """
        fit, own = self.fit, self.fit.unknowns.places[FIRST]
        if not (close := self._within(self._rough / 10)(few, more)).all():
            return close
        nudged, rows = fit.x.copy(), slice(fit.horizon + 1)
        nudged[own] += (
            decisions.NUDGE * np.abs(fit.x[own]).max() * fit.random(2).standard_normal(own.stop)
        )
        moves = (
            fit.simulate(r, nudged).states[rows] - fit.simulate(r).states[rows] for r in (few, more)
        )
        sizes = [np.linalg.norm(move.reshape(len(move), -1), axis=1) for move in moves]
        low, high = np.sort(sizes, axis=0)
        return np.logical_and.accumulate(high <= UNSTABLE * low + 1e-3 * low[0])

    @property
    def _rough(self) -> float:
        """The change of the cost by which the cheap resolution may be off."""
        noise = self.fit.loudness
        return self.fit.count * float(np.clip(ROUGH_SHARE * noise, ROUGH, ROUGHEST) / noise) ** 2

    def _resolved(self, horizon: int) -> bool:
        """Make the cheap resolution good enough up to there, and find a finer one to correct it."""
        fit, ladder = self.fit, self.ladder
        fit.horizon, own = horizon, fit.unknowns.places[FIRST]
        bands = fit.unknowns.bands[own]
        informed = (bands >= 0) & (fit.shares[bands] > INFORMED)
        shortest = fit.unknowns.domain.wavenumbers[informed].max(initial=0)
        points = self._coarsest = max(self._coarsest, ladder.holding(ALIASING_ROOM * shortest))
        # A poor estimate may have needed more than the next one does.
        steps = 2 * fit.cheap.substeps * points[0] // (3 * fit.cheap.points[0])
        now: Resolution | None = Resolution(points, max(steps, 1))
        if (above := ladder.finer(Resolution(points, 1))) and above.points == fit.cheap.points:
            now = fit.cheap._replace(substeps=max(2 * fit.cheap.substeps // 3, 1))  # it is compiled
        while now:
            cheap = ladder.steady(now, self._serves)
            finer = ladder.finer(cheap or now)
            fine = cheap and finer and ladder.steady(finer, self._within(self._rough / 100))
            if cheap and (not finer or (fine and self._gaps(cheap, fine).sum() <= self._rough)):
                fit.cheap, fit.fine = cheap, fine or cheap
                return True
            now = finer
        return False

    def _is_chaotic(self) -> bool:
        """Whether a nudge of the waves that the snapshots show grows too far for one solution."""
        if self.whole:
            return False
        fit, own, horizon = self.fit, self.fit.unknowns.places[FIRST], self.fit.horizon
        fit.horizon = max(horizon, 1)
        steady = self.ladder.steady(fit.cheap, self._within(self._rough / 10)) or fit.cheap
        fit.horizon, twice = self.last, steady._replace(substeps=2 * steady.substeps)
        plain, nudge = fit.simulate(twice).states, np.zeros(len(fit.x))
        k, size = fit.unknowns.domain.wavenumbers, np.std(plain[0]) or 1.0
        shown = k <= max(self.start.wavenumber, 8 * k[k > 0].min())
        nudge[own] = shown * fit.random(2).standard_normal(len(k)) / np.sqrt(shown.mean())
        nudged = fit.simulate(twice, fit.x + decisions.NUDGE * size * nudge).states
        fit.horizon = horizon
        plain, nudged = (np.reshape(own, (self.last + 1, -1)) / size for own in (plain, nudged))
        if chaotic := decisions.is_chaotic(plain, nudged, 2):
            growth = np.sqrt(np.mean((nudged - plain) ** 2, axis=1)) / decisions.NUDGE
            self.span = int(np.argmax(growth > WINDOW_GROWTH))
        return chaotic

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
        fit, limit = self.fit, self.options.solver.settings()["max_iterations"]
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
            if gain > fit.count or not np.isfinite(self._gaps(fit.cheap, fit.fine)).all():
                self._resolved(fit.horizon)
            fit.judge_noise(self.red)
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
        fit, options = self.fit, self.options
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
        self._resolved(fit.horizon)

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

    def _distortion(self) -> float:
        """The largest relative change in a standard error of theta, on the finer resolution."""
        fit, worst = self.fit, 0.0
        places = fit.curvature.places
        if not fit.exact or fit.cheap == fit.fine:
            return worst
        root = fit.curvature.block_root(fit.prior)
        rows = root[places >= fit.theta.start]
        for move in fit.directions(places, root @ (rows / np.linalg.norm(rows, axis=1)[:, None]).T):
            move *= min(0.1, 0.01 / np.abs(move[fit.theta]).max())
            cheap, fine = (
                sum(
                    np.nansum((a - b) ** 2)
                    for a, b in zip(
                        fit.residuals(own), fit.residuals(own, fit.x + move), strict=True
                    )
                )
                for own in (fit.cheap, fit.fine)
            )
            worst = max(worst, abs(np.sqrt(fine / cheap) - 1) if cheap > 0 else 0.0)
        return worst

    def _sharpen(self) -> bool:
        """Refine the cheap resolution while it misjudges what theta does, and say if it did.

        A field may look right on a grid that is too coarse for its front, whose width is what
        measures the diffusion.
        """
        fit, first = self.fit, self.fit.cheap
        while not self.late and self._distortion() > DISTORTED:
            fit.cheap, self._coarsest = fit.fine, fit.fine.points
            self._resolved(self.last)
        return fit.cheap != first

    def _polish(self) -> None:
        """Settle the fit, and refine its simulation until that no longer matters."""
        fit, ladder = self.fit, self.ladder
        self._sharpen()
        self._settle()
        cheap = fit.cheap
        if not self.late and self._resolved(self.last) and (self._sharpen() or fit.cheap != cheap):
            self._settle()
        coarse, agrees = fit.cheap, False
        while not self.late:
            harmless = max(
                1.0, HARMLESS * fit.freedom, fit.count * (decisions.NEGLIGIBLE / fit.loudness) ** 2
            )
            used, steady = fit.fine, ladder.steady(fit.fine, self._within(harmless / 4))
            fit.fine = steady or fit.fine
            if fit.fine.points == coarse.points:  # there is no finer grid, so the steps must do
                coarse, agrees = fit.fine, steady is not None
                fit.fine = coarse._replace(substeps=2 * coarse.substeps)
            else:
                agrees = steady is not None and self._gaps(coarse, fit.fine).sum() <= harmless
            if not agrees and steady and (finer := ladder.finer(fit.fine)):
                coarse, fit.fine = (
                    fit.fine,
                    ladder.steady(finer, self._within(harmless / 4)) or fit.fine,
                )
                agrees = coarse != fit.fine and self._gaps(coarse, fit.fine).sum() <= harmless
            if self._gaps(used, fit.fine).sum() > harmless:
                self._settle()
            if agrees or used == fit.fine:
                break
        self.checked = Checked(coarse, agrees)
        self._try_own_grid()

    def _try_own_grid(self) -> None:
        """Keep to the model's own grid, however coarse, if the data were simulated on it."""
        fit, ladder = self.fit, self.ladder
        own = fit.fine._replace(points=ladder.rungs[ladder.own])
        if self.late or fit.fine.points <= own.points:
            return
        if not CLEAR < (change := self._gaps(own, fit.fine).sum()) < np.inf:
            return
        # The residuals' part along the difference of the two grids, which chance leaves near 0.
        along = (fit.misfit() + change - fit.misfit(own)) / 2
        if along**2 < CLEAR * change or along < 0:
            return
        ladder.rungs, ladder.movable = ladder.rungs[: ladder.own + 1], False
        self._coarsest = min(self._coarsest, own.points)
        self.notes.append(
            "The data follow the model on its own grid clearly better than on a finer one, as "
            "they would if they were simulated on it. That grid is too coarse for the equation."
        )
        fit.cheap = own
        self._resolved(self.last)
        self._polish()

    def bad(self) -> np.ndarray:
        """By snapshot, whether the misfit is above the noise."""
        fit, bad = self.fit, np.zeros(self.last + 1, bool)
        for own, readings in zip(fit.noise, fit.simulate().readings, strict=True):
            found = own.structure(readings, self.last)
            bad |= found.bad & (found.variance > EXACT**2)
            if own.column.sd is not None:
                bad |= decisions.exceeds_stated(
                    np.array(own.level), np.isfinite(own.column.y).sum()
                )
        return bad


def _is_alike(old: Noise, new: Noise) -> bool:
    same_kind = len(old.taps) == len(new.taps) and abs(old.correlation - new.correlation) < 0.05
    return same_kind and abs(np.log(new.level / old.level)) < 0.1
