"""What `identify` returns: plain data, with its sentences and plots."""

from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.analysis.observability.dependency import correlations
from batchfit.analysis.observability.intervals import Profile
from batchfit.analysis.observability.relations import Relation
from batchfit.analysis.observability.study import Candidate
from batchfit.errors import check_choice
from batchfit.tasks import identify_sentences as sentences
from batchfit.tasks.encoding import plain
from batchfit.tasks.storage import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRONG = 0.98  # a correlation worth a sentence


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Saveable):
    """What the measurements determine. Each unknown number has a label: "k", "k[2]" or "x(0)"."""

    names: tuple[str, ...]  # the states, then the unknown parameters
    observed: tuple[str, ...]
    measurements: int
    singular_values: np.ndarray
    gap: float  # between the singular values that count and those that do not
    certain: bool
    relations: list[Relation]
    fixable: list[tuple[str, ...]]  # sets of labels whose fixing makes the rest observable
    parameters: tuple[str, ...]  # the labels that are not initial states
    values: dict[str, float]  # by label
    covariance: np.ndarray  # in the order of `values`; NaN where not determined
    notes: list[str] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)  # the best first
    profiles: dict[str, Profile] = field(default_factory=dict)

    @property
    def nullity(self) -> int:
        """The number of directions in which the unknowns can move unseen."""
        return len(self.relations)

    @property
    def groups(self) -> list[set[str]]:
        """For each such direction, the states and parameters that trade off."""
        return [set(relation.members) for relation in self.relations]

    @property
    def unidentifiable(self) -> set[str]:
        return set().union(*self.groups)

    @property
    def identifiable(self) -> set[str]:
        return set(self.names) - self.unidentifiable

    @property
    def errors(self) -> dict[str, float]:
        """The standard error to expect of each unknown; NaN where it is not determined."""
        return dict(zip(self.values, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def correlation(self, first: str, second: str) -> float:
        """Of the errors of two unknowns."""
        labels = list(self.values)
        for label in (first, second):
            check_choice("An unknown's label", label, labels)
        return float(self._correlations[labels.index(first), labels.index(second)])

    @property
    def _correlations(self) -> np.ndarray:
        return correlations(self.covariance)

    @property
    def correlated(self) -> list[tuple[str, str, float]]:
        """Pairs of parameters that are determined, but barely told apart; the worst first."""
        matrix, place = self._correlations, {label: k for k, label in enumerate(self.values)}
        pairs = [(a, b, matrix[place[a], place[b]]) for a, b in combinations(self.parameters, 2)]
        strong = [(a, b, float(rho)) for a, b, rho in pairs if abs(rho) > STRONG]
        return sorted(strong, key=lambda pair: -abs(pair[2]))

    def summary(self) -> str:
        paragraphs = [
            sentences.verdict(self),
            sentences.trade_offs(self),
            sentences.weaknesses(self),
            [sentences.profile(label, profile) for label, profile in self.profiles.items()],
            [sentences.candidate(entry) for entry in self.candidates[: sentences.MOST_LINES]],
            self.notes,
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON: sets are lists, and NaN and infinity are None."""
        return plain(
            {
                "nullity": self.nullity,
                "certain": self.certain,
                "gap": self.gap,
                "observed": self.observed,
                "identifiable": [name for name in self.names if name in self.identifiable],
                "unidentifiable": [name for name in self.names if name in self.unidentifiable],
                "groups": [relation.members for relation in self.relations],
                "fixable": self.fixable,
                "relations": [asdict(relation) for relation in self.relations],
                "singular_values": self.singular_values,
                "values": self.values,
                "errors": self.errors,
                "correlations": self._correlations,
                "correlated": self.correlated,
                "candidates": [asdict(entry) for entry in self.candidates],
                "profiles": {label: asdict(entry) for label, entry in self.profiles.items()},
                "notes": self.notes,
                "summary": self.summary(),
            }
        )

    def tables(self) -> dict[str, dict[str, Any]]:
        """The CSV files of a saved result."""
        columns = {
            "unknown": self.values,
            "value": self.values.values(),
            "error": self.errors.values(),
        }
        tables = {"unknowns": {name: list(column) for name, column in columns.items()}}
        if curves := self.profiles:
            tables["profiles"] = {
                "parameter": [label for label, curve in curves.items() for _ in curve.values],
                "value": [value for curve in curves.values() for value in curve.values],
                "rise": [rise for curve in curves.values() for rise in curve.rise],
            }
        return tables

    def plot(self) -> "Figure":
        """The singular values, groups and correlations; and any profiles and candidates."""
        from batchfit.report.identify_plots import identification_figure

        return identification_figure(self.to_dict())

    def __repr__(self) -> str:
        lost = ", ".join(name for name in self.names if name in self.unidentifiable) or "none"
        return f"Identification(nullity {self.nullity}; unidentifiable: {lost})"
