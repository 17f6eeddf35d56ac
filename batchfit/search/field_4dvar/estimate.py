"""A field's 4D-Var in progress: its unknowns, prior, noise and resolution, and their updates.

Derivatives come from a cheap resolution, and misfits from a finer one: the target of a descent is
the data less the difference of the two, as in Courtier, Thépaut and Hollingsworth, "A strategy for
operational implementation of 4D-Var, using an incremental approach".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batchfit.chain.chain import Interval
from batchfit.compiling import evaluate
from batchfit.ensemble.route import Run
from batchfit.hints import Number, Rows
from batchfit.links.field_4dvar.cost import Root, Ticket
from batchfit.links.field_4dvar.flow import Simulated
from batchfit.links.field_4dvar.unknowns import FIRST, THETA
from batchfit.links.field_4dvar.whitening import Filter, whitened
from batchfit.problem.case import Case
from batchfit.problem.fields.record import FieldRecord
from batchfit.search.field_4dvar.beginning import Beginning
from batchfit.search.field_4dvar.curvature import Curvature, pooled
from batchfit.search.field_4dvar.noise import Noise
from batchfit.search.field_4dvar.prior import Evidence, sampled_evidence
from batchfit.search.field_4dvar.programs import Programs, Resolution

PROBING = Run("probing the curvature", "the next descent needs its scales")
DESCENDING = Run("descending on the waves", "the fit goes on")
PROBES = 3
# The unknowns of a block, and the entries of its Jacobian. A grid of several dimensions has one
# only if it has at most twice as many unknowns in all.
LARGEST_BLOCK, LARGEST_JACOBIAN = 768, 1.5e8
AMPLITUDE = 0.1  # of a perturbed solve, in standard errors, at which it is about linear
UNSEEN = 1e-6  # the share of a mean that the data determine, under which it is held
NARROW_GRID, NARROW_NOISE = 2048, 0.01  # the pixels and the noise from which float32 serves


class Estimate:
    """Costs are in variances of the noise, and count the snapshots up to the `horizon`."""

    def __init__(
        self, record: FieldRecord, programs: Programs, start: Beginning, noise: list[Noise]
    ) -> None:
        self.record, self.programs, self.unknowns = record, programs, programs.flow.unknowns
        self.options = programs.descents.options
        self.x, self.prior, self.noise, self.horizon = start.x, start.prior, noise, 0
        self.cheap = self.fine = Resolution(programs.flow.points, 1)
        self.theta = self.unknowns.places[THETA]
        self.bounds = self.unknowns.space.bounds({})
        self.anchor = self.x[self.theta]  # where theta is held
        self.grip: Number = 1.0  # and one over the sd with which
        size, flat = self.unknowns.size, len(self.unknowns.axes) == 1
        self.room = min(size, LARGEST_BLOCK) * (flat or size <= 2 * LARGEST_BLOCK)
        self.curvature = Curvature(np.zeros(size), np.zeros(size), np.zeros(size, bool))
        self.freedom, self.iterations, self.status = 0.0, 0, 0
        mixed = getattr(self.options.solver, "precision", "mixed") == "mixed"
        self.narrow = mixed and self.unknowns.domain.size >= NARROW_GRID
        self.shares = np.zeros(len(self.prior.logs))  # of each band, that the data determine
        self._taken = np.zeros(size)  # by the last perturbed solve, over the prior's sd
        self.remaining = np.inf  # a bound on what the last descent left to gain
        self._counts = record.counts

    @property
    def count(self) -> int:
        return int(self._counts[: self.horizon + 1].sum())

    @property
    def exact(self) -> bool:
        """Whether the curvature has all the unknowns that matter in its block."""
        return bool(len(self.curvature.places))

    @property
    def loudness(self) -> float:
        """The quietest column's noise, over its spread."""
        return min(own.level / own.spread for own in self.noise)

    def random(self, *path: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, *path])

    def simulate(
        self, resolution: Resolution | None = None, x: np.ndarray | None = None
    ) -> Simulated:
        x = self.x if x is None else x
        return self.programs.simulate(x, resolution or self.fine, self.horizon)

    def filters(self) -> list[Filter]:
        return [own.filter(self.horizon) for own in self.noise]

    def residuals(self, resolution: Resolution | None = None, x: np.ndarray | None = None) -> list:
        """By column, whitened, with NaN for gaps."""
        each = zip(self.noise, self.simulate(resolution, x).readings, strict=True)
        return [own.white(readings, self.horizon) for own, readings in each]

    def misfit(self, resolution: Resolution | None = None, x: np.ndarray | None = None) -> float:
        return float(sum(np.nansum(own**2) for own in self.residuals(resolution, x)))

    def cost(self, x: np.ndarray) -> float:
        return self.misfit(x=x) + float(np.sum((x - self.prior.centre) ** 2 / self.prior.variance))

    def judge_noise(self, red: bool) -> None:
        spent = min(self.freedom / max(self.count, 1), 0.999)
        each = zip(self.noise, self.simulate().readings, strict=True)
        self.noise = [own.judged(readings, self.horizon, spent, red) for own, readings in each]
        self.narrow &= self.loudness > NARROW_NOISE

    def _believe(self) -> None:
        """Give theta its anchor and its priors, each as a parabola near the estimate."""
        space, theta = self.unknowns.space, self.x[self.theta]
        entries = space.entries()["theta"]
        precision, pull = np.full(len(theta), self.grip**2), self.grip**2 * self.anchor
        precision[space.believed] += entries.prior[1] ** 2
        pull[space.believed] += entries.prior[1] ** 2 * entries.prior[0]
        if space.densities:
            slope, own = evaluate(space.density_slopes, Case(theta=entries), theta)
            precision, pull = precision + own, pull + own * theta - slope
        centre, loose = self.prior.centre.copy(), self.prior.loose.copy()
        centre[self.theta], loose[self.theta] = pull / precision, 1 / precision
        self.prior = replace(self.prior, centre=centre, loose=loose)

    def ticket(self, gain: float) -> Ticket:
        """For the fit itself."""
        cheap, fine = (self.simulate(own).readings for own in (self.cheap, self.fine))
        each = zip(self.record.columns, self.filters(), cheap, fine, strict=True)
        target = [whitened(own, np.nan_to_num(c.y - (b - a))) for c, own, a, b in each]
        share = float(self.options.solver.settings().get("tolerance", 0))
        return Ticket(self.x, target, self.prior.centre, 0 * self.anchor, share, float(gain))

    def linearised(self, gain: float) -> Ticket:
        """For a problem that the estimate solves without any misfit. Its cost is J'J's."""
        each = zip(self.filters(), self.simulate(self.cheap).readings, strict=True)
        target = [whitened(own, readings) for own, readings in each]
        return Ticket(self.x, target, self.x, 0 * self.anchor, 0.0, gain * AMPLITUDE**2)

    def noisy(self, ticket: Ticket, random: np.random.Generator, size: float) -> Ticket:
        """With white noise on its target."""
        each = zip(ticket.target, self.filters(), strict=True)
        target = [y + size * (own.weight > 0) * random.standard_normal(y.shape) for y, own in each]
        return ticket._replace(target=target)

    def perturbed(
        self, base: Ticket, number: int, taken: Number = 0.0
    ) -> tuple[Ticket, np.ndarray]:
        """A solve that ends at a draw from the posterior, and the draw from the prior that it uses.

        See Bardsley and others, "Randomize-then-optimize". It begins at the prior's draw, less what
        an earlier solve has `taken` of it. So where no sensor looks, it is right from the start.
        """
        random = self.random(1, number)
        drawn = np.sqrt(self.prior.variance) * random.choice([-1.0, 1.0], len(self.x))
        drawn *= ~self.curvature.held
        origin = self.x + AMPLITUDE * (drawn * (self.unknowns.bands >= 0) - taken)
        moved = base._replace(origin=origin, centre=self.x + AMPLITUDE * drawn)
        return self.noisy(moved, random, AMPLITUDE), drawn

    def solve(
        self, run: Run, tickets: Sequence[Ticket], iterations: int, root: Root | None = None
    ) -> Rows:
        case = {
            "given": self.programs.given(self.cheap, self.horizon),
            "noise": self.filters(),
            "precision": 1 / self.prior.variance,
            "bounds": self.bounds,
            "root": root or self.curvature.root(self.prior, self.room),
        }
        ratio = np.sqrt(self.misfit() / max(self.count, 1))
        levels = np.mean([own.level / own.spread for own in self.noise])
        text = f"{run.label}, {self.horizon + 1} of {self.record.times} times: "
        text += f"misfit {100 * min(ratio * levels, 9.99):.3g}% of the data's spread"
        return self.programs.solve(run, text, self.cheap, self.narrow, case, tickets, iterations)

    def gradients(self, tickets: Sequence[Ticket]) -> np.ndarray:
        """Half the gradient of each ticket's cost, at its origin."""
        plain = Root(np.ones(len(self.x)), np.zeros(self.room, int), np.zeros((self.room,) * 2))
        return self.solve(PROBING, tickets, 1, plain)["gradient"] / 2

    def measure(self, learn: bool = False) -> None:
        """Find the curvature at the estimate. With `learn`, faint bands may be revived."""
        self._believe()
        base, fit = self.linearised(0.0), self.ticket(0.0)
        probes = [self.noisy(base, self.random(0, k), 1.0) for k in range(PROBES)]
        slope, *probed = self.gradients([fit, *probes])
        diagonal = pooled(self.prior, np.mean(np.square(probed), axis=0))
        gradient = slope - (self.x - self.prior.centre) / self.prior.variance
        held = (self.unknowns.bands < 0) & (diagonal * self.prior.variance < UNSEEN)
        held[self.unknowns.places[FIRST].stop :] = False
        held[self.theta] = _pressed(self.x[self.theta], self.bounds, slope[self.theta])
        self.curvature = Curvature(diagonal, gradient, held)
        self.prior = self.curvature.revived(self.prior) if learn else self.prior
        places = self.curvature.informed(self.prior)
        if len(places) <= self.room and len(places) * self.count <= LARGEST_JACOBIAN:
            self.curvature = replace(self.curvature, places=places, normal=self._normal(places))
            self._note(*self.curvature.evidence(self.prior, self.x))

    def _note(self, evidence: Evidence, freedom: float) -> None:
        self.freedom, self.shares = freedom, evidence.spent / self.prior.counts

    def directions(self, places: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows = np.zeros((columns.shape[1], len(self.x)))
        rows[:, places] = columns.T
        return rows

    def _normal(self, places: np.ndarray) -> np.ndarray:
        filters, rows = self.filters(), np.empty((len(places), self.count))
        measured = [np.flatnonzero(own.weight) for own in filters]
        directions = self.directions(places, np.eye(len(places)))
        tangents = self.programs.tangents(self.x, self.cheap, self.horizon, directions)
        for row, tangent in zip(rows, tangents, strict=True):
            each = zip(filters, tangent.readings, measured, strict=True)
            row[:] = np.concatenate([whitened(own, read).take(at) for own, read, at in each])
        return np.nan_to_num(rows @ rows.T, posinf=0, neginf=0)

    def descend(self, gain: float, iterations: int, learn: bool) -> float:
        """Lower the cost until a run of steps gains less than `gain`, and return what it gained.

        With `learn`, the prior is revised: beforehand if the curvature is exact, and otherwise
        afterwards, by a perturbed solve that runs beside the fit.
        """
        if learn and self.exact:
            self.prior = self.curvature.most_probable(self.prior, self.x)
            self._note(*self.curvature.evidence(self.prior, self.x))
        tickets, x = [self.ticket(gain)], self.x
        before = self.cost(x)
        if sampled := learn and not self.exact:
            ticket, drawn = self.perturbed(
                self.linearised(gain), 0, self._taken * np.sqrt(self.prior.variance)
            )
            tickets.append(ticket)
        rows = self.solve(DESCENDING, tickets, iterations)
        self.status = int(rows["status"][0])
        self.iterations += int(rows["iterations"][0])
        if not np.isfinite(rows["cost"][0]):
            return 0.0
        self.x, bands = rows["x"][0], self.unknowns.bands
        # Nowhere is the curvature less than the prior's, though the diagonal may think it far more.
        flattest = (bands >= 0) / (1 - self.curvature.shares(self.prior).clip(max=1 - 1e-12))
        self.remaining = 0.0 if self.exact else float(rows["gradient"][0] ** 2 @ flattest) / 4
        if sampled and np.isfinite(rows["cost"][1]):
            left = (rows["x"][1] - x) / AMPLITUDE
            self._taken = (drawn - left) / np.sqrt(self.prior.variance) * (self.unknowns.bands >= 0)
            evidence = sampled_evidence(self.prior, self.x, drawn, left)
            self._note(evidence, float(evidence.spent.sum()))
            self.prior = self.prior.revised(evidence)
        return float(before - rows["cost"][0])


def _pressed(theta: np.ndarray, bounds: Interval, slope: np.ndarray) -> np.ndarray:
    return ((theta <= bounds.lower) & (slope > 0)) | ((theta >= bounds.upper) & (slope < 0))
