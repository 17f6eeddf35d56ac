"""The plot of `batchfit bench`."""

from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

from batchfit.hints import Json

PANELS = {
    "solves_per_second": ("solves per second", "log"),
    "ms_per_iteration": ("ms per member-iteration", "log"),
    "compile_seconds": ("compile time, s", "linear"),
    "peak_megabytes": ("peak memory, MB", "linear"),
}


def throughput(rows: Sequence[Json], label: Callable[[float], str]) -> Figure:
    figure = Figure(figsize=(12, 1.3 + 0.3 * len(rows)), layout="constrained")
    colours = ["C1" if row["label"] == "default" else "C0" for row in rows]
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (key, (title, scale)) in zip(panels, PANELS.items(), strict=True):
        bars = axes.barh([row["label"] for row in rows], [row[key] for row in rows], color=colours)
        axes.bar_label(bars, fmt=label, padding=2, size=8)
        axes.set(xlabel=title, xscale=scale, xmargin=0.25)
    panels[0].invert_yaxis()
    figure.suptitle(f"Lorenz-96 on {rows[0]['device']}" if rows else "Nothing ran")
    return figure
