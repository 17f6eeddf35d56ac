"""The prior on a field's waves: a variance for each band, which makes the data most probable.

Each band is summed up as so many equal waves, of which the data determine a share, and a
chi-squared. That is MacKay's evidence ("Bayesian interpolation"). A curve's logarithm is also asked
to be smooth, so a band that the data cannot see follows those that they can, and none is cut off.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batchfit.links.field_4dvar.unknowns import Unknowns

# A curve's bend, and its slope about a Matérn spectrum's, are Student's t of these sizes, in
# logarithms per band. Their tails allow the cliff after a first state of one or two waves.
# A spectrum may fall steeply, but one that sparse sensors cannot see should not rise by chance.
BEND, RISE, FALL, TAILS = 1.2, 0.7, 10.0, 8
FURTHEST = 3.5  # that one revision moves a logarithm
DEPTH = 50  # below a curve's largest logarithm, where float64 ends
SCORINGS = 40
FAINT = 0.1  # the share of a band that the data determine, under which it hardly follows them
CHANCES = 2  # standard errors of a faint band's power, by which it must exceed what is expected


def matern(modes: np.ndarray, rank: int) -> np.ndarray:
    """The spectrum of a field that is continuous but not smooth, with its bend at mode 2."""
    return (1 + (modes / 2) ** 2) ** (-1 - rank / 2)


class Evidence(NamedTuple):
    """By band, at its present variance."""

    spent: np.ndarray  # the degrees of freedom that the data determine
    share: np.ndarray  # of a typical wave among those
    power: np.ndarray  # the estimate's sum of squares over the variance, whose mean is `spent`


@dataclass(frozen=True, eq=False)
class Prior:
    unknowns: Unknowns
    logs: np.ndarray  # by band, of the variance
    ceiling: np.ndarray  # of those, for a band that a short horizon hardly sees
    centre: np.ndarray  # by unknown
    loose: np.ndarray  # by unknown, the variance of one that is in no band

    @cached_property
    def variance(self) -> np.ndarray:
        bands = self.unknowns.bands
        return np.where(bands < 0, self.loose, np.exp(self.logs)[bands])

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each band."""
        return np.bincount(self.unknowns.bands + 1, values, len(self.logs) + 1)[1:]

    @cached_property
    def counts(self) -> np.ndarray:
        return self.total(np.ones(self.unknowns.size))

    @cached_property
    def curves(self) -> np.ndarray:
        return np.round(self.total(self.unknowns.curves) / self.counts).astype(int)

    @cached_property
    def modes(self) -> np.ndarray:
        return self.total(self.unknowns.modes) / self.counts

    def _differences(self, order: int) -> np.ndarray:
        """The matrix that gives the curves' slopes, or their bends."""
        within = self.curves[order:] == self.curves[:-order]
        return np.diff(np.eye(len(self.logs)), order, axis=0)[within]

    def revised(self, evidence: Evidence) -> "Prior":
        """The most probable variances near these, by Fisher's scoring."""
        share = np.clip(np.nan_to_num(evidence.share), 1e-12, 1 - 1e-12)
        waves, squares = evidence.spent / share, evidence.power / share
        slopes, bends, move = self._differences(1), self._differences(2), np.zeros(len(self.logs))
        shape = self.logs - np.log(matern(self.modes, len(self.unknowns.axes)))
        for _ in range(SCORINGS):
            sizes = np.where(slopes @ (shape + move) > 0, RISE, FALL)
            differences = np.vstack([slopes / sizes[:, None], bends / BEND])
            weights = (TAILS + 1) / (TAILS + (differences @ (shape + move)) ** 2)
            roughness = differences.T @ (weights[:, None] * differences)
            spread = 1 - share + share * np.exp(move)
            seen, excess = share * np.exp(move) / spread, waves - squares / spread
            slope = seen * excess / 2 + roughness @ (shape + move)
            curvature = roughness + np.diag(seen * (waves * seen + np.abs(excess)) / 2 + 1e-3)
            step = np.clip(np.linalg.solve(curvature, slope), -1, 1)
            move = np.clip(move - step, -FURTHEST, np.minimum(self.ceiling - self.logs, FURTHEST))
        logs = self.logs + np.nan_to_num(move)
        highest = np.array([logs[self.curves == own].max() for own in self.curves])
        return replace(self, logs=np.maximum(logs, highest - DEPTH))


def sampled_evidence(prior: Prior, x: np.ndarray, drawn: np.ndarray, left: np.ndarray) -> Evidence:
    """From the estimate x, and a solve whose prior mean was moved by `drawn` and moved by `left`.

    What that solve took back of the draw is the estimate from data that the prior has simulated.
    """
    taken, kept = (prior.total(own**2) for own in (drawn - left, left))
    share = taken / (taken + kept)
    power = prior.total((x - prior.centre) ** 2 / prior.variance)
    # Among thousands of faint waves, chance alone would keep a band at the level of the noise.
    spent = prior.counts * share
    doubted = np.clip(power - spent, 0, CHANCES * np.sqrt(4 / prior.counts) * spent)
    power -= doubted * (share < FAINT)
    # Sparse sensors see a few sums of a band's waves well, and whole snapshots each a little.
    return Evidence(spent, np.sqrt(share), power)
