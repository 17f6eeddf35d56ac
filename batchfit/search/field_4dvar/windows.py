"""A chaotic record as overlapping windows, which are solved side by side and then joined.

An estimate forgets a window's ends as quickly as the record is chaotic. So an overlap does what a
condition of continuity would, and leaves each window a member of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from batchfit.ensemble.side_by_side import side_by_side
from batchfit.problem.fields.record import FieldRecord
from batchfit.search.denoise import segments
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture, answer_of
from batchfit.search.field_4dvar.beginning import Origin
from batchfit.search.field_4dvar.descents import Descents
from batchfit.search.field_4dvar.search import Search, Terms
from batchfit.solvers.status import CONVERGED, NAMES, NON_FINITE


def count_of(rows: int, span: int) -> int:
    """How many windows a record needs, of which each may span so many rows."""
    each = max(span / (1 + 2 * segments.OVERLAP), 1)
    return int(np.clip(np.ceil(rows / each), 2, rows // segments.SHORTEST))


class Windows:
    """`parts` has each window's answer, or None if its solution is not finite."""

    def __init__(self, record: FieldRecord, count: int, terms: Terms, descents: Descents) -> None:
        self.record, self.descents, descents.alone = record, descents, False
        self.terms = terms._replace(insistent=True, whole=True)
        self.places = segments.windows(record.times, count, record.label)
        self.searches: dict[int, Search] = {}
        self.parts: dict[int, FieldAnswer] = {}

    def answer(self, may_err: bool) -> FieldAnswer:
        """With `may_err`, a window that no solution describes gets a model error."""
        every, runner = range(len(self.places)), self.descents.options.runner
        self._solve(dict.fromkeys(every), self.terms)
        tried = {0}
        while not runner.late and (
            lost := [k for k in every if k not in tried and self._good(k - 1) and not self._good(k)]
        ):
            self._solve({k: self._origin(k - 1, self.places[k].start) for k in lost}, self.terms)
            tried.update(lost)
        bad = {k: part.bad for k, part in self.parts.items() if part.bad.any()}
        if bad and may_err and not runner.late:
            origins = {k: self._origin(k, self.places[k].start) for k in bad}
            self._solve(origins, self.terms._replace(imperfect=True))
        for k in (k for k in every if k not in self.parts):
            self.parts[k] = answer_of(self.searches[k])  # which says why it has none
        theta, covariance = self._pooled()
        if len(theta) and not runner.late:
            errors = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
            self._together({k: partial(self._adopt, k, theta, errors) for k in every})
        parts = [self.parts[k] for k in every]
        for k, before in bad.items():
            parts[k].bad |= before
        return replace(_joined(self.record, parts, self.places), theta=theta, covariance=covariance)

    def _good(self, k: int) -> bool:
        return k in self.parts and self.parts[k].good

    def _together(self, works: dict[int, Callable[[], None]]) -> None:
        side_by_side([*works.values()], self.descents.serve, self.record.size // len(self.places))

    def _solve(self, origins: Mapping[int, Origin | None], terms: Terms) -> None:
        """Each new answer takes the place of the one before, unless that fits better."""

        def solve(k: int) -> None:
            search = Search(self.record.window(self.places[k]), terms, self.descents, origins[k])
            search.run()
            self.searches.setdefault(k, search)
            if search.fit.status != NON_FINITE and (k not in self.parts or not search.late):
                new, old = answer_of(search), self.parts.get(k)
                if old is None or np.nansum(np.log(np.divide(new.noise, old.noise))) < 0:
                    self.searches[k], self.parts[k] = search, new

        self._together({k: partial(solve, k) for k in origins})

    def _origin(self, k: int, row: int) -> Origin:
        """What a window has found at a row of the record."""
        part = self.parts[k]
        return Origin(part.found.states[row - self.places[k].start].reshape(1, -1), part.theta)

    def _adopt(self, k: int, theta: np.ndarray, errors: np.ndarray) -> None:
        self.searches[k].adopt(theta, errors)
        self.parts[k] = answer_of(self.searches[k])

    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Theta and its covariance from all windows, or else from all that are good.

        Its prior counts once, and so do rows that two windows share.
        """
        chosen = [k for k in sorted(self.parts) if self._good(k)] or sorted(self.parts)
        thetas = np.array([self.parts[k].theta for k in chosen])
        theta, size = np.median(thetas, axis=0), thetas.shape[1]
        if not np.isfinite([self.parts[k].covariance for k in chosen]).all():
            return theta, np.full((size, size), np.nan)
        precision, pull, beliefs = np.zeros((size, size)), np.zeros(size), []
        for k, own in zip(chosen, thetas, strict=True):
            fit, covariance = self.searches[k].fit, self.parts[k].covariance
            free = np.diag(covariance) > 0
            believed, seen = free / fit.prior.loose[fit.theta], np.zeros((size, size))
            seen[np.ix_(free, free)] = np.linalg.inv(covariance[np.ix_(free, free)])
            beliefs.append([believed, believed * (fit.prior.centre[fit.theta] - theta)])
            precision += seen - np.diag(believed)
            pull += seen @ (own - theta) - beliefs[-1][1]
        repeats = segments.repeats([self.places[k] for k in chosen])
        believed, believed_pull = np.mean(beliefs, axis=0)
        precision, covariance = precision / repeats + np.diag(believed), np.zeros((size, size))
        block = np.ix_(believed > 0, believed > 0)
        covariance[block] = np.linalg.inv(precision[block])
        theta = theta + covariance @ (pull / repeats + believed_pull)
        return np.clip(theta, *self.searches[0].fit.unknowns.space.bounds({})), covariance


def joined(pictures: Sequence[Picture], places: list[slice]) -> Picture:
    """A coefficient is the windows' mean. Of errors, see `joined_errors`."""
    if len(pictures) == 1:
        return pictures[0]
    states, readings, coefficients = zip(*pictures, strict=True)
    return Picture(
        segments.join([*states], places),
        [segments.join([*own], places) for own in zip(*readings, strict=True)],
        {name: np.mean([own[name] for own in coefficients], axis=0) for name in coefficients[0]},
    )


def joined_errors(pictures: Sequence[Picture], places: list[slice]) -> Picture:
    def of_mean(name: str) -> np.ndarray:
        squares = np.sum([own.coefficients[name] ** 2 for own in pictures], axis=0)
        return np.sqrt(segments.repeats(places) * squares) / len(pictures)

    coefficients = {name: of_mean(name) for name in pictures[0].coefficients}
    return joined(pictures, places)._replace(coefficients=coefficients)


def _joined(record: FieldRecord, parts: list[FieldAnswer], places: list[slice]) -> FieldAnswer:
    def mean(name: str) -> np.ndarray:
        values = np.ma.masked_invalid([getattr(part, name) for part in parts])
        return np.ma.filled(values.mean(axis=0), np.nan)

    def total(name: str) -> float:
        return sum(getattr(part, name) for part in parts)

    worst = next((own for own in reversed(parts) if own.status != NAMES[CONVERGED]), parts[0])
    timely = all(part.posteriors for part in parts)
    return replace(
        worst,
        record=record,
        found=joined([part.found for part in parts], places),
        posteriors=[part.posteriors[0] for part in parts if timely],
        windows=places,
        offsets=mean("offsets").tolist(),
        noise=mean("noise").tolist(),
        correlation=float(mean("correlation")),
        log_likelihood=np.nan,
        freedom=total("freedom"),
        count=int(total("count")),
        weight=min(part.weight for part in parts),
        waves=round(float(mean("waves"))),
        iterations=int(total("iterations")),
        resolution=max(part.resolution for part in parts),
        bad=segments.join([1.0 * part.bad.T for part in parts], places).T > 0,
        check=worst.check and worst.check | {"stretches": len(parts)},
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )
