"""A record by 4D-Var on waves: as one solution, or else in windows, or with a model error."""

import contextvars
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from batchfit.ensemble import hosts
from batchfit.ensemble.runner import Runner
from batchfit.ensemble.side_by_side import side_by_side
from batchfit.linalg.threads import single_blas_thread
from batchfit.problem.fields.record import FieldRecord
from batchfit.search import legacy
from batchfit.search.denoise.segments import SHORTEST
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture, answer_of
from batchfit.search.field_4dvar.beginning import Origin
from batchfit.search.field_4dvar.descents import Descents
from batchfit.search.field_4dvar.posterior import Posterior
from batchfit.search.field_4dvar.search import Search, Terms
from batchfit.search.field_4dvar.windows import Windows, count_of, joined_errors
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import NON_FINITE, TIME_LIMIT


class Task(NamedTuple):
    """The arguments of `_solve`."""

    record: FieldRecord
    terms: Terms
    is_direct: Callable[[], bool]
    segments: int = 1
    origin: Origin | None = None


Found = TypeVar("Found")


def solve_fields(tasks: Sequence[Task], options: SolveOptions) -> list[FieldAnswer | None]:
    """Each record's answer. They are solved side by side."""
    options.runner.keep(legacy.TRIED_WAVES, lambda: {"tried": np.ones(1)})
    descents, size = Descents(options, len(tasks) == 1), max(task.record.size for task in tasks)
    with single_blas_thread():
        return side_by_side([partial(_solve, descents, *t) for t in tasks], descents.serve, size)


def _solve(
    descents: Descents,
    record: FieldRecord,
    terms: Terms,
    is_direct: Callable[[], bool],
    segments: int,
    origin: Origin | None,
) -> FieldAnswer | None:
    """The model may err only where `terms` is `imperfect`, and no solution describes the data.

    None if it takes more than one solution, and the record `is_direct`: small enough that a chain
    with a node at every snapshot can be factorised, which is then quicker.
    """
    may_err, exact, notes = terms.imperfect, terms._replace(imperfect=False), list[str]()
    if segments == 1:
        short = record.times < 2 * SHORTEST or len(record.experiments) > 1
        search = Search(record, exact._replace(whole=short and terms.whole), descents, origin)
        answer = answer_of(search) if search.run() else None
        if answer and not (may_err and not search.late):
            return answer
        if answer and not answer.bad.any():
            return _unless_driven(search, answer, terms, descents)
        if is_direct():
            return None
        if search.span is None or short:
            return _with_model_error(search, answer, terms, descents)
        segments = count_of(record.times, search.span)
        notes = [f"The record is chaotic, so it was cut into {segments} overlapping windows."]
    elif is_direct():
        return None
    answer = Windows(record, segments, exact, descents).answer(may_err)
    return replace(answer, notes=(*answer.notes, *notes))


def _unless_driven(
    exact: Search, answer: FieldAnswer, terms: Terms, descents: Descents
) -> FieldAnswer:
    """A random forcing passes for noise that is smooth and red, until the model may err."""
    if not any(own.taps and own.correlation for own in exact.fit.noise):
        return answer
    other = _with_model_error(exact, answer, terms, descents)
    smooth = any(own.taps for posterior in other.posteriors for own in posterior.fit.noise)
    return answer if smooth else other


def _with_model_error(
    exact: Search, before: FieldAnswer | None, terms: Terms, descents: Descents
) -> FieldAnswer:
    fit = exact.fit
    origin = Origin(np.full((1, 1), np.nan), fit.x[fit.theta])
    search = Search(fit.record, terms._replace(insistent=True, whole=True), descents, origin)
    search.run()
    if before and (search.late or search.fit.status == NON_FINITE):
        return replace(before, status=TIME_LIMIT) if fit.options.runner.late else before
    answer = answer_of(search)
    answer.bad |= before.bad if before else exact.span is None
    return answer


def afterwards(answer: FieldAnswer, work: Callable[[], Found]) -> Callable[[], Found]:
    """For once the verb has returned: it works on that device, but without its runner."""
    context = contextvars.copy_context()

    @cache
    def later() -> Found:
        descents = answer.posteriors[0].fit.programs.descents
        descents.options = descents.options._replace(runner=Runner())
        with single_blas_thread():
            return context.copy().run(work)

    return later


def errors_of(answer: FieldAnswer) -> Picture | Callable[[], Picture] | None:
    """The errors of its picture: now, or where they are dear, when called; None if time is up."""
    if not answer.posteriors:
        return None
    descents = answer.posteriors[0].fit.programs.descents
    runner = descents.options.runner

    def one(posterior: Posterior) -> Picture:
        found = Picture.of(posterior.fit.record, posterior.spread())
        posterior.fit.programs.forget()
        return found

    def now() -> Picture:
        each = [partial(one, posterior) for posterior in answer.posteriors]
        size = answer.record.size // len(each)
        return joined_errors(side_by_side(each, descents.serve, size), answer.windows)

    cheap = all(posterior.fit.exact for posterior in answer.posteriors)
    if not (cheap or answer.record.model.varying or runner.checkpoint or hosts.count() > 1):
        return afterwards(answer, now)
    with single_blas_thread():
        found = now()
    return None if runner.late else found
