"""What `observability` returns: plain data, with its sentences and plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from batchfit.analysis.observability.spectra import quantile
from batchfit.hints import Json
from batchfit.results.determined import STRONG
from batchfit.results.saveable import Saveable, Tables
from batchfit.results.sentences import joined
from batchfit.store.encoding import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PLOTTED = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Observability(Saveable):
    """Local observability. Arrays run over delays x numbers of coordinates x points.

    A point whose trajectory diverges within the coordinates has NaN.
    """

    labels: tuple[str, ...]  # the states, then each unknown number
    states: tuple[str, ...]
    hidden: tuple[str, ...]
    observed: tuple[str, ...]
    delays: np.ndarray  # one NaN for derivative coordinates
    coordinates: np.ndarray
    backward: int
    points: np.ndarray  # points x states
    uncertainty: dict[str, np.ndarray]  # nu, by label; infinite where not observable
    conditioning: np.ndarray  # the smallest singular value over the largest
    correlations: np.ndarray  # delays x coordinates x labels x labels: typical over the points
    rank: int  # the highest anywhere
    unidentifiable: set[str]  # the labels that this rank leaves open
    jacobian: np.ndarray  # at the first point and delay: coordinates and channels x labels

    @property
    def nullity(self) -> int:
        return len(self.labels) - self.rank

    @property
    def index(self) -> np.ndarray:
        """The observability index, delays x coordinates: the mean of conditioning squared."""
        return np.nan_to_num(self.conditioning**2).mean(axis=-1)

    @property
    def medians(self) -> dict[str, np.ndarray]:
        """Each uncertainty's median over the points: delays x coordinates."""
        return {label: quantile(nu, 0.5, axis=-1) for label, nu in self.uncertainty.items()}

    @property
    def suggested_delay(self) -> float:
        """Where the hidden states are least uncertain (geometric mean of their medians)."""
        return float(self.delays[self._best[0]])

    @property
    def _best(self) -> tuple[int, int]:
        column = int(np.argmax(self.coordinates))
        medians = {label: nu[:, column] for label, nu in self.medians.items()}
        medians = {label: nu for label, nu in medians.items() if np.isfinite(nu).any()}
        judged = [label for label in self.hidden if label in medians] or list(medians)
        scores = sum((np.log(medians[label]) for label in judged), np.zeros(len(self.delays)))
        scores[np.isnan(self.conditioning[:, column]).mean(axis=-1) > 0.5] = np.inf
        return int(np.argmin(np.nan_to_num(scores, nan=np.inf, posinf=np.inf))), column

    def summary(self) -> str:
        best, medians = self._best, self.medians
        kind = "derivative" if np.isnan(self.delays[0]) else "delay"
        past = f" ({self.backward} backward)" if self.backward else ""
        lost = [label for label in self.labels if label in self.unidentifiable]
        lines = [
            f"With {self.coordinates[best[1]]} {kind} coordinates{past} of {joined(self.observed)} "
            f"at {len(self.points)} points, the rank is {self.rank} of {len(self.labels)}."
        ]
        if lost:
            lines.append(f"Not observable: {joined(lost)}. `identify` says how they trade off.")
        if len(self.delays) > 1:
            edge = self.suggested_delay in (self.delays.min(), self.delays.max())
            lines.append(
                f"The suggested delay is {self.suggested_delay:.4g}"
                f"{', the end of the range that was tried' if edge else ''}."
            )
        amounts = {label: medians[label][best] for label in self.labels}
        if typical := [f"{label} {nu:.3g}" for label, nu in amounts.items() if np.isfinite(nu)]:
            lines.append(f"Noise is amplified by these medians: {joined(typical)}.")
        if not lost:
            lines.append(f"The observability index is {self.index[best]:.3g}.")
        pairs = [
            f"{self.labels[a]} with {self.labels[b]} ({self.correlations[best][a, b]:+.4f})"
            for a, b in np.argwhere(np.abs(self.correlations[best]) > STRONG)
            if len(self.states) <= a < b
        ]
        if pairs:
            lines.append(f"Strongly correlated at most points: {joined(pairs)}.")
        if diverged := int(np.isnan(self.conditioning[best]).sum()):
            lines.append(f"From {diverged} points the trajectory diverges; they are left out.")
        return "\n".join(lines)

    def to_dict(self) -> Json:
        """Ready for JSON. Of the points, it has each uncertainty's 10%, 50% and 90% quantiles."""
        quantiles = {
            label: [quantile(nu, level, axis=-1) for level in (0.1, 0.5, 0.9)]
            for label, nu in self.uncertainty.items()
        }
        figures = {
            "observed": self.observed,
            "delays": self.delays,
            "coordinates": self.coordinates,
            "backward": self.backward,
            "points": len(self.points),
            "rank": self.rank,
            "nullity": self.nullity,
            "unidentifiable": [label for label in self.labels if label in self.unidentifiable],
            "suggested_delay": self.suggested_delay,
            "index": self.index,
            "uncertainty": quantiles,
            "correlations": self.correlations[self._best],
            "summary": self.summary(),
        }
        return plain(figures)

    def tables(self) -> Tables:
        """The CSV file of a saved result: the index and the median uncertainties."""
        delays, counts = np.meshgrid(self.delays, self.coordinates, indexing="ij")
        columns = {"delay": delays, "coordinates": counts, "index": self.index}
        columns |= {f"nu:{label}": nu for label, nu in self.medians.items()}
        return {"uncertainty": {name: column.ravel() for name, column in columns.items()}}

    def plot(self) -> "Figure":
        """Each uncertainty over the points, at the suggested delay, and against the delay."""
        from batchfit.report.identify_plots import observability_figure

        shown = slice(None, None, -(-len(self.points) // MOST_PLOTTED))
        points = dict(zip(self.states, self.points[shown].T, strict=True))
        uncertainty = {label: nu[self._best][shown] for label, nu in self.uncertainty.items()}
        return observability_figure(self.to_dict(), points, uncertainty)

    def __repr__(self) -> str:
        return f"Observability(rank {self.rank} of {len(self.labels)}; {len(self.points)} points)"
