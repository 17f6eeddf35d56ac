"""A fit in words."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from batchfit.analysis.uncertainty import UNDETERMINED, Uncertainty
from batchfit.errors import listed
from batchfit.models.parameter import flatten
from batchfit.solvers import status
from batchfit.tasks.judging import verdict_lines

if TYPE_CHECKING:
    from batchfit.tasks.result import Optimum, Result

LONGEST_ARRAY = 24  # numbers of one parameter, beyond which it gets one line
MOST_OPTIMA, MOST_PAIRS = 5, 3
STRONG_CORRELATION = 0.98


def summarise(result: "Result") -> str:
    uncertainty = result.uncertainty
    names = [label.partition("[")[0] for label in uncertainty.labels]
    counts = Counter(names)
    shown = np.flatnonzero([counts[name] <= LONGEST_ARRAY for name in names])
    found = [part for part in (result.model_error, result.delay_scan) if part is not None]
    lines = [
        f"{result.reached_best} of {len(result.members)} starts reached the best fit "
        f"({result.status}), with SSE {result.sse:.6g}.",
        *_parameter_table(uncertainty, shown),
        *(
            f"  {name}: {count:,} numbers"
            for name, count in counts.items()
            if count > LONGEST_ARRAY
        ),
        *_doubts(uncertainty, shown),
        *verdict_lines(result.verdict, result.splice_rounds),
        *(line for part in found for line in part.lines()),
        *_optima(result.optima),
        *status.explain(member.status for member in result.members),
        *result.notes,
        *uncertainty.notes,
    ]
    return "\n".join(lines)


def _parameter_table(uncertainty: Uncertainty, shown: np.ndarray) -> list[str]:
    errors, (low, high) = uncertainty.standard_errors, uncertainty.intervals()
    rows = [["", "estimate", "std. error", "95% interval"]]
    for k in shown:
        label, known = uncertainty.labels[k], np.isfinite(errors[k])
        digits = 5
        if known and 0 < errors[k] < abs(uncertainty.values[k]):
            digits = int(np.clip(np.log10(abs(uncertainty.values[k]) / errors[k]) + 3, 4, 12))
        interval = f"{low[k]:.{digits}g} to {high[k]:.{digits}g}"
        rows.append(
            [
                label,
                f"{uncertainty.values[k]:.{max(digits, 6)}g}",
                f"{errors[k]:.3g}" if known else "-",
                interval if known else uncertainty.flags.get(label, "-"),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines if len(shown) else []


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


def _optima(optima: "list[Optimum]") -> list[str]:
    if len(optima) < 2:
        return []

    def line(optimum: "Optimum") -> str:
        numbers = {name: flatten(value) for name, value in optimum.parameters.items()}
        values = [f"{name} {v[0]:.4g}" for name, v in numbers.items() if len(v) == 1]
        starts = f"{optimum.starts} start{'s' * (optimum.starts > 1)}"
        return f"  SSE {optimum.sse:.6g}, {starts}" + f": {listed(values, 8)}" * bool(values)

    cut = f", of which the best {MOST_OPTIMA}" * (len(optima) > MOST_OPTIMA)
    return [f"The starts found {len(optima)} optima{cut}:", *map(line, optima[:MOST_OPTIMA])]
