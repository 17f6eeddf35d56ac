"""How large is a solution's basin? Fit from many guesses, and count.

The design and the default settings are those of Schumann-Bischoff and others, "Basin structure of
optimization based state and parameter estimation".
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from batchfit.device import takes_device
from batchfit.ensemble.files import as_folder
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Listener, Runner
from batchfit.hints import Rows
from batchfit.models.model import Model
from batchfit.problem.problem import Objective
from batchfit.results.basin.result import BasinResult
from batchfit.search.splice.search import Splice
from batchfit.solvers.member import Solver
from batchfit.store.provenance import digest
from batchfit.tasks.basin.design import Design
from batchfit.tasks.basin.job import Study
from batchfit.tasks.basin.pace import Pace
from batchfit.tasks.basin.setting import OF_WEAK, Setting, named
from batchfit.tasks.basin.splicing import spliced
from batchfit.tasks.running import open_runner


@takes_device()
def basin(
    model: Model,
    *,
    observe: str | Sequence | None = None,
    trajectories: int | None = None,
    guesses: int = 8,
    init: str | Callable | None = None,
    tube_radius: float | None = None,
    objective: Objective | str | None = None,
    scheme: str = "trapezoid",
    alpha: ArrayLike = 0.5,
    weights: Mapping[str, ArrayLike] | None = None,
    truth: Mapping[str, object] | None = None,
    dt: float | None = None,
    steps: int = 1500,
    every: int = 1,
    horizon: int = 300,
    noise: float = 0.2,
    sweep: Mapping[str, Sequence] | None = None,
    plane: Sequence[str] | None = None,
    data: object = None,
    thresholds: Mapping[str, float] | None = None,
    solver: Solver | None = None,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
) -> BasinResult:
    """Solve trajectories x observed sets x guesses problems, and count those that succeed.

    observe: a list of sets, each like "1,2,4", or names of states and of the model's observations.
        "all", the default for twins, is every set of up to three states. With data, the default
        is one set of all its columns.
    trajectories: by default 18 twins, one for a plane, or all the segments of the data.
    init: "box", the default, draws each state at each time from its `guess` range, "orbit" is a
        solution of the model, and "tube" is the truth plus wide uniform noise. A JAX function
        g(key, truth) gives one guess, like `truth` as times x states.
    tube_radius: of that noise, over the width of the `guess` range. By default the paper's, 15/23.
    objective: `Weak4DVar`, `Strong4DVar` or `RKConsistency`. By default it is the first, and for
        twins in the model's own units.
    scheme, alpha, weights: as in `Weak4DVar`.
    truth: the true value of each unknown parameter. By default, its guess.
    dt, steps, every, noise: a record has `steps` steps of `dt`, by default 0.01 or a map's own.
        At `every` so many it is measured, under Gaussian noise of sd `noise`.
    horizon: the steps of the forecast beyond it.
    sweep: by option or parameter, a list of values. Every combination is solved.
    plane: two unknown parameters or first states, over which the guesses lie on a square grid.
    data: measurements in place of twins, which are cut into segments of `steps` steps. A success
        is then a guess that reaches its segment's best minimum.
    thresholds: by measure, the largest error that is a success. By default the paper's: for
        "parameter" a relative error of 0.01/8.17, and the others scaled with the noise.
    search: with `Splice()`, a problem is a search from `guesses` starts, one for each trajectory
        and set.
    checkpoint: a folder in which progress is saved every `checkpoint_every` seconds. The same call
        resumes from it, and one with more `guesses` or values solves only the new problems.
    device: "cpu", "gpu", or "auto", which takes a GPU for a job that is large enough.
    """
    given = {"alpha": alpha, "scheme": scheme, "weights": weights}
    changes = {name: own for name, own in given.items() if digest(own) != digest(OF_WEAK[name])}
    methods = named("objective", objective), named("solver", solver)
    record = noise, steps, dt, every, horizon
    base = Setting(*record, init, tube_radius, *methods, seed, truth or {}, changes)
    folder = None if checkpoint is None else as_folder("checkpoint", checkpoint)
    parts = observe, trajectories, guesses, sweep, plane, data, thresholds, search, folder
    design = Design(model, base, *parts)
    known = design.model, design.experiments, design.settings()
    saving = checkpoint, checkpoint_every, progress
    with open_runner("basin", *known, *saving, free=design.free) as runner:
        studies = design.studies(runner)
        if search is None:
            tables = _solve(studies, guesses, runner)
        else:
            tables = [own.table(spliced(own, search, guesses, runner)) for own in studies]
        result = BasinResult.of(tables, runner.study["settings"])
        result.compile_seconds, result.solve_seconds = runner.compile_seconds, runner.solve_seconds
        result.resumed = 0 if search else runner.resumed  # it counts a search's members
        return runner.finish(result, keep=bool(search))


def _solve(studies: list[Study], guesses: int, runner: Runner) -> list[Rows]:
    """A run's label decides only where its members in flight are found."""
    ids, tables = [study.ids(guesses) for study in studies], []
    runner.progress = pace = Pace(studies, [*map(len, ids)], runner.progress)
    for number, (study, own) in enumerate(zip(studies, ids, strict=True)):
        pace.begin(number)
        run = Run(f"solving from {own[0]}" if own[0] else "solving")
        rows = runner.run(Pool(study.job()), own, run, table=study.table, apart=True)
        tables.append(study.table(rows))
    return tables
