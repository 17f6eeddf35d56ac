"""Figures of posterior draws."""

import numpy as np
from matplotlib.figure import Figure

from batchfit.hints import Rows

MOST_PAIRED, MOST_DOTS, MOST_PANELS = 8, 2000, 8
DECADES = 30  # between the ends of a positive quantity's draws, from which its axis is logarithmic


def pairs_figure(draws: Rows) -> Figure:
    names = [*draws][:MOST_PAIRED]
    size = max(3.5, 1.3 * len(names) + 0.8)
    figure = Figure((size, size), layout="constrained")
    axes = figure.subplots(len(names), len(names), squeeze=False, sharex="col")
    ends = {name: np.quantile(draws[name], [0.005, 0.995]) for name in names}
    log = {name: draws[name].min() > 0 and b > DECADES * a for name, (a, b) in ends.items()}
    for (i, j), panel in np.ndenumerate(axes):
        x, y = draws[names[j]], draws[names[i]]
        panel.set_visible(j <= i)
        panel.set_xscale("log" if log[names[j]] else "linear")
        if i == j:
            edges = np.histogram_bin_edges(np.log(x) if log[names[j]] else x, 30)
            panel.hist(x, np.exp(edges) if log[names[j]] else edges)
            panel.set_yticks([])
        elif j < i:
            panel.set_yscale("log" if log[names[i]] else "linear")
            panel.plot(x[:MOST_DOTS], y[:MOST_DOTS], ".", markersize=2, alpha=0.3)
        panel.tick_params(labelsize=7, labelleft=j == 0)
        panel.tick_params(axis="x", rotation=45)
        panel.set_xlabel(names[j] * (i == len(names) - 1), parse_math=False)
        panel.set_ylabel(names[i] * (j == 0 and i > 0), parse_math=False)
    if len(draws) > len(names):
        figure.suptitle(f"The first {len(names)} of {len(draws):,}")
    return figure


def bands_figure(t: np.ndarray, draws: Rows, measured: Rows) -> Figure:
    names, finite = [*draws][:MOST_PANELS], t < np.inf
    figure = Figure((8, 0.6 + 1.8 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), squeeze=False, sharex=True)[:, 0]
    for name, panel in zip(names, axes, strict=True):
        lines = np.quantile(draws[name][:, finite], [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        for k in (0, 1):
            panel.fill_between(t[finite], lines[k], lines[-1 - k], color="C0", alpha=0.25, lw=0)
        panel.plot(t[finite], lines[2], "C0")
        if name in measured:
            panel.plot(t[finite], measured[name][finite], "k.", markersize=4)
        panel.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel("time")
    return figure
