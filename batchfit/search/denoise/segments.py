"""Cut a long record into overlapping windows, and join their estimates.

An estimate is worst near a window's ends. So the outer third of each overlap is dropped, and a
raised cosine leads from one window to the next across its middle third.
"""

import numpy as np

from batchfit.data.data import Data
from batchfit.errors import InputError

SHORTEST = 8  # rows that a window has to itself
OVERLAP = 0.3  # on each side, as a fraction of those rows


def windows(rows: int, count: int, label: str) -> list[slice]:
    """All of one length."""
    if count == 1:
        return [slice(0, rows)]
    if rows < SHORTEST * count:
        raise InputError(
            f"segments={count} needs at least {SHORTEST * count} times, but {label} has "
            f"{rows}. Use at most {max(1, rows // SHORTEST)}."
        )
    overlap = max(6, round(2 * OVERLAP * rows / count))
    length = -(-(rows + (count - 1) * overlap) // count)
    starts = np.linspace(0, rows - length, count).round().astype(int)
    return [slice(start, start + length) for start in starts]


def cut(data: Data, rows: slice) -> Data:
    """Some rows of the data. Initial values stay with the first."""
    if (rows.start, rows.stop) == (0, len(data.t)):
        return data
    sd = data.sd
    if isinstance(sd, dict):
        sd = {name: s[rows] if np.ndim(s) else s for name, s in sd.items()}
    sd = sd[rows] if isinstance(sd, np.ndarray) else sd
    values = {name: data.values[name][rows] for name in data.columns} or data.values[rows]
    initial = None if rows.start else data.initial
    return data.replace(t=data.t[rows], values=values, sd=sd, initial=initial)


def join(pieces: list[np.ndarray], places: list[slice]) -> np.ndarray:
    whole = np.zeros((places[-1].stop, *pieces[0].shape[1:]), np.result_type(pieces[0], float))
    reached = 0
    for piece, rows in zip(pieces, places, strict=True):
        shared = reached - rows.start
        position = np.clip(3 * (np.arange(shared) + 0.5) / max(shared, 1) - 1, 0, 1)
        share = np.ones(len(piece))
        share[:shared] = (1 - np.cos(np.pi * position)) / 2
        whole[rows] += share.reshape(-1, *[1] * (piece.ndim - 1)) * (piece - whole[rows])
        reached = rows.stop
    return whole


def repeats(places: list[slice]) -> float:
    """By how much the windows' sum overstates what is known, as it counts shared rows twice."""
    cover = np.bincount(np.concatenate([np.arange(rows.start, rows.stop) for rows in places]))
    return float(np.sum(cover**2) / cover.sum())


def median_error(errors: np.ndarray, places: list[slice]) -> np.ndarray:
    """The standard error of the median of the windows' estimates, given a row for each window.

    Rows that two windows share count once. A window whose error is NaN tells nothing.
    """
    count = len(places)
    # The variance of a median of Gaussian numbers over that of their mean, within 1%.
    weights = 1 if count <= 2 else np.pi / 2 * count / (count + (0.5 if count % 2 else 1.3))
    with np.errstate(divide="ignore"):
        joint = np.sqrt(weights * count * repeats(places)) / np.nansum(1 / errors, 0)
    return np.where(np.isfinite(joint), joint, np.nan)
