"""What can the data determine? For a fit, or for an experiment that is only planned."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from batchfit.analysis.observability.dependency import fixable_sets
from batchfit.analysis.observability.study import Study
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.runner import Listener
from batchfit.errors import InputError, check_choice, check_positive, check_seed
from batchfit.linalg.threads import single_blas_thread
from batchfit.models.checks import check_model
from batchfit.models.model import Model, Observation
from batchfit.problem.roles import noise_only
from batchfit.results.fit import Result
from batchfit.results.identify import Identification
from batchfit.tasks.identify import records
from batchfit.tasks.identify.weighing import exact_objective, weighing_of, with_noise
from batchfit.tasks.running import open_runner


@takes_device(whole=True)
def identify(
    model: Model,
    result: Result | None = None,
    *,
    t: ArrayLike | Data | Sequence[Data] | None = None,
    observe: object = None,
    fix: str | Sequence[str] = (),
    pivots: Sequence[str] | None = None,
    candidates: object = False,
    profile: object = False,
    noise: float = 0.05,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
) -> Identification:
    """Which states and parameters the measurements determine, and what to fix or measure next.

    A fit's errors and profiles follow its loss, its noise and its priors; the rank uses the data
    alone. Give the `result` of a fit, or the times `t` of a planned experiment. `t` may also be a
    Data, or a list of them, which brings its columns, gaps, inputs and constants. A plan is taken
    at the parameters' guesses, and undeclared initial values are drawn from the `guess` ranges.

    observe: names of states or of the model's measurements, or a dict as in the model. By default
        the model's own measurements, else the data's columns, else every state.
    fix: parameters to treat as known.
    pivots: the unknowns whose fixing defines `groups`. By default, those that make groups small.
    candidates: sets of measurements to rank, or True for the present ones plus each other state.
    profile: parameters whose profile likelihood is wanted, or True for all. It needs a fit.
    noise: the sd of a planned measurement that declares none, as a fraction of its spread.
    checkpoint: a folder from which interrupted profiles resume.
    device: "cpu", "gpu", or "auto", which takes a GPU for a job that is large enough.
    """
    records.check_kind(model, "identify")
    check_positive("noise", noise)
    check_seed(seed)
    if (result is None) == (t is None):
        raise InputError(
            "identify needs either the result of a fit or the times of a planned experiment, and "
            "not both: identify(model, result) or identify(model, t=np.linspace(0, 10, 50))."
        )
    fix = records.names_in(fix)
    model.check_parameters("fix", fix)
    profiled = _profiled(model, profile, fix, result)
    fit = None if result is None else records.fitted(model, result)
    offered = model.observe
    if result is not None:
        model, experiments = records.measuring(model, result.data, observe)
        objective, notes = exact_objective(result)
        noisy = with_noise(model, objective, result)
    else:
        noisy, experiments = records.planned(model, t, observe)
        model = noisy
    sets, extra = _candidate_sets(model, offered, candidates)
    check_model(model.observing(model.observe | extra))
    of_noise = noise_only(model, [event for data in experiments for event in data.events])
    wide, forward = records.build(noisy, experiments, [*fix, *of_noise], result, extra)

    settings = {"fix": fix, "profile": profiled, "noise": noise, "seed": seed}
    settings |= {"fit": fit and fit[0], "objective": fit and objective}
    saving = checkpoint, checkpoint_every, progress  # the fit's values stand for its objective
    opened = open_runner("identify", model, experiments, settings, *saving, free=["objective"])
    with opened as runner, single_blas_thread():
        study = Study(wide, model.observe | extra, noise, seed, forward)
        if result is not None:
            study.weighing = weighing_of(study, noisy, experiments, objective, result)
            study.notes += notes + _doubts(result)
        found = _identification(study, model, pivots, sets)
        if result and profiled:
            from batchfit.tasks.identify.profiles import profile_fit  # which imports scipy.stats

            curves, notes = profile_fit(
                model, objective, experiments, result, study, found, profiled, fix, runner
            )
            found = replace(found, profiles=curves, notes=found.notes + notes)
        return runner.finish(found)


def _doubts(result: Result) -> list[str]:
    status = getattr(result, "status", "converged")
    if status in ("converged", "stalled"):
        return []
    return [
        f'The fit ended with the status "{status}", so the errors and correlations may be far '
        "off. Fix what trades off, or narrow the bounds, and fit again."
    ]


def _profiled(model: Model, profile: object, fix: list[str], result: Result | None) -> list[str]:
    if profile is False or profile is None:
        return []
    if result is None:
        raise InputError("A profile needs data. Fit them first, and call identify(model, result).")
    free = [name for name in model.unknowns if name not in fix]
    names = free if profile is True else records.names_in(profile)
    for name in names:
        check_choice("profile", name, free)
    return names


def _candidate_sets(
    model: Model, offered: dict[str, Observation], candidates: object
) -> tuple[list[list[str]], dict[str, Observation]]:
    """The sets of measurements to compare, and the channels that they need beyond the present."""
    if candidates is False or candidates is None:
        return [], {}
    channels = model.observe
    if candidates is True:
        measured = {channel.what for channel in channels.values() if isinstance(channel.what, str)}
        hidden = [state for state in model.states if state not in measured | channels.keys()]
        candidates = [[*channels, state] for state in hidden] or [[name] for name in channels]
    offering = model.observing(offered | channels)
    entries = candidates if isinstance(candidates, list | tuple | set) else [candidates]
    sets = [
        records.channels_named(offering, records.names_in(entry), "candidates") for entry in entries
    ]
    extra = {name: o for entry in sets for name, o in entry.items() if name not in channels}
    return [list(entry) for entry in sets], extra


def _identification(
    study: Study, model: Model, pivots: Sequence[str] | None, sets: list[list[str]]
) -> Identification:
    information, _, null = study.here
    unknowns = information.unknowns
    rows = study.pivots(None if pivots is None else records.names_in(pivots))
    parameters = [unknown for unknown in unknowns if not unknown.is_state]
    tried = map(study.candidate, sets)
    return Identification(
        names=tuple(dict.fromkeys([*model.states, *(u.name for u in parameters)])),
        observed=tuple(model.observe),
        measurements=int(sum(counts.sum() for counts in study.counts)),
        singular_values=null.singular_values,
        gap=null.gap,
        certain=null.certain and study.exact,
        relations=study.relations(rows),
        fixable=[
            tuple(unknowns[row].label for row in entry)
            for entry in fixable_sets(null, rows, study.here.is_parameter)
        ],
        parameters=tuple(unknown.label for unknown in parameters),
        values={unknown.label: float(unknown.value) for unknown in unknowns},
        covariance=study.covariance(study.here, study.counts),
        notes=study.notes,
        candidates=sorted(tried, key=lambda c: (c.nullity, np.nan_to_num(c.error, nan=np.inf))),
    )
