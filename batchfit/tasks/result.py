"""The answer of a fit."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batchfit.analysis.uncertainty import Uncertainty, estimate_uncertainty
from batchfit.errors import InputError
from batchfit.models.model import Model
from batchfit.solvers import status
from batchfit.tasks import fit_tables
from batchfit.tasks.findings import DelayScan, ModelError, findings
from batchfit.tasks.fit_summary import summarise
from batchfit.tasks.judging import verdict_on
from batchfit.tasks.starts import SAME_COST, Solved
from batchfit.tasks.storage import Saveable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from batchfit.tasks.simulate import Simulation

SAME_PLACE = 0.02  # as a fraction of each parameter
FEWEST_FOR_A_SOLUTION = 2  # members in each place, on average


class Start(NamedTuple):
    """Where one start ended."""

    cost: float
    status: str
    iterations: int
    parameters: dict[str, Any]


class Optimum(NamedTuple):
    """A fit that some starts converged to."""

    cost: float
    sse: float
    starts: int
    parameters: dict[str, Any]


@dataclass(eq=False)
class Result(Saveable):
    """The best member's answer, and every start's outcome in `members`.

    If the data was a list, whatever runs over time has one entry per experiment, and so has a
    parameter that is not shared.
    """

    parameters: dict[str, Any]
    sse: float  # squared misfits on the observations' scales, before weights and loss
    cost: float
    status: str
    t: Any = field(repr=False)
    states: Any = field(repr=False)  # data times x states
    state_names: tuple[str, ...]
    members: list[Start] = field(repr=False)
    reached_best: int
    measured: Any = field(repr=False)  # by observed column, in the data's units
    fitted: Any = field(repr=False)  # the same, as the model gives it
    log_channels: tuple[str, ...] = field(repr=False)
    optima: list[Optimum] = field(repr=False)  # the best first
    estimate: Uncertainty | Callable[[], Uncertainty] = field(
        repr=False, metadata={"saved": "uncertainty"}
    )
    notes: tuple[str, ...] = field(default=(), repr=False)
    model: Model | None = field(default=None, repr=False)
    data: Any = field(default=None, repr=False)
    model_error: ModelError | None = field(default=None, repr=False)
    delay_scan: DelayScan | None = field(default=None, repr=False)
    # "at_noise_level" (None if the data cannot tell), the "windows" where it is not, and a "text".
    verdict: dict[str, Any] = field(default_factory=dict, repr=False)
    splice_rounds: int | None = None  # if there was a search, whose answer is the last member

    @property
    def converged(self) -> bool:
        """Whether any start converged."""
        return any(member.status == "converged" for member in self.members)

    @property
    def uncertainty(self) -> Uncertainty:
        """The covariance of the parameters, and the bands of the states."""
        if callable(self.estimate):
            self.estimate = self.estimate()
        return self.estimate

    @property
    def errors(self) -> dict[str, Any]:
        """Standard errors, laid out like `parameters`; NaN for those in `flags`."""
        return self.uncertainty.errors

    @property
    def flags(self) -> dict[str, str]:
        """The parameters that lie on a bound, or that the data do not determine."""
        return self.uncertainty.flags

    @property
    def state_errors(self) -> Any:
        """The standard errors of `states`."""
        errors = [band.state_errors for band in self.uncertainty.bands]
        return errors if isinstance(self.t, list) else errors[0]

    @property
    def residuals(self) -> Any:
        """Data minus model, by column and on the observation's scale."""

        def differences(measured: dict, fitted: dict) -> dict[str, np.ndarray]:
            return {
                name: np.log(y / fitted[name]) if name in self.log_channels else y - fitted[name]
                for name, y in measured.items()
            }

        if isinstance(self.t, list):
            return list(map(differences, self.measured, self.fitted))
        return differences(self.measured, self.fitted)

    @property
    def correlations(self) -> "pd.DataFrame":
        """Between the estimates of the parameters."""
        return fit_tables.correlations(self)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's confidence interval; NaN for those in `flags`."""
        if not isinstance(level, int | float) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
        low, high = (ends.tolist() for ends in self.uncertainty.intervals(level))
        return dict(zip(self.uncertainty.labels, zip(low, high, strict=True), strict=True))

    def to_pandas(self, table: str = "parameters") -> "pd.DataFrame":
        """One of the tables "parameters", "states", "residuals", "starts" and "optima"."""
        return fit_tables.table(self, table)

    def predict(
        self,
        t: Any,
        *,
        inputs: Mapping[str, Any] | None = None,
        initial: Any = None,
        experiment: int | str | None = None,
    ) -> "Simulation":
        """The fitted model's columns and `.states` at the times `t`.

        The run begins at the last fitted state that is not later than t[0].
        inputs: by name, the value at each of `t`. By default the recorded ones.
        initial: states, as a dict or an array, to begin from at t[0] instead.
        experiment: its number or name, if there are several.
        """
        from batchfit.tasks.predict import predict

        return predict(self, t, inputs, initial, experiment)

    def plot(self) -> "Figure":
        """The data, the fit and its bands, the residuals, and the hidden states."""
        from batchfit.tasks.pages import fit_figure

        return fit_figure(self)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        found = {"model_error": self.model_error, "delay_scan": self.delay_scan}
        return {
            "parameters": self.parameters,
            "errors": self.errors,
            "intervals": self.intervals(),
            "flags": self.flags,
            "sse": self.sse,
            "cost": self.cost,
            "status": self.status,
            "starts": len(self.members),
            "reached_best": self.reached_best,
            "verdict": self.verdict,
            "splice_rounds": self.splice_rounds,
            "optima": [optimum._asdict() for optimum in self.optima],
            "notes": [*self.notes, *self.uncertainty.notes],
        } | {name: part.to_dict() for name, part in found.items() if part is not None}

    def summary(self) -> str:
        """The parameters with their errors, how the starts ended, and any doubts."""
        return summarise(self)


def make_result(solved: Solved, listing: bool) -> Result:
    """Its uncertainty is worked out when it is first read."""
    problem, record, rows, best = solved
    natural = problem.space.to_natural(rows["theta"])
    members = [
        Start(float(cost), status.NAMES[code], int(count), problem.space.named(theta, listing))
        for cost, code, count, theta in zip(
            rows["cost"], rows["status"], rows["iterations"], natural, strict=True
        )
    ]
    row = {name: column[best] for name, column in rows.items()}
    series, points = problem.series[record], problem.grids[record].rows
    y, weight = problem.records["y"][record], problem.records["weight"][record]
    floor = 1e-14 * np.nansum((y * weight) ** 2)
    with np.errstate(invalid="ignore"):
        reached = np.abs(rows["cost"] - row["cost"]) <= SAME_COST * row["cost"] + floor
    log = tuple(name for name, seen in problem.channels.items() if seen.scale == "log")

    def unlisted(values: list) -> Any:
        return values if listing else values[0]

    def by_channel(values: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(problem.channels, values.T, strict=True)
        with np.errstate(over="ignore"):
            return {name: np.exp(column) if name in log else column for name, column in pairs}

    return Result(
        parameters=members[best].parameters,
        sse=float(row["sse"]),
        cost=members[best].cost,
        status=members[best].status,
        t=unlisted([one.data.t for one in series]),
        states=unlisted([row["states"][own] for own in points]),
        state_names=problem.model.states,
        members=members,
        reached_best=int(reached.sum()),
        measured=unlisted([by_channel(one.y) for one in series]),
        fitted=unlisted([by_channel(row["fitted"][own]) for own in points]),
        log_channels=log,
        optima=[
            Optimum(members[k].cost, float(rows["sse"][k]), count, members[k].parameters)
            for k, count in _optima(rows["cost"], rows["status"], natural, best, floor)
        ],
        estimate=functools.partial(estimate_uncertainty, problem, record, row, listing),
        notes=(
            *dict.fromkeys(note for one in series for note in one.data.notes),
            *getattr(problem, "notes", lambda record, row: ())(record, row),
        ),
        model=problem.model,
        data=unlisted([one.data for one in series]),
        verdict=verdict_on(problem, record, row),
        splice_rounds=problem.findings.get("splice_rounds"),
        **findings(solved, listing),
    )


def _optima(
    cost: np.ndarray, codes: np.ndarray, natural: np.ndarray, best: int, floor: float
) -> list[tuple[int, int]]:
    """One member for each optimum, and how many converged to it.

    Members of equal cost are told apart only if they gather in a few places, as mirror solutions
    do. A parameter in which they are scattered is one that the data do not determine.
    """
    left = np.flatnonzero((codes == status.CONVERGED) & np.isfinite(cost))
    left = left[np.lexsort((cost[left], left != best))]
    found = []
    while len(left):
        level = cost[left] <= (1 + SAME_COST) * cost[left[0]] + floor
        tied = left[level]
        gathered = [_gathered(_places(column[:, None], tied)) for column in natural.T]
        places = _places(natural[:, gathered], tied)
        found += places if _gathered(places) else [(int(tied[0]), len(tied))]
        left = left[~level]
    return found


def _gathered(places: list[tuple[int, int]]) -> bool:
    counts = [count for _, count in places]
    return counts.count(1) <= 1 and np.mean(counts).item() >= FEWEST_FOR_A_SOLUTION


def _places(values: np.ndarray, members: np.ndarray) -> list[tuple[int, int]]:
    places = []
    while len(members):
        near = np.isclose(values[members], values[members[0]], SAME_PLACE, 0).all(axis=1)
        near[0] = True
        places.append((int(members[0]), int(near.sum())))
        members = members[~near]
    return places
