"""What `identify` returns: plain data, with its sentences and plots."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from batchfit.hints import Json
from batchfit.results import sentences
from batchfit.results.determined import Determined
from batchfit.results.saveable import Saveable, Tables
from batchfit.store.encoding import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchfit.report.page import Page


class Identification(Determined, Saveable):
    """What the measurements determine. Each unknown number has a label: "k", "k[2]" or "x(0)"."""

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

    def to_dict(self) -> Json:
        """Everything, ready for JSON: sets are lists, and NaN and infinity are None."""
        figures = {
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
        return plain(figures)

    def tables(self) -> Tables:
        """The CSV files of a saved result."""
        values, errors = list(self.values.values()), list(self.errors.values())
        tables: dict[str, dict[str, list]] = {}
        tables["unknowns"] = {"unknown": list(self.values), "value": values, "error": errors}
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

    def _page(self) -> "Page":
        return self._plain_page("Identifiability", [self])

    def __repr__(self) -> str:
        lost = ", ".join(name for name in self.names if name in self.unidentifiable) or "none"
        return f"Identification(nullity {self.nullity}; unidentifiable: {lost})"
