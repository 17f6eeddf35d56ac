"""The rows of a basin study, and the success rates that they give."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.ensemble import files, hosts
from batchfit.ensemble.runner import completed
from batchfit.errors import InputError, check_choice, extra
from batchfit.formats.netcdf import check_writer, write_netcdf
from batchfit.formats.write import csv_text
from batchfit.hints import Json, Rows
from batchfit.results.basin import telling
from batchfit.results.basin.minima import NOWHERE, excess_over_best, minima_reached
from batchfit.results.basin.rates import over_trajectories, wilson_interval
from batchfit.results.saveable import Saveable, Tables

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

# The names that a sweep's key must not hide.
COLUMNS = ["trajectory", "set", "guess", "status", "cost", "iterations", "minimum", "share"]
COLUMNS += ["unseen", "count", "problems", "observed", *telling.MEANINGS]


@dataclass(eq=False)
class BasinResult(Saveable):
    """`rows` has one entry per problem in each column; an estimated parameter's is "p:name"."""

    rows: dict[str, np.ndarray] = field(repr=False)
    thresholds: dict[str, float]
    compile_seconds: float = 0.0
    solve_seconds: float = 0.0
    resumed: int = 0  # problems that a checkpoint already held
    unfinished: int = 0  # problems that have no row yet, in a study read from its checkpoint
    sweep: dict[str, list] = field(default_factory=dict)
    """By key, its values: numbers, or else their names. `rows` has a column for each key."""
    names: dict[str, str] = field(default_factory=dict)  # by set, what it observes
    plane: dict[str, list[float]] = field(default_factory=dict, repr=False)  # its axes' pixels
    # By measure whose threshold grows with the noise's variance, the noise at which it holds.
    scaled: dict[str, float] = field(default_factory=dict, repr=False)
    sketches: np.ndarray | None = field(default=None, repr=False)  # see minima.py

    @classmethod
    def of(cls, tables: Sequence[Rows], settings: Json) -> "BasinResult":
        """From the tables of a study's runs, and its settings as a checkpoint holds them."""
        plan, sweep = settings.get("plan", {}), settings.get("sweep") or {}
        tables, cells = completed(tables), np.array(plan.get("cells", [0]))
        rows = {name: np.concatenate([own[name] for own in tables]) for name in tables[0]}
        order, first = np.argsort(cells), rows.pop("cell", np.zeros(len(rows["set"]), int))
        cell = order[np.minimum(np.searchsorted(cells[order], first), len(cells) - 1)]
        kept = np.flatnonzero(cells[cell] == first)  # an earlier call may have swept other values
        kept = kept[np.argsort(cell[kept], kind="stable")]
        rows = {name: column[kept] for name, column in rows.items()}
        places = np.unravel_index(cell[kept], [*map(len, sweep.values())]) if sweep else ()
        rows = {k: np.array(sweep[k])[own] for k, own in zip(sweep, places, strict=True)} | rows
        plane = dict(zip(settings.get("plane") or (), plan.get("pixels") or (), strict=True))
        for k, (name, pixels) in enumerate(plane.items()):
            rows[f"guess:{name}"] = np.array(pixels)[np.divmod(rows["guess"], len(pixels))[k]]
        return cls(
            rows,
            dict(settings["thresholds"]),
            sweep=sweep,
            names=dict(zip(settings["observe"], plan.get("names", ()), strict=False)),
            plane=plane,
            scaled=dict.fromkeys(plan.get("scaled", ()), float(settings["noise"])),
            sketches=rows.pop("sketch", None),
        )

    @property
    def problems(self) -> int:
        return len(self.rows["set"])

    @cached_property
    def _sets(self) -> tuple[list[str], np.ndarray]:
        def rank(name: str) -> tuple:
            words = name.split("-")
            return len(words), [(0, int(w), "") if w.isdecimal() else (1, 0, w) for w in words]

        labels, places = np.unique(self.rows["set"], return_inverse=True)
        ordered = sorted(labels.tolist(), key=rank)
        return ordered, np.array([*map(ordered.index, labels)], int)[places]

    @property
    def sets(self) -> list[str]:
        return list(self._sets[0])

    @property
    def measures(self) -> list[str]:
        """Of success: four errors of a twin, or for data only "best"."""
        return [name for name in telling.MEANINGS if name in self.thresholds]

    @property
    def converged(self) -> bool:
        return bool(np.any(self.rows["status"] == "converged"))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The numbers of sets, of each key's values, and of trajectories."""
        count = int(self.rows["trajectory"].max(initial=-1)) + 1
        return len(self.sets), *map(len, self.sweep.values()), count

    @cached_property
    def places(self) -> np.ndarray:
        """Of each row's record, in a flat array of that `shape`."""
        along = [self._sets[1]]
        for key, values in self.sweep.items():
            order = np.argsort(values)
            along.append(order[np.searchsorted(np.array(values)[order], self.rows[key])])
        return np.ravel_multi_index((*along, self.rows["trajectory"]), self.shape)

    def succeeded(self, measure: str | None = None) -> np.ndarray:
        """For each row. By default the measure is "state", or for data "best"."""
        check_choice("measure", measure := measure or self.measures[0], self.measures)
        limit: Any = self.thresholds[measure]
        if "noise" in self.sweep and measure in self.scaled:
            limit = limit * (self.rows["noise"] / self.scaled[measure]) ** 2
        return (self.excess if measure == "best" else self.rows[f"{measure}_error"]) <= limit

    def _counts(self, flags: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.places, flags, int(np.prod(self.shape))).reshape(self.shape)

    def _pooled(self, measure: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The successes and the problems, sets x trajectories."""
        keys = tuple(range(1, 1 + len(self.sweep)))
        return self._counts(self.succeeded(measure)).sum(keys), self._counts().sum(keys)

    @property
    def success(self) -> dict[str, dict[str, float]]:
        """By observed set and measure, the fraction of problems that succeeded, over any sweep."""
        pooled = {measure: self._pooled(measure) for measure in self.measures}
        return {
            name: {m: float(hits[k].sum() / all_[k].sum()) for m, (hits, all_) in pooled.items()}
            for k, name in enumerate(self.sets)
        }

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Their 95% binomial intervals, for these trajectories. `rates` has those for others."""
        counts = dict(zip(self.sets, np.bincount(self._sets[1]), strict=True))
        return {
            name: {measure: wilson_interval(rate, counts[name]) for measure, rate in rates.items()}
            for name, rates in self.success.items()
        }

    def rates(self, measure: str | None = None) -> np.ndarray:
        """The rates, and the two ends of their 95% intervals over trajectories: 3 x `sets` x the
        values of each key. NaN where no problem is finished."""
        hits, counts = self._counts(self.succeeded(measure)), self._counts()
        found = np.zeros((3, *self.shape[:-1]))
        for place in np.ndindex(self.shape[:-1]):
            found[:, *place] = over_trajectories(hits[place], counts[place])
        return found

    def grid(self, measure: str | None = None) -> np.ndarray:
        """The success rates, trajectories x `sets`; NaN where no problem is finished."""
        hits, counts = self._pooled(measure)
        return (hits / np.where(counts > 0, counts, np.nan)).T

    def at(self, **values: object) -> "BasinResult":
        """The part of the study in which some keys, or `set` or `trajectory`, have these values."""
        kept = np.ones(self.problems, bool)
        for key, value in values.items():
            check_choice("A key of at", key, [*self.sweep, "set", "trajectory"])
            check_choice(key, value, self.sweep.get(key) or np.unique(self.rows[key]).tolist())
            kept &= self.rows[key] == value
        noise: Any = values.get("noise")
        factors = {m: (noise / own) ** 2 for m, own in self.scaled.items() if noise}
        part = replace(
            self,
            rows={name: column[kept] for name, column in self.rows.items()},
            thresholds={m: limit * factors.get(m, 1) for m, limit in self.thresholds.items()},
            resumed=int(kept.sum()),
            unfinished=0,
            sweep={key: own for key, own in self.sweep.items() if key not in values},
            sketches=None if self.sketches is None else self.sketches[kept],
        )
        part.provenance = self.provenance
        return part

    def _endings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.sketches is None:
            raise InputError(
                "This study holds no record of its minima: it is a search by splicing, or an "
                "earlier version made it. Run it again, without a search."
            )
        return self.places, self.sketches, self.rows["status"] == "converged"

    @cached_property
    def excess(self) -> np.ndarray:
        """For each row, its cost over the lowest on its record, less one."""
        return excess_over_best(*self._endings())

    @cached_property
    def reached(self) -> np.ndarray:
        """For each row, the number of its minimum: 0 for its record's lowest, and -1 for none."""
        return minima_reached(*self._endings())

    @cached_property
    def minima(self) -> dict[str, np.ndarray]:
        """A table like `rows`, with the best row of each distinct minimum on each record.

        "minimum" is its number there, and "count" and "share" are of the guesses that reached it.
        "unseen" is Good and Turing's estimate of the share that would reach minima not yet seen.
        """
        reached, places = self.reached, self.places
        order = np.lexsort((self.rows["cost"], reached, places))
        order = order[reached[order] != NOWHERE]
        fresh = (np.diff(places[order], prepend=-1) > 0) | (np.diff(reached[order], prepend=-1) > 0)
        best, counts = order[fresh], np.diff(np.flatnonzero(fresh), append=len(order))
        guesses, singles = self._counts().ravel(), np.bincount(places[best], counts == 1)
        keys = [*self.sweep, "set", "trajectory"]
        table = {key: self.rows[key][best] for key in keys} | {"minimum": reached[best]}
        table |= {"count": counts, "share": counts / guesses[places[best]]}
        table["unseen"] = singles[places[best]] / guesses[places[best]]
        return table | {name: column[best] for name, column in self.rows.items()}

    def _rates_table(self) -> Rows:
        axes = {"set": self.sets} | self.sweep
        grids = np.meshgrid(*axes.values(), indexing="ij")
        table = {key: own.ravel() for key, own in zip(axes, grids, strict=True)}
        table["problems"] = self._counts().sum(axis=-1).ravel()
        for measure in self.measures:
            names = measure, f"{measure}_low", f"{measure}_high"
            table |= dict(zip(names, self.rates(measure).reshape(3, -1), strict=True))
        return table

    def to_xarray(self) -> "xr.Dataset":
        """Each measure's rate over `set` and the sweep's keys, with NAME_low and NAME_high for its
        95% interval over trajectories. A plane adds each pixel's "minimum" and "cost"."""
        axes, table = {"set": self.sets} | self.sweep, self._rates_table()
        variables: dict[str, Any] = {
            name: ([*axes], own.reshape(self.shape[:-1]), {"long_name": telling.long_name(name)})
            for name, own in table.items()
            if name not in axes
        }
        coordinates: dict[str, Any] = dict(axes)
        coordinates["observed"] = "set", [self.names.get(own, own) for own in self.sets]
        if self.plane:
            pixels = {f"guess_{name}": own for name, own in self.plane.items()}
            for name, own in {"minimum": self.reached, "cost": self.rows["cost"]}.items():
                variables[name] = [*axes, "trajectory", *pixels], self.on_plane(own)
            coordinates |= pixels
        attributes = {f"threshold_{name}": limit for name, limit in self.thresholds.items()}
        return extra("xarray", "to_xarray").Dataset(variables, coordinates, attributes)

    def on_plane(self, column: np.ndarray) -> np.ndarray:
        """A value for each row, in an array of the `shape` and then the plane's two axes."""
        sides = [*map(len, self.plane.values())]
        blank = np.nan if column.dtype.kind == "f" else NOWHERE
        pixels = np.full((np.prod(self.shape), np.prod(sides)), blank)
        pixels[self.places, self.rows["guess"]] = column
        return pixels.reshape(*self.shape, *sides)

    def write(self, path: str | os.PathLike) -> None:
        """`to_xarray` as NetCDF (.nc), or its rates as CSV."""
        if check_destination(path := Path(path)) == ".nc" and hosts.index() == 0:
            write_netcdf(path, self.to_xarray())
        elif hosts.index() == 0:
            with files.writing(path.parent, ""):
                files.write_files(path.parent, {path.name: csv_text(self._rates_table()).encode()})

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
            "rates": {name: own.tolist() for name, own in self._rates_table().items()},
            "statuses": dict(zip(names.tolist(), counts.tolist(), strict=True)),
        }

    def tables(self) -> Tables:
        """The CSV files of a saved study."""
        success = self.success
        pooled = {m: [success[name][m] for name in success] for m in self.measures}
        tables: dict[str, Any] = {"rows": self.rows, "success": {"set": list(success)} | pooled}
        tables["rates"] = self._rates_table()
        return tables | ({} if self.sketches is None else {"minima": self.minima})

    def summary(self) -> str:
        return telling.summary(self)

    def plot(self, measure: str | None = None) -> "Figure":
        """Success by set and trajectory; over a sweep, as curves or heat maps; or a plane's map."""
        return telling.plot(self, measure)

    def _page(self) -> "Page":
        return telling.page(self)


def check_destination(path: Path) -> str:
    """Returns its suffix."""
    if (suffix := path.suffix.lower()) not in (".nc", ".csv"):
        raise InputError(f"A study is written as NetCDF or CSV, so {path} must end in .nc or .csv.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it.")
    if suffix == ".nc":
        check_writer()
    return suffix
