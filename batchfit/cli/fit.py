"""batchfit fit"""

from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, load_model
from batchfit.cli.output import Json, Seed, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.cli.solving import MaxIterations, Scheme, Tolerance, make_solver
from batchfit.errors import check_choice


@reads_files
def fit(
    model: ModelName,
    files: Annotated[list[Path], typer.Argument(help="Experiments that share the parameters.")],
    reading: Reading,
    settings: Settings = None,
    starts: Annotated[int, typer.Option(help="How many initial guesses.")] = 32,
    objective: Annotated[str, typer.Option(help="strong (the exact model) or weak.")] = "strong",
    alpha: Annotated[float, typer.Option(help="The data's weight in weak 4D-Var.")] = 0.5,
    scheme: Scheme = "trapezoid",
    tolerance: Tolerance = None,
    max_iterations: MaxIterations = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Estimate a model's parameters and states from data files."""
    check_choice("--objective", objective, ["strong", "weak"])
    experiments = read_files(files, reading)
    system = load_model(model, settings)
    with progress_bar() as progress:
        result = bf.fit(
            system,
            experiments[0] if len(experiments) == 1 else experiments,
            objective=bf.Strong4DVar() if objective == "strong" else bf.Weak4DVar(alpha, scheme),
            solver=make_solver(tolerance, max_iterations),
            starts=starts,
            seed=seed,
            progress=progress,
        )
    finish(result, as_json)
