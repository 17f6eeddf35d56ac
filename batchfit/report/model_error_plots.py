"""Plots of model error, of out-of-sample error against alpha or a gain, and of a delay scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from batchfit.report.denoise_plots import literal

MOST_LINES = 6  # states, beyond which the model error is drawn as an image


def _draw_curve(axes: Axes, curve: Any) -> None:
    penalty = curve.out_of_sample - curve.tracking
    axes.plot(curve.values, curve.out_of_sample, "o-", label="out-of-sample error")
    axes.plot(curve.values, curve.tracking, "^-", label="tracking error")
    axes.plot(curve.values, penalty, "s-", label="2 x sensitivity x noise variance")
    axes.axvline(curve.chosen, color="0.3", linestyle="--", label=f"chosen {curve.name}")
    axes.set_xscale("logit" if curve.name == "alpha" else "log")
    axes.set(xlabel=curve.name, ylabel="mean square per measurement")
    if (least := np.fmin.reduce(curve.out_of_sample)) > 0:
        axes.set_ylim(0, min(2.5 * least, 1.4 * np.fmax.reduce(curve.out_of_sample)))
    axes.legend(fontsize="small")


def curve_figure(curve: object) -> Figure:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    _draw_curve(figure.subplots(), curve)
    return figure


def model_error_figure(
    t: Sequence[np.ndarray], u: Sequence[np.ndarray], states: Sequence[str], curve: object
) -> Figure:
    """`t` and `u` have an entry for each experiment. An image shows the first only."""
    panels = 1 if curve is None else 2
    figure = Figure(figsize=(6 * panels + 0.5, 4), layout="constrained")
    axes, *others = figure.subplots(1, panels, squeeze=False)[0]
    if len(states) <= MOST_LINES:
        for times, errors in zip(t, u, strict=True):
            lines = [axes.plot(times, e, color=f"C{k}", lw=1)[0] for k, e in enumerate(errors.T)]
        axes.legend(lines, [literal(state) for state in states], fontsize="small")
        axes.set_ylabel("model error u")
    else:
        most = np.quantile(np.abs(np.nan_to_num(u[0])), 0.995) or 1.0
        style: dict = {"cmap": "RdBu_r", "vmin": -most, "vmax": most, "rasterized": True}
        image = axes.pcolormesh(t[0], np.arange(1, len(states) + 1), u[0].T, **style)
        figure.colorbar(image, label="model error u")
        axes.set_ylabel("state")
    axes.set_xlabel("time")
    if others:
        _draw_curve(others[0], curve)
    return figure


def delay_figure(
    names: Sequence[str], profiles: Sequence[tuple[np.ndarray, np.ndarray]], refined: np.ndarray
) -> Figure:
    figure = Figure(figsize=(1 + 5.5 * len(names), 4), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False, sharey=True)[0]
    for axes, name, (values, cost), value in zip(panels, names, profiles, refined, strict=True):
        axes.plot(values, cost, ".-", label="delay held")
        axes.axvline(value, color="0.3", linestyle="--", label=f"refined: {value:.4g}")
        axes.set_xlabel(literal(name))
        if 0 < 30 * np.fmin.reduce(cost) < np.fmax.reduce(cost):
            axes.set_yscale("log")
        axes.legend(fontsize="small")
    panels[0].set_ylabel("weak 4D-Var cost")
    return figure
