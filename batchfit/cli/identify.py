"""batchfit identify"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.cli.saving import Saving, saves
from batchfit.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from batchfit.models.model import Model
    from batchfit.results.identify import Identification

RANGE = "START:STOP:COUNT"
LOCAL: dict[str, object] = {"rich_help_panel": "Delay coordinates, instead of data or times"}

Files = Annotated[
    list[Path] | None, typer.Argument(help="Data to fit first. Without any, give --times.")
]
Times = Annotated[
    str | None, typer.Option(metavar=RANGE, help="The times of a planned experiment; or a,b,c.")
]
Observe = Annotated[
    list[str] | None,
    typer.Option(metavar="SET", help="What is measured: names or 1-based numbers, as 1,2,4."),
]
Free = Annotated[
    list[str] | None,
    typer.Option(metavar="NAMES", help="Known parameters to treat as unknown, or all."),
]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAMES", help="Parameters to treat as known.")
]
Pivots = Annotated[
    list[str] | None, typer.Option(metavar="NAMES", help="The unknowns that define the groups.")
]
Candidates = Annotated[
    list[str] | None,
    typer.Option(
        "--candidate",
        metavar="SET",
        help="A set of measurements to rank; repeat it. next: the present ones and one more "
        "state. all: every distinct set of up to three states.",
    ),
]
Noise = Annotated[float, typer.Option(help="A planned measurement's sd, over its spread.")]
Delays = Annotated[str | None, typer.Option(metavar=RANGE, help="The delays; or a,b,c.", **LOCAL)]
Coordinates = Annotated[
    int | None, typer.Option(help="How many values of each measurement.", **LOCAL)
]
Backward = Annotated[int, typer.Option(help="How many of those lie in the past.", **LOCAL)]
Derivatives = Annotated[
    bool, typer.Option("--derivatives", help="Lie derivatives instead of delays.", **LOCAL)
]
Points = Annotated[int, typer.Option(help="How many points of the attractor.", **LOCAL)]


@reads_files
@saves
def identify(
    model: ModelName,
    files: Files = None,
    *,
    reading: Reading,
    saving: Saving,
    times: Times = None,
    observe: Observe = None,
    settings: Settings = None,
    free: Free = None,
    fix: Fix = None,
    pivots: Pivots = None,
    candidates: Candidates = None,
    profile: Annotated[bool, typer.Option("--profile", help="Profile every parameter.")] = False,
    noise: Noise = 0.05,
    starts: Annotated[int, typer.Option(help="How many initial guesses the fit has.")] = 32,
    delays: Delays = None,
    coordinates: Coordinates = None,
    backward: Backward = 0,
    derivatives: Derivatives = False,
    points: Points = 1000,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Say which states and parameters the data determine, and what to fix or measure next."""
    local = bool(delays or coordinates is not None or backward or derivatives)
    if bool(files) + (times is not None) + local > 1:
        raise InputError("Give data files, or --times, or delay coordinates, but only one of them.")
    if (profile or saving.options["checkpoint"]) and not files:
        raise InputError(f"{'--profile' if profile else '--checkpoint'} needs data files to fit.")
    if not files and times is None and (pivots or candidates):
        raise InputError("--pivots and --candidate need data files, or --times START:STOP:COUNT.")
    check_plot(plot)
    experiments = read_files(files or [], reading)
    system = _with_unknowns(load_model(model, settings, experiments), _words(free), _words(fix))
    observed = _measurements(system, observe) or None
    options: dict[str, Any] = {
        "observe": observed,
        "pivots": _words(pivots) or None,
        "candidates": _candidates(system, candidates),
        "noise": noise,
        "seed": seed,
        "device": saving.options["device"],
    }
    with progress_bar() as progress:
        if files:
            options |= saving.options | {"profile": profile, "progress": progress}
            found = _of_fit(system, experiments, starts, options)
        elif times is not None:
            found = bf.identify(system, t=_numbers("--times", times), **options)
        else:
            found = bf.observability(
                system,
                observe=observed,
                delays=_numbers("--delays", delays) if delays else None,
                coordinates=coordinates,
                backward=backward,
                derivatives=derivatives,
                points=points,
                seed=seed,
                device=options["device"],
            )
    finish(found, as_json, plot, saving.out)


def _of_fit(model: "Model", experiments: list, starts: int, options: dict) -> "Identification":
    from batchfit.tasks.identify.records import measuring

    data = experiments[0] if len(experiments) == 1 else experiments
    measured, _ = measuring(model, data, options["observe"])
    folder, every = options["checkpoint"], options["checkpoint_every"]
    saved = {"checkpoint": folder / "fit", "checkpoint_every": every} if folder else {}
    shared = {name: options[name] for name in ("seed", "progress", "device")}
    result = bf.fit(measured, data, starts=starts, **shared, **saved)
    options = options | {"checkpoint": folder and folder / "profiles"}
    print(result.summary(), end="\n\n")  # to standard error, like progress
    return bf.identify(model, result, **options)


def _words(given: Sequence[str] | None) -> list[str]:
    return [word.strip() for entry in given or () for word in entry.split(",")]


def _with_unknowns(model: "Model", free: list[str], fix: list[str]) -> "Model":
    """With some constants unknown, at their present values, and some unknowns at their guesses."""
    free = list(model.parameters) if free == ["all"] else free
    model.check_parameters("--free", free)
    model.check_parameters("--fix", fix)
    values = model.values()
    freed = {name: bf.Parameter(values[name]) for name in free if name not in model.unknowns}
    return model.with_parameters(freed | {name: values[name] for name in fix})


def _measurements(model: "Model", given: Sequence[str] | None) -> list[str]:
    numbered = {str(number): state for number, state in enumerate(model.states, start=1)}
    names = {*model.states, *model.observe}
    return [word if word in names else numbered.get(word, word) for word in _words(given)]


def _candidates(model: "Model", given: list[str] | None) -> list[list[str]] | bool:
    from batchfit.analysis.observed_sets import distinct_sets

    if given == ["all"]:
        return [[model.states[position] for position in entry] for entry in distinct_sets(model)]
    if not given or given == ["next"]:
        return bool(given)
    return [_measurements(model, [entry]) for entry in given]


def _numbers(option: str, text: str) -> "np.ndarray":
    import numpy as np

    try:
        if ":" not in text:
            return np.array([float(word) for word in text.split(",")])
        start, stop, count = text.split(":")
        return np.linspace(float(start), float(stop), int(count))
    except ValueError:
        raise InputError(
            f'{option} takes {RANGE}, as in 0:10:101, or a list, as in 1,2,5, but got "{text}".'
        ) from None
