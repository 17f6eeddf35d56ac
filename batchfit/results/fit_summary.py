"""A fit in words."""

from collections import Counter

import numpy as np

from batchfit.analysis.uncertainty import UNDETERMINED, Uncertainty
from batchfit.errors import listed
from batchfit.models.parameter import flatten
from batchfit.results.advice import on_starts, on_ties, on_verdict
from batchfit.results.fit_data import FitData, Optimum

LONGEST_ARRAY = 24  # numbers of one parameter, beyond which it gets one line
MOST_OPTIMA, MOST_PAIRS = 5, 3
STRONG_CORRELATION = 0.98


def summarise(result: FitData) -> str:
    uncertainty = result.uncertainty
    names = [label.partition("[")[0] for label in uncertainty.labels]
    counts = Counter(names)
    shown = np.flatnonzero([counts[name] <= LONGEST_ARRAY for name in names])
    found = [part for part in (result.model_error, result.delay_scan) if part is not None]
    free = len(result.free_states)
    lines = [
        f"{result.reached_best} of {len(result.members)} starts reached the best fit "
        f"({result.status}), with SSE {result.sse:.6g}.",
        *_estimates(result, shown),
        *(f"  {name}: {n:,} numbers" for name, n in counts.items() if n > LONGEST_ARRAY),
        *(f"  {name}: {over_the_grid(*own)}" for name, own in result._varying().items()),
        *[f"  the initial state: {free:,} numbers, in the table of states"]
        * (free > LONGEST_ARRAY),
        *on_likelihood(result),
        *_doubts(uncertainty, shown),
        *on_verdict(result),
        *(line for part in found for line in part.lines()),
        *on_ties(result),
        *_optima(result.optima, result.standardised is not None),
        *on_starts(result),
        *result.notes,
        *uncertainty.notes,
        *([result.route.line()] if result.route else []),
    ]
    return "\n".join(lines)


def over_the_grid(values: np.ndarray, errors: np.ndarray) -> str:
    """A coefficient that varies in space."""
    told = f"from {values.min():.4g} to {values.max():.4g} over the grid"
    return f"{told}, with a typical standard error of {np.median(errors):.2g}"


def on_likelihood(result: FitData) -> list[str]:
    if result.censored is None or np.isnan(result.log_likelihood):
        return []
    each = result.censored if isinstance(result.censored, list) else [result.censored]
    censored = sum(np.count_nonzero(side) for own in each for side in own.values())
    text = (
        f"Log-likelihood {result.log_likelihood:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}."
    )
    return [text + f" Censored values: {censored:,}." * bool(censored)]


def initial_rows(result: FitData) -> list[tuple[str, float, float, float, float]]:
    """Each estimated first state's label, value, error and 95% interval."""
    reach = result.uncertainty.quantile()
    return [
        (label, value, error, value - reach * error, value + reach * error)
        for label, (value, error) in result.initial_states.items()
    ]


def _estimates(result: FitData, shown: np.ndarray) -> list[str]:
    uncertainty, rows = result.uncertainty, [["", "estimate", "std. error", "95% interval"]]
    columns = uncertainty.values, uncertainty.standard_errors, *uncertainty.intervals()
    entries: list[tuple] = [
        (uncertainty.labels[k], *(column[k] for column in columns)) for k in shown
    ]
    entries += initial_rows(result) if len(result.free_states) <= LONGEST_ARRAY else []
    for label, value, error, low, high in entries:
        digits, doubt = 5, ("-", uncertainty.flags.get(label, "-"))
        if 0 < error < abs(value):
            digits = int(np.clip(np.log10(abs(value) / error) + 3, 4, 12))
        if np.isfinite(error):
            doubt = f"{error:.3g}", f"{low:.{digits}g} to {high:.{digits}g}"
        rows.append([label, f"{value:.{max(digits, 6)}g}", *doubt])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines if entries else []


def _doubts(uncertainty: Uncertainty, shown: np.ndarray) -> list[str]:
    labels, lines = [uncertainty.labels[k] for k in shown], []
    if open_ones := [label for label in labels if uncertainty.flags.get(label) == UNDETERMINED]:
        lines.append(
            f"The data do not determine {listed(open_ones)}: other values fit as well. Fix one, "
            "give it a prior, or measure more; identify() says which go together."
        )
    matrix = np.nan_to_num(np.triu(uncertainty.correlations[np.ix_(shown, shown)], 1))
    pairs = sorted(np.argwhere(abs(matrix) > STRONG_CORRELATION), key=lambda p: -abs(matrix[*p]))
    if pairs:
        words = (f"{labels[i]} and {labels[j]} ({matrix[i, j]:+.3f})" for i, j in pairs)
        lines.append(f"Strongly correlated: {listed(words, MOST_PAIRS + 1)}.")
    return lines


def _optima(optima: list[Optimum], has_likelihood: bool) -> list[str]:
    if len(optima) < 2:
        return []

    def line(optimum: Optimum) -> str:
        numbers = {name: flatten(value) for name, value in optimum.parameters.items()}
        values = [f"{name} {v[0]:.4g}" for name, v in numbers.items() if len(v) == 1]
        starts = f"{optimum.starts} start{'s' * (optimum.starts > 1)}"
        misfit = f"cost {optimum.cost:.6g}" if has_likelihood else f"SSE {optimum.sse:.6g}"
        return f"  {misfit}, {starts}" + f": {listed(values, 8)}" * bool(values)

    cut = f", of which the best {MOST_OPTIMA}" * (len(optima) > MOST_OPTIMA)
    return [f"The starts found {len(optima)} optima{cut}:", *map(line, optima[:MOST_OPTIMA])]
