"""A fit as figures and as a page. It needs no model, so it serves a loaded result too."""

from collections import Counter
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from batchfit.analysis.describing import Column
from batchfit.data.estimate import Estimate
from batchfit.errors import listed
from batchfit.problem.parameters import experiment_labels
from batchfit.report import fit_plots
from batchfit.report.field_plots import field_figure
from batchfit.report.fit_plots import Trace
from batchfit.report.page import Page, Picture, Section, Table
from batchfit.results.advice import on_starts, on_verdict
from batchfit.results.fit_data import FitData
from batchfit.results.fit_summary import initial_rows, on_likelihood, summarise
from batchfit.results.fit_tables import labelled
from batchfit.results.saveable import route_sections

MOST_EXPERIMENTS, MOST_PARAMETERS, MOST_CORRELATED, MOST_OPTIMA, MOST_COLUMNS = 12, 60, 30, 10, 8


def fit_figure(result: FitData) -> Figure:
    names = _experiments(result)
    if _is_field(result) and ((estimate := result._estimate(0)).direct or result.sensors):
        figure = _field_figure(result, estimate)
        if len(names) > 1:
            figure.suptitle(f"{names[0]}, the first of {len(names)}", parse_math=False)
        return figure
    parts = [
        _traces(result, number, f"{name}: " if len(names) > 1 else "")
        for number, name in enumerate(names)
    ]
    observed, hidden = ([trace for part in parts for trace in part[kind]] for kind in (0, 1))
    return fit_plots.trace_figure(observed, hidden)


def _field_figure(result: FitData, estimate: Estimate) -> Figure:
    pictures: tuple = *estimate.field_picture(), estimate.sensors, result._varying()
    return field_figure(*pictures)


def _experiments(result: FitData) -> list[str]:
    data = result.data if isinstance(result.data, list) else [result.data]
    return [one.name or f"experiment {number}" for number, one in enumerate(data)]


def _is_field(result: FitData) -> bool:
    coordinates = _own(result, result.data, 0).coordinates
    return bool(coordinates and coordinates.fields)


def _own(result: FitData, values: Any, number: int) -> Any:
    return values[number] if isinstance(result.t, list) else values


@np.errstate(all="ignore")  # a failed fit holds infinities
def _traces(result: FitData, number: int, prefix: str = "") -> tuple[list[Trace], list[Trace]]:
    """An experiment's observed columns, and the states that none of them shows."""
    parts = result.t, result.states, result.measured, result.fitted, result.residuals
    times, states, measured, fitted, residuals = (_own(result, part, number) for part in parts)
    if result.standardised is not None:
        residuals = _own(result, result.standardised, number)
    doses = result.doses[number] if result.doses else []
    band, reach = result.uncertainty.curves[number], result.uncertainty.quantile(0.95)
    windows = [
        (w["start"], w["end"]) for w in result.verdict["windows"] if w["experiment"] == number
    ]

    def curves(values: np.ndarray, errors: np.ndarray, log: bool = False) -> np.ndarray:
        lines = np.stack([values, values - reach * errors, values + reach * errors])
        lines = np.exp(lines) if log else lines
        return np.where(np.abs(lines) < 1e150, lines, np.nan)  # matplotlib overflows beyond

    observed = []
    for k, name in enumerate(fitted):
        log = name in result.log_channels
        rows = result.uncertainty.bands[number]
        own = rows if result.columns.get(name, Column()).increments else band
        at = np.isfinite(measured[name]) & (times < np.inf) if own is rows else slice(None)
        lines = curves(own.fitted[at, k], own.fitted_errors[at, k], log)
        data = times, measured[name], curves(residuals[name], np.zeros(1))[0]
        sides = None if result.censored is None else _own(result, result.censored, number)[name]
        settled = fitted[name][np.isinf(times)]
        t = own.t[at] if len(own.t[at]) else band.t
        lines = lines if len(own.t[at]) else np.full((3, len(t)), np.nan)
        curve, low, high = lines
        drawn = t, curve, low, high, windows
        observed.append(Trace(prefix + name, *drawn, *data, log, sides, doses, settled))
    hidden = []
    for k, name in enumerate(() if _is_field(result) else result.state_names):
        shown = [fitted[name]] if name in fitted else []
        shown = shown if len(fitted) > fit_plots.MOST_OBSERVED else list(fitted.values())
        if not any(np.allclose(states[:, k], y, 1e-9, 0, equal_nan=True) for y in shown):
            curve, low, high = curves(band.states[:, k], band.state_errors[:, k])
            own_doses = [dose for dose in doses if dose[0] in (name, "")]
            hidden.append(
                Trace(prefix + name, band.t, curve, low, high, windows, times, doses=own_doses)
            )
    return observed, hidden


def fit_page(result: FitData) -> Page:
    uncertainty, names = result.uncertainty, _experiments(result)
    sizes = Counter(label.partition("[")[0] for label in uncertainty.labels)
    by_size = np.argsort([sizes[x.partition("[")[0]] for x in uncertainty.labels], kind="stable")
    runs = tuple(f" ({run})" for run in experiment_labels(names))
    apart = np.array([len(names) > 1 and x.endswith(runs) for x in uncertainty.labels], bool)
    shared, local = by_size[~apart[by_size]], by_size[apart[by_size]]
    summary = summarise(result)
    lead = summary.splitlines()[:1] + on_likelihood(result)
    cautions = [
        f"{flag.capitalize()}, so without an error bar: "
        f"{listed(label for label, own in uncertainty.flags.items() if own == flag)}."
        for flag in dict.fromkeys(uncertainty.flags.values())
    ]
    cautions += [*result.notes, *uncertainty.notes]
    if not result.converged and not result.contradicted:
        cautions.insert(0, "No start converged, so what follows is not an optimum.")
    said = " ".join(on_verdict(result))
    (cautions if result.verdict["at_noise_level"] is False else lead).append(said)
    title = "Shared parameters" if len(names) > 1 else "Parameters"
    sections = [_parameters(result, title, shared)] if len(shared) else []
    sections += [_agreement(result)] if len(names) > 1 and not _is_field(result) else []
    sections += [_parameters(result, "Each experiment's own", local)] if len(local) else []
    if sections:
        sections[-1].pictures = [
            *sections[-1].pictures,
            *_correlations(result, np.append(shared, local)),
        ]
    sections += [_initial_states(result)] if result.free_states else []
    sections += [_fit(result, number, names) for number in range(len(names))[:MOST_EXPERIMENTS]]
    if len(names) > MOST_EXPERIMENTS:
        cautions.append(f"Only the first {MOST_EXPERIMENTS} of {len(names)} experiments are drawn.")
    sections.append(_starts(result))
    for title, found, caption in [
        ("Model error", result.model_error, "What the fitted states need besides the model."),
        ("Delays", result.delay_scan, "The lowest cost with the delay held at each candidate."),
    ]:
        if found is not None:
            picture = Picture(found.plot(), caption)
            sections.append(Section(title, found.lines(), pictures=[picture]))
    sections += route_sections(result.route)
    sections.append(Section("The summary as text", verbatim=summary, folded=True))
    unnamed = names == [f"experiment {number}" for number in range(len(names))]
    return Page("Fit" if unnamed else f"Fit to {listed(names, 4)}", lead, cautions, sections)


def _parameters(result: FitData, title: str, wanted: np.ndarray) -> Section:
    """Those of arrays are `wanted` last, so that a network's weights do not crowd out the rest."""
    uncertainty, shown = result.uncertainty, np.sort(wanted[:MOST_PARAMETERS])
    columns = uncertainty.values, uncertainty.standard_errors, *uncertainty.intervals()
    rows = [
        [label, *_figures(*(column[k] for column in columns))]
        + [_bounds(uncertainty.lower[k], uncertainty.upper[k], uncertainty.log[k])]
        + [uncertainty.priors.get(label, "–")] * bool(uncertainty.priors)
        + [uncertainty.flags.get(label, "")]
        for k in shown
        for label in [uncertainty.labels[k]]
    ]
    header = ["parameter", "estimate", "standard error", "95% interval", "bounds"]
    header += [*["prior"] * bool(uncertainty.priors), ""]
    section = Section(title, tables=[Table(header, rows, words=range(4, len(header)))])
    if len(shown) < len(wanted):
        section.paragraphs = [f"These are {len(shown)} of {len(wanted):,} unknowns."]
    return section


def _correlations(result: FitData, wanted: np.ndarray) -> list[Picture]:
    uncertainty = result.uncertainty
    known = np.sort(wanted[uncertainty.standard_errors[wanted] > 0][:MOST_CORRELATED])
    if len(known) < 2:
        return []
    matrix = uncertainty.correlations[np.ix_(known, known)]
    figure = fit_plots.correlation_figure(matrix, [uncertainty.labels[k] for k in known])
    return [Picture(figure, "Correlations between the estimates.")]


def _bounds(lower: float, upper: float, log: bool) -> str:
    ends = [f"≥ {lower:.4g}"] * bool(lower > (0 if log else -np.inf))
    ends += [f"≤ {upper:.4g}"] * bool(upper < np.inf)
    ends = [f"{lower:.4g} to {upper:.4g}"] if len(ends) == 2 else ends
    return ", ".join(ends + ["log scale"] * bool(log)) or "–"


def _agreement(result: FitData) -> Section:
    measured, fitted = cast(list, result.measured), cast(list, result.fitted)
    columns = {
        name: [np.concatenate([one[name] for one in own]) for own in (fitted, measured)]
        for name in fitted[0]
    }
    figure = fit_plots.agreement_figure(columns, result.log_channels)
    caption = f"All {len(fitted):,} experiments. A perfect fit lies on the line."
    return Section("Measured against fitted", pictures=[Picture(figure, caption)])


def _initial_states(result: FitData) -> Section:
    rows = [[label, *_figures(*numbers)] for label, *numbers in initial_rows(result)]
    header = ["state", "estimate", "standard error", "95% interval"]
    cut = [f"These are {MOST_PARAMETERS} of {len(rows):,}."] * (len(rows) > MOST_PARAMETERS)
    return Section("Initial states", cut, tables=[Table(header, rows[:MOST_PARAMETERS])])


def _figures(value: float, error: float, low: float, high: float) -> list[str]:
    """To the digits that the error bears out, and two more."""
    if not np.isfinite(error):
        return [f"{value:.6g}", "–", "–"]
    digits = int(np.clip(3 + np.log10(abs(value) / error), 4, 12)) if value * error else 6
    return [f"{value:.{digits}g}", f"{error:.3g}", f"{low:.{digits}g} to {high:.{digits}g}"]


def _fit(result: FitData, number: int, names: list[str]) -> Section:
    title, pictures = f"Fit: {names[number]}" if len(names) > 1 else "Fit", []
    if _is_field(result):
        estimate = result._estimate(number)
        whole = estimate.direct or result.sensors
        figure = _field_figure(result, estimate)
        pictures.append(
            Picture(figure, "Residuals are data minus fit." if whole else "The fitted field.")
        )
        if whole:
            return Section(title, pictures=pictures)
    caption = "Residuals are data minus fit."
    if result.standardised is not None:
        caption = "Residuals are quantile residuals: standard normal, if the model is right."
    caption += " The bands are for the curves, without the noise."
    pictures.insert(0, Picture(fit_plots.trace_figure(*_traces(result, number)), caption))
    parts = result.t, result.measured, result.fitted
    t, measured, fitted = (_own(result, part, number) for part in parts)
    if len(measured) > fit_plots.MOST_OBSERVED and np.ptp(t) > 0:
        arrays = (np.column_stack(list(columns.values())) for columns in (measured, fitted))
        pictures.insert(0, Picture(fit_plots.image_figure(t, *arrays), "Every observed column."))
    return Section(title, pictures=pictures)


def _starts(result: FitData) -> Section:
    costs = np.array([member.cost for member in result.members])
    statuses = [member.status for member in result.members]
    caption = "Each plateau is one optimum."
    if lost := int(np.sum(~np.isfinite(costs))):
        caption += f" Not drawn: {lost} without a finite cost."
    figure = fit_plots.starts_figure(
        np.where(costs < 1e150, costs, np.nan), statuses, result.censored is not None
    )
    section = Section("Starts", on_starts(result), pictures=[Picture(figure, caption)])
    if len(result.optima) > 1:
        count = min(MOST_COLUMNS, len(labelled(result.parameters)))
        labels, rows = result.uncertainty.labels[:count], []
        for rank, optimum in enumerate(result.optima[:MOST_OPTIMA], start=1):
            values = [f"{v:.5g}" for v in labelled(optimum.parameters).values()][:MOST_COLUMNS]
            figures = [str(optimum.starts), f"{optimum.cost:.6g}", f"{optimum.sse:.6g}"]
            rows.append([f"{rank} of {len(result.optima)}", *figures, *values])
        section.tables = [Table(["optimum", "starts", "cost", "SSE", *labels], rows)]
    return section
