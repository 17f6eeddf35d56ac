"""Approximate draws of a long path: solves of the linearised fit, whose terms are perturbed."""

import numpy as np

from batchfit.analysis.anchors import root_of
from batchfit.analysis.jacobians import linearised_at
from batchfit.analysis.uncertainty import Uncertainty
from batchfit.errors import InputError
from batchfit.linalg.square_root import drawn_nodes
from batchfit.linalg.threads import single_blas_thread
from batchfit.problem.problem import Answer
from batchfit.search.sampling.chains import Drawn


def draw_linearised(answer: Answer, found: Uncertainty, draws: int, seed: int) -> Drawn:
    """The parameters have the fit's covariance, and the path is drawn given them."""
    layout, row, random = answer.problem.layout, answer.row, np.random.default_rng(seed)
    if not np.isfinite(found.noise):
        raise InputError(f"There can be no draws without the fit's errors. {' '.join(found.notes)}")
    space, (linear, readings, values, _) = layout.space, linearised_at(answer)
    slope = np.where(space.log, found.values, space.scale)
    root = root_of(np.nan_to_num(found.covariance) / np.outer(slope, slope))
    theta = row["theta"] + random.standard_normal((draws, root.shape[1])) @ root.T
    theta = np.clip(theta, *layout.shared["bounds"])
    moves, (nodes, block) = theta - row["theta"], row["x"].shape
    with single_blas_thread():
        x = drawn_nodes(linear.terms, nodes, block, moves, found.noise, random)
    places = np.arange(len(values))[:, None] * values[0].size + np.arange(values.shape[2])
    windows, rows = np.divmod(places, readings.jacobian.shape[1])
    by_nodes, by_theta = np.split(readings.jacobian[windows, rows], [readings.span * block], axis=2)
    if answer.covariance is not None and answer.covariance.gain is not None:
        by_theta = answer.covariance.gain
    around = np.minimum(windows[:, :1] + readings.first + np.arange(readings.span), nodes - 1)
    changes = by_nodes @ x[:, around].reshape(draws, len(values), -1).transpose(1, 2, 0)
    read = np.concatenate([row["states"], row["fitted"]], axis=1)
    read = read + (changes + by_theta @ moves.T).transpose(2, 0, 1)
    return Drawn(theta, lambda: read)
