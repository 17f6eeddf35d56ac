"""What a field's values and positions reveal about how it was stored."""

import numpy as np

ROUNDING = 1e-6  # an imaginary part, relative to the real one
ALIKE = 4  # standard errors within which two mean squares count as equal
REAL_NOTE = "The values are complex with no imaginary part, and were taken as real."


def only_real(values: np.ndarray) -> bool:
    """Whether a complex array's imaginary part is rounding."""
    if not np.iscomplexobj(values):
        return False
    real, imaginary = (np.abs(np.nan_to_num(part)).max() for part in (values.real, values.imag))
    return bool(imaginary <= ROUNDING * real)


def spacing(positions: np.ndarray) -> float:
    return abs(float(positions[-1]) - float(positions[0])) / (len(positions) - 1)


def counts_pixels(positions: np.ndarray) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    return positions[0] in (0, 1) and bool(np.all(np.diff(positions) == 1))


def spans(positions: np.ndarray, intervals: int, length: float) -> bool:
    """Whether so many of their intervals make up `length`, but for rounding."""
    step = spacing(positions)
    return abs(intervals * step - length) <= min(0.25 * step, 2e-3 * length)


def ends_agree(values: np.ndarray, axis: int) -> bool | None:
    """Whether the first and last points differ by no more than noise. None if gaps hide that."""
    u = np.moveaxis(values, axis, 0)
    gap, pairs = _mean_square(u[-1] - u[0])
    if pairs and gap <= ROUNDING**2 * _mean_square(u)[0]:
        return True
    # White noise of variance s has third differences of variance 20 s, and first ones of 2 s.
    rough, count = _mean_square(np.diff(u, 3, axis=0))
    if not pairs or count < len(u):
        return None
    return bool(gap <= rough / 10 * (1 + ALIKE * np.sqrt(2 / pairs + 4 / count)))


def ends_are_closest(values: np.ndarray, axis: int) -> bool:
    """Whether the first and last points are clearly more alike than either and its neighbour."""
    u = np.moveaxis(values, axis, 0)
    gap, pairs = _mean_square(u[-1] - u[0])
    beside = min(_mean_square(u[1] - u[0])[0], _mean_square(u[-1] - u[-2])[0])
    return bool(pairs and gap * (1 + ALIKE * np.sqrt(4 / pairs)) < beside)


def _mean_square(values: np.ndarray) -> tuple[float, int]:
    known = np.abs(values[~np.isnan(values)])
    return float(np.sum(known**2)) / max(len(known), 1), len(known)
