"""The answer of a fit."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from batchfit.analysis.describing import doses_of, likelihood_fields
from batchfit.analysis.evidence import evidence
from batchfit.analysis.judging import verdict_on
from batchfit.analysis.optima import floor_of, optima
from batchfit.analysis.uncertainty import estimate_uncertainty
from batchfit.events import Happening
from batchfit.formats.dataset import to_dataset
from batchfit.hints import Json
from batchfit.models.model import Parameters, initial_name
from batchfit.models.pde import PDE
from batchfit.problem.check import contradicts
from batchfit.problem.grid import knots
from batchfit.problem.layout import Layout
from batchfit.problem.parameters import experiment_labels
from batchfit.problem.problem import SAME_COST, Answer
from batchfit.results import fit_tables
from batchfit.results.advice import on_columns, on_first_bounds, on_model_noise, on_range
from batchfit.results.findings import Findings, model_error
from batchfit.results.fit_data import FitData, FittedModel, Optimum, Start
from batchfit.results.fit_summary import summarise
from batchfit.results.onward.derived import Derived, derive
from batchfit.results.onward.predict import Prediction, Wishes, predict
from batchfit.results.saveable import Saveable, Tables
from batchfit.solvers import status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from batchfit.report.page import Page


@dataclass(eq=False)
class Result(FitData, Saveable):
    """The best member's answer, and every start's outcome in `members`.

    If the data was a list, whatever runs over time has one entry per experiment, and so has a
    parameter that is not shared.
    """

    @property
    def correlations(self) -> "pd.DataFrame":
        """Between the estimates of the parameters."""
        import pandas as pd

        labels = self.uncertainty.labels
        return pd.DataFrame(self.uncertainty.correlations, index=labels, columns=labels)

    def to_pandas(self, table: str = "parameters") -> "pd.DataFrame":
        """One of the tables "parameters", "states", "residuals", "starts" and "optima"."""
        return fit_tables.table(self, table)

    def to_xarray(self) -> "xr.Dataset | list[xr.Dataset]":
        """The states, their errors, the data and the parameters, on the data's coordinates.

        A Dataset, or one for each experiment if the data was a list.
        """
        facts = {"status": self.status, "sse": self.sse, "check": self.check.get("text", "")}
        facts["notes"] = "\n".join([*self.notes, *self.uncertainty.notes])
        listing = isinstance(self.t, list)
        datasets = [
            to_dataset(self._estimate(number), self.parameters, self.errors, facts)
            for number in range(len(self.t) if listing else 1)
        ]
        return datasets if listing else datasets[0]

    def predict(
        self,
        t: ArrayLike,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
        initial: ArrayLike | Mapping[str, float] | None = None,
        experiment: int | str | None = None,
        events: Sequence[Happening] | None = None,
        parameters: Mapping[str, object] | None = None,
    ) -> Prediction:
        """The fitted model's columns and `.states` at the times `t`, with their `.errors`.

        The run begins at the last fitted state that is not later than t[0].
        inputs: by name, the value at each of `t`. By default the recorded ones.
        initial: states, as a dict or an array, to begin from at t[0] instead.
        experiment: its number or name, if there are several.
        events: in place of the experiment's own, such as another schedule of doses. After a fit
            of dosing records, these take the model's ALAGn and Fn too.
        parameters: other values, by name. If t[0] lies before the record's end, the run then begins
            at its start.
        """
        return predict(self, Wishes(t, inputs, initial, experiment, events, parameters))

    def derive(self, g: Callable[[Parameters], object]) -> Derived:
        """The `.value`, `.error` and `.interval(level)` of a function of the parameters."""
        return derive(self, g)

    def plot(self) -> "Figure":
        """The data, the fit and its bands, the residuals and hidden states; a field as images."""
        from batchfit.results.fit_page import fit_figure

        return fit_figure(self)

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        found = {"model_error": self.model_error, "delay_scan": self.delay_scan}
        return {
            "parameters": self.parameters,
            "errors": self.errors,
            "intervals": self.intervals(),
            "flags": self.flags,
            "sse": self.sse,
            "cost": self.cost,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            "noise": self.noise,
            "noise_errors": self.noise_errors,
            "status": self.status,
            "starts": len(self.members),
            "reached_best": self.reached_best,
            "verdict": self.verdict,
            "check": self.check,
            "route": self.route and self.route.to_dict(),
            "initial_states": self.initial_states,
            "splice_rounds": self.splice_rounds,
            "ties": [optimum._asdict() for optimum in self.ties],
            "optima": [optimum._asdict() for optimum in self.optima],
            "notes": [*self.notes, *self.uncertainty.notes],
        } | {name: part.to_dict() for name, part in found.items() if part is not None}

    def summary(self) -> str:
        """The parameters with their errors, how the starts ended, and any doubts."""
        return summarise(self)

    def tables(self) -> Tables:
        frames = {name: self.to_pandas(name) for name in fit_tables.TABLES}
        frames["parameters"] = frames["parameters"].reset_index()
        return {name: dict(frame.items()) for name, frame in frames.items()}

    def _page(self) -> "Page":
        from batchfit.results.fit_page import fit_page

        return fit_page(self)


def make_result(answer: Answer, found: Findings, listing: bool) -> Result:
    """Its uncertainty is worked out when it is first read."""
    problem, record, layout = answer.problem, answer.record, answer.problem.layout
    rows, best, row = answer.rows, answer.best, answer.row
    natural = layout.space.to_natural(rows["theta"])
    outcomes = zip(
        rows.get("deviance", rows["cost"]), rows["status"], rows["iterations"], natural, strict=True
    )
    members = [
        Start(float(cost), status.NAMES[code], int(count), layout.space.named(theta, listing))
        for cost, code, count, theta in outcomes
    ]
    series, points = layout.series[record], layout.grids[record].rows
    levels = optima(answer)
    with np.errstate(invalid="ignore"):
        reached = np.abs(rows["cost"] - row["cost"]) <= SAME_COST * row["cost"] + floor_of(answer)
    notes = dict.fromkeys(note for one in series for note in one.data.notes)
    log = tuple(name for name, seen in layout.channels.items() if seen.logged)
    free, size = _free_states(layout, record), len(layout.given.states)
    found_noise, states = evidence(answer, len(free)), row["states"][:, :size]
    if layout.given.bounds and not contradicts(answer.check):  # but for rounding, they are inside
        ends = [layout.given.bounds.get(s, (-np.inf, np.inf)) for s in layout.given.states]
        states = np.clip(states, *np.transpose(ends))

    def unlisted(values: list) -> object:
        return values if listing else values[0]

    def by_channel(values: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(layout.channels, values.T, strict=True)
        with np.errstate(over="ignore"):
            return {name: np.exp(column) if name in log else column for name, column in pairs}

    result = Result(
        parameters=members[best].parameters,
        sse=float(row["sse"]),
        cost=members[best].cost,
        status=answer.status,
        t=unlisted([one.data.t.copy() for one in series]),
        states=unlisted([states[own] for own in points]),
        state_names=layout.given.states,
        members=members,
        reached_best=levels[0][0][1] if answer.ties else int(reached.sum()),
        tied=answer.ties,
        measured=unlisted([by_channel(one.y) for one in series]),
        fitted=unlisted([by_channel(row["fitted"][own]) for own in points]),
        log_channels=log,
        optima=[
            Optimum(members[k].cost, float(rows["sse"][k]), count, members[k].parameters)
            for level in levels
            for k, count in level
        ],
        estimate=functools.partial(estimate_uncertainty, answer, listing),
        notes=(
            *notes,
            *found.notes,
            *problem.links.notes(record, row),
            *on_columns(answer),
            *on_first_bounds(answer),
            *on_range(answer),
            *on_model_noise(answer),
            *found_noise.doubts,
        ),
        model=layout.given,
        data=unlisted([one.data for one in series]),
        verdict=verdict_on(answer),
        splice_rounds=found.splice_rounds,
        objective=problem.objective,
        model_error=model_error(answer, found, listing),
        delay_scan=found.delay_scan,
        check=answer.check,
        free_states=free,
        **likelihood_fields(answer, found_noise, listing),
        route=found.route,
        doses=doses_of(layout, record, row["theta"]),
    )
    actions = layout.events.actions if layout.events else ()
    result._fitted_model = FittedModel(layout.given, actions, layout.functions.parts)
    return result


def _free_states(layout: Layout, record: int) -> dict[str, tuple[int, int, float]]:
    model, experiments = layout.model, layout.series[record]
    runs = [f" ({run})" for run in experiment_labels([one.data.name for one in experiments])]
    return {
        initial_name(state) + runs[k] * (len(runs) > 1): (k, place, float(start))
        for k, one in enumerate(experiments)
        for start in [one.line.start if one.timeline else knots(model, one)[0]]
        for place, state in enumerate(layout.given.states)
        if state not in model.initial and state not in one.data.initial
        if not (one.timeline and one.line.steady[place])
        if getattr(model, "history", None) is None and not isinstance(model, PDE)
    }
