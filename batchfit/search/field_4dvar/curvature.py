"""What the data say of a field's unknowns near an estimate: J'J, or a part of it, and J'r."""

from dataclasses import dataclass, field, replace

import numpy as np

from batchfit.links.field_4dvar.cost import Root
from batchfit.search.field_4dvar.prior import FAINT, Evidence, Prior

NEGLIGIBLE = 0.3  # degrees of freedom, which the bands outside the block may have between them
CLEAR, CHANCES = 20, 6  # the excess of its chi-squared that revives it: this, and so many sds
REVISIONS = 8  # of the prior, for one block


@dataclass(frozen=True, eq=False)
class Curvature:
    """`normal` is exact on its `places`. Elsewhere J'J is taken to be its `diagonal`."""

    diagonal: np.ndarray
    gradient: np.ndarray  # J'r
    held: np.ndarray  # flags, for the unknowns that stay as they are
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    normal: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def shares(self, prior: Prior) -> np.ndarray:
        """By unknown, how much of it the data would determine, were all the others known."""
        ratio = prior.variance * self.diagonal * ~self.held
        return ratio / (1 + ratio)

    def informed(self, prior: Prior) -> np.ndarray:
        """The places that a block must have, for the others to be negligible."""
        spent, bands = prior.total(self.shares(prior)), prior.unknowns.bands
        wanted = np.empty(len(spent), bool)
        wanted[np.argsort(spent)] = np.cumsum(np.sort(spent)) > NEGLIGIBLE
        wanted[1:] |= wanted[:-1] & (np.diff(prior.curves) == 0)  # to see that the next is not
        return np.flatnonzero(((bands < 0) | (wanted[bands] & (self.diagonal > 0))) & ~self.held)

    def block_root(self, prior: Prior) -> np.ndarray:
        """A matrix whose product with its transpose is the block's covariance."""
        from scipy.linalg import solve_triangular

        precision = self.normal + np.diag(1 / prior.variance[self.places])
        size, identity = np.sqrt(np.diag(precision)), np.eye(len(precision))
        lower = np.linalg.cholesky(precision / size / size[:, None] + 1e-12 * identity)
        return solve_triangular(lower, identity, lower=True).T / size[:, None]

    def outside(self, prior: Prior) -> np.ndarray:
        """The sd of each unknown outside the block, were all the others known; else 0."""
        sd = (self.diagonal + 1 / prior.variance) ** -0.5 * ~self.held
        sd[self.places] = 0
        return sd

    def root(self, prior: Prior, room: int) -> Root:
        spare = room - len(self.places)
        block = self.block_root(prior) if len(self.places) else self.normal
        return Root(self.outside(prior), np.pad(self.places, (0, spare)), np.pad(block, (0, spare)))

    def evidence(self, prior: Prior, x: np.ndarray) -> tuple[Evidence, float]:
        """Of the problem that is linearised at x; and the degrees of freedom of its fit."""
        places, variance, offset = self.places, prior.variance, x - prior.centre
        spent = self.shares(prior)
        mean = (self.diagonal * offset - self.gradient) * self.outside(prior) ** 2
        root, squares = self.block_root(prior), spent**2
        mean[places] = root @ (root.T @ (self.normal @ offset[places] - self.gradient[places]))
        root = root / np.sqrt(variance[places, None])
        seen = np.eye(len(places)) - root @ root.T
        waving = prior.unknowns.bands[places] >= 0
        spent[places], squares[places] = np.diag(seen).clip(0), seen**2 @ waving
        total = prior.total(spent)
        share = prior.total(squares) / np.maximum(total, 1e-300)
        power, outside = prior.total(mean**2 / variance), np.ones(len(total), bool)
        outside[prior.unknowns.bands[places[waving]]] = False
        # The diagonal is too rough to raise a band, which is left to `revived`.
        power = np.where(outside, np.minimum(power, total), power)
        return Evidence(total, share, power), float(spent.sum())

    def revived(self, prior: Prior) -> Prior:
        """With a variance for each faint band in which the residuals clearly have something."""
        felt = self.diagonal > 0
        count, precision = np.maximum(prior.total(1.0 * felt), 1), prior.total(self.diagonal)
        excess = prior.total(self.gradient**2) * count / np.maximum(precision, 1e-300) - count
        clear = excess > CLEAR + CHANCES * np.sqrt(2 * count)
        clear &= (precision > 0) & (prior.total(self.shares(prior)) < FAINT * count)
        wanted = np.log(np.where(clear, excess, 1) / np.where(clear, precision, 1))
        return replace(prior, logs=np.where(clear, np.minimum(wanted, prior.ceiling), prior.logs))

    def most_probable(self, prior: Prior, x: np.ndarray) -> Prior:
        for _ in range(REVISIONS):
            prior = prior.revised(self.evidence(prior, x)[0])
        return prior


def pooled(prior: Prior, squares: np.ndarray) -> np.ndarray:
    """J'J's diagonal from the mean squares of J' times noise, which a band's waves share.

    A wave that the model's grid lacks has none.
    """
    bands = prior.unknowns.bands
    felt = squares > 1e-10 * (prior.total(squares) / prior.counts)[bands]
    mean = prior.total(squares) / np.maximum(prior.total(1.0 * felt), 1)
    return np.where(bands < 0, squares, felt * mean[bands])
