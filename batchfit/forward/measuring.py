"""Predictions as an experiment would measure them."""

from collections.abc import Mapping

import jax
import numpy as np

from batchfit.compiling import evaluate
from batchfit.errors import InputError, listed
from batchfit.models.distributions import draw
from batchfit.models.model import Parameters
from batchfit.models.observation import AUTO, NORMAL, Observation, median_interval
from batchfit.problem.measurements import Channels


def measured(
    channels: Channels,
    t: np.ndarray,
    clean: np.ndarray,
    p: Parameters,
    noise: object,
    random: np.random.Generator,
) -> np.ndarray:
    """By row and channel. `noise` is that of `simulate`."""
    levels, normal = _levels(noise, list(channels)), random.standard_normal(clean.shape)
    noisy = clean.copy()
    for k, (seen, level) in enumerate(zip(channels.values(), levels, strict=True)):
        m, stated = clean[:, k], not np.isnan(level)
        if level == 0 or not (stated or seen.counts or _has_own(seen, noise is True)):
            continue
        if seen.counts:
            dispersion = p[seen.dispersion] if isinstance(seen.dispersion, str) else seen.dispersion
            noisy[:, k] = draw(seen, m, np.asarray(dispersion), random)
        else:
            sd = seen.base * (level if stated else _own_sd(seen, m, p))
            errors = sd * _lingering(seen, t, p, normal[:, k])
            plain = m * np.exp(errors) if seen.logged else m + errors
            noisy[:, k] = plain if seen.distribution == NORMAL else draw(seen, m, sd, random)
        if seen.limits:
            noisy[:, k] = np.clip(noisy[:, k], *seen.limits)
    return noisy


def noisy_arrays(
    channels: Channels, clean: dict[str, np.ndarray], noise: object, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """The same for columns with further axes, whose noise is normal."""
    noisy = {}
    for (name, seen), level in zip(channels.items(), _levels(noise, list(channels)), strict=True):
        sd = (seen.sd or 0) * (noise is True) if np.isnan(level) else level
        real, imaginary = sd * random.standard_normal((2, *clean[name].shape))
        noisy[name] = clean[name] + (
            real + 1j * imaginary if np.iscomplexobj(clean[name]) else real
        )
    return noisy


def _lingering(seen: Observation, t: np.ndarray, p: Parameters, white: np.ndarray) -> np.ndarray:
    if seen.correlation is None:
        return white
    if seen.correlation == AUTO:
        raise InputError(
            'Noise of correlation="auto" cannot be simulated. Give a number or a parameter\'s name.'
        )
    rho = p[seen.correlation] if isinstance(seen.correlation, str) else seen.correlation
    kept, noise = rho ** (np.diff(t) / median_interval([t])), white.copy()
    for k, share in enumerate(kept):
        noise[k + 1] = share * noise[k] + np.sqrt(1 - share**2) * white[k + 1]
    return noise


def _has_own(seen: Observation, numbers: bool) -> bool:
    if seen.sd is None or seen.sd == AUTO:
        return False
    return numbers or seen.modelled_sd or seen.distribution != NORMAL


def _own_sd(seen: Observation, m: np.ndarray, p: Parameters) -> np.ndarray:
    if callable(seen.sd):
        return np.abs(evaluate(jax.vmap(lambda m: 1.0 * seen.sd(m, p)), m)).ravel()
    return np.asarray(p[seen.sd] if isinstance(seen.sd, str) else seen.sd)


def _levels(noise: object, columns: list[str]) -> np.ndarray:
    """NaN where the model is to say."""
    if noise is None or noise is True:
        return np.full(len(columns), np.nan)
    given, named = noise, np.ones(len(columns), bool)
    if isinstance(noise, Mapping) and set(noise) <= set(columns):
        given, named = [noise.get(c, 0.0) for c in columns], np.array([c in noise for c in columns])
    try:
        levels = np.broadcast_to(np.asarray(given, float), len(columns))
        if np.all(np.isfinite(levels) & (levels >= 0)):
            return np.where(named, levels, np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"noise must be a standard deviation, or a dict of them for {listed(columns)}, "
        f"but is {noise!r}."
    )
