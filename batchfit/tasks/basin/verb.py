"""How large is the true solution's basin? Fit twin experiments from many random guesses, and count.

The design and the default settings are those of Schumann-Bischoff and others, "Basin structure of
optimization based state and parameter estimation".
"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from batchfit.analysis.observed_sets import label, observed_sets
from batchfit.device import takes_device
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Listener
from batchfit.errors import InputError, check_choice, check_count, check_positive, listed
from batchfit.hints import Rows
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import flatten
from batchfit.objectives.weak import Weak4DVar
from batchfit.results.basin import BasinResult
from batchfit.search.splice.search import Splice
from batchfit.search.starts import parameter_columns
from batchfit.solvers import status
from batchfit.solvers.member import Solver
from batchfit.tasks.basin.job import INITS, TUBE_RADIUS, Study
from batchfit.tasks.basin.twins import Twins, make_twins
from batchfit.tasks.options import checked, refuse_all_but_least_squares
from batchfit.tasks.running import open_runner


@takes_device()
def basin(
    model: Model,
    *,
    observe: str | Sequence = "all",
    trajectories: int = 18,
    guesses: int = 8,
    init: str = "box",
    tube_radius: float | None = None,
    scheme: str = "trapezoid",
    alpha: ArrayLike = 0.5,
    weights: Mapping[str, ArrayLike] | None = None,
    truth: Mapping[str, object] | None = None,
    dt: float = 0.01,
    steps: int = 1500,
    horizon: int = 300,
    noise: float = 0.2,
    thresholds: Mapping[str, float] | None = None,
    solver: Solver | None = None,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
) -> BasinResult:
    """Solve trajectories x observed sets x guesses problems by weak 4D-Var, in one program.

    observe: "all", or a list of sets, each like "1,2,4" or ["x1", "x5"].
    init: "box" draws each state at each time from its `guess` range, "orbit" is a solution of
        the model, and "tube" is the truth plus wide uniform noise.
    tube_radius: of that noise, over the width of the `guess` range. By default the paper's, 15/23.
    scheme, alpha, weights: as in `Weak4DVar`; the weights are in the model's own units.
    truth: the true value of each unknown parameter. By default, its guess.
    dt, steps, noise: a record has `steps` steps of `dt`, with Gaussian noise of sd `noise`.
    horizon: the steps of the forecast beyond it.
    thresholds: by measure, the largest error that is a success. By default the paper's: for
        "parameter" a relative error of 0.01/8.17, and the others scaled with the noise.
    search: with `Splice()`, a problem is a search from `guesses` starts, one for each trajectory
        and set.
    checkpoint: a folder in which progress is saved every `checkpoint_every` seconds. The same call
        resumes from it, and one with more `guesses` solves only the new problems.
    device: "cpu", "gpu", or "auto", which takes a GPU for a job that is large enough.
    """
    counts = {"trajectories": trajectories, "guesses": guesses, "steps": steps}
    model, solver = checked(model, solver, search, seed, **counts)
    check_count("horizon", horizon, least=0)
    check_positive("dt", dt)
    check_positive("noise", noise)
    check_choice("init", init, INITS)
    if tube_radius is not None:
        check_positive("tube_radius", tube_radius)
        if init != "tube":
            raise InputError(f'tube_radius needs init="tube" (--init tube), but init is "{init}".')
    limits = _thresholds(noise, thresholds or {})
    objective = Weak4DVar(alpha, scheme, weights or {}, step=dt)
    refuse_all_but_least_squares("basin", model)
    if logged := [column for column, seen in model.observe.items() if seen.logged]:
        raise InputError(
            f'basin cannot be used with scale="{model.observe[logged[0]].scale}", which '
            f"{listed(logged)} has: its twins measure the states themselves, under additive noise. "
            "Remove the scale, or write the model for the logarithms of the states."
        )
    sets = observed_sets(model, observe)
    p = _true_parameters(model, truth or {})

    settings: dict[str, object] = {"observe": [*map(label, sets)], "trajectories": trajectories}
    settings |= {"guesses": guesses, "init": init, "objective": objective, "truth": p, "dt": dt}
    settings |= {"steps": steps, "horizon": horizon, "noise": noise, "thresholds": limits}
    settings |= {"solver": solver, "search": search, "seed": seed, "tube_radius": tube_radius}
    saving = checkpoint, checkpoint_every, progress
    free = ["thresholds"] if search else ["guesses", "thresholds"]
    with open_runner("basin", model, [], settings, *saving, free=free) as runner:
        # Kept, because another machine's rounding would give other chaotic trajectories.
        twins = runner.keep(
            "twins",
            lambda: make_twins(model, p, trajectories, dt, steps + horizon, noise, seed)._asdict(),
        )
        radius = tube_radius or TUBE_RADIUS
        study = Study(model, objective, Twins(**twins), sets, horizon, init, seed, radius)
        table = functools.partial(_table, study, flatten([p[name] for name in model.unknowns]))
        if search is None:
            ids = np.arange(trajectories * len(sets) * guesses)
            rows = runner.run(Pool(study.job(solver)), ids, Run("solving"), table=table)
        else:
            rows = study.spliced(search, solver, guesses, runner)
        times = runner.compile_seconds, runner.solve_seconds
        resumed = 0 if search else runner.resumed  # which counts a search's members, not its rows
        return runner.finish(BasinResult(table(rows), limits, *times, resumed), keep=bool(search))


def _thresholds(noise: float, given: Mapping[str, float]) -> dict[str, float]:
    """The paper's, scaled with the noise: there 0.01, 0.01 of 8.17, 0.045 and 0.5."""
    variance = (noise / 0.2) ** 2
    limits = {"state": 0.01 * variance, "parameter": 0.01 / 8.17}
    limits |= {"observation": 0.045 * variance, "prediction": 0.5 * variance}
    for measure, limit in given.items():
        check_choice("A key of thresholds", measure, limits)
        check_positive(f"The threshold of {measure}", limit)
    return limits | dict(given)


def _true_parameters(model: Model, truth: Mapping[str, object]) -> Parameters:
    if model.inputs:
        raise InputError(
            f"A basin study has no records of the inputs {listed(model.inputs)}. "
            "Write them into the model's function as functions of t."
        )
    model.check_parameters("truth", truth)
    if known := [name for name in truth if name not in model.unknowns]:
        raise InputError(
            f"truth gives {listed(known)}, which the model knows. Set it in the model."
        )
    if vague := [n for n, p in model.unknowns.items() if p.guess is None and n not in truth]:
        raise InputError(
            f"A twin experiment needs the true value of {listed(vague)}. Give the Parameter a "
            f'guess, or say truth={{"{vague[0]}": VALUE}} (--truth {vague[0]}=VALUE).'
        )
    return model.values(truth)


def _table(study: Study, truth: np.ndarray, rows: Rows) -> Rows:
    space = study.problem.layout.space
    table = study.coordinates(rows["id"])
    table["set"] = np.array([label(positions) for positions in study.sets])[table["set"]]
    table["status"] = np.array(status.NAMES)[rows["status"]]
    estimates = space.to_natural(rows["theta"])
    relative = np.abs(estimates - truth) / np.where(truth == 0, 1, np.abs(truth))
    table["parameter_error"] = relative.max(axis=1, initial=0)
    measures = ["state_error", "observation_error", "prediction_error", "cost", "iterations"]
    table |= {name: rows[name] for name in [*measures, "rounds", "at_noise_level"] if name in rows}
    return table | parameter_columns(space, estimates)
