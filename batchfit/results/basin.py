"""The rows of a basin study, and the success rates that they give."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from batchfit.hints import Json
from batchfit.results.saveable import Saveable, Tables
from batchfit.solvers import status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

MEANINGS = {
    "state": "the mean squared error of all the states",
    "parameter": "the largest relative error of a parameter",
    "observation": "the mean squared misfit",
    "prediction": "the mean squared error of the forecast",
}
MEASURES = list(MEANINGS)


def wilson_interval(rate: float, count: int, z: float = 1.959964) -> tuple[float, float]:
    """The 95% interval of a binomial proportion, which stays within 0 and 1."""
    middle = rate + z * z / (2 * count)
    half = z * np.sqrt(rate * (1 - rate) / count + (z / (2 * count)) ** 2)
    low, high = np.clip(np.array([middle - half, middle + half]) / (1 + z * z / count), 0, 1)
    return min(float(low), rate), max(float(high), rate)


@dataclass(eq=False)
class BasinResult(Saveable):
    """`rows` has one entry per problem in each column; an estimated parameter's is "p:name"."""

    rows: dict[str, np.ndarray] = field(repr=False)
    thresholds: dict[str, float]
    compile_seconds: float = 0.0
    solve_seconds: float = 0.0
    resumed: int = 0  # problems that a checkpoint already held
    unfinished: int = 0  # problems that have no row yet, in a study read from its checkpoint

    @property
    def problems(self) -> int:
        return len(self.rows["set"])

    @property
    def sets(self) -> list[str]:
        labels = map(str, np.unique(self.rows["set"]))
        return sorted(labels, key=lambda name: (name.count("-"), [*map(int, name.split("-"))]))

    @property
    def converged(self) -> bool:
        return bool(np.any(self.rows["status"] == "converged"))

    def succeeded(self, measure: str = "state") -> np.ndarray:
        return self.rows[f"{measure}_error"] <= self.thresholds[measure]

    @property
    def success(self) -> dict[str, dict[str, float]]:
        """By observed set and measure, the fraction of problems that succeeded."""
        members = {name: self.rows["set"] == name for name in self.sets}
        return {
            name: {measure: float(self.succeeded(measure)[mine].mean()) for measure in MEASURES}
            for name, mine in members.items()
        }

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Their 95% binomial intervals, for these trajectories."""
        counts = dict(zip(*np.unique(self.rows["set"], return_counts=True), strict=True))
        return {
            name: {measure: wilson_interval(rate, counts[name]) for measure, rate in rates.items()}
            for name, rates in self.success.items()
        }

    def grid(self, measure: str = "state") -> np.ndarray:
        """The success rates, trajectories x `sets`; NaN where no problem is finished."""
        labels, column = np.unique(self.rows["set"], return_inverse=True)
        cell = self.rows["trajectory"], np.array([*map(self.sets.index, labels)], int)[column]
        hits, counts = np.zeros((2, cell[0].max(initial=-1) + 1, len(labels)))
        np.add.at(hits, cell, self.succeeded(measure))
        np.add.at(counts, cell, 1)
        return hits / np.where(counts > 0, counts, np.nan)

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        names, counts = np.unique(self.rows["status"], return_counts=True)
        return {
            "problems": self.problems,
            "resumed": self.resumed,
            "unfinished": self.unfinished,
            "compile_seconds": self.compile_seconds,
            "solve_seconds": self.solve_seconds,
            "success": self.success,
            "intervals": self.intervals,
            "statuses": dict(zip(names.tolist(), counts.tolist(), strict=True)),
        }

    def tables(self) -> Tables:
        """The CSV files of a saved study."""
        success = self.success
        rates = {measure: [success[name][measure] for name in success] for measure in MEASURES}
        return {"rows": self.rows, "success": {"set": list(success)} | rates}

    def _progress(self) -> str:
        if self.unfinished:
            return (
                f"{self.problems:,} of {self.problems + self.unfinished:,} problems are finished; "
                "quick ones finish first, which may bias the rates."
            )
        if self.resumed == self.problems:
            return f"{self.problems:,} problems, all from the checkpoint."
        resumed = f" {self.resumed:,} more came from the checkpoint." if self.resumed else ""
        return (
            f"{self.problems - self.resumed:,} problems in {self.solve_seconds:.1f} s, after "
            f"{self.compile_seconds:.1f} s of compilation.{resumed}"
        )

    def _cells(self, to: str) -> list[list[str]]:
        """For each set, its name and each measure's percentage and interval."""
        success, rows = self.success, []
        for name, intervals in self.intervals.items():
            percent = [100 * np.array([success[name][m], *intervals[m]]) for m in MEASURES]
            rows.append([name, *(f"{r:.1f} ({low:.0f}{to}{high:.0f})" for r, low, high in percent)])
        return rows

    def summary(self) -> str:
        width = max(map(len, ["observed", *self.sets]))
        lines = [
            f"{self._progress()} Success in %, with 95% intervals:",
            "  ".join([f"{'observed':<{width}}", *(f"{measure:>15}" for measure in MEASURES)]),
        ]
        for name, *cells in self._cells("-"):
            lines.append("  ".join([f"{name:<{width}}", *(f"{cell:>15}" for cell in cells)]))
        if "at_noise_level" in self.rows:
            good = self.rows["at_noise_level"].sum()
            lines.append(f"Splicing brought {good:,} of {self.problems:,} to the noise level.")
        return "\n".join(lines + status.explain(self.rows["status"].tolist()))

    def plot(self, measure: str = "state") -> "Figure":
        """The heat map of success by trajectory and observed set."""
        from batchfit.report.basin_plots import heat_map

        return heat_map(self.grid(measure), self.sets, measure)

    def _page(self) -> "Page":
        from batchfit.report.page import Page, Picture, Section, Table

        reading = "The percentage of guesses that succeeded, with its 95% binomial interval."
        maps = [
            Picture(self.plot(m), f"Success: {MEANINGS[m]} is at most {self.thresholds[m]:.3g}.")
            for m in MEASURES
            if self.problems
        ]
        sections = [
            Section("Success", [reading], [Table(["observed", *MEASURES], self._cells(" to "))]),
            Section("By trajectory", pictures=maps),
            Section("How the solves ended", status.explain(self.rows["status"].tolist())),
        ]
        lead = self.summary().splitlines()[0].partition(" Success in")[0]
        return Page("Basin study", [lead], sections=sections)
