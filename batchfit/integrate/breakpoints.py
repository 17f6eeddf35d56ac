"""Where a field does something sudden in time, however briefly.

Between two times at which the modes differ, repeated section finds every switch. A pulse that no
sample hits still shows, in the quotient of a `%` or the side of an `abs`. The peak of a smooth bump
shows in the same way, as a change in the sign of an operand's slope. The pieces between those
breakpoints are then halved until every curve of the time is nearly a cubic on each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Of some cases and a time for each: digests of the modes and of the slopes' signs, and the curves.
Look = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
SAMPLES, FEWEST_SAMPLES = 2**12, 64  # of one case, and of each of many
SECTIONS = 8
MOST_BREAKPOINTS, MOST_PEAKS = 20_000, 4_000  # of a case
NARROW = 8  # the longest piece over the shortest
SHORTEST = 1e-9  # piece, as a share of the span
ROUGH, FAINT = 0.25, 1e-8  # a fourth difference over a piece's range; that over the curve's


class Breakpoints(NamedTuple):
    switches: np.ndarray  # times
    halved: np.ndarray  # pieces x 2: the ends of those that had to be made short

    @property
    def narrow(self) -> bool:
        """Whether some curve is far quicker in one place than elsewhere."""
        lengths = np.diff(self.halved)
        return bool(lengths.max(initial=0) > NARROW * lengths.min(initial=np.inf))

    def cuts(self, knots: np.ndarray) -> np.ndarray:
        """The times at which steps must end besides these, if they are to miss nothing."""
        if len(knots) < 2:
            return np.zeros(0)

        def interval(t: np.ndarray) -> np.ndarray:
            return np.clip(np.searchsorted(knots, t), 1, len(knots) - 1)

        lengths = np.diff(knots, prepend=np.nan)
        short = 2 * np.diff(self.halved) < lengths[interval(self.halved)]
        t = np.union1d(self.switches, self.halved[short])
        ends = interval(t)
        near = 1e-11 * lengths[ends] + 16 * np.spacing(np.abs(knots).max())
        apart = np.minimum(t - knots[ends - 1], knots[ends] - t) > near
        return t[apart & (np.diff(t, prepend=-np.inf) > near)]


def find_breakpoints(look: Look, spans: np.ndarray) -> list[Breakpoints]:
    """For each case, between the two times of its row of `spans`."""
    count, samples = len(spans), max(FEWEST_SAMPLES, min(SAMPLES, 64 * SAMPLES // len(spans)))
    t = spans[:, :1] + np.diff(spans) * np.linspace(0, 1, samples + 1)
    case, (digests, curves) = np.arange(count), _at(look, np.arange(count), t)
    low, high = np.fmin.reduce(curves, axis=1), np.fmax.reduce(curves, axis=1)
    grain = 4 * np.spacing(np.abs(spans).max(axis=1))
    cases, times, switch = _changes(look, case, t, digests, grain)
    marks = _at(look, cases, times[:, None])[1][:, 0]
    np.fmin.at(low, cases, marks)
    np.fmax.at(high, cases, marks)
    with np.errstate(over="ignore"):
        faint = FAINT * (high - low) + 1e-12 * np.fmax(np.abs(low), np.abs(high))

    owners, edges = np.concatenate([case, cases, case]), np.concatenate([t[:, 0], times, t[:, -1]])
    order = np.lexsort((edges, owners))
    owners, ends = owners[order], np.column_stack([edges[order][:-1], edges[order][1:]])
    inner = owners[1:] == owners[:-1]
    shortest = np.maximum(SHORTEST * np.diff(spans)[:, 0], 64 * grain)
    owners, ends = _halved(look, owners[1:][inner], ends[inner], faint, shortest, grain)
    found = _by_case(cases[switch], times[switch], count), _by_case(owners, ends, count)
    return [Breakpoints(np.sort(own), pieces) for own, pieces in zip(*found, strict=True)]


def _at(look: Look, case: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a row of times in each of some cases. What is not finite becomes NaN."""
    digests, curves = look(np.repeat(case, t.shape[1]), t.ravel())
    curves = np.where(np.abs(curves) < 1e300, curves, np.nan)
    return digests.reshape(*t.shape, 2), curves.reshape(*t.shape, curves.shape[1])


def _changes(
    look: Look, case: np.ndarray, t: np.ndarray, digests: np.ndarray, grain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The case and the time of each change in a digest, and whether it is the modes'."""
    heeded, found = np.ones((len(grain), 2), bool), []
    while True:
        differs = digests[:, 1:] != digests[:, :-1]
        # Rounding alone can make a sign flicker without end.
        for kind, most in enumerate([MOST_BREAKPOINTS, MOST_PEAKS]):
            crowd = np.bincount(case, differs[..., kind].sum(axis=1), len(grain))
            heeded[:, kind] &= crowd <= most
        differs &= heeded[case, None]
        row, place = np.nonzero(differs.any(axis=2))
        case, ends, switch = (
            case[row],
            t[row[:, None], place[:, None] + np.arange(2)],
            differs[row, place],
        )
        done = ends[:, 1] - ends[:, 0] <= grain[case]
        found.append((case[done], ends[done, 1], switch[done, 0]))
        if done.all():
            cases, times, switches = map(np.concatenate, zip(*found, strict=True))
            return cases, times, switches
        case, ends = case[~done], ends[~done]
        t = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, SECTIONS + 1)
        t[:, -1] = ends[:, 1]
        digests = _at(look, case, t)[0]


def _halved(
    look: Look,
    case: np.ndarray,
    ends: np.ndarray,
    faint: np.ndarray,
    shortest: np.ndarray,
    grain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The parts of those pieces on which some curve was rough, and the case of each."""
    found, whole = [(case[:0], ends[:0])], True
    while len(case) and faint.shape[1]:
        length = np.diff(ends)
        margin = np.minimum(np.maximum(1e-9 * length, 4 * grain[case, None]), length / 2)
        t = ends[:, :1] + margin + (length - 2 * margin) * np.linspace(0, 1, 5)
        curves = _at(look, case, t)[1]
        spread, bend = np.ptp(curves, axis=1), np.abs(np.diff(curves, 4, axis=1)[:, 0])
        rough = ((bend > ROUGH * spread) & (spread > faint[case])).any(axis=1)
        rough &= (length[:, 0] > shortest[case]) & (np.bincount(case)[case] < MOST_BREAKPOINTS)
        if not whole:
            found.append((case[~rough], ends[~rough]))
        (start, end), middle = ends[rough].T, ends[rough].mean(axis=1)
        ends = np.column_stack([np.append(start, middle), np.append(middle, end)])
        case, whole = np.tile(case[rough], 2), False
    cases, pieces = map(np.concatenate, zip(*found, strict=True))
    return cases, pieces


def _by_case(case: np.ndarray, values: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(case, kind="stable")
    return np.split(values[order], np.searchsorted(case[order], np.arange(1, count)))
