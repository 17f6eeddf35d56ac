"""Local observability over an attractor, from delay or derivative coordinates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batchfit.analysis.observability.delays import check_inverse, delay_jacobians, lag_table
from batchfit.analysis.observability.derivatives import lie_jacobians
from batchfit.analysis.observability.spectra import Spectra, quantile, rank_test, spectra
from batchfit.analysis.observability.swarm import attractor, scales_at
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.device import takes_device
from batchfit.errors import InputError, check_count, listed
from batchfit.hints import UserFunction
from batchfit.linalg.threads import single_blas_thread
from batchfit.models.checks import check_model
from batchfit.models.map import Map
from batchfit.models.model import Model, Observe
from batchfit.problem.events.timeline import features
from batchfit.problem.records import refuse, refuse_without_states
from batchfit.results.observability import Observability
from batchfit.tasks.identify.records import channels_named, check_kind
from batchfit.tasks.running import stamped

DEFAULT_DELAYS = np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 30]) / 10  # of the time scale
MOST_RANK_TESTS = 8  # chunks


@takes_device(whole=True)
def observability(
    model: Model,
    *,
    observe: str | Sequence[str] | Observe | None = None,
    delays: ArrayLike | None = None,
    coordinates: int | Sequence[int] | None = None,
    backward: int = 0,
    backward_delays: ArrayLike | None = None,
    derivatives: bool = False,
    inverse: UserFunction | None = None,
    points: ArrayLike = 1000,
    seed: int = 0,
    device: str = "auto",
) -> Observability:
    """How much a few measurements amplify noise, in each state and unknown parameter.

    observe: names of states or of the model's measurements, or a dict as in the model.
    delays: the time between coordinates; one or several. By default 1 for a map, and a range
        around the time scale of an ODE.
    coordinates: how many values of each measurement are used; one number or several.
    backward: how many of those lie in the past, `backward_delays` apart (default: `delays`).
    derivatives: use the measurements' time derivatives (Lie derivatives) instead of delays.
    inverse: for a map's backward coordinates, g(t, x, p), the state before x.
    points: how many points to take from the attractor, or an array of points x states.
    device: "cpu" or "gpu". "auto" is the CPU.
    """
    check_kind(model, "observability")
    channels = channels_named(model, observe)
    refuse("observability", features(model, channels, []))
    refuse_without_states(model, "observability")
    if model.inputs:
        raise InputError(
            f"The model reads the inputs {listed(model.inputs)}, so it has no attractor of its "
            "own. Use `identify` with a Data that holds them."
        )
    layout = UnknownsLayout(
        model.values(), [name for name in model.unknowns if name in model.parameters]
    )
    labels = (*model.states, *layout.labels)
    counts = _counts(coordinates, backward, len(channels), labels)
    check_count("seed", seed, least=0)
    if derivatives and (isinstance(model, Map) or backward or delays is not None):
        raise InputError(
            "Derivative coordinates are for an ODE, and take neither delays nor backward "
            "coordinates. Leave those out, or leave out derivatives."
        )
    if backward_delays is not None and not backward:
        raise InputError("backward_delays needs backward coordinates. Set backward to 1 or more.")
    ahead = _delays(model, "delays", delays)
    behind = _delays(model, "backward_delays", backward_delays)
    check_model(model.observing(channels))

    where = _points(model, points, seed)
    scales = scales_at(model, layout.template, *where)
    observations = list(channels.values())
    if derivatives:
        ahead = np.array([np.nan])
        chunks = lie_jacobians(model, layout, observations, where, counts.max())
    else:
        if ahead is None:
            discrete = isinstance(model, Map)
            ahead = np.ones(1) if discrete else float(f"{scales.time:.1g}") * DEFAULT_DELAYS
        behind = ahead if behind is None else behind
        if len(behind) not in (1, len(ahead)):
            raise InputError(
                f"backward_delays must be one number, or one for each of the {len(ahead)} delays, "
                f"but has {len(behind)}."
            )
        if backward and isinstance(model, Map):
            inverse = inverse or getattr(model, "inverse", None)
            check_inverse(model, inverse, layout, where)
        lags = lag_table(ahead, behind, backward, counts.max())
        chunks = delay_jacobians(model, layout, observations, where, lags, scales, inverse)

    values = np.abs(layout.split(layout.template)[0])
    sizes = np.concatenate([scales.states, np.where(values > 0, values, 1.0)])
    sd = np.array([observation.sd or 1.0 for observation in observations])
    with single_blas_thread():
        found, first = _reduce(chunks, counts, sd, sizes)
    if np.isnan(found.conditioning).all():
        raise InputError(
            "The trajectory from every point diverges, or its measurement is not a number, within "
            "the coordinates. Use shorter delays or fewer coordinates, above all backward ones."
        )
    rank, lost = rank_test(first, sizes)
    measured = {o.what for o in observations if isinstance(o.what, str)}
    result = Observability(
        labels=labels,
        states=model.states,
        hidden=tuple(state for state in model.states if state not in measured),
        observed=tuple(channels),
        delays=ahead,
        coordinates=counts,
        backward=backward,
        points=where[1],
        uncertainty=dict(zip(labels, np.moveaxis(found.uncertainty, -1, 0), strict=True)),
        conditioning=found.conditioning,
        correlations=found.correlation,
        rank=rank,
        unidentifiable={label for label, is_lost in zip(labels, lost, strict=True) if is_lost},
        jacobian=first[0, 0],
    )
    return stamped(result, "observability", model, [], {"derivatives": derivatives, "seed": seed})


def _reduce(
    chunks: Iterable[np.ndarray], counts: np.ndarray, sd: np.ndarray, sizes: np.ndarray
) -> tuple[Spectra, np.ndarray]:
    """The spectra (delays x counts x points), and the Jacobians of some of the points."""
    parts, samples = [], list[np.ndarray]()
    for chunk in chunks:
        if len(samples) < MOST_RANK_TESTS:
            samples.append(chunk[:, :: -(-chunk.shape[1] // 16)])
        rows = (chunk / sd[:, None]).reshape(*chunk.shape[:2], -1, len(sizes))
        each = [spectra(rows[:, :, : count * len(sd)], sizes) for count in counts]
        part = Spectra(*(np.stack(arrays, axis=1) for arrays in zip(*each, strict=True)))
        parts.append(part._replace(correlation=quantile(part.correlation, 0.5, 2)[:, :, None]))
    found = Spectra(*(np.concatenate(arrays, axis=2) for arrays in zip(*parts, strict=True)))
    first = np.concatenate(samples, axis=1)
    first = first.reshape(*first.shape[:2], -1, len(sizes))
    return found._replace(correlation=quantile(found.correlation, 0.5, 2)), first


def _counts(coordinates: Any, backward: int, channels: int, labels: tuple[str, ...]) -> np.ndarray:
    check_count("backward", backward, least=0)
    if coordinates is None:
        coordinates = max(-(-(2 * len(labels) + 1) // channels), backward + 1)
    counts = list(coordinates) if np.ndim(coordinates) else [coordinates]
    for count in counts or [None]:
        check_count("coordinates", count)
    if min(counts) * channels < len(labels):
        raise InputError(
            f"There are too few coordinates: {min(counts)} of each measurement give "
            f"{min(counts) * channels} values for {len(labels)} unknowns ({listed(labels)}). "
            f"Use at least {-(-len(labels) // channels)}, measure more, or fix parameters."
        )
    if backward >= min(counts):
        raise InputError(
            f"One of the {min(counts)} coordinates is the present, so backward can be "
            f"{min(counts) - 1} at most, but is {backward}."
        )
    return np.array(counts)


def _delays(model: Model, option: str, given: object) -> np.ndarray | None:
    if given is None:
        return None
    try:
        delays = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        delays = np.zeros(0)
    if delays.ndim != 1 or not delays.size or not ((delays > 0) & (delays < np.inf)).all():
        raise InputError(f"{option} must be one or more positive numbers, but is {given!r}.")
    if isinstance(model, Map) and (delays % 1).any():
        raise InputError(f"A map's {option} count iterations, so must be whole, but are {given!r}.")
    return delays


def _points(model: Model, points: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if np.ndim(points) == 0:
        check_count("points", points)
        return attractor(model, model.values(), points, seed)
    x = np.atleast_2d(np.array(points, dtype=float))
    if x.shape[1:] != (len(model.states),) or not x.size or not np.isfinite(x).all():
        raise InputError(
            f"points must be a count, or finite numbers in rows of {len(model.states)} "
            f"({listed(model.states)}), but has shape {x.shape}."
        )
    return np.full(len(x), model.t0 or 0.0), x
