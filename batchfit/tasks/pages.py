"""From the result of any verb to its page."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.ensemble import files
from batchfit.errors import InputError
from batchfit.report.page import Page, Picture, Section, Table
from batchfit.solvers import status
from batchfit.tasks.basin_result import MEASURES, BasinResult
from batchfit.tasks.fit_page import fit_figure, fit_page
from batchfit.tasks.many_results import Results
from batchfit.tasks.result import Result

__all__ = ["fit_figure", "write_report"]

MOST_ROWS, MOST_COLUMNS, MOST_DRAWN = 200, 8, 6
MARK = b'<meta name="generator" content="batchfit">'
TITLES = {
    "Identification": "Identifiability",
    "Denoised": "Denoising",
    "DenoisedBatch": "Denoising",
}
MEANINGS = {
    "state": "the mean squared error of all the states",
    "parameter": "the largest relative error of a parameter",
    "observation": "the mean squared misfit",
    "prediction": "the mean squared error of the forecast",
}


def write_report(result: Any, path: str | os.PathLike) -> Path:
    """Write one self-contained HTML page. It replaces an earlier report, and no other file."""
    path = Path(path).expanduser()
    with files.writing(path.parent, ""):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
        if path.exists() and not (path.is_file() and _replaceable(path)):
            raise InputError(f"{path} exists, and is not a batchfit report. Choose another name.")
        files.write_files(
            path.parent, {path.name: make_page(result).html().encode(errors="replace")}
        )
    return path


def _replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(500)
    return not head or MARK in head


def make_page(result: Any) -> Page:
    if isinstance(result, Result):
        page = fit_page(result)
    elif isinstance(result, BasinResult):
        page = _basin_page(result)
    elif isinstance(result, Results):
        page = _many_page(result)
    elif hasattr(result, "summary"):
        page = _plain_page(result)
    else:
        raise InputError(
            f"A report needs the result of a verb such as fit, but got a {type(result).__name__}."
        )
    if rows := list(_flattened(getattr(result, "provenance", {}))):
        table = Table(["entry", "value"], rows, words=[1])
        page.sections.append(Section("How this was computed", tables=[table], folded=True))
    return page


def _basin_page(result: BasinResult) -> Page:
    intervals = result.intervals
    rows = [
        [name]
        + [
            f"{100 * rates[measure]:.1f} ({100 * low:.0f} to {100 * high:.0f})"
            for measure, (low, high) in intervals[name].items()
        ]
        for name, rates in result.success.items()
    ]
    reading = "The percentage of guesses that succeeded, with its 95% binomial interval."
    maps = [
        Picture(result.plot(m), f"Success: {MEANINGS[m]} is at most {result.thresholds[m]:.3g}.")
        for m in MEASURES
        if result.problems
    ]
    sections = [
        Section("Success", [reading], [Table(["observed", *MEASURES], rows)]),
        Section("By trajectory", pictures=maps),
        Section("How the solves ended", status.explain(result.rows["status"].tolist())),
    ]
    lead = result.summary().splitlines()[0].partition(" Success in")[0]
    return Page("Basin study", [lead], sections=sections)


def _many_page(results: Results) -> Page:
    rows, (lead, _, rest) = results.rows, results.summary().partition("\n")
    failed = rows["status"] != "converged"
    worst = np.lexsort((-np.nan_to_num(rows["sse"], nan=np.inf), ~failed))
    listed = np.sort(worst[:MOST_ROWS])
    columns = [*list(results.parameters.items())[:MOST_COLUMNS], ("SSE", rows["sse"])]
    table = Table(
        ["record", *(label for label, _ in columns), "status"],
        [
            [rows["name"][k], *(f"{c[k]:.5g}" for _, c in columns), rows["status"][k]]
            for k in listed
        ],
    )
    drawn = worst[:MOST_DRAWN] if len(results) > MOST_DRAWN else range(len(results))
    sections = [
        Section("Estimates", pictures=[Picture(results.plot(), "")], verbatim=rest),
        Section(
            f"The {MOST_DRAWN} worst fits" if len(results) > MOST_DRAWN else "Fits",
            pictures=[Picture(fit_figure(results[k]), rows["name"][k]) for k in drawn],
        ),
        Section(
            f"The {MOST_ROWS} worst records" if len(results) > MOST_ROWS else "Every record",
            tables=[table],
            folded=True,
        ),
    ]
    return Page(f"Fits to {len(results):,} records", [lead], sections=sections)


def _plain_page(result: Any) -> Page:
    """Whatever the result says and draws of itself, or of each record in its `results`."""
    kind, parts = type(result).__name__, getattr(result, "results", [result])
    sections = [
        Section(
            f"Record {number + 1} of {len(parts)}" if len(parts) > 1 else "Result",
            verbatim=part.summary(),
            pictures=[Picture(part.plot(), "")]
            if hasattr(part, "plot") and number < MOST_DRAWN
            else [],
        )
        for number, part in enumerate(parts)
    ]
    cautions = [] if getattr(result, "converged", True) else ["The solver did not converge."]
    return Page(TITLES.get(kind, kind), cautions=cautions, sections=sections)


def _flattened(entries: Mapping[str, Any], path: str = "") -> Iterator[list[str]]:
    """One row for each leaf that holds something."""
    for key, value in entries.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{path}{key}.")
        elif value is not None and value != []:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            yield [f"{path}{key}", text if len(text) <= 300 else text[:300] + "…"]
