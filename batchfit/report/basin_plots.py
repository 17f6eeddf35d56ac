"""The heat map of a basin study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

MOST_LABELLED_CELLS = 600


def heat_map(rates: np.ndarray, sets: Sequence[str], measure: str) -> Figure:
    """`rates` is trajectories x sets, from 0 to 1."""
    size = np.clip([2.5 + 0.45 * len(sets), 1.6 + 0.24 * len(rates)], (5, 3), 18)
    figure = Figure(figsize=tuple(size), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(100 * rates, vmin=0, vmax=100, cmap="viridis", aspect="auto")
    axes.set_xticks(range(len(sets)), sets, rotation=45, ha="right", rotation_mode="anchor")
    rows = range(0, len(rates), 1 + len(rates) // 60)
    axes.set_yticks(rows, [str(row + 1) for row in rows])
    axes.set(xlabel="observed states", ylabel="true trajectory", title=f"Success: {measure}")
    if rates.size <= MOST_LABELLED_CELLS:
        for (row, column), rate in np.ndenumerate(rates):
            if np.isfinite(rate):
                text, colour = f"{100 * rate:.0f}", "black" if rate > 0.6 else "white"
                axes.text(column, row, text, color=colour, size=7, ha="center", va="center")
    figure.colorbar(image, label="% of guesses")
    return figure
