"""The answers of many independent fits."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.ensemble.route import Route
from batchfit.errors import listed
from batchfit.hints import Json
from batchfit.results.advice import TIE_CURE
from batchfit.results.fit import Result
from batchfit.results.fit_tables import labelled
from batchfit.results.saveable import MOST_DRAWN, Saveable, route_sections
from batchfit.solvers import status
from batchfit.store.storage import stamp

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

MOST_LISTED, MOST_ROWS, MOST_COLUMNS = 20, 200, 8


@dataclass(eq=False, repr=False)
class Results(Saveable, Sequence[Result]):
    """A `Result` for each record, by position or name. Each is built when it is first read.

    `rows` has the best member of every record: "name", "status", "sse", "cost", "converged" (how
    many of its starts did) and, for each number of each parameter, "p:name". An sd="auto" is
    "noise:column". If any record has optima that fit as well as its own, "ties" counts them.
    """

    rows: dict[str, np.ndarray]
    fits: list[Any] = field(metadata={"saved": "_built"})  # a Result, or a function that makes it
    route: Route | None = None  # of all the records together; each result has its own

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self[k] for k in range(len(self))[key]]
        if isinstance(key, str):
            (found,) = np.nonzero(self.rows["name"] == key)
            if len(found) != 1:
                names = listed(self.rows["name"])
                raise KeyError(f'{len(found)} records are named "{key}". The names are: {names}.')
            key = found[0]
        if not isinstance(self.fits[key], Result):
            self.fits[key] = self.fits[key]()
        stamp(self.fits[key], self.provenance)
        return self.fits[key]

    def __repr__(self) -> str:
        return f"Results({len(self):,} fits of {listed(self.parameters)})"

    @property
    def _built(self) -> list[Result]:
        return list(self)

    @property
    def converged(self) -> bool:
        """Whether any start of any record converged."""
        finished = ~np.isin(self.rows["status"], ["unconfirmed", status.TIME_LIMIT])
        return bool(self.rows["converged"][finished].any())

    @property
    def contradicted(self) -> bool:
        """Whether an independent simulation gives another misfit for some record."""
        return bool(np.any(self.rows["status"] == "unconfirmed"))

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """By label, such as "k" or "w[2]", the estimate from each record."""
        return {name[2:]: column for name, column in self.rows.items() if name.startswith("p:")}

    @property
    def noise(self) -> dict[str, np.ndarray]:
        """By column whose sd was estimated without a parameter, that of each record."""
        return {name[6:]: own for name, own in self.rows.items() if name.startswith("noise:")}

    @property
    def log_likelihood(self) -> np.ndarray:
        """Of each record. This builds every result."""
        return np.array([result.log_likelihood for result in self])

    @functools.cached_property
    def errors(self) -> dict[str, np.ndarray]:
        """Their standard errors. This builds every result."""
        each = [labelled(result.errors) for result in self]
        return {k: np.array([errors.get(k, np.nan) for errors in each]) for k in self.parameters}

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The CSV files of the saved results."""
        return {"fits": self.rows | {f"error:{label}": e for label, e in self.errors.items()}}

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, and the standard errors as "error:name"."""
        import pandas as pd

        return pd.DataFrame(self.tables()["fits"])

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        names = self.rows["name"].tolist()
        fits = [{"name": name} | result.to_dict() for name, result in zip(names, self, strict=True)]
        converged = int(np.sum(self.rows["status"] == "converged"))
        return {"records": len(self), "converged": converged, "fits": fits}

    def summary(self) -> str:
        """Each record's estimates; of many records, their quartiles."""
        import pandas as pd

        good = self.rows["status"] == "converged"
        lines = [f"The best start converged in {good.sum():,} of {len(self):,} records."]
        if len(self) <= MOST_LISTED:
            cell = "{:.6g} +/- {:.2g}".format
            cells = {k: list(map(cell, v, self.errors[k])) for k, v in self.parameters.items()}
            table = pd.DataFrame(cells, index=self.rows["name"])
            for name, column in (("SSE", self.rows["sse"]), ("status", self.rows["status"])):
                table.insert(table.shape[1], name, column, allow_duplicates=True)
            lines.append(table.to_string(float_format="{:.6g}".format))
        elif good.any():
            columns = [*self.parameters.items(), ("SSE", self.rows["sse"])]
            table = pd.DataFrame(
                [np.nanquantile(column[good], [0, 0.25, 0.5, 0.75, 1]) for _, column in columns],
                [label for label, _ in columns],
                ["least", "25%", "median", "75%", "greatest"],
            )
            lines.append(table.to_string(float_format="{:.6g}".format))
        if len(tied := self.rows["name"][np.flatnonzero(self.rows.get("ties", 0))]):
            lines.append(f"In {listed(tied)}, another optimum fits as well. {TIE_CURE}")
        if not good.all():
            lines.append(f"It did not in {listed(self.rows['name'][~good])}:")
        lines += status.explain(self.rows["status"][~good].tolist())
        return "\n".join(lines + ([self.route.line()] if self.route else []))

    def plot(self) -> "Figure":
        """Each parameter's estimates, by record."""
        from batchfit.report.many_plots import estimates_figure

        good = self.rows["status"] == "converged"
        errors = self.errors if len(self) <= MOST_LISTED else {}
        return estimates_figure(self.rows["name"], self.parameters, errors, self.rows["sse"], good)

    def _page(self) -> "Page":
        from batchfit.report.page import Page, Picture, Section, Table

        rows, (lead, _, rest) = self.rows, self.summary().partition("\n")
        failed = rows["status"] != "converged"
        worst = np.lexsort((-np.nan_to_num(rows["sse"], nan=np.inf), ~failed))
        columns = [*list(self.parameters.items())[:MOST_COLUMNS], ("SSE", rows["sse"])]
        header = ["record", *(label for label, _ in columns), "status"]
        cells = [
            [rows["name"][k], *(f"{c[k]:.5g}" for _, c in columns), rows["status"][k]]
            for k in np.sort(worst[:MOST_ROWS])
        ]
        drawn = worst[:MOST_DRAWN] if len(self) > MOST_DRAWN else range(len(self))
        fits = f"The {MOST_DRAWN} worst fits" if len(self) > MOST_DRAWN else "Fits"
        records = f"The {MOST_ROWS} worst records" if len(self) > MOST_ROWS else "Every record"
        sections = [
            Section("Estimates", pictures=[Picture(self.plot(), "")], verbatim=rest),
            Section(fits, pictures=[Picture(self[k].plot(), rows["name"][k]) for k in drawn]),
            Section(records, tables=[Table(header, cells)], folded=True),
            *(route_sections(self.route)),
        ]
        return Page(f"Fits to {len(self):,} records", [lead], sections=sections)
