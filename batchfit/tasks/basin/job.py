"""The problems that one program solves, as a job for the pool.

A problem is (cell, trajectory, observed set, guess number). Its measurements, its guess and its
errors are all computed on the device, from that ticket and the seed.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observed_sets import label
from batchfit.ensemble.pool import Job
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.models.parameter import flatten
from batchfit.search.starts import parameter_columns
from batchfit.solvers import status
from batchfit.solvers.member import Entries, Member
from batchfit.tasks.basin.guesses import Guesses, Plane
from batchfit.tasks.basin.material import Material, Readings, Simulated
from batchfit.tasks.basin.planning import Planned
from batchfit.tasks.basin.scoring import Scoring
from batchfit.tasks.basin.setting import TUBE_RADIUS
from batchfit.tasks.basin.varied import Varied

COPIED = ["state_error", "observation_error", "prediction_error", "cost", "iterations"]
COPIED += ["rounds", "at_noise_level", "sketch"]


class Study:
    def __init__(
        self, material: Material, planned: Sequence[Planned], plane: Plane | None = None
    ) -> None:
        planned = sorted(planned, key=lambda own: own.cell.offset)
        self.material, self.plane, self.problem = material, plane, planned[0].problem
        self.cells, self.masks = [own.cell for own in planned], material.masks
        self.settings = settings = [cell.setting for cell in self.cells]
        self.offsets = np.array([cell.offset for cell in self.cells])
        self.trajectories = np.array([*map(material.trajectories, settings)])
        self.first_cases = np.cumsum([0, *(len(own.cases) for own in planned)])
        cases = [case for own in planned for case in own.cases]
        self.varied, substeps = Varied(cases), planned[0].substeps
        self.times = int(max(case["mesh"].count for case in cases))
        self.guesses = Guesses(self.problem, settings[0].init, plane, self.times, substeps)
        self.scoring = Scoring(self.problem, settings[0].horizon, substeps)
        self.twins: Readings | None = None
        if isinstance(material, Simulated):
            self._gather(material)

    def _gather(self, material: Simulated) -> None:
        """Cells that differ only in their noise, or in how they are solved, share their twins."""
        each, length = [*map(material.readings, self.settings)], self.times + self.scoring.horizon
        distinct = {id(own): own for own in each}
        places = {name: k * material.count for k, name in enumerate(distinct)}

        def joined(*parts: np.ndarray) -> np.ndarray:
            padded = (np.pad(a, ((0, 0), (0, length - a.shape[1]), (0, 0)), "edge") for a in parts)
            return np.concatenate([*padded])

        self.twins = Readings(*map(joined, *distinct.values()))
        self.by_cell = {
            "twin": np.array([places[id(own)] for own in each]),
            "sd": np.array([own.noise for own in self.settings], float),
            "radius": np.array([own.tube_radius or TUBE_RADIUS for own in self.settings], float),
        }

    def ids(self, guesses: int) -> np.ndarray:
        counts = self.trajectories * len(self.masks) * guesses
        return np.concatenate([*map(np.arange, self.offsets, self.offsets + counts)])

    def coordinates(self, ids: np.ndarray) -> tuple[np.ndarray, Rows]:
        """The cells, and the places in them. The guess varies slowest, so more only add ids."""
        cell = np.maximum(np.searchsorted(self.offsets, ids, side="right") - 1, 0)
        own = np.maximum(ids - self.offsets[cell], 0)
        guess, rest = np.divmod(own, self.trajectories[cell] * len(self.masks))
        trajectory, observed = np.divmod(rest, len(self.masks))
        return cell, {"trajectory": trajectory, "set": observed, "guess": guess}

    def job(self) -> Job:
        shared = self.varied.shared | {"twins": self.twins}
        parts = self.tickets, self.draw, self.score, self.expand
        return Job(self.varied.over(self.problem), self.settings[0].solver, shared, *parts)

    def tickets(self, ids: np.ndarray) -> Entries:
        cell, ticket = self.coordinates(ids)
        ticket["observed"] = self.masks[ticket.pop("set")]
        own = ticket["trajectory"] * (self.twins is None)
        ticket["rows"] = self.varied.rows[self.first_cases[cell] + own]
        if self.plane:
            ticket["pixel"] = self.plane.at(ticket["guess"])
        if self.twins is not None:
            ticket |= {name: values[cell] for name, values in self.by_cell.items()}
            ticket["twin"] += ticket["trajectory"]
        return ticket

    def expand(self, case: Entries) -> Entries:
        case = self.varied.whole(case | (own := self.varied.expand(case)))
        samples = case["mesh"].samples
        y = case["measured"] if self.twins is None else _measured(case)[samples, None]
        return own | {"y": jnp.where(case["observed"] & (samples >= 0)[:, None, None], y, np.nan)}

    def draw(self, case: Entries) -> Point:
        truth = None if self.twins is None else case["twins"].truth[case["twin"], : self.times]
        return self.guesses.draw(self.varied.whole(case), truth)

    def score(self, backend: Backend, case: Entries, member: Member) -> dict[str, Array]:
        whole = self.varied.whole(case)
        row = self.scoring.score(backend, whole, member)
        read = row.pop("read")
        if self.twins is None:
            return row
        truth = case["twins"].truth[case["twin"]]
        return row | self.scoring.errors(whole, row["theta"], read, truth, _measured(case))

    def table(self, rows: Rows) -> Rows:
        """What a reader sees. "cell" is the first id of each row's cell."""
        (cell, table), model = self.coordinates(rows["id"]), self.material.model
        labels = [label(own, len(model.states), self.material.own) for own in self.material.sets]
        table |= {"set": np.array(labels)[table["set"]], "cell": self.offsets[cell]}
        table["status"] = np.array(status.NAMES)[rows["status"]]
        space = self.problem.layout.space
        estimates = space.to_natural(rows["theta"])
        if self.twins is not None:
            values = (own.parameters(model) for own in self.settings)
            truth = np.array([flatten([p[name] for name in model.unknowns]) for p in values])[cell]
            apart = np.abs(estimates[:, : truth.shape[1]] - truth)
            relative = apart / np.where(truth == 0, 1, np.abs(truth))
            table["parameter_error"] = relative.max(axis=1, initial=0)
        table |= {name: rows[name] for name in COPIED if name in rows}
        return table | parameter_columns(space, estimates)


def _measured(case: Any) -> Array:
    _, clean, errors = case["twins"]
    # XLA may fuse the product and the sum in one place and not in another, and so round otherwise.
    return clean[case["twin"]] + jnp.maximum(case["sd"] * errors[case["twin"]], -1e300)
