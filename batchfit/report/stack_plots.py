"""The maps of a stack's estimates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, BLANK = "#1f5fa8", "#d9d9d9"
MOST_COLUMNS = 4
MOST_PARAMETERS = 11
Axis = tuple[str, np.ndarray | None]  # a dimension's name, and any coordinates


def maps_figure(
    parameters: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray],
    sse: np.ndarray,
    axes: Sequence[Axis],
) -> Figure:
    """Each estimate above its standard error. Beyond two dimensions, the shortest are cut."""
    shown = sorted(sorted(range(sse.ndim), key=lambda k: -sse.shape[k])[:2])
    shown = [k for k in shown if sse.shape[k] > 1] or shown[:1]
    cut = tuple(slice(None) if k in shown else size // 2 for k, size in enumerate(sse.shape))
    panels = [[(k, own), (f"error of {k}", errors[k])] for k, own in parameters.items()]
    panels = [*panels[:MOST_PARAMETERS], [("SSE", sse)]]
    columns = min(len(panels), MOST_COLUMNS)
    rows = 2 * -(-len(panels) // columns)
    rows -= len(panels) % columns == 1
    figure = Figure(figsize=(3.3 * columns, 2.6 * rows + 0.3), layout="compressed")
    for place, pair in enumerate(panels):
        for row, (title, values) in enumerate(pair, 2 * (place // columns)):
            panel = figure.add_subplot(rows, columns, row * columns + place % columns + 1)
            panel.set_title(title, size="medium", parse_math=False)
            _draw(panel, values[cut], [axes[k] for k in shown], "magma" if row % 2 else "viridis")
    slices = [f"{axes[k][0]} number {own}" for k, own in enumerate(cut) if isinstance(own, int)]
    if slices:
        figure.suptitle(f"At {', '.join(slices)}", size="medium", parse_math=False)
    return figure


def _draw(panel: Axes, values: np.ndarray, axes: Sequence[Axis], colours: str) -> None:
    """The colours span all but the outer hundredths."""
    places = [_positions(own, size) for (_, own), size in zip(axes, values.shape, strict=True)]
    panel.set_xlabel(axes[-1][0], parse_math=False)
    if values.ndim == 1:
        panel.plot(places[0], values, ".", ms=4 if len(values) < 500 else 1, color=BLUE)
        return
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.01, 0.99]) if len(finite) else (0, 1)
    panel.set_facecolor(BLANK)
    mesh = panel.pcolormesh(
        *places[::-1], values, vmin=low, vmax=high, cmap=colours, rasterized=True
    )
    panel.set_ylabel(axes[0][0], parse_math=False)
    panel.yaxis.set_inverted(axes[0][1] is None)  # as an image is shown
    if all(own is None for _, own in axes) and max(values.shape) <= 3 * min(values.shape):
        panel.set_aspect("equal")
    panel.figure.colorbar(mesh, ax=panel)


def _positions(given: np.ndarray | None, size: int) -> np.ndarray:
    numbers = given is not None and given.dtype.kind in "iuf"
    ordered = given is not None and numbers and abs(np.sign(np.diff(1.0 * given)).sum()) == size - 1
    return given if given is not None and ordered else np.arange(size)
