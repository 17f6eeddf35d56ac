"""The fields of a fit's result that tell of its noise and its doses."""

from typing import Any, NamedTuple

import numpy as np

from batchfit.analysis.evidence import Evidence
from batchfit.analysis.standardised import Standardised
from batchfit.events import Dose, Value
from batchfit.hints import Json
from batchfit.models.parameter import as_value
from batchfit.problem.grid import replicate_of
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Answer

MOST_COLUMNS = 200  # beyond it they are the pixels of a field, which share their noise


class Column(NamedTuple):
    """How an observed column was compared."""

    base: float = 1.0  # see `Observation.base`
    sd: str = ""  # the label of its estimated sd
    increments: bool = False


def likelihood_fields(answer: Answer, found: Evidence, listing: bool) -> Json:
    layout, value = answer.problem.layout, found.log_likelihood
    rows, given = layout.grids[answer.record].rows, layout.given.observe
    fields: dict[str, object] = {
        "log_likelihood": value,
        "aic": 2 * found.unknowns - 2 * value,
        "bic": float(np.log(max(found.measurements, 1)) * found.unknowns - 2 * value),
        "columns": {
            name: Column(
                seen.base, seen.sd if isinstance(seen.sd, str) else "", given[name].increments
            )
            if name in given
            else Column(sd=seen.sd or "")
            for name, seen in layout.channels.items()
            if name in given or layout.has_likelihood
        },
    }

    def by_row(values: np.ndarray) -> list[np.ndarray]:
        return [values[own, replicate_of(own)] for own in rows]

    def by_column(values: np.ndarray) -> Any:
        each = [dict(zip(layout.channels, own.T, strict=True)) for own in by_row(values)]
        return each if listing else each[0]

    sd, measured = by_row(found.sd / layout.bases), by_row(~np.isnan(layout.grids[answer.record].y))
    every, present, noise = np.concatenate(sd), np.concatenate(measured), dict[str, Any]()
    varies = np.fmax.reduce(np.where(present, every, -np.inf)) > (1 + 1e-6) * np.fmin.reduce(
        np.where(present, every, np.inf)
    )
    typical = np.fmin.reduce(np.where(present, every, np.nan))
    for k, (name, seen) in enumerate(layout.channels.items()):
        noise[name] = float(typical[k])
        if (varies[k] or seen.counts or callable(seen.sd)) and len(varies) <= MOST_COLUMNS:
            noise[name] = [own[:, k] for own in sd] if listing else sd[0][:, k]
    if layout.has_likelihood:
        own = Standardised(layout, answer.record, answer.row)
        fields["standardised"] = by_column(own.residuals(randomised=False))
        fields["censored"] = by_column(own.side.astype(np.int8))
    return fields | {"noise": noise}


def doses_of(
    layout: Layout, record: int, theta: np.ndarray
) -> list[list[tuple[str, float, float]]]:
    if not layout.events:
        return []
    space, found = layout.space, []
    fitted = space.named(space.to_natural(theta), per_experiment=True)
    for number, data in enumerate(layout.data(record)):
        own = {n: v if space.unknowns[n].shared else v[number] for n, v in fitted.items()}
        p = space.templates | data.constants | own

        def known(value: Value, p: dict = p) -> float:
            return float(as_value(p[value])) if isinstance(value, str) else value

        marks = []
        for event in (*layout.given.events, *data.events):
            for t in map(known, event.at or ()):
                if isinstance(event, Dose):
                    t += known(event.lag)
                    share = known(event.fraction) if event.fixed_rate else 1.0
                    marks.append((event.to, t, t + share * known(event.duration)))
                else:
                    marks.append(("", t, t))
        found.append(marks)
    return found
