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
from batchfit.search.denoise.tuning import MOST_CORRELATION
from batchfit.search.fields import decisions
from batchfit.search.fields.descent import Descent
from batchfit.search.fields.resolution import Resolution, Resolutions, distance
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, STALLED

SETTLED = 0.1  # a change of the cost that moves nothing by more than a third of its error
CLEAR = 16  # one that chance does not make, as when data were simulated on a coarse grid
DISTORTED = 0.1  # by how much the cheap resolution may misjudge a standard error, as at a front
MOST_ROUNDS = 12  # of learning the waves, each of which may show a steep profile's next few
# After a wrong guess, as of a wave's speed, parameters are drawn and the best few are descended
# from, until a step gains under this share of the count. Over this share of the first snapshot
# must be measured for that to come first.
DRAWS_PER_START, POLISHED, SCREENING_GAIN, WELL_SEEN = 8, 4, 1e-3, 0.5
STEP_SHARE = 3  # the cheap resolution's error over that of its time steps
# A run that settles the fit ends at this share of the gain that it expects. Matrix-free, that gain
# is not known beforehand, so it is capped, and a fit settles at so many times SETTLED.
LAST_GAIN, MOST_EXPECTED, LOOSER = 0.02, 100.0, 10
LONE_WAVE = 4  # times the last mode in use: how far a bad fit looks for an isolated short wave
UNMOVED = 0.04  # of the count: a finer grid that changes clean data by less may leave the answer


class FieldOptions(NamedTuple):
    objective: Objective
    likelihood: Likelihood
    correlation: float | None  # None to estimate it
    offset: bool
    by_field: bool  # each field has its own noise
    insistent: bool  # go on although the model does not describe the data
    origin: Origin | None = None


class ExactFit:
    """The search for one solution. With `wide` it is matrix-free, however few its waves are."""

    def __init__(
        self, records: Records, field_options: FieldOptions, options: SolveOptions, wide: bool
    ) -> None:
        layout, self.field_options, self.notes = whole_layout(records), field_options, list[str]()
        self.model = model = cast(PDE, layout.model)
        self.start = start = Beginning(layout, field_options.origin)
        spectrum, copies, times = start.spectrum, layout.space.experiments, len(start.age)
        room = (WIDTHS[-1] - len(layout.space.guess)) // copies
        reach = spectrum.reach(start.belief.needed)
        wide |= decisions.exceeds_sweep(reach, room, copies * model.size * times)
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
        self.ladder = Resolutions(model, times, float(layout.grids[0].points.t[0]))
        self.age, self._rough = start.age, decisions.rough_error(start.noise)
        self.coarse = self.reference = Resolution(0, 1)  # the last two that were compared
        self.agrees, self.screened = False, 0

    @property
    def crowded(self) -> bool:
        """Whether the field calls for more waves than a sweep can follow."""
        fit = self.descent
        reach = fit.spectrum.reach(fit.belief.needed)
        return not fit.links.wide and reach > decisions.CROWDED * fit.links.waves

    def run(self) -> bool:
        """Whether it reached an answer. If not, the record is no single solution of the model."""
        fit, last = self.descent, int(self.age.max())
        counts = np.isfinite(fit.y).sum(axis=(1, 2))
        horizon = decisions.first_horizon(self.age, counts, len(fit.places))
        fit.resolution = Resolution(self.ladder.holding(self.start.shortest(self._rough)), 1)
        reached, fit.wanted = 0, self.age <= horizon
        steady = self._steady(fit.resolution)
        fit.resolution = steady or fit.resolution
        if (steady and self._is_chaotic()) or not self._resolved(horizon):
            return False
        if fit.links.wide:  # where each change of the substeps would compile anew
            fit.wanted = np.ones_like(fit.wanted)
            fit.resolution = self._steady(fit.resolution) or fit.resolution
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

    def _steady(self, start: Resolution) -> Resolution | None:
        return self.ladder.steady(self.descent.simulate, start, self._rough / STEP_SHARE)

    def _resolved(self, horizon: int) -> bool:
        """Make the cheap resolution good enough up to there, and correct it by a finer one."""
        fit, ladder = self.descent, self.ladder
        fit.wanted = self.age <= horizon
        level = max(fit.resolution.level, ladder.holding(fit.spectrum.wavenumber(fit.used)))
        now: Resolution | None = fit.resolution._replace(level=level)
        while now and (now := self._steady(now)):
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
        fit = self.descent
        x, wanted = fit.x, fit.wanted
        fit.wanted = np.ones_like(wanted)
        twice = fit.resolution._replace(substeps=2 * fit.resolution.substeps)
        plain, pattern = fit.simulate(twice), np.cos(np.arange(x.size) ** 2).reshape(x.shape)
        fit.x = x + decisions.NUDGE * pattern * (np.arange(x.shape[1]) < fit.used)
        nudged = fit.simulate(twice)
        fit.x, fit.wanted = x, wanted
        return decisions.is_chaotic(plain, nudged, fit.used)

    def _predicted(self, least: int) -> int:
        """The last snapshot that the fit so far foresees roughly, from `least` on."""
        fit = self.descent
        if fit.iterations:
            noise = np.mean((fit.sd / fit.size) ** 2)
        else:
            fit.judge_noise()
            noise = np.nanmean((fit.residuals() / fit.size)[: least + 1] ** 2)
        fit.wanted = np.ones_like(fit.wanted)
        return decisions.next_horizon(self.age, (fit.residuals() / fit.size) ** 2, noise, least)

    def _poor(self) -> bool:
        fit = self.descent
        found = fit.structure()
        if found.bad.any() and self.field_options.correlation is None:
            plain = pixel_values(fit.layout, fit.residuals(whitened=False))
            fit.correlation = min(correlation_in_time(plain), MOST_CORRELATION)
            found = fit.structure()
        residuals = np.mean((fit.noise() / fit.size) ** 2)
        return decisions.is_poor(found.variance, residuals, fit.correlation)

    def _fitted(self, first: bool) -> bool:
        """Fit the wanted snapshots roughly, and return whether to go on."""
        fit, start = self.descent, self.descent.x
        if first and len(fit.theta) and not fit.links.wide:
            fit.judge_noise()
            fit.descend(fit.misfit(), self._slight, held=True)
            if self._poor() and np.isfinite(self.start.values[0]).mean() > WELL_SEEN:
                self._screen()
        self._approach()
        if self._poor() and len(fit.theta) and not self.screened:
            before = fit.x, fit.theta, fit.belief, fit.used
            noise = np.mean(fit.noise() / fit.size)
            fit.x = start * (np.arange(start.shape[1]) < fit.used)
            self._screen()
            self._approach()
            if np.mean(fit.noise() / fit.size) > noise:
                fit.x, fit.theta, fit.belief, fit.used = before
                fit.correct(self.reference)
        return fit.status != NON_FINITE and (self.field_options.insistent or not self._poor())

    @property
    def _slight(self) -> float:
        return decisions.slight_change(self.descent.count)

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
        least = max(decisions.SLIGHT, SCREENING_GAIN * fit.count)
        fit.descend(min(costs), least, thetas[chosen], held=True)
        fit.anchor = fit.theta
        fit.loosen(rough=True)
        self._resolved(int(self.age[fit.wanted].max()))
        fit.judge_noise()

    def _settle(self) -> None:
        """Descend until the waves, the noise and the correction agree with the answer."""
        fit, limit = self.descent, self.descent.options.solver.settings()["max_iterations"]
        gain = np.inf
        for _ in range(MOST_ROUNDS):
            fit.correct(self.reference)
            fit.judge_noise()
            gain, more = (gain, False) if fit.links.wide else fit.learn()
            if gain < SETTLED * (LOOSER if fit.links.wide else 1) and not more:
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
            expected = min(gain, MOST_EXPECTED) if fit.links.wide else gain
            fit.descend(expected, max(SETTLED, LAST_GAIN * min(gain, before)))
            gain = abs(before - fit.misfit())
        fit.status = ITERATION_LIMIT if fit.iterations >= limit else STALLED

    def _change(self, a: Resolution, b: Resolution) -> float:
        return self.descent.squared(self.descent.simulate(a) - self.descent.simulate(b))

    def _sharpen(self) -> bool:
        """Refine the cheap resolution while it misjudges what theta does, and say if it did.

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
        if self.bad().any() and fit.used < fit.links.waves:
            further = fit.spectrum.up_to(LONE_WAVE * fit.spectrum.modes[fit.used - 1])
            fit.used = min(further, fit.links.waves)
            if self._resolved(self.age.max()):
                self._settle()
        coarse = (
            fit.resolution if self.ladder.movable or not fit.resolution.level else self.reference
        )
        while True:
            change = self._change(coarse, self.reference)
            gap = distance(fit.simulate(coarse), fit.simulate(self.reference))
            agrees = coarse != self.reference and decisions.agree(change, gap)
            if agrees or (pair := self._finer_pair(coarse, change)) is None:
                break
            coarse, finer = pair
            self.reference = finer
            if self._change(coarse, finer) > 1:
                fit.correct(finer)
                moved = np.inf if fit.links.wide else fit.decrement(fit.survey())
                slight = self._change(coarse, finer) < UNMOVED * fit.count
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
        """Keep to the model's own grid, however coarse, if the data were simulated on it."""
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
        if fit.stated and decisions.exceeds_stated(noise, fit.count):
            return np.ones(len(fit.y), bool)
        return found.bad & (found.variance > EXACT**2)
