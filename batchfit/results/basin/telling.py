"""What a basin study says and draws of itself."""

from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.solvers import status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

BasinResult = Any  # whose module imports this one
MEANINGS = {
    "state": "the mean squared error of all the states",
    "parameter": "the largest relative error of a parameter",
    "observation": "the mean squared misfit",
    "prediction": "the mean squared error of the forecast",
    "best": "the cost's relative excess over the lowest on its record",
}
MOST_LINES, MOST_ROWS, MOST_MINIMA, MOST_MAPS = 60, 400, 8, 6
AGREEING = 3  # guesses in a record's lowest minimum, from which it is likely the true one's


def long_name(variable: str) -> str:
    measure, _, end = variable.partition("_")
    if measure not in MEANINGS:
        return "problems solved"
    return f"{end} end of the 95% interval" if end else f"success rate by {MEANINGS[measure]}"


def _progress(study: BasinResult) -> str:
    if study.unfinished:
        return (
            f"{study.problems:,} of {study.problems + study.unfinished:,} problems are finished; "
            "quick ones finish first, which may bias the rates."
        )
    if study.resumed == study.problems:
        return f"{study.problems:,} problems, solved earlier."
    resumed = f" {study.resumed:,} more came from the checkpoint." if study.resumed else ""
    return (
        f"{study.problems - study.resumed:,} problems in {study.solve_seconds:.1f} s, after "
        f"{study.compile_seconds:.1f} s of compilation.{resumed}"
    )


def _unit(study: BasinResult) -> str:
    return "segment" if "best" in study.measures else "trajectory"


def _reading(study: BasinResult) -> str:
    success = "Guesses that reach the best minimum" if "best" in study.measures else "Success"
    over = "over segments" if "best" in study.measures else "over trajectories"
    over = over if study.shape[-1] > 1 else f"for this one {_unit(study)}"
    return f"{success} in %, with 95% intervals {over}"


def _text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _rates(study: BasinResult, to: str, sets: list[str]) -> list[list[str]]:
    """A header, and a row for each set and each combination of the sweep."""
    rates, axes = [100 * study.rates(m) for m in study.measures], [sets, *study.sweep.values()]
    rows = [["observed", *study.sweep, *study.measures]]
    for place in np.ndindex(study.shape[:-1]):
        cells = (own[:, *place] for own in rates)
        texts = ["-" if r != r else f"{r:.1f} ({low:.0f}{to}{high:.0f})" for r, low, high in cells]
        rows.append([*(_text(axis[k]) for axis, k in zip(axes, place, strict=True)), *texts])
    return rows


def _commonest(study: BasinResult, most: int) -> list[list[str]]:
    """A header, and the minima of one record: the lowest, and those with the largest shares."""
    minima = study.minima
    chosen = np.union1d(np.argsort(-minima["count"], kind="stable")[: most - 1], [0])
    shown = [name for name in minima if name.startswith("p:")][:4]
    shown += ["state_error"] * ("state_error" in minima)
    rows = [["minimum", "% of guesses", "cost", *(name.removeprefix("p:") for name in shown)]]
    for k in chosen:
        figures = [f"{minima[name][k]:.5g}" for name in ("cost", *shown)]
        rows.append([str(k), f"{100 * minima['share'][k]:.1f}", *figures])
    return rows


def _records(study: BasinResult) -> int:
    return len(np.unique(study.places))


def _of_minima(study: BasinResult) -> list[str]:
    if study.sketches is None or not len((minima := study.minima)["share"]):
        return []
    lowest, records = minima["minimum"] == 0, _records(study)
    count = len(lowest) / records
    each = (
        f"{count:.1f} distinct minima per record" if records > 1 else f"{count:,.0f} distinct minim"
    )
    each += "" if records > 1 else "um" if count == 1 else "a"
    unseen = 100 * minima["unseen"][lowest].sum() / records
    lines = [f"The guesses reached {each}. About {unseen:.0f}% of further ones would find another."]
    if "best" in study.measures:
        if lone := np.sum(minima["count"][lowest] == 1):
            lines.append(
                f"On {lone:,} of {records:,} records only one guess reached the lowest minimum, so "
                "there may be a lower one. Use more guesses."
            )
        return lines
    failing = (study.reached == 0) & ~study.succeeded()
    if (doubtful := np.sum(np.bincount(study.places[failing]) >= AGREEING)) > records / 4:
        error = np.median(study.rows["state_error"][failing])
        lines.append(
            f"On {doubtful:,} of {records:,} records, several guesses agree on a lowest minimum "
            f"whose state error, typically {error:.2g}, counts as a failure. If that is as near as "
            "the data allow, raise thresholds."
        )
    return lines


def _aligned(rows: list[list[str]], words: int) -> list[str]:
    """The first columns hold `words`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < words else cell.rjust(width + 1)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def _ends(study: BasinResult) -> list[str]:
    lines = status.explain(study.rows["status"].tolist())
    if "at_noise_level" not in study.rows:
        return lines
    good = study.rows["at_noise_level"].sum()
    return [f"Splicing brought {good:,} of {study.problems:,} to the noise level.", *lines]


def summary(study: BasinResult) -> str:
    rates = _rates(study, "-", study.sets)
    lines = [f"{_progress(study)} {_reading(study)}:"]
    lines += _aligned(rates[: MOST_LINES + 1], 1 + len(study.sweep))
    if (more := len(rates) - 1 - MOST_LINES) > 0:
        lines.append(f"{more:,} more lines are in to_xarray(), and in a saved study's rates.csv.")
    lines += (minima := _of_minima(study))
    if minima and _records(study) == 1:
        lines += _aligned(_commonest(study, MOST_MINIMA), 1)
    return "\n".join(lines + _ends(study))


def _names(study: BasinResult) -> list[str]:
    return [study.names.get(own, own) for own in study.sets]


def plot(study: BasinResult, measure: str | None) -> "Figure":
    from batchfit.report import basin_plots

    if study.plane and measure is None:
        return _maps(study)
    rates, title = study.rates(measure), f"Success: {measure or study.measures[0]}"
    if not study.sweep:
        return basin_plots.by_record(rates, study.grid(measure), _names(study), title, _unit(study))
    draw = basin_plots.heat_maps if len(study.sweep) == 2 else basin_plots.curves
    return draw(rates, _names(study), study.sweep, title)


def _maps(study: BasinResult) -> "Figure":
    from batchfit.report.basin_maps import Basins, maps

    reached, minima, found = study.on_plane(study.reached), study.minima, []
    axes = {"set": study.sets, **study.sweep, "trajectory": range(study.shape[-1])}
    for flat in np.unique(study.places)[:MOST_MAPS]:
        place = np.unravel_index(flat, study.shape)
        values = {key: own[k] for (key, own), k in zip(axes.items(), place, strict=True)}
        mine = np.all([minima[key] == value for key, value in values.items()], axis=0)
        at = [minima.get(f"p:{name}", np.full(len(mine), np.nan))[mine] for name in study.plane]
        words = [f"{key} {_text(values[key])}" for key in study.sweep]
        words += [f"{_unit(study)} {place[-1] + 1}"] * (study.shape[-1] > 1)
        title = ", ".join([f"observing {_names(study)[place[0]]}", *words])
        own = minima["cost"][mine], minima["share"][mine], np.column_stack(at)
        found.append(Basins(title, reached[place], *own))
    return maps(study.plane, found, _records(study))


def page(study: BasinResult) -> "Page":
    from batchfit.report.page import Page, Picture, Section, Table

    def caption(measure: str) -> str:
        limit = f"Success: {MEANINGS[measure]} is at most {study.thresholds[measure]:.3g}"
        if "noise" in study.sweep and measure in study.scaled:
            return f"{limit} at a noise of {study.scaled[measure]:g}, and grows with its variance."
        return limit + "."

    header, *rows = _rates(study, " to ", _names(study))
    said = [f"{_reading(study)}."] + [f"These are the first {MOST_ROWS}."] * (len(rows) > MOST_ROWS)
    table = Table(header, rows[:MOST_ROWS], words=range(1, 1 + len(study.sweep)))
    pictures = [Picture(plot(study, m), caption(m)) for m in study.measures if not study.plane]
    sections = [Section("Success", said, [table], pictures)]
    if lines := _of_minima(study):
        header, *rows = _commonest(study, 4 * MOST_MINIMA)
        sections.append(Section("Minima", lines, [Table(header, rows)] * (_records(study) == 1)))
    if study.plane:
        legend = "Each guess has the colour of the minimum that it reached."
        sections.insert(0, Section("Basins", pictures=[Picture(_maps(study), legend)]))
    sections.append(Section("How the solves ended", _ends(study)))
    return Page("Basin study", [_progress(study)], sections=sections)
