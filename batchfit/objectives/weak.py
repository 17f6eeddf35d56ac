"""Weak-constraint 4D-Var: the model may be wrong by u = dx/dt - f, at a price.

    cost = (alpha sum |y - h(x)|_A^2 + (1 - alpha) sum (|u|_B^2 + |roughness|_E^2)) / nodes

For a map, u = x[n+1] - f. The roughness belongs to the central scheme only, and bounds are exact.
Alpha falls from near 1 in stages, each starting from the answer of the one before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_positive, listed
from batchfit.integrate.schemes import CENTRAL_DIFFERENCE, ROUGHNESS, SCHEMES
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.collocation import collocation
from batchfit.links.delay_grid import Spacing
from batchfit.links.delays import delayed
from batchfit.models.map import Map
from batchfit.models.model import Model
from batchfit.objectives.ladder import Ladder, rungs, time_per_error
from batchfit.problem.case import Case, ErrorWeights
from batchfit.problem.covariances import Belief, check_covariances, covariance, inverse_root
from batchfit.problem.grid import TimeGrid
from batchfit.problem.layout import inverse_sd
from batchfit.problem.parts import Links
from batchfit.problem.problem import Objective, Problem
from batchfit.problem.records import Records, read_records

LADDER = (0.9999, 0.999, 0.99, 0.9, 0.5, *(10.0**-k for k in range(1, 13)))
SEARCH_START = 0.9
WEIGHTS = {"data": 1.0, "model": 1.0, "smoothness": 1e5}
LETTERS = {"A": "data", "B": "model", "E": "smoothness"}
COVARIANCES = ("data", "model")
# The unit of time in correlation times. It is 1 for Lorenz-96, as in the papers' weights.
TIME_UNIT = 4.0


class Unchosen(str):
    """A default that a fit may improve on."""


@dataclass(frozen=True)
class Weak4DVar:
    """The cost of misfit plus model error, minimised by continuation in alpha.

    alpha: the weight of the data, between 0 and 1. A number is where the continuation ends, and a
        sequence is the whole schedule. "auto" chooses the least out-of-sample error.
    scheme: "trapezoid", "hermite-simpson" or "central". If neither it nor `step` is given, a fit
        begins with the first, and refines both until they no longer move the parameters.
    weights: the diagonals "data" (A), "model" (B) and "smoothness" (E) in the user's units: each a
        number, a sequence or a dict by name. Without them, states and time are scaled.
    step: the longest step of the model's grid. By default a tenth of the data's correlation time.
    background: (mean, sd) or (mean, covariance matrix) of the first state.
    covariances: of the errors of the "data" and of the "model", in place of weights: each a
        variance, one per column or state, or a matrix. The model's is per iteration of a map, and
        otherwise per unit of time. With them, alpha = 0.5 gives the most probable trajectory.
    """

    alpha: ArrayLike = 0.5
    scheme: str = Unchosen("trapezoid")
    weights: Mapping[str, ArrayLike | Mapping[str, float]] | None = None
    _: KW_ONLY
    step: float | None = None
    background: tuple[ArrayLike, ArrayLike] | None = None
    covariances: Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)
        if self.step is not None:
            check_positive("step", self.step)
        if self.weights is not None and not isinstance(self.weights, Mapping):
            raise InputError(
                f'weights must be a dict, such as {{"model": 2}}, not {self.weights!r}.'
            )
        for name in self.weights or {}:
            check_choice("A key of weights", name, [*WEIGHTS, *LETTERS])
        weighted = {LETTERS.get(name, name) for name in self.weights or {}}
        for name in weighted & {*check_covariances(self.covariances, COVARIANCES)}:
            raise InputError(f'"{name}" has both a weight and a covariance. Give one of them.')
        self.schedule()

    @property
    def automatic(self) -> bool:
        return isinstance(self.alpha, str) and self.alpha == "auto"

    @property
    def may_refine(self) -> bool:
        return isinstance(self.scheme, Unchosen) and self.step is None

    def schedule(self) -> np.ndarray:
        """For "auto", the stages before the search begins."""
        try:
            alpha = np.asarray(SEARCH_START if self.automatic else self.alpha, float)
        except (TypeError, ValueError):
            alpha = np.zeros(0)
        if alpha.ndim > 1 or not alpha.size or not np.all((alpha > 0) & (alpha < 1)):
            raise InputError(
                "alpha must be a number strictly between 0 and 1, a sequence of them "
                f'or "auto", but is {self.alpha!r}.'
            )
        return alpha if alpha.ndim else np.array([*(a for a in LADDER if a > alpha), alpha])

    def discretise(
        self,
        model: Model,
        records: Sequence[Sequence[Data]],
        precise: bool = True,
        spacing: Spacing | None = None,
    ) -> Problem:
        """Unless it is `precise`, the last stage is solved only as far as a basin study needs.

        `spacing` is that of a delay equation's grid.
        """
        expected = "model" in (self.covariances or {})
        raw = self.weights is not None or expected
        read = read_records(
            model,
            records,
            self.background,
            self.covariances,
            raw=raw,
            allowed=COVARIANCES,
            plain="Weak4DVar",
        )
        if model.discrete and (self.scheme != "trapezoid" or self.step is not None):
            raise InputError(
                "A map's model error is x[n+1] - f(x[n]), so it takes neither a scheme nor a step. "
                "Leave them out."
            )
        if self.weights is None and precise:
            read.check_priors("by Weak4DVar")
        if isinstance(self.background, Belief) and precise and not all(read.has_sd):
            raise InputError("Weak4DVar needs data with an sd, to weigh them against a result.")
        links: Links
        stand_ins = False
        if not model.delays:
            links = collocation(read, self.scheme, self.step, self._weigh, precise)
            stand_ins = links.stand_in_order is not None
        elif self.scheme == "central":
            raise InputError('A DDE takes the scheme "trapezoid" or "hermite-simpson".')
        else:
            links = delayed(read, spacing or Spacing(self.step), self.scheme, self._weigh)
        schedule = Ladder(rungs(self.schedule(), precise, stand_ins), expected)
        return Problem(links, Gaussian("l2", read.correlation), schedule, self)

    def _diagonal(self, name: str, labels: Sequence[str]) -> np.ndarray:
        """The square roots of a diagonal weight."""
        weights = {LETTERS.get(key, key): v for key, v in (self.weights or {}).items()}
        given = weights.get(name, WEIGHTS[name])
        if isinstance(given, Mapping) and set(given) <= set(labels):
            given = [given.get(label, WEIGHTS[name]) for label in labels]
        try:
            diagonal = np.broadcast_to(np.asarray(given, float), len(labels))
        except (TypeError, ValueError):
            diagonal = np.array([np.nan])
        if not np.all(np.isfinite(diagonal) & (diagonal >= 0)):
            raise InputError(
                f'The weight "{name}" must be a number that is not negative, or one for each of '
                f"{listed(labels)}, but is {given!r}."
            )
        return np.sqrt(diagonal)

    def _weigh(
        self, records: Records, record: int, grid: TimeGrid, _: TimeGrid, case: Case
    ) -> Case:
        model, scales, raw = records.model, records.scales[record], records.raw
        spread = np.ones(len(scales.spread)) if raw else scales.spread
        spacing = model.dt if isinstance(model, Map) else scales.spacing
        if self.covariances and "model" in self.covariances:
            matrix = covariance('The covariance "model"', self.covariances["model"], model.states)
            root = inverse_root(matrix) * np.sqrt(spacing * time_per_error(model))
        else:
            time = 1.0 if model.discrete or raw else TIME_UNIT * scales.time
            root = self._diagonal("model", model.states) * time / spread
        smoothness = self._diagonal("smoothness", model.states) / spread
        count = np.sum((grid.points.h > 0) + grid.points.first)
        weight, sd = case["noise"].weight, 1.0
        if raw:
            weight = weight * self._diagonal("data", list(records.channels))
        elif np.isnan(grid.sd).all():
            weight = weight / scales.channel_spread
        else:
            sd = 1 / np.sqrt(
                np.mean((inverse_sd(records, grid.y, grid.sd) * scales.channel_spread) ** 2)
            )
            weight = weight * sd
        of_data = np.max(weight, where=np.isfinite(weight), initial=0) ** 2 if raw else 0
        of_model = self._curvature(
            model, grid.points.h, spacing, root * spread, smoothness * spread
        )
        curvatures = np.array([of_data or 1, of_model])
        return case | {
            "grid": case["grid"]._replace(scale=spread),
            "noise": case["noise"]._replace(weight=weight, sd=sd),
            "model_error": ErrorWeights(count, spacing, root, smoothness, curvatures),
        }

    def _curvature(
        self, model: Model, h: np.ndarray, spacing: float, root: np.ndarray, smoothness: np.ndarray
    ) -> float:
        """That of the differences between nodes. A wrong guess costs one iteration."""
        step = np.min(h, where=h > 0, initial=spacing)
        squares = np.sum(np.atleast_2d(root) ** 2, axis=0) / (1 if model.discrete else step**2)
        if self.scheme == "central":
            squares = np.sum(CENTRAL_DIFFERENCE**2) * squares + np.sum(ROUGHNESS**2) * smoothness**2
        return float(squares.max() * step / spacing) * (1 if self.scheme == "central" else 2)


def weak_version(objective: Objective) -> Weak4DVar:
    """With as much of the objective as carries over."""
    if isinstance(objective, Weak4DVar):
        return objective
    background, covariances = (getattr(objective, n, None) for n in ("background", "covariances"))
    return Weak4DVar(background=background, covariances=covariances)
