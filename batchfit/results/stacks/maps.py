"""The answers of a stack's records, as arrays of its shape."""

import functools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from batchfit.analysis.batched import AT_NOISE_LEVEL, OBJECTS
from batchfit.ensemble import hosts
from batchfit.ensemble.route import Route
from batchfit.errors import InputError, extra, listed
from batchfit.formats.netcdf import write_netcdf
from batchfit.hints import Json
from batchfit.results.fit import Result
from batchfit.results.saveable import Saveable, Tables, route_sections
from batchfit.solvers import status
from batchfit.store.storage import stamp

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

MOST_TABULATED = 100_000  # records, up to which a saved folder has them as CSV too
QUANTILES = {"least": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "greatest": 1}


@dataclass(eq=False, repr=False)
class Maps(Saveable):
    """What `fit_many` gives for a `Stack`. `maps[i, j]` opens one record as a `Result`.

    A record whose `status` is not "converged" has NaN in every other map.
    """

    maps: dict[str, np.ndarray]
    dimensions: tuple[str, ...]
    coordinates: dict[str, tuple]
    route: Route
    obstacle: str  # to fitting the records in the batch, if there was one

    opener: ClassVar[Any] = None  # of the record at a flat place. It is not saved.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def status(self) -> np.ndarray:
        return self.maps["status"]

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """By label, such as "k" or "w[2]"."""
        return self._prefixed("p:")

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Their standard errors; NaN for an estimate on a bound, or one that is not determined."""
        return self._prefixed("error:")

    @property
    def noise(self) -> dict[str, np.ndarray]:
        """By column with sd="auto", that sd."""
        return self._prefixed("noise:")

    @property
    def sse(self) -> np.ndarray:
        return self.maps["sse"]

    @property
    def at_noise_level(self) -> np.ndarray:
        """The verdict. It is false too where there are too few samples to tell."""
        return self.maps["verdict"] == AT_NOISE_LEVEL

    @property
    def converged(self) -> bool:
        """Whether any record did."""
        return bool(self._counts.get("converged"))

    @property
    def contradicted(self) -> bool:
        """Whether the check contradicts some record."""
        return "unconfirmed" in self._counts

    @property
    def log_likelihood(self) -> np.ndarray:
        """This opens every record that converged."""
        found, good = np.full(self.shape, np.nan), np.flatnonzero(self.status == "converged")
        found.flat[good] = [self._opened(place).log_likelihood for place in good.tolist()]
        return found

    def _prefixed(self, prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): own for k, own in self.maps.items() if k.startswith(prefix)}

    @functools.cached_property
    def _counts(self) -> dict[str, int]:
        counts = {name: int(np.sum(self.status == name)) for name in status.NAMES + status.UNFITTED}
        return {name: count for name, count in counts.items() if count}

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Result]:
        return map(self._opened, range(self.status.size))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) and len(self.shape) == 1:
            return [*map(self._opened, range(len(self))[index])]
        if isinstance(index, str) and re.fullmatch(r"record \d+(, \d+)*", index):
            index = tuple(map(int, re.findall(r"\d+", index)))
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != len(self.shape) or not all(isinstance(k, int | np.integer) for k in index):
            raise InputError(
                f"The stack has shape {self.shape}, so a record takes {len(self.shape)} whole "
                f"number(s), not {index!r}. For a part of a map, index .parameters[name]."
            )
        place = [range(size)[k] for k, size in zip(index, self.shape, strict=True)]
        return self._opened(int(np.ravel_multi_index(place, self.shape)))

    def _opened(self, place: int) -> Result:
        if self.opener is None:
            raise InputError(
                "Saved maps hold neither the model nor the data, so they cannot open a record. "
                "Use fit on it, or repeat the call with its checkpoint."
            )
        stamp(result := self.opener(place), self.provenance)
        return result

    def __repr__(self) -> str:
        return f"Maps({' x '.join(map(str, self.shape))} fits of {listed(self.parameters)})"

    @property
    def rows(self) -> dict[str, np.ndarray]:
        """The maps as flat columns, after each record's name and place."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        names = [f"record {', '.join(map(str, own))}" for own in places.T.tolist()]
        flat = {k: own.ravel() for k, own in self.maps.items() if k not in ("verdict", "alone")}
        flat["at_noise_level"] = self.at_noise_level.ravel()
        flat["converged"] = (flat["status"] == "converged").astype(int)
        return {"name": np.array(names)} | dict(zip(self.dimensions, places, strict=True)) | flat

    def tables(self) -> Tables:
        return {"fits": self.rows} if self.status.size <= MOST_TABULATED else {}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each record."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def to_xarray(self) -> "xr.Dataset":
        """Each parameter with its NAME_error, and the other maps, on the stack's coordinates."""
        maps = self.parameters | {f"{name}_error": own for name, own in self.errors.items()}
        maps |= {f"sd({name})": own for name, own in self.noise.items()}
        maps |= {"sse": self.sse, "at_noise_level": self.at_noise_level, "status": self.status}
        taken = {*self.dimensions, *self.coordinates}
        variables = {k + "_" * (k in taken): (self.dimensions, own) for k, own in maps.items()}
        return extra("xarray", "to_xarray").Dataset(variables, self.coordinates)

    def write(self, path: str | os.PathLike) -> None:
        """`to_xarray` as NetCDF."""
        if hosts.index() == 0:
            write_netcdf(Path(path), self.to_xarray())

    def _quantiles(self) -> dict[str, list[float]]:
        columns = self.parameters | {f"error of {k}": e for k, e in self.errors.items()}
        finite = {k: own[np.isfinite(own)] for k, own in (columns | {"SSE": self.sse}).items()}
        levels = [*QUANTILES.values()]
        return {k: np.quantile(own, levels).tolist() for k, own in finite.items() if len(own)}

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        return {
            "shape": self.shape,
            "records": self.status.size,
            "converged": self._counts.get("converged", 0),
            "statuses": self._counts,
            "above_noise_level": int(np.sum(self.maps["verdict"] == OBJECTS)),
            "quantiles": {
                k: dict(zip(QUANTILES, v, strict=True)) for k, v in self._quantiles().items()
            },
            "route": self.route.to_dict(),
        }

    def summary(self) -> str:
        """How the records ended, and the quartiles of the estimates and their errors."""
        import pandas as pd

        counts, quantiles = dict(self._counts), self._quantiles()
        good, masked = counts.pop("converged", 0), counts.pop(status.MASKED, 0)
        lines = [f"The fit converged in {good:,} of {self.status.size - masked:,} records."]
        lines[0] += f" The mask leaves out {masked:,} more." * bool(masked)
        if quantiles:
            table = pd.DataFrame.from_dict(quantiles, "index", columns=[*QUANTILES])
            lines.append(table.to_string(float_format="{:.4g}".format))
        if poor := int(np.sum(self.maps["verdict"] == OBJECTS)):
            lines.append(f"In {poor:,}, the misfit is not at the noise level: see at_noise_level.")
        for name, own in self.errors.items():
            if vague := int(np.sum(np.isnan(own) & np.isfinite(self.parameters[name]))):
                lines.append(
                    f"In {vague:,}, {name} is on a bound or not determined, and has no error."
                )
        lines += [f"{count:,} {name}: {status.advice(name)}" for name, count in counts.items()]
        if self.obstacle:
            lines.append(f"The records were fitted as a list, which is slower, as {self.obstacle}.")
        return "\n".join([*lines, f"Route: {self.route.method}, as {self.route.reason}."])

    def plot(self) -> "Figure":
        """Maps of the estimates and their errors. Of a volume, its middle slice."""
        from batchfit.report.stack_plots import maps_figure

        axes = [(name, self.coordinates.get(name, (None, None))[1]) for name in self.dimensions]
        return maps_figure(self.parameters, self.errors, self.sse, axes)

    def _page(self) -> "Page":
        from batchfit.report.page import Page, Picture, Section

        lead, _, rest = self.summary().partition("\n")
        sections = [Section("Maps", pictures=[Picture(self.plot(), "")], verbatim=rest)]
        if self.opener is not None and self.converged:
            order = np.argsort(self.sse, axis=None)[: self._counts["converged"]]
            chosen = {"median": order[len(order) // 2], "worst": order[-1]}
            fits = {kind: self._opened(int(place)) for kind, place in chosen.items()}
            pictures = [
                Picture(own.plot(), f"The {kind} fit by SSE: {getattr(own.data, 'name', '')}")
                for kind, own in fits.items()
            ]
            sections.append(Section("Two of the fits", pictures=pictures))
        sections += route_sections(self.route)
        return Page(f"Fits to {self.status.size:,} records", [lead], sections=sections)
