"""Prepare records for a model that does something suddenly.

What happens at known times gets points of the grid. What moves with an unknown cannot: a switch is
then sought within the steps, and a narrow bump makes them short everywhere. A few trial values of
the unknowns tell how many switches can share a step, and how narrow the bump is.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.errors import BatchfitWarning, listed
from batchfit.hints import Rows
from batchfit.integrate.breakpoints import Breakpoints
from batchfit.integrate.events import Switching
from batchfit.models.pde import PDE
from batchfit.models.timing import MOST_THRESHOLDS, Timing, breakpoints_of, timing_of
from batchfit.problem.grid import knots
from batchfit.problem.measurements import Series
from batchfit.problem.records import Records

MOST_IN_A_STEP = 6  # switches, between two points
MOST_STEPS = 16_000  # that a moving bump may call for, in an experiment
TRIALS = 0.5, 0.15, 0.35, 0.65, 0.85  # of the way between an unknown's bounds
TRIAL_EXPERIMENTS = 8
EARLY = 1e-3  # of an experiment


class Stepping(NamedTuple):
    switching: Switching | None = None
    longest: float = np.inf  # step, for a bump
    widest: float = np.inf  # from one point of the grid to the next, for the switches
    timed: tuple[int, ...] = ()  # the entries of theta that move a switch or a narrow bump

    def pieces(self, intervals: np.ndarray, substeps: int) -> np.ndarray:
        """The fewest for each interval."""
        length = min(self.longest * substeps, self.widest)
        return np.ceil(intervals / max(length, intervals.sum() * substeps / MOST_STEPS, 1e-300))


def timing(records: Records) -> Timing:
    return timing_of(records.model, key=records.functions)


def breakpoints(
    records: Records, which: Sequence[int], natural: np.ndarray, moving: bool | None
) -> list[list[Breakpoints]]:
    """By experiment, for some records at a row of `natural` each."""
    space, experiments = records.space, records.space.experiments
    constants = [space.constants(records.data(k)) for k in which]
    numbers = {name: np.concatenate([own[name] for own in constants]) for name in space.known}
    for name, where in space.slices.items():
        own = natural[:, where].reshape(len(which), space.copies(name), -1)
        numbers[name] = np.concatenate(np.repeat(own, experiments // own.shape[1], axis=1))
    spans = np.array([_span(records, s) for k in which for s in records.series[k]])
    spans[:, :1] -= 1e-9 * np.diff(spans)  # to see a switch at the very start
    first, alike = _distinct(numbers, len(spans))
    shared = np.tile([np.inf, -np.inf], (len(first), 1))
    np.minimum.at(shared[:, 0], alike, spans[:, 0])
    np.maximum.at(shared[:, 1], alike, spans[:, 1])
    numbers = {name: rows[first] for name, rows in numbers.items()}
    model, key = records.model, records.functions
    found = breakpoints_of(model, timing(records), numbers, shared, moving, key=key)
    return [[found[k] for k in row] for row in alike.reshape(-1, experiments)]


def _span(records: Records, series: Series) -> np.ndarray:
    if (line := series.timeline) is None:
        return knots(records.model, series)[[0, -1]]
    return np.array([line.start, line.start + line.span])


def _distinct(numbers: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
    table = np.hstack([np.zeros((count, 1)), *numbers.values()])
    _, first, alike = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first, alike.ravel()


def cut_at(records: Records, found: Sequence[Sequence[Breakpoints]]) -> Records:
    """The records with points at these breakpoints, which are by record and experiment."""
    series = [
        [
            one._replace(cuts=np.union1d(one.cuts, own.cuts(knots(records.model, one))))
            for one, own in zip(record, marks, strict=True)
        ]
        for record, marks in zip(records.series, found, strict=True)
    ]
    return replace(records, series=series)


def with_switches(records: Records, adaptive: bool = False) -> tuple[Records, Stepping]:
    """For a grid whose points lie about as close as the samples, or closer.

    `adaptive` steps begin short, and so find a bump at the very start by themselves.
    """
    found, every = timing(records), range(len(records.series))
    if found.hidden:
        warnings.warn(
            "The model has a switch in a while_loop, or in a very long loop, where it cannot be "
            "located. A pulse may be missed, and its time has no derivative. Write the loop as a "
            "sum over an array, as in jnp.sum((t > starts) & (t < ends)).",
            BatchfitWarning,
            stacklevel=2,
        )
    if found.has(moving=False):
        guess = np.tile(records.space.guess, (len(every), 1))
        records = cut_at(records, breakpoints(records, every, guess, False))
    switching = found.between_stops
    if found.in_time:
        switching = replace(switching or Switching(), in_time=1)
    if not found.has(moving=True):
        return records, Stepping(switching, timed=entries_of(records, found.compared))

    which = every[: max(1, TRIAL_EXPERIMENTS // records.space.experiments)]
    trials = np.tile(trial_values(records), (len(which), 1))
    by_trial = breakpoints(records, np.repeat(which, len(TRIALS)).tolist(), trials, True)
    marks = [own for record in by_trial for own in record]
    bumps = [record[0] for record in by_trial[: len(TRIALS)] if record[0].narrow]
    if adaptive:
        early = np.interp(EARLY, [0, 1], _span(records, records.series[0][0]))
        bumps = [own for own in bumps if own.halved[np.diff(own.halved).argmin(), 0] > early]
    records, longest = _for_bumps(records, bumps)
    movers = [own for own, *_ in found.switches if found.of_time(own)]
    movers += found.curves if longest < np.inf else []
    timed = entries_of(records, frozenset(found.compared).union(*movers))
    if switching is None or not switching.in_time:
        return records, Stepping(switching, longest, timed=timed)
    times = [knots(records.model, series) for k in which for series in records.series[k]]
    spans = [_span(records, series) for k in which for series in records.series[k]]
    gap = max(np.diff(t.clip(*ends)).max(initial=0) for t, ends in zip(times, spans, strict=True))
    count, widest = _crowding(marks, 1.5 * max(records.scales[0].spacing, gap / 16))
    return records, Stepping(replace(switching, in_time=count), longest, widest, timed)


def prepared(
    records: Records, continuous: bool = True, adaptive: bool = False
) -> tuple[Records, Stepping, list[str]]:
    """For an exact fit, with the unknowns that move any kind of jump; and notes for its result."""
    records, stepping = with_switches(records, adaptive) if continuous else (records, Stepping())
    names, streams = stepwise(records), records.events.streams if records.events else ()
    movers = [*names, *(name for stream in streams for name in stream.offsets)]
    timed = tuple(sorted({*stepping.timed, *entries_of(records, movers)}))
    return records, stepping._replace(timed=timed), switch_notes(records, names)


def stepwise(records: Records) -> list[str]:
    """The unknowns in a jump that only the samples see: in a measurement, or in a map."""
    model = records.model
    names = timing(records).compared if model.discrete else []
    if any(callable(seen.what) for seen in model.observe.values()):
        names = names + timing_of(model, key=records.functions, measured=True).compared
    return sorted(set(names))


def switch_notes(records: Records, names: Sequence[str]) -> list[str]:
    """What the errors of a fit do not show. `names` are the `stepwise` unknowns."""
    notes = [
        f"The misfit changes in jumps with {listed(names)}, as a switch passes a sample. "
        "The best fit lies between two such jumps, which standard errors do not show."
    ] * bool(names)
    if not records.model.discrete and (count := timing(records).thresholds) > MOST_THRESHOLDS:
        notes.append(
            f"The model has {count} thresholds of the state, and over {MOST_THRESHOLDS} are not "
            "located. If it jumps at them, the fit and its errors may be off: smooth the jumps."
        )
    return notes


def entries_of(records: Records, names: Collection[str]) -> tuple[int, ...]:
    slices = (where for name, where in records.space.slices.items() if name in names)
    return tuple(k for where in slices for k in range(where.start, where.stop))


def trial_values(records: Records) -> np.ndarray:
    space = records.space
    turns = np.add.outer(np.arange(len(TRIALS)), np.arange(len(space.guess)))
    share = np.array(TRIALS)[turns % len(TRIALS)]
    lower, upper = space.to_theta(space.lower), space.to_theta(space.upper)
    bounded = np.isfinite(upper - lower)
    low, high = np.where(bounded, [lower, upper], 0)
    around = np.clip(space.guess * 4 ** (share - 0.5), space.lower, space.upper)
    return np.where(bounded, space.to_natural(low + share * (high - low)), around)


def _for_bumps(records: Records, trials: Sequence[Breakpoints]) -> tuple[Records, float]:
    """The longest step for a bump that moves. One that only changes its shape gets points."""
    if not trials:
        return records, np.inf
    finest = np.array([own.halved[np.diff(own.halved).argmin()] for own in trials])
    lengths = np.diff(finest)[:, 0]
    if np.ptp(finest[:, 0]) > 4 * lengths.max():
        return records, float(np.median(lengths))
    narrowest = trials[int(lengths.argmin())]._replace(switches=np.zeros(0))
    return cut_at(records, [[narrowest] * len(record) for record in records.series]), np.inf


def _crowding(trials: Sequence[Breakpoints], step: float) -> tuple[int, float]:
    """How many switches to allow for in a step, and the longest step for which that does."""
    count, apart = 1, np.inf
    for own in trials:
        t = own.switches[np.diff(own.switches, prepend=-np.inf) > 1e-7 * step]
        within = np.searchsorted(t, t + step) - np.arange(len(t))
        count = max(count, min(len(t), 2), within.max(initial=0))  # any two may come to meet
        apart = min(apart, (t[MOST_IN_A_STEP:] - t[:-MOST_IN_A_STEP]).min(initial=np.inf))
    return int(min(count, MOST_IN_A_STEP)), apart


def within_steps(records: Records, method: str) -> Switching | None:
    """For a grid that takes no further points, so that its steps must seek every switch."""
    found, count = timing(records), 1
    sought = found.in_time
    if found.has():
        t, spacing = knots(records.model, records.series[0][0]), records.scales[0].spacing
        marks = [
            own[0] for own in breakpoints(records, [0] * len(TRIALS), trial_values(records), True)
        ]
        fixed = breakpoints(records, [0], records.space.guess[None], False)[0][0]
        count, widest = _crowding(marks, spacing)
        sought |= len(fixed.switches) > 0
        bumps = [own.halved[own.halved[:, 0] > t[0] + spacing / 2] for own in (marks[0], fixed)]
        if widest < spacing or np.any(np.diff(np.concatenate(bumps)) < spacing / 16):
            _warn(f"{method} has no grid for pulses as brief as the model's, and may miss some.")
    switching = found.between_stops
    return replace(switching or Switching(), in_time=count) if sought else switching


def warn_of_switches(records: Records, method: str) -> None:
    """For a method whose steps pay them no heed."""
    found, faults, model = timing(records), [], records.model
    if found.compared:
        faults.append(f"the jumps give {listed(found.compared)} no derivative")
    timed = any(found.of_time(switch.sources, moving=False) for switch in found.switches)
    if (timed or found.has(moving=False) and not isinstance(model, PDE)) and not model.discrete:
        (marks,) = breakpoints(records, [0], records.space.guess[None], False)
        times = (knots(records.model, series) for series in records.series[0])
        places = (np.searchsorted(t, own.cuts(t)) for own, t in zip(marks, times, strict=True))
        if any(np.any(np.diff(own) == 0) for own in places):
            faults.append("a pulse between two samples may be missed")
    if faults:
        _warn(f"{method} does not locate the model's switches, so {' and '.join(faults)}.")


def _warn(fault: str) -> None:
    remedy = "Smooth the switch, as with jax.nn.sigmoid; or fit an ODE with the default objective."
    warnings.warn(f"{fault} {remedy}", BatchfitWarning, stacklevel=3)
