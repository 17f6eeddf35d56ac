"""The mixture that proposals are drawn from: at first the optima's Gaussians, then the draws'."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from batchfit.solvers.metropolis import Proposals

FURTHER = 7  # components, beyond one for each optimum
DEFENCE = 0.1  # the share that the optima's Gaussians keep, so that no mode is forgotten
TAILS = 0.3  # the further weight of a draw, by its distance to the fourth
ROUNDS = 15  # of expectation and maximisation


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def distances(self, u: np.ndarray) -> np.ndarray:
        """Squared, of each row from each component."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.covariances))
        return np.sum(((u - self.means[:, None]) @ inverse.mT) ** 2, axis=2)

    def shares(self, u: np.ndarray) -> np.ndarray:
        """Of each component in each row."""
        heights = np.log(self.weights) - np.linalg.slogdet(self.covariances)[1] / 2
        return softmax(heights[:, None] - self.distances(u) / 2, axis=0)


def fitted(optima: Mixture, u: np.ndarray, random: np.random.Generator) -> Mixture:
    """To the draws `u`. Each component leans on the spread of the draws around its optimum."""
    modes = _maximised(optima, optima.shares(u), u, 2)
    far = np.min(modes.distances(u), axis=0) / u.shape[1]
    emphasis = 1 + TAILS * np.minimum(far, 30) ** 2  # a chain sticks where proposals are too rare
    emphasis /= emphasis.mean()
    seeds = u[random.choice(len(u), FURTHER, p=emphasis / emphasis.sum())]
    homes = np.append(np.arange(len(optima.weights)), optima.shares(seeds).argmax(axis=0))
    weights = modes.weights[homes] / np.bincount(homes)[homes]
    found = first = Mixture(weights, np.vstack([modes.means, seeds]), modes.covariances[homes])
    for _ in range(ROUNDS):
        found = _maximised(first, emphasis * found.shares(u), u, u.shape[1] ** 3 / 32)
    return found


def _maximised(prior: Mixture, shares: np.ndarray, u: np.ndarray, strength: float) -> Mixture:
    """The `prior` counts as `strength` draws in each covariance."""
    counts = shares.sum(axis=1) + 1e-3
    means = (shares @ u + 1e-3 * prior.means) / counts[:, None]
    apart = u - means[:, None]
    scatter = (shares[..., None] * apart).mT @ apart + strength * prior.covariances
    return Mixture(counts / counts.sum(), means, scatter / (counts + strength)[:, None, None])


def proposals_of(optima: Mixture, found: Mixture | None = None) -> Proposals:
    """Their shape is the same before anything is `found`."""
    count = len(optima.weights)
    if found is None:
        found = Mixture(*(own[np.arange(count + FURTHER) % count] for own in optima))
        found = found._replace(weights=np.append(optima.weights, np.full(FURTHER, 1e-12)))
    weights = np.append((1 - DEFENCE) * found.weights, np.full(count, DEFENCE / count))
    roots = np.linalg.cholesky(np.concatenate([found.covariances, optima.covariances]))
    means = np.vstack([found.means, optima.means])
    return Proposals(np.log(weights + 1e-300), means, roots, np.tril(np.linalg.inv(roots)))
