"""Approximate draws of a field's solution, by perturbed solves of its linearised 4D-Var."""

import jax
import numpy as np

from batchfit.analysis.anchors import root_of
from batchfit.errors import InputError
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture
from batchfit.search.field_4dvar.estimate import AMPLITUDE
from batchfit.search.field_4dvar.posterior import Posterior
from batchfit.search.field_4dvar.windows import joined


def drawn_changes(answer: FieldAnswer, count: int) -> tuple[np.ndarray, list[Picture]]:
    """Of theta and of the picture, from the answer's. Windows are drawn apart from each other."""
    if not answer.posteriors:
        raise InputError("The time was up before the field was fitted. Raise time_limit.")
    (theta, *_), each = zip(*(_of_window(own, count) for own in answer.posteriors), strict=True)
    pictures = [joined(own, answer.windows) for own in zip(*each, strict=False)]
    if len(each) > 1:  # whose coefficients are better known than one window's
        random = answer.posteriors[0].fit.random(5)
        theta = random.standard_normal(theta.shape) @ root_of(np.nan_to_num(answer.covariance)).T
    return theta[: len(pictures)], pictures


def _of_window(posterior: Posterior, count: int) -> tuple[np.ndarray, list[Picture]]:
    fit = posterior.fit
    here, draws, pictures = fit.simulate(), posterior.draws(count), []
    for draw in draws:
        moved = fit.simulate(x=fit.x + AMPLITUDE * draw)
        change = jax.tree.map(lambda a, b: (a - b) / AMPLITUDE, moved, here)
        pictures.append(Picture.of(fit.record, change))
    fit.programs.forget()
    finite = [k for k, own in enumerate(pictures) if np.isfinite(own.states).all()]
    return draws[finite, fit.theta], [pictures[k] for k in finite]
