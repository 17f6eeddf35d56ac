"""batchfit basin"""

from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, assignments, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.cli.saving import Saving, saves
from batchfit.cli.solving import Scheme, Solving, make_solver, solves
from batchfit.errors import InputError

Observe = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SET",
        help="States or observations by name or 1-based number, as 1,2,4; repeat it for more sets. "
        "By default every distinct set of up to three states, or with --data all its columns.",
    ),
]
Truth = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="An unknown's true value. By default, its guess."),
]
TubeRadius = Annotated[
    float | None, typer.Option(help="Of --init tube, over the guess range. By default 15/23.")
]
Thresholds = Annotated[
    list[str] | None,
    typer.Option(metavar="MEASURE=VALUE", help="The largest error that is a success."),
]
Trajectories = Annotated[
    int | None, typer.Option(help="How many twins or segments. By default 18, or all segments.")
]
Sweep = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=A,B", help="Values of an option or a parameter; repeat it for more."),
]
Plane = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Map the basins over two unknowns or first states."),
]
Files = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="Measurements, in place of twins.")
]
Write = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the rates: NetCDF (.nc) or CSV.")
]


@saves
@reads_files
@solves
def basin(
    model: ModelName,
    saving: Saving,
    solving: Solving,
    reading: Reading,
    observe: Observe = None,
    trajectories: Trajectories = None,
    guesses: Annotated[int, typer.Option(help="For each trajectory and set.")] = 8,
    init: Annotated[str | None, typer.Option(help="box (the default), orbit or tube.")] = None,
    tube_radius: TubeRadius = None,
    objective: Annotated[str, typer.Option(help="weak, strong or consistency.")] = "weak",
    scheme: Scheme = "trapezoid",
    alpha: Annotated[float, typer.Option(help="The data's weight in the last stage.")] = 0.5,
    settings: Settings = None,
    truth: Truth = None,
    dt: Annotated[float | None, typer.Option(help="Between samples. By default 0.01.")] = None,
    steps: Annotated[int, typer.Option(help="The length of a record or a segment.")] = 1500,
    every: Annotated[int, typer.Option(help="Measure only at every so many steps.")] = 1,
    horizon: Annotated[int, typer.Option(help="The steps of the forecast.")] = 300,
    noise: Annotated[float, typer.Option(help="The measurements' standard deviation.")] = 0.2,
    sweep: Sweep = None,
    plane: Plane = None,
    data: Files = None,
    threshold: Thresholds = None,
    seed: Seed = 0,
    plot: Plot = None,
    write: Write = None,
    as_json: Json = False,
) -> None:
    """Count how often random guesses reach the truth of twins, or the best fit of measurements."""
    check_plot(plot)
    _check_write(write)
    for name in () if data else (name for name, given in reading.items() if given is not None):
        raise InputError(f"--{name.replace('_', '-')} is for reading a file. Add --data FILE.")
    experiments = read_files(data or (), reading | {"dt": dt})
    system = load_model(model, settings, experiments)
    with progress_bar() as progress:
        result = bf.basin(
            system,
            observe=observe or None,
            trajectories=trajectories,
            guesses=guesses,
            init=init,
            tube_radius=tube_radius,
            objective=objective,
            scheme=scheme,
            alpha=alpha,
            truth=assignments("--truth", truth),
            dt=None if data else dt,
            steps=steps,
            every=every,
            horizon=horizon,
            noise=noise,
            sweep=_sweep(sweep or [], solving),
            plane=plane and [name.strip() for name in plane.split(",")],
            data=experiments or None,
            thresholds=assignments("--threshold", threshold),
            seed=seed,
            progress=progress,
            **solving.options(),
            **saving.options,
        )
    try:
        finish(result, as_json, plot, saving.out)
    finally:  # which exits if nothing converged
        if write is not None:
            result.write(write)


def _check_write(path: Path | None) -> None:
    if path is not None:
        from batchfit.results.basin.result import check_destination

        check_destination(path)


def _sweep(words: list[str], solving: Solving) -> dict[str, list]:
    def value(key: str, text: str) -> object:
        if key == "solver":
            return make_solver(solving.tolerance, solving.max_iterations, text)
        try:
            return int(text) if text.isdecimal() else float(text)
        except ValueError:
            return text

    sweep: dict[str, list] = {}
    for word in words:
        key, _, texts = (part.strip() for part in word.partition("="))
        if not texts:
            raise InputError(f'--sweep takes KEY=A,B,..., as noise=0.1,0.2, but got "{word}".')
        key = "tube_radius" if key == "tube-radius" else key
        sweep.setdefault(key, []).extend(value(key, own.strip()) for own in texts.split(","))
    return sweep
