"""Fit a field as one exact solution of its model, from as few first waves as the data call for.

The fit begins on the first snapshots, and takes on more as far as it already predicts them (Pires,
Vautard and Talagrand, "On extending the limits of variational assimilation in nonlinear chaotic
systems"). Its derivatives come from a cheap resolution, and its misfits from a finer one, which is
doubled until that no longer matters.
"""

from typing import NamedTuple, cast

import jax
import numpy as np

from batchfit.analysis.judging import EXACT
from batchfit.analysis.whiteness import correlation_in_time
from batchfit.compiling import evaluate
from batchfit.links.waves.beginning import Beginning
from batchfit.links.waves.first_state import WIDTHS, FirstState
from batchfit.links.waves.layout import Once, whole_layout
from batchfit.links.waves.spectrum import pixel_values
from batchfit.models.pde import PDE
from batchfit.problem.layout import Origin
from batchfit.problem.parameters import seed_key
from batchfit.problem.parts import Likelihood
from batchfit.problem.problem import Objective, Problem
from batchfit.problem.records import Records
from batchfit.search.fields.descent import Descent
from batchfit.search.fields.resolution import Resolution, Resolutions, distance
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, STALLED

ROUGH, ROUGHEST = 0.004, 0.02  # the error of the cheap resolution, over the field's spread
PREDICTED = 0.1  # the share of the field's variance that a prediction may miss
POOR = 0.02  # and that a fit may, before it counts as a false minimum
CHAOTIC = 1e4  # the growth of a small change, beyond which one solution cannot span the record
SETTLED = 0.1  # a change of the cost that moves nothing by more than a third of its error
CLEAR = 16  # one that chance does not make
NEGLIGIBLE = 0.01 * EXACT  # a change of the field, over its spread, however clean the data
DISTORTED = 0.1  # by how much the cheap resolution may misjudge a standard error
MOST_ROUNDS = 12
DRAWS_PER_START, POLISHED = 8, 4
LONGEST_SWEEP = 2e8  # tangents times pixels times intervals


class FieldOptions(NamedTuple):
    objective: Objective
    likelihood: Likelihood
    correlation: float | None  # None to estimate it
    offset: bool
    by_field: bool  # each field has its own noise
    insistent: bool  # go on although the model does not describe the data
    origin: Origin | None = None


class ExactFit:
    """With `wide`, it is solved matrix-free however few its waves are."""

    def __init__(
        self, records: Records, field_options: FieldOptions, options: SolveOptions, wide: bool
    ) -> None:
        layout, self.field_options, self.notes = whole_layout(records), field_options, list[str]()
        self.model = model = cast(PDE, layout.model)
        self.start = start = Beginning(layout, field_options.origin)
        spectrum, copies, times = start.spectrum, layout.space.experiments, len(start.age)
        room, reach = (
            (WIDTHS[-1] - len(layout.space.guess)) // copies,
            spectrum.reach(start.belief.needed),
        )
        wide |= reach > 1.5 * room or min(reach, room) * copies * model.size * times > LONGEST_SWEEP
        links = FirstState(
            layout,
            points=model.grid.points,
            waves=spectrum.reach(reach) if wide else min(room, len(spectrum.order)),
            wide=wide,
            red=field_options.correlation != 0,
            offset=field_options.offset,
            order=spectrum.order,
        )
        problem = Problem(links, field_options.likelihood, Once(), field_options.objective)
        self.descent = Descent(problem, start, options, field_options.by_field)
        self.descent.correlation = field_options.correlation or 0.0
        self.ladder, self.age = (
            Resolutions(model, times, float(layout.grids[0].points.t[0])),
            start.age,
        )
        self.coarse = self.reference = Resolution(0, 1)  # the last two that were compared
        self.agrees, self.screened = False, 0

    @property
    def crowded(self) -> bool:
        """Whether the field calls for more waves than a sweep can follow."""
        fit = self.descent
        return not fit.links.wide and fit.spectrum.reach(fit.belief.needed) > 1.3 * fit.links.waves

    def run(self) -> bool:
        """Whether it reached an answer. If not, the record is no single solution of the model."""
        fit, last = self.descent, int(self.age.max())
        horizon = self._least_horizon()
        fit.resolution = Resolution(self.ladder.holding(self.start.shortest(self._rough)), 1)
        reached, fit.wanted = 0, self.age <= horizon
        steady = self.ladder.steady(fit.simulate, fit.resolution, self._rough / 3)
        fit.resolution = steady or fit.resolution
        if (steady and self._is_chaotic()) or not self._resolved(horizon):
            return False
        if fit.links.wide:  # where each change of the substeps would compile anew
            fit.wanted = np.ones_like(fit.wanted)
            fit.resolution = (
                self.ladder.steady(fit.simulate, fit.resolution, self._rough / 3) or fit.resolution
            )
            self._resolved(horizon)
        while reached < last:
            if self._is_chaotic():
                return False
            horizon = self._predicted(min(max(horizon, reached + 1 + reached // 2), last))
            while not self._resolved(horizon):  # the solution so far blows up before then
                if (horizon := (reached + horizon) // 2) == reached:
                    return False
            if not self._fitted(first=not reached):
                return False
            reached = horizon
        fit.loosen(rough=False)
        self._polish()
        return self.field_options.insistent or not self.bad().any()

    def _least_horizon(self) -> int:
        """With several times as many measurements as unknowns."""
        seen = np.cumsum(np.bincount(self.age, np.isfinite(self.descent.y).sum(axis=(1, 2))))
        return int(np.clip(np.searchsorted(seen, 4 * len(self.descent.places)), 1, self.age.max()))

    def _resolved(self, horizon: int) -> bool:
        """Make the cheap resolution good enough up to there, and correct it by a finer one."""
        fit, ladder = self.descent, self.ladder
        fit.wanted = self.age <= horizon
        level = max(fit.resolution.level, ladder.holding(fit.spectrum.wavenumber(fit.used)))
        now: Resolution | None = fit.resolution._replace(level=level)
        while now and (now := ladder.steady(fit.simulate, now, self._rough / 3)):
            finer = ladder.finer(fit.simulate, now)
            last = not ladder.allows(now._replace(level=now.level + 1))
            if last and not np.isfinite(fit.simulate(now)).all():
                break
            if last or (finer and distance(fit.simulate(now), fit.simulate(finer)) <= self._rough):
                fit.resolution, self.reference = now, finer or now
                fit.correct(self.reference)
                return True
            now = now._replace(level=now.level + 1)
        return False

    def _is_chaotic(self) -> bool:
        fit, nudge = self.descent, 1e-9
        x, wanted = fit.x, fit.wanted
        fit.wanted = np.ones_like(wanted)
        twice = fit.resolution._replace(substeps=2 * fit.resolution.substeps)
        plain = fit.simulate(twice)
        fit.x = x + nudge * np.cos(np.arange(x.size) ** 2).reshape(x.shape) * (
            np.arange(x.shape[1]) < fit.used
        )
        with np.errstate(all="ignore"):
            change = np.sqrt(np.mean((fit.simulate(twice) - plain) ** 2, axis=1))
            calm = np.logical_and.accumulate(np.abs(plain - plain[0]).max(axis=1) < 30)
        fit.x, fit.wanted = x, wanted
        # The last of a run that is about to overflow says nothing.
        growth = change[: calm.sum() if calm.all() else calm.sum() // 2].max(initial=0)
        return bool(growth > CHAOTIC * nudge * np.sqrt(fit.used / 2))

    def _predicted(self, least: int) -> int:
        """The last snapshot that the fit so far foresees roughly, from `least` on."""
        fit = self.descent
        if not fit.iterations:
            fit.judge_noise()
        noise = (
            np.mean((fit.sd / fit.size) ** 2)
            if fit.iterations
            else np.nanmean((fit.residuals() / fit.size)[: least + 1] ** 2)
        )
        fit.wanted = np.ones_like(fit.wanted)
        squares = np.minimum((fit.residuals() / fit.size) ** 2, 100)
        counts = np.cumsum(np.bincount(self.age, np.isfinite(squares).sum(axis=(1, 2))))
        totals = np.cumsum(np.bincount(self.age, np.nansum(squares, axis=(1, 2))))
        ages = np.arange(len(counts))
        recent = (totals - totals[3 * ages // 4]) / np.maximum(counts - counts[3 * ages // 4], 1)
        lost = recent - noise > PREDICTED * max(1 - noise, 0.1) + 4 * noise * np.sqrt(
            8 / np.maximum(counts, 1)
        )
        horizon = (
            int(np.argmax(lost & (ages > least))) - 1 if np.any(lost & (ages > least)) else ages[-1]
        )
        return least if lost[least] else horizon if horizon < 0.8 * ages[-1] else int(ages[-1])

    def _poor(self) -> bool:
        fit = self.descent
        found = fit.structure()
        if found.bad.any() and self.field_options.correlation is None:
            plain = pixel_values(fit.layout, fit.residuals(whitened=False))
            fit.correlation = min(correlation_in_time(plain), 0.97)
            found = fit.structure()
        signal = max(1 - np.mean((fit.noise() / fit.size) ** 2) + found.variance, 0.1)
        return found.variance > POOR * signal * (1 - fit.correlation) / (1 + fit.correlation)

    def _fitted(self, first: bool) -> bool:
        """Fit the wanted snapshots roughly. Whether to go on."""
        fit, start = self.descent, self.descent.x
        if first and len(fit.theta) and not fit.links.wide:
            fit.judge_noise()
            fit.descend(fit.misfit(), self._slight, held=True)
            if self._poor() and np.isfinite(self.start.values[0]).mean() > 0.5:
                self._screen()
        self._approach()
        if self._poor() and len(fit.theta) and not self.screened:
            before, noise = (
                (fit.x, fit.theta, fit.belief, fit.used),
                np.mean(fit.noise() / fit.size),
            )
            fit.x = start * (np.arange(start.shape[1]) < fit.used)
            self._screen()
            self._approach()
            if np.mean(fit.noise() / fit.size) > noise:
                fit.x, fit.theta, fit.belief, fit.used = before
                fit.correct(self.reference)
        return fit.status != NON_FINITE and (self.field_options.insistent or not self._poor())

    @property
    def _rough(self) -> float:
        return float(np.clip(0.03 * self.start.noise, ROUGH, ROUGHEST))

    @property
    def _slight(self) -> float:
        """A change of the cost that a rough fit ignores."""
        return max(3.0, 2e-4 * self.descent.count)

    def _approach(self) -> None:
        """Descend, and again for as long as that shows further waves."""
        fit = self.descent
        for _ in range(MOST_ROUNDS):
            fit.descend(max(fit.misfit() - fit.count, self._slight), self._slight)
            fit.judge_noise()
            if (
                fit.links.wide
                or not fit.learn()[1]
                or not self._resolved(self.age[fit.wanted].max())
            ):
                break

    def _screen(self) -> None:
        """Try other parameters with the first state held, and descend from the best few."""
        fit, options = self.descent, self.descent.options
        self.screened = DRAWS_PER_START * options.starts

        def draw(number: jax.Array) -> jax.Array:
            return fit.layout.space.draw(fit.base, seed_key(options.seed, number), False)

        thetas = np.vstack([fit.theta, evaluate(jax.vmap(draw), np.arange(self.screened))])
        costs, fit.defect = [], 0 * fit.defect
        for fit.theta in thetas:
            costs.append(fit.misfit())
        chosen = np.argsort(costs)[:POLISHED]
        fit.descend(min(costs), max(3.0, 1e-3 * fit.count), thetas[chosen], held=True)
        fit.anchor = fit.theta
        fit.loosen(rough=True)
        self._resolved(int(self.age[fit.wanted].max()))
        fit.judge_noise()

    def _settle(self) -> None:
        """Until the waves, the noise and the correction agree with the answer."""
        fit, limit = self.descent, self.descent.options.solver.settings()["max_iterations"]
        gain = np.inf
        for _ in range(MOST_ROUNDS):
            fit.correct(self.reference)
            fit.judge_noise()
            gain, more = (gain, False) if fit.links.wide else fit.learn()
            if gain < SETTLED * (10 if fit.links.wide else 1) and not more:
                fit.status = CONVERGED
                return
            if fit.iterations >= limit:
                break
            if (
                more
                and self.ladder.holding(fit.spectrum.wavenumber(fit.used)) > fit.resolution.level
            ):
                self._resolved(int(self.age.max()))
            before = fit.misfit()
            fit.descend(
                min(gain, 100.0) if fit.links.wide else gain, max(SETTLED, 0.02 * min(gain, before))
            )
            gain = abs(before - fit.misfit())
        fit.status = ITERATION_LIMIT if fit.iterations >= limit else STALLED

    def _change(self, a: Resolution, b: Resolution) -> float:
        return self.descent.squared(self.descent.simulate(a) - self.descent.simulate(b))

    def _sharpen(self) -> bool:
        """Refine the cheap resolution while it misjudges what theta does. Whether it did.

        A field may look right on a grid that is too coarse for its front, whose width is what
        measures the diffusion. The steps and the standard errors would be wrong there.
        """
        fit, first = self.descent, self.descent.resolution
        while not fit.links.wide and fit.distortion(self.reference) > DISTORTED:
            now = fit.resolution
            finer = self.ladder.finer(fit.simulate, now)
            if finer is None or now == self.reference:
                break
            fit.resolution = finer
            if finer.level >= self.reference.level:
                self.reference = self.ladder.finer(fit.simulate, finer) or finer
            fit.correct(self.reference)
        return fit.resolution != first

    def _polish(self) -> None:
        """Double the resolution until the answer no longer moves."""
        fit = self.descent
        self._sharpen()
        self._settle()
        if self._sharpen():
            self._settle()
        if self.bad().any() and fit.used < fit.links.waves:  # a short wave may stand alone
            fit.used = min(
                fit.spectrum.up_to(4 * fit.spectrum.modes[fit.used - 1]), fit.links.waves
            )
            if self._resolved(self.age.max()):
                self._settle()
        coarse = (
            fit.resolution if self.ladder.movable or not fit.resolution.level else self.reference
        )
        while True:
            change = self._change(coarse, self.reference)
            gap = distance(fit.simulate(coarse), fit.simulate(self.reference))
            agrees = coarse != self.reference and (change <= 1 or gap <= NEGLIGIBLE)
            if agrees or (pair := self._finer_pair(coarse, change)) is None:
                break
            coarse, finer = pair
            self.reference = finer
            if self._change(coarse, finer) > 1:
                fit.correct(finer)
                moved = np.inf if fit.links.wide else fit.decrement(fit.survey())
                slight = self._change(coarse, finer) < 0.04 * fit.count
                self._settle()
                if agrees := moved <= 1 and slight:
                    break
        fit.correct(self.reference)
        self.coarse, self.agrees = coarse, agrees
        if self.reference.level > 0 and not fit.links.wide:
            self._try_own_grid()

    def _finer_pair(
        self, coarse: Resolution, change: float
    ) -> tuple[Resolution, Resolution] | None:
        """The next two to compare. Once the grid is at its finest, the steps may be at fault."""
        simulate, start = self.descent.simulate, self.reference
        if (finer := self.ladder.finer(simulate, start)) is None and coarse.level < start.level:
            start = coarse._replace(substeps=start.substeps)
            if self._change(start, self.reference) < change / 4:
                finer = self.ladder.finer(simulate, start)
        return None if finer is None else (start, finer)

    def _try_own_grid(self) -> None:
        """Simulated data may follow the model on its own grid, however coarse that is."""
        fit, own = self.descent, self.reference._replace(level=0)
        if not CLEAR < self._change(own, self.reference) < np.inf:
            return
        cost = fit.misfit()
        fit.correct(own)
        if fit.misfit() - fit.decrement(fit.survey()) < cost - CLEAR:
            self.reference, self.ladder.movable = own, False
            self.notes.append(
                "The data follow the model on its own grid clearly better than on a finer one, as "
                "they would if they were simulated on it. That grid is too coarse for the equation."
            )
            self._polish()
        fit.correct(self.reference)

    def bad(self) -> np.ndarray:
        """By point, whether the misfit is above the noise."""
        fit = self.descent
        noise, found = fit.noise(), fit.structure()
        if fit.stated and np.any(noise > 1.25 + 3 / np.sqrt(fit.count)):
            return np.ones(len(fit.y), bool)
        return found.bad & (found.variance > EXACT**2)
