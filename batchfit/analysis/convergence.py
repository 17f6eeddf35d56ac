"""Whether Markov chains have mixed. Draws are by turn, chain and quantity.

Both measures split the chains and rank their draws, as Vehtari, Gelman, Simpson, Carpenter and
Bürkner do in "Rank-normalization, folding, and localization: an improved R-hat for assessing
convergence of MCMC".
"""

import numpy as np
from scipy.special import ndtri


def _ranked(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    split = np.concatenate([draws[:half], draws[-half:]], axis=1)
    columns = []
    for column in split.reshape(-1, split.shape[2]).T:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        columns.append(ndtri((ranks - 3 / 8) / (len(column) + 1 / 4))[which])
    return np.transpose(columns).reshape(split.shape)


def _variances(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and in all."""
    within = z.var(axis=0, ddof=1).mean(axis=0)
    return within, within * (len(z) - 1) / len(z) + z.mean(axis=0).var(axis=0, ddof=1)


@np.errstate(divide="ignore", invalid="ignore")
def r_hat(draws: np.ndarray) -> np.ndarray:
    """Near 1 where the chains agree on both the centre and the spread."""
    both = draws, np.abs(draws - np.median(draws, axis=(0, 1)))
    return np.sqrt(np.max([np.divide(*_variances(_ranked(own))[::-1]) for own in both], axis=0))


@np.errstate(divide="ignore", invalid="ignore")
def effective_size(draws: np.ndarray) -> np.ndarray:
    """How many independent draws would give the centre as well."""
    z = _ranked(draws)
    (within, total), length = _variances(z), len(z)
    power = np.abs(np.fft.rfft(z - z.mean(axis=0), 2 * length, axis=0)) ** 2
    rho = 1 - (within - np.fft.irfft(power.mean(axis=1), axis=0)[:length] / length) / total
    rho[0] = 1
    pairs = np.minimum.accumulate(np.maximum(rho[:-1:2] + rho[1::2], 0), axis=0)
    count = length * z.shape[1]
    return count / np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(count))
