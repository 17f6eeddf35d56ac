"""How far the most probable path's parameters lie from the most probable parameters.

Under process noise, the joint mode favours parameters that leave the states small and calm.
Laplace's method adds the log of a determinant to the cost. Its slope, over the curvature, is the
bias.
"""

from dataclasses import replace

import numpy as np

from batchfit.analysis.jacobians import linear_terms, sensitivities, weak_noise
from batchfit.errors import listed
from batchfit.linalg.square_root import log_determinant
from batchfit.problem.problem import Answer

NUDGE = 1e-3  # standard errors
MOST_UNKNOWNS = 16  # each takes a factorisation


def path_bias(answer: Answer) -> list[str]:
    """A warning, if the fit allows for white model error and is biased by over a standard error."""
    problem, row, objective = answer.problem, answer.row, answer.problem.objective
    white = "model" in (getattr(objective, "covariances", None) or {}) or getattr(
        objective, "automatic", False
    )
    if not white or getattr(objective, "scheme", "") == "central":
        return []
    if not 0 < len(row["theta"]) <= MOST_UNKNOWNS or not np.isfinite(here := _volume(answer)):
        return []
    (information,), (gain,) = sensitivities([answer])
    values, vectors = np.linalg.eigh(information / weak_noise(answer) ** 2)
    if not (known := values > 1e-12 * values[-1]).any():
        return []
    root, slopes = vectors[:, known] / np.sqrt(values[known]), []
    for move in root.T:
        step = NUDGE / max(1, np.abs(move).max())
        moved = {"theta": row["theta"] + step * move, "x": row["x"] + step * gain @ move}
        rows = {name: own[None] for name, own in (row | moved).items()}
        slopes.append((_volume(replace(answer, rows=rows, best=0)) - here) / step)
    bias = np.abs(root @ slopes) / 2 / np.linalg.norm(root, axis=1).clip(1e-300)
    labels = problem.layout.space.labels([data.name for data in problem.layout.data(answer.record)])
    if not (
        biased := [
            f"{k} by about {own:.2g}" for k, own in zip(labels, bias, strict=True) if own > 1
        ]
    ):
        return []
    return [
        f"Under process noise, the most probable path biases {listed(biased)} standard errors. "
        'Declare the noise in the model, as in process_noise={"x": sd}, and fit with the default '
        "objective, which integrates over the paths."
    ]


def _volume(answer: Answer) -> float:
    """log det J'J of the path, less that of the step from the noise to the path."""
    if (terms := linear_terms(answer)) is None:
        return np.nan
    (nodes, block), model = answer.row["x"].shape, dict(terms)["model"]
    later = model.jacobian[..., (model.span - 1) * block : model.span * block]
    steps = np.linalg.slogdet(later[later.any(axis=(1, 2))])[1]
    return log_determinant([own for _, own in terms], nodes, block) - 2 * steps.sum()
