"""The covariance (J'J)^-1 of a chain from a banded QR factorisation of J, in NumPy.

Constraints enter J with weights of 1e6 and more. J'J would square them and leave no digits for the
data, so J itself is reduced, one group of nodes after another, to

    R[g] x[g] + S[g] x[g+1] + B[g] theta = e[g],      C theta = e,

with independent unit noise e. Substituting backwards writes each group as a combination of such
noise, so a variance is a sum of squares and nothing cancels. The work is linear in the nodes.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

RIDGE = 1e-13  # of each column's norm. It keeps what the data do not determine finite.
GROUP_SIZE = 24  # unknowns, below which a call to LAPACK costs more than its arithmetic
STRETCH = 64  # groups whose rows are laid out at once


class Windows(NamedTuple):
    """A term's Jacobian."""

    first: int
    span: int
    jacobian: np.ndarray  # windows x rows x (span * block + border)


class Covariance(NamedTuple):
    theta: np.ndarray  # border x border
    from_ridge: np.ndarray  # the share of each variance of theta that only the ridge bounds
    variances: np.ndarray  # of the readings: windows x rows
    root: np.ndarray | None = None  # of `theta`, which is root @ root.T
    # Of some sets of readings: their covariance, and that with theta.
    joint: tuple[np.ndarray, np.ndarray] | None = None
    gain: np.ndarray | None = None  # of the readings by theta, where no term has that derivative


class _Reduced(NamedTuple):
    rows: np.ndarray  # groups x size x (R, S and B)
    last: np.ndarray  # C
    ridge_x: np.ndarray
    ridge_theta: np.ndarray


def _laid(
    terms: Sequence[Windows], start: int, groups: int, group: int, block: int, held: np.ndarray
) -> np.ndarray:
    """The rows of a stretch of groups. All at once would take more memory than the factor."""
    stretch = range(start, min(start + STRETCH, groups))
    return np.concatenate([_by_group(own, stretch, group, block, held) for own in terms], axis=-2)


def _reduce(
    terms: Sequence[Windows], groups: int, group: int, block: int, held: np.ndarray
) -> _Reduced:
    """The Jacobians may have an axis of chains after their first, which the results then keep."""
    border, size, chains = int(np.sum(~held)), group * block, terms[0].jacobian.shape[1:-2]
    laid = partial(_laid, terms, groups=groups, group=group, block=block, held=held)
    stretches = map(laid, range(0, groups, STRETCH))
    squares = np.concatenate([np.einsum("...rc,...rc->...c", rows, rows) for rows in stretches])
    squares[1:, ..., :size] += squares[:-1, ..., size : 2 * size]
    ridge_x, ridge_theta = (
        np.where(s > 0, RIDGE * np.sqrt(s), 1.0)
        for s in (squares[..., :size], squares[..., 2 * size :].sum(axis=0))
    )
    width = 2 * size + border
    reduced = np.empty((groups, *chains, size, width))
    carried = np.zeros((*chains, size + border, width))
    carried[..., size:, 2 * size :] = ridge_theta[..., None] * np.eye(border)
    for g in range(groups):
        ridge = ridge_x[g][..., None] * np.eye(size, width)
        if g % STRETCH == 0:
            rows = laid(g)
        own = rows[g % STRETCH]
        present = own[..., own.any(axis=(*range(len(chains)), -1)), :]
        upper = np.asarray(np.linalg.qr(np.concatenate([present, carried, ridge], -2), mode="r"))
        reduced[g] = upper[..., :size, :]
        carried[..., :size], carried[..., 2 * size :] = np.split(
            upper[..., size:, size:], [size], -1
        )
    last = np.linalg.qr(carried[..., 2 * size :], mode="r") if border else np.eye(0)
    return _Reduced(reduced, np.asarray(last), ridge_x, ridge_theta)


def responses(terms: Sequence[Windows], nodes: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of many chains, which are the Jacobians' second axis: the information on theta, and
    the nodes' change with theta that costs least."""
    chains, border = terms[0].jacobian.shape[1], _border(terms, block)
    group = _group(terms, nodes, block * chains)
    groups, size = -(-nodes // group), group * block
    reduced, last, _, ridge = _reduce(terms, groups, group, block, np.zeros(border, bool))
    gain = np.zeros((groups + 1, chains, size, border))
    for g in reversed(range(groups)):
        own, following, by_theta = np.split(reduced[g], [size, 2 * size], -1)
        gain[g] = -np.linalg.solve(own, following @ gain[g + 1] + by_theta)
    information = last.mT @ last - ridge[..., None] ** 2 * np.eye(border)
    return information, gain.swapaxes(0, 1).reshape(chains, -1, block, border)[:, :nodes]


def log_determinant(terms: Sequence[Windows], nodes: int, block: int) -> float:
    """Of the nodes' part of J'J."""
    group, held = _group(terms, nodes, block), np.ones(_border(terms, block), bool)
    reduced = _reduce(terms, -(-nodes // group), group, block, held).rows
    return 2 * float(np.log(np.abs(np.diagonal(reduced, axis1=1, axis2=2))).sum())


def drawn_nodes(
    terms: Sequence[Windows],
    nodes: int,
    block: int,
    theta: np.ndarray,
    noise: float,
    random: np.random.Generator,
) -> np.ndarray:
    """For each row of changes of `theta`, a draw of the nodes' changes: draws x nodes x block."""
    group = _group(terms, nodes, block)
    groups, size = -(-nodes // group), group * block
    reduced = _reduce(terms, groups, group, block, np.zeros(theta.shape[1], bool)).rows
    x = np.zeros((groups + 1, size, len(theta)))
    for g in reversed(range(groups)):
        own, following, by_theta = np.hsplit(reduced[g], [size, 2 * size])
        known = (
            noise * random.standard_normal(x[g].shape) - following @ x[g + 1] - by_theta @ theta.T
        )
        x[g] = np.linalg.solve(own, known)
    return x.reshape(-1, block, len(theta))[:nodes].transpose(2, 0, 1)


def _group(terms: Sequence[Windows], nodes: int, unknowns: int) -> int:
    """The nodes that are reduced together, when each has so many `unknowns` in all its chains."""
    return max(max(term.span for term in terms) - 1, min(GROUP_SIZE // unknowns, nodes), 1)


def _border(terms: Sequence[Windows], block: int) -> int:
    return terms[0].jacobian.shape[-1] - terms[0].span * block


def covariance(
    terms: Sequence[Windows],
    readings: Windows,
    nodes: int,
    block: int,
    held: np.ndarray,
    sets: np.ndarray | None = None,
) -> Covariance:
    """Of theta, and of linear `readings` of the unknowns. `held` entries of theta are constants.

    Each row of `sets` numbers some readings of one window, whose joint covariance is wanted.
    """
    group = _group([*terms, readings], nodes, block)
    groups, size = -(-nodes // group), group * block
    reduced, last, ridge_x, ridge_theta = _reduce(terms, groups, group, block, held)
    width = reduced.shape[2]
    root = np.linalg.inv(last)

    # Rows: this group, the next, theta. Columns: the noise of each.
    factor = np.zeros((width, width))
    factor[2 * size :, 2 * size :] = root
    variances = np.empty((groups, group * readings.jacobian.shape[1]))
    sets = np.zeros((0, 1), int) if sets is None else sets
    homes, within = np.divmod(
        sets + readings.first * readings.jacobian.shape[1], variances.shape[1]
    )
    theta, homes, chosen = (
        root @ root.T,
        homes.max(axis=1, initial=0),
        np.zeros((*sets.shape, width)),
    )
    from_ridge = np.sum((theta * ridge_theta) ** 2, axis=1)
    for g in reversed(range(groups)):
        place = g % STRETCH
        if place == STRETCH - 1 or g == groups - 1:
            inverses = np.linalg.inv(reduced[g - place : g + 1, :, :size])
            read = _laid([readings], g - place, groups, group, block, held)
        factor[:size] = -inverses[place] @ (reduced[g, :, size:] @ factor[size:])
        factor[:size, :size] = inverses[place]
        variances[g] = np.sum((through := read[place] @ factor) ** 2, axis=1)
        if len(mine := np.flatnonzero(homes == g)):
            chosen[mine] = through[within[mine]]
        response = factor[:size, 2 * size :]
        from_ridge += np.sum((root @ response.T * ridge_x[g]) ** 2, axis=1)
        own = np.transpose(np.linalg.qr(factor[:size, : 2 * size].T, mode="r"))
        factor[size : 2 * size, size:] = np.hstack([own, response])

    whole, share = np.zeros((len(held), len(held))), np.zeros(len(held))
    whole[np.ix_(~held, ~held)], share[~held] = theta, from_ridge / np.diag(theta)
    count = len(readings.jacobian)
    variances = variances.reshape(groups * group, -1)[readings.first : readings.first + count]
    root = np.eye(len(held))[:, ~held] @ root
    joint = chosen @ chosen.mT, chosen[..., 2 * size :] @ root.T
    return Covariance(whole, share, variances, root, joint)


def _by_group(term: Windows, groups: range, group: int, block: int, held: np.ndarray) -> np.ndarray:
    """The rows of the windows that start in each group, over it, the next group and theta."""
    first = term.first - groups.start * group
    jacobian = term.jacobian[max(-first, 0) : max(len(groups) * group - first, 0)]
    count, *chains, rows, _ = jacobian.shape
    reach, band = term.span * block, 2 * group * block
    laid = np.zeros((len(groups), group, *chains, rows, band + np.sum(~held)))
    which, place = np.divmod(max(first, 0) + np.arange(count), group)
    for offset in range(group):
        mine = place == offset
        columns = slice(offset * block, offset * block + reach)
        laid[which[mine], offset, ..., columns] = jacobian[mine, ..., :reach]
    laid[which, place, ..., band:] = jacobian[..., reach:][..., ~held]
    return np.moveaxis(laid, 1, -3).reshape(len(groups), *chains, group * rows, laid.shape[-1])
