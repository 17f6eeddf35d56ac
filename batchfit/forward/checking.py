"""The last line of defence: does a simulation from the answer give the misfit that it reports?

The distance between the two sets of fitted values, in units of the noise, bounds how many standard
errors the answer can be off. It may be a tenth, or a hundredth of the noise at each measurement.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batchfit.forward.resimulation import Simulated
from batchfit.hints import Rows
from batchfit.problem.check import Check
from batchfit.problem.events.following import fault_text
from batchfit.problem.layout import Layout, misfits, sides_of
from batchfit.solvers.status import ITERATION_LIMIT, STALLED

# How far a perturbation may grow in a record that is simulated whole, and else in one stretch.
WHOLE, STRETCH = 1e5, 1e2
SSE_CHANGE = 0.005
OUTSIDE, DWARFED = 1e-3, 1e-9  # of its own size and of any, by which a state may pass a bound
# Times what is aimed for, when refinement can do no more.
TOLERATED, TOLERATED_WITHOUT_NOISE = 2.0, 100.0
# The least noise, as a share of the data's size: of any data, and of those that seem to have none.
FINEST, NOISELESS = 1e-15, 1e-5


Simulate = Callable[..., Simulated]  # see `simulate_again`


class Comparison(NamedTuple):
    """By record."""

    simulated: Simulated
    noise: np.ndarray  # the sd of a weighted misfit
    distance: np.ndarray  # between the fitted and the simulated values, in units of that
    allowed: np.ndarray  # distance
    excess: np.ndarray  # over what is aimed for
    tolerated: np.ndarray  # excess
    growth: np.ndarray  # that was allowed


@np.errstate(all="ignore")  # a failed member holds infinities
def compare(
    layout: Layout, simulate: Simulate, which: np.ndarray, best: Rows, lenience: float = 1.0
) -> Comparison:
    """For the records `which`, whose best members are finite."""
    y, weight = np.asarray(layout.cases["y"]), np.asarray(layout.cases["noise"].weight)
    count, (noise, noiseless) = np.sum(y == y, axis=(1, 2, 3)), noise_of(layout, best)
    tolerated = np.where(noiseless, TOLERATED_WITHOUT_NOISE, TOLERATED)
    leeway = lenience * np.where(noiseless & (lenience > 1), TOLERATED_WITHOUT_NOISE, 1)
    strict = np.where(noiseless, 1, lenience)  # the SSE that is reported gets no leeway
    tolerance = np.clip(1e-4 * noise / layout.cases["noise"].unit, 1e-14, 1e-10)
    allowed = np.maximum(0.1, 0.01 * np.sqrt(count))

    def attempt(which: np.ndarray, growth: float) -> Comparison:
        simulated = simulate(which, best, tolerance, growth)
        scale, present = weight[which] / noise[which, None, None, None], y[which] == y[which]
        theirs, ours = (
            np.where(present, scale * (fitted[:, :, None] - y[which]), 0)
            for fitted in (simulated.fitted, best["fitted"][which])
        )
        distance = np.sqrt(np.sum((theirs - ours) ** 2, axis=(1, 2, 3)))
        change = np.abs(np.sum(theirs**2 - ours**2, axis=(1, 2, 3)))
        change /= np.maximum(count[which], np.sum(ours**2, axis=(1, 2, 3)))
        excess = (
            np.maximum(distance / allowed[which], change / SSE_CHANGE * strict[which])
            / leeway[which]
        )
        excess = np.where(np.isnan(excess) | simulated.faults.any(axis=1), np.inf, excess)
        figures = (
            noise[which],
            distance,
            allowed[which],
            excess,
            tolerated[which],
            np.full(len(which), growth),
        )
        return Comparison(simulated, *figures)

    found = attempt(which, WHOLE)
    chaotic = np.flatnonzero(found.simulated.restarted.any(axis=1) & (found.excess > 1))
    if len(chaotic):
        again = attempt(which[chaotic], STRETCH)
        for whole, part in zip([*found[0], *found[1:]], [*again[0], *again[1:]], strict=True):
            whole[chaotic] = part
    return found


@np.errstate(all="ignore")
def noise_of(layout: Layout, best: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Its sd, and whether there seems to be none.

    Noise of one size shows in the small measurements, however large the others are.
    """
    y, noise = np.asarray(layout.cases["y"]), layout.cases["noise"]
    apart = np.where(y == y, best["fitted"][:, :, None] - y, 0)
    squares = (noise.weight * apart) ** 2
    total = squares.sum(axis=(1, 2, 3))
    seen = best.get("noise", np.sqrt(total / np.sum(y == y, axis=(1, 2, 3))))
    near = np.pad(np.abs(best["fitted"]), ((0, 0), (1, 1), (0, 0)), "edge")
    near = np.where(layout.log, 1.0, np.max([near[:, :-2], near[:, 1:-1], near[:, 2:]], axis=0))
    shares = np.abs(apart) / near[:, :, None]
    plain = (shares > 1e-4) & (shares < 0.3)  # neither a solver's error, nor a value of nothing
    evident = np.sum(np.where(plain, squares, 0), axis=(1, 2, 3)) > 0.02 * total
    stated = np.reshape(layout.has_sd, (len(y), -1)).any(axis=1)
    # After much growth, the errors of the last values can hide the noise that the first ones show.
    plain &= (np.fmax.accumulate(near[:, ::-1], axis=1)[:, ::-1] > 1e6 * near)[:, :, None]
    count = plain.sum(axis=(1, 2, 3))
    early = np.sqrt(np.sum(np.where(plain, squares, 0), axis=(1, 2, 3)) / count)
    hidden = ~stated & ~evident & (count >= 3) & (seen < NOISELESS * noise.unit)
    seen = np.where(hidden, np.minimum(early, seen), seen)
    least = noise.unit * np.where(stated | evident | hidden, FINEST, NOISELESS)
    return np.fmax(np.maximum(least, 0.3 * stated), seen), (seen < least) & ~stated & ~hidden


@np.errstate(all="ignore")
def findings(
    layout: Layout, which: np.ndarray, best: Rows, found: Comparison, fixed: bool | None
) -> list[Check]:
    """The check of each of these records.

    With `fixed`, the user chose the steps. It is None for single shooting, which has no gaps.
    """
    sse = _sse(layout, which, found.simulated.fitted)
    stretches = (1 + found.simulated.restarted.sum(axis=1)).tolist()
    confirmed = (found.excess <= found.tolerated).tolist()
    each, outside = [], outside_bounds(layout, found.simulated.states)
    for k, record in enumerate(which.tolist()):
        agrees, text = confirmed[k], "An independent simulation"
        text += f", in {stretches[k]:,} stretches," if stretches[k] > 1 else ""
        if agrees and outside[k].any():
            beyond = _beyond_bounds(layout, record, found.simulated.states[k], outside[k])
            agrees, text = False, f"{text} does not confirm the fit: {beyond}"
        elif agrees:
            text += " confirms the misfit."
        elif fault := fault_text(
            found.simulated.faults[k], layout.grids[record].points, layout.labels(record)
        ):
            text += f" does not confirm the fit: at its parameters, {fault}"
        else:
            text += f" does not confirm the fit: {_difference(layout, record, best, found, k, sse)}"
            text += " " + _remedy(best["status"][record], fixed)
        own = Check(agrees=agrees, sse=float(sse[k]), stretches=stretches[k])
        each.append(own | {"distance": float(found.distance[k]), "text": text})
    return each


def outside_bounds(layout: Layout, states: np.ndarray, share: float = OUTSIDE) -> np.ndarray:
    """By run and bounded state, whether it leaves its bounds by over a share of its size."""
    model = layout.model
    own, sizes = states[..., [*map(model.states.index, model.bounds)]], np.abs(states)
    lower, upper = np.reshape([*model.bounds.values()], (-1, 2)).T
    slack = share * np.fmax.reduce(np.abs(own), axis=1)
    slack += DWARFED * np.fmax.reduce(sizes, axis=(1, 2))[:, None]
    return np.fmax.reduce(np.maximum(lower - own, own - upper), axis=1) > slack


def _beyond_bounds(layout: Layout, record: int, states: np.ndarray, outside: np.ndarray) -> str:
    """Words for the first state that leaves its bounds."""
    name, (lower, upper) = [*layout.model.bounds.items()][outside.argmax()]
    own = states[:, layout.model.states.index(name)]
    at = np.nanargmax(np.maximum(lower - own, own - upper))
    bound, t = np.clip(own[at], lower, upper), layout.grids[record].points.t[at]
    return (
        f"{name} is {own[at]:.4g} at t = {t:.6g}, beyond its bound of {bound:.6g}. Check the "
        "bound, and the equation near it."
    )


def _sse(layout: Layout, which: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Of the grids' measurements, which the cases may have replaced."""
    y, side = np.array([layout.grids[k].y for k in which]), None
    if any(one.side is not None for k in which for one in layout.series[k]):
        sides = (sides_of(layout, k, layout.grids[k]) for k in which)
        side = np.array([np.zeros(y.shape[1:]) if own is None else own for own in sides])
    return np.sum(misfits(layout, fitted, y, side) ** 2, axis=(1, 2, 3))


def _remedy(ending: int, fixed: bool | None) -> str:
    if ending == ITERATION_LIMIT and fixed is not None:
        return "The best start ran out of iterations with gaps still open. Raise max_iterations."
    if ending == STALLED and fixed is not None:
        return "The gaps in the trajectory would not close. Narrow the bounds on the parameters."
    if fixed:
        return "The steps are too long. Raise substeps, or leave it out."
    return (
        "Finer steps did not mend it. The noise may be too small beside the largest values, which "
        'scale="log" or an sd for each value would cure; or the model jumps where that cannot be '
        "seen, as in a while_loop."
    )


def _difference(
    layout: Layout, record: int, best: Rows, found: Comparison, k: int, sse: np.ndarray
) -> str:
    grid, weight = layout.grids[record], layout.cases["noise"].weight[record]
    if not np.isfinite(sse[k]):
        lost = ~np.isfinite(found.simulated.states[k]).all(axis=1)
        if not lost.any():
            return "what is measured is not finite along it."
        labels, first = layout.labels(record), lost.argmax()
        place = f" in {labels[int(grid.points.experiment[first])]}" if len(labels) > 1 else ""
        return f"it diverges, or cannot be continued, before t = {grid.points.t[first]:.6g}{place}."
    apart = weight * np.abs(found.simulated.fitted[k] - best["fitted"][record])[:, None]
    apart = np.where(np.isnan(grid.y), 0, apart) / found.noise[k]
    point, _, channel = np.unravel_index(apart.argmax(), apart.shape)
    reported = _sse(layout, np.array([record]), best["fitted"][[record]])[0]
    return (
        f"it gives SSE {sse[k]:.6g}, not {reported:.6g}, and differs by "
        f"{apart.max():.2g} times the noise in {list(layout.channels)[channel]} at "
        f"t = {grid.points.t[point]:.6g}."
    )
