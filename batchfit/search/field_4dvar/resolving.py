"""Which resolutions a field's 4D-Var needs: a cheap one for derivatives, and a fine one."""

import numpy as np

from batchfit.links.field_4dvar.unknowns import FIRST
from batchfit.search.field_4dvar.beginning import Beginning
from batchfit.search.field_4dvar.estimate import Estimate
from batchfit.search.field_4dvar.ladder import Agreement, Ladder
from batchfit.search.field_4dvar.programs import Resolution
from batchfit.search.fields import decisions
from batchfit.search.fields.exact import CLEAR, DISTORTED

# The cheap resolution's error in the readings, over their spread: this share of the noise, within
# limits for clean and for noisy data.
ROUGH_SHARE, ROUGH, ROUGHEST = 0.3, 0.01, 0.1
HARMLESS = 0.05  # of the degrees of freedom: a change of resolution that leaves the answer
INFORMED = 0.2  # the share of a wave that the data determine, from which the cheap grid needs it
ALIASING_ROOM = 1.3  # the cheap grid's shortest wave over the last that it needs
# Of a nudge, within a window of a chaotic record. Longer windows err less, but unless the curvature
# has a block, their descents slow down as much as they are sensitive.
WINDOW_GROWTH, WINDOW_GROWTH_WITHOUT_BLOCK = 100, 10
TRIAL_ITERATIONS = 100
UNSTABLE = 1.5  # the ratio of a nudge's growth under two lengths of step that shows instability


class Resolving:
    """It sets the fit's resolutions. `coarse` is the last that the fine one was compared with."""

    def __init__(self, fit: Estimate, start: Beginning) -> None:
        self.fit, self.last = fit, fit.record.times - 1
        self.ladder = ladder = Ladder(fit.programs, float(fit.record.experiments[0].t[0]))
        # Sensors alone see short waves only through the dynamics, so a plane may begin coarser.
        sensed = len(fit.unknowns.axes) > 1 and not start.direct.any()
        self._coarsest = ladder.rungs[max(ladder.own - sensed, 0)]
        if start.wavenumber:
            self._coarsest = ladder.holding(ALIASING_ROOM * start.wavenumber)
        self.coarse = fit.cheap = fit.fine = Resolution(self._coarsest, 1)
        self.agrees = False

    def gaps(self, a: Resolution, b: Resolution) -> np.ndarray:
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
        return lambda a, b: np.cumsum(self.gaps(a, b)) <= change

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

    def resolve(self, horizon: int) -> bool:
        """Make the cheap resolution good enough up to there, and find a finer one to correct it."""
        fit, ladder = self.fit, self.ladder
        fit.horizon, own = horizon, fit.unknowns.places[FIRST]
        bands = fit.unknowns.bands[own]
        informed = (bands >= 0) & (fit.shares[bands] > INFORMED)
        shortest = fit.unknowns.wavenumbers[informed].max(initial=0)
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
            if cheap and (not finer or (fine and self.gaps(cheap, fine).sum() <= self._rough)):
                fit.cheap, fit.fine = cheap, fine or cheap
                return True
            now = finer
        return False

    def span(self, wavenumber: float) -> int | None:
        """The snapshots that a window may have; or None if one solution can span the record.

        It nudges the waves up to this one, and at least the longest few.
        """
        fit, own, horizon = self.fit, self.fit.unknowns.places[FIRST], self.fit.horizon
        fit.horizon = max(horizon, 1)
        steady = self.ladder.steady(fit.cheap, self._within(self._rough / 10)) or fit.cheap
        fit.horizon, twice = self.last, steady._replace(substeps=2 * steady.substeps)
        plain, nudge = fit.simulate(twice).states, np.zeros(len(fit.x))
        k, size = fit.unknowns.wavenumbers, np.std(plain[0]) or 1.0
        shown = k <= max(wavenumber, 8 * k[k > 0].min())
        nudge[own] = shown * fit.random(2).standard_normal(len(k)) / np.sqrt(shown.mean())
        nudged = fit.simulate(twice, fit.x + decisions.NUDGE * size * nudge).states
        fit.horizon = horizon
        plain, nudged = (np.reshape(own, (self.last + 1, -1)) / size for own in (plain, nudged))
        if not decisions.is_chaotic(plain, nudged, 2):
            return None
        growth = np.sqrt(np.mean((nudged - plain) ** 2, axis=1)) / decisions.NUDGE
        return int(np.argmax(growth > (WINDOW_GROWTH if fit.room else WINDOW_GROWTH_WITHOUT_BLOCK)))

    def _response(self, resolution: Resolution, move: np.ndarray) -> float:
        """The squared change of the residuals that this move of the unknowns makes."""
        before, after = (self.fit.residuals(resolution, self.fit.x + k * move) for k in (0, 1))
        return sum(np.nansum((a - b) ** 2) for a, b in zip(before, after, strict=True))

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
            cheap, fine = (self._response(own, move) for own in (fit.cheap, fit.fine))
            worst = max(worst, abs(np.sqrt(fine / cheap) - 1) if cheap > 0 else 0.0)
        return worst

    def sharpen(self) -> bool:
        """Refine the cheap resolution while it misjudges what theta does, and say if it did.

        A field may look right on a grid that is too coarse for its front, whose width is what
        measures the diffusion.
        """
        fit, first = self.fit, self.fit.cheap
        while self._distortion() > DISTORTED:
            fit.cheap, self._coarsest = fit.fine, fit.fine.points
            self.resolve(self.last)
        return fit.cheap != first

    @property
    def harmless(self) -> float:
        """The change of the readings, in the cost's units, that leaves the answer as it is."""
        fit = self.fit
        return max(
            1.0, HARMLESS * fit.freedom, fit.count * (decisions.NEGLIGIBLE / fit.loudness) ** 2
        )

    def check(self) -> None:
        """Compare the fine resolution with `coarse`, and if they differ, go on to a finer one."""
        fit, ladder, harmless = self.fit, self.ladder, self.harmless
        steady = ladder.steady(fit.fine, self._within(harmless / 4))
        fit.fine = steady or fit.fine
        if fit.fine.points == self.coarse.points:  # there is no finer grid, so the steps must do
            self.coarse, self.agrees = fit.fine, steady is not None
            fit.fine = fit.fine._replace(substeps=2 * fit.fine.substeps)
            return
        self.agrees = steady is not None and self.gaps(self.coarse, fit.fine).sum() <= harmless
        finer = None if self.agrees or not steady else ladder.finer(fit.fine)
        if finer := finer and ladder.steady(finer, self._within(harmless / 4)):
            self.coarse, fit.fine = fit.fine, finer
            self.agrees = self.gaps(self.coarse, finer).sum() <= harmless

    def keep_to_own_grid(self) -> bool:
        """Do so, however coarse that is, if the data were simulated on it; and say if they were."""
        fit, ladder = self.fit, self.ladder
        own = fit.fine._replace(points=ladder.rungs[ladder.own])
        if fit.fine.points <= own.points:
            return False
        if not CLEAR < (change := self.gaps(own, fit.fine).sum()) < np.inf:
            return False
        # The residuals' part along the difference of the two grids, which chance leaves near 0.
        along = (fit.misfit() + change - fit.misfit(own)) / 2
        if along < np.sqrt(CLEAR * change):
            return False
        before, cost = (fit.x, fit.cheap, fit.fine, fit.status), fit.cost(fit.x)
        fit.cheap = fit.fine = own  # the prior's pull may leave such a part too, so it tries
        fit.descend(self.harmless / 10, TRIAL_ITERATIONS, learn=False)
        if not fit.cost(fit.x) < cost - CLEAR - self.harmless:
            fit.x, fit.cheap, fit.fine, fit.status = before
            return False
        ladder.rungs, ladder.movable = ladder.rungs[: ladder.own + 1], False
        fit.cheap, self._coarsest = own, min(self._coarsest, own.points)
        self.resolve(self.last)
        return True
