"""The figures of an identification, which its sentences read."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from batchfit.analysis.observability.dependency import correlations
from batchfit.analysis.observability.intervals import Profile
from batchfit.analysis.observability.relations import Relation
from batchfit.analysis.observability.study import Candidate
from batchfit.errors import check_choice

STRONG = 0.98  # a correlation worth a sentence


@dataclass(frozen=True, eq=False, repr=False)
class Determined:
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
