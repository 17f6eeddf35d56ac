"""batchfit sample"""

from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import MODEL_HELP, Settings, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.cli.saving import Saving, saves


@saves
@reads_files
def sample(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)],
    files: Annotated[list[Path], typer.Argument(help="Experiments that share the parameters.")],
    *,
    reading: Reading,
    saving: Saving,
    settings: Settings = None,
    draws: Annotated[int, typer.Option(help="How many draws to keep.")] = 1000,
    starts: Annotated[int, typer.Option(help="How many initial guesses the fit has.")] = 32,
    seed: Seed = 0,
    time_limit: Annotated[float | None, typer.Option(help="Seconds, for the draws so far.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Draw from the posterior of a model's parameters and states."""
    check_plot(plot)
    experiments = read_files(files, reading)
    system = load_model(model, settings, experiments)
    data = experiments if len(experiments) > 1 else experiments[0]
    options = {"draws": draws, "starts": starts, "seed": seed, "time_limit": time_limit}
    with progress_bar() as progress:
        result = bf.sample(system, data, progress=progress, **options | saving.options)
    finish(result, as_json, plot, saving.out)
