"""batchfit basin"""

from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, assignments, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.saving import Saving, saves
from batchfit.cli.solving import Scheme, Solving, solves

Observe = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SET",
        help="State names or 1-based numbers, as 1,2,4; repeat it for more sets. "
        "By default, all: every distinct set of up to three.",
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


@saves
@solves
def basin(
    model: ModelName,
    saving: Saving,
    solving: Solving,
    observe: Observe = None,
    trajectories: Annotated[int, typer.Option(help="How many true trajectories.")] = 18,
    guesses: Annotated[int, typer.Option(help="For each trajectory and set.")] = 8,
    init: Annotated[str, typer.Option(help="The kind of guess: box, orbit or tube.")] = "box",
    tube_radius: TubeRadius = None,
    scheme: Scheme = "trapezoid",
    alpha: Annotated[float, typer.Option(help="The data's weight in the last stage.")] = 0.5,
    settings: Settings = None,
    truth: Truth = None,
    dt: Annotated[float, typer.Option(help="The time between samples.")] = 0.01,
    steps: Annotated[int, typer.Option(help="The length of a record.")] = 1500,
    horizon: Annotated[int, typer.Option(help="The steps of the forecast.")] = 300,
    noise: Annotated[float, typer.Option(help="The measurements' standard deviation.")] = 0.2,
    threshold: Thresholds = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Count how often random guesses reach the truth of twin experiments."""
    check_plot(plot)
    system = load_model(model, settings)
    with progress_bar() as progress:
        result = bf.basin(
            system,
            observe=observe or "all",
            trajectories=trajectories,
            guesses=guesses,
            init=init,
            tube_radius=tube_radius,
            scheme=scheme,
            alpha=alpha,
            truth=assignments("--truth", truth),
            dt=dt,
            steps=steps,
            horizon=horizon,
            noise=noise,
            thresholds=assignments("--threshold", threshold),
            seed=seed,
            progress=progress,
            **solving.options(),
            **saving.options,
        )
    finish(result, as_json, plot, saving.out)
