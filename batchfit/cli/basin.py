"""batchfit basin"""

from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, assignments, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.saving import Saving, saves
from batchfit.cli.solving import (
    MaxIterations,
    Scheme,
    Search,
    SolverName,
    Tolerance,
    make_search,
    make_solver,
)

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


@saves
def basin(
    model: ModelName,
    saving: Saving,
    observe: Observe = None,
    trajectories: Annotated[int, typer.Option(help="How many true trajectories.")] = 18,
    guesses: Annotated[int, typer.Option(help="For each trajectory and set.")] = 8,
    init: Annotated[str, typer.Option(help="The kind of guess: box, orbit or tube.")] = "box",
    scheme: Scheme = "trapezoid",
    alpha: Annotated[float, typer.Option(help="The data's weight in the last stage.")] = 0.5,
    settings: Settings = None,
    truth: Truth = None,
    dt: Annotated[float, typer.Option(help="The time between samples.")] = 0.01,
    steps: Annotated[int, typer.Option(help="The length of a record.")] = 1500,
    horizon: Annotated[int, typer.Option(help="The steps of the forecast.")] = 300,
    noise: Annotated[float, typer.Option(help="The measurements' standard deviation.")] = 0.2,
    search: Search = None,
    solver: SolverName = "gauss-newton",
    tolerance: Tolerance = None,
    max_iterations: MaxIterations = None,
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
            scheme=scheme,
            alpha=alpha,
            truth=assignments("--truth", truth),
            dt=dt,
            steps=steps,
            horizon=horizon,
            noise=noise,
            solver=make_solver(tolerance, max_iterations, solver),
            search=make_search(search),
            seed=seed,
            progress=progress,
            **saving.options,
        )
    finish(result, as_json, plot, saving.out)
