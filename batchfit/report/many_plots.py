"""The estimates of many independent fits."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE = "#1f5fa8", "#d9822b"
MOST_PANELS = 12


def estimates_figure(
    names: np.ndarray,
    parameters: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray],
    sse: np.ndarray,
    converged: np.ndarray,
) -> Figure:
    """With `errors`, each record's estimate and standard error; without, histograms."""
    panels = [(label, v, errors.get(label)) for label, v in parameters.items()][: MOST_PANELS - 1]
    panels.append(("SSE", sse, None))
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    height = 1.1 + 0.22 * len(names) if errors else 2.4
    figure = Figure(figsize=(3.2 * columns + 1, height * rows), layout="constrained")
    for place, (label, values, spread) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.set_xlabel(label, parse_math=False)
        axes.locator_params(axis="x", nbins=5)
        if not errors:
            shown = values[converged & np.isfinite(values)]
            alike = len(shown) and np.ptp(shown) <= 1e-9 * np.abs(shown).max()
            shown, bins = (shown[:1].repeat(len(shown)), 1) if alike else (shown, 40)
            axes.hist(shown, bins, color=BLUE)
            axes.set_ylabel("converged records" if place % columns == 0 else "")
            continue
        for own, colour in ((converged, BLUE), (~converged, ORANGE)):
            bars = None if spread is None else np.nan_to_num(spread[own], posinf=0)
            axes.errorbar(values[own], np.flatnonzero(own), xerr=bars, fmt="o", ms=4, color=colour)
        ticks = [name[-30:] if place % columns == 0 else "" for name in names]
        axes.set_yticks(range(len(names)), ticks, parse_math=False)
        axes.set_ylim(len(names) - 0.5, -0.5)
    if errors:
        failed = "" if converged.all() else "; orange did not converge"
        figure.suptitle(f"Estimates and standard errors{failed}", size="medium")
    return figure
