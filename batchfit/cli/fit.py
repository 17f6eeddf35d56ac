"""batchfit fit"""

import math
from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import MODEL_HELP, PETAB_SUFFIXES, Settings, assignments, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files, stack_variables
from batchfit.cli.saving import Saving, saves
from batchfit.cli.solving import SCHEME_HELP, Solving, solves
from batchfit.errors import InputError, check_choice

Files = Annotated[list[Path] | None, typer.Argument(help="Experiments that share the parameters.")]
Guess = Annotated[
    str | None, typer.Option(help="nominal: begin one start at a PEtab problem's nominal values.")
]
Each = Annotated[
    bool, typer.Option("--each", help="Fit each file, group of --by or voxel on its own.")
]
Write = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the maps of a stack, as NetCDF.")
]
Loss = Annotated[str, typer.Option(help="l2, or against outliers huber, cauchy or l1.")]
Stiff = Annotated[
    bool | None,
    typer.Option("--stiff/--no-stiff", help="Integrate implicitly. By default, when needed."),
]
Alpha = Annotated[
    str | None, typer.Option(help="The data's weight in weak 4D-Var (default 0.5), or auto.")
]


@saves
@reads_files
@solves
def fit(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=f"{MODEL_HELP} Or a PEtab YAML.")],
    files: Files = None,
    *,
    reading: Reading,
    saving: Saving,
    solving: Solving,
    settings: Settings = None,
    each: Each = False,
    starts: Annotated[int, typer.Option(help="How many initial guesses.")] = 32,
    objective: Annotated[str, typer.Option(help="strong (the exact model) or weak.")] = "strong",
    loss: Loss = "l2",
    stiff: Stiff = None,
    alpha: Alpha = None,
    scheme: Annotated[str | None, typer.Option(help=SCHEME_HELP)] = None,
    guess: Guess = None,
    seed: Seed = 0,
    time_limit: Annotated[float | None, typer.Option(help="Seconds, for the best so far.")] = None,
    plot: Plot = None,
    write: Write = None,
    as_json: Json = False,
) -> None:
    """Estimate a model's parameters and states from data files."""
    check_plot(plot)
    cost = _objective(objective, loss, stiff, alpha, scheme)
    options = {"objective": cost, "starts": starts, "seed": seed, "time_limit": time_limit}
    options |= solving.options() | saving.options
    if each and guess is None and (found := _stack(model, settings, files or [], reading)):
        _check_write(write)
        with progress_bar() as progress:
            maps = bf.fit_many(*found, progress=progress, **options)
        try:
            return finish(maps, as_json, plot, saving.out)
        finally:
            if write is not None:
                maps.write(write)
    if write is not None:
        raise InputError("--write is for the maps of a stack. Use --out, or give one with --each.")
    if petab := Path(model).suffix.lower() in PETAB_SUFFIXES:
        unwanted = ["Data files"] * bool(files) + ["--each"] * each
        unwanted += [f"--{n.replace('_', '-')}" for n, own in reading.items() if own is not None]
        system, experiments = _read_petab(model, guess, settings, unwanted)
    else:
        if guess is not None:
            raise InputError("--guess is for a PEtab problem. Give each Parameter its own guess.")
        if not files:
            raise InputError(f"There are no data. Name their files after the model, {model}.")
        experiments = read_files(files, reading)
        system = load_model(model, settings, experiments)
    data = experiments if each or len(experiments) > 1 else experiments[0]
    with progress_bar() as progress:
        result = (bf.fit_many if each else bf.fit)(system, data, progress=progress, **options)
    try:
        finish(result, as_json, plot, saving.out)
    finally:  # which exits if the fit failed
        if petab and saving.out is not None and math.isfinite(result.cost):
            bf.write_petab(system.values(result.parameters), model, saving.out / "petab")


def _stack(name: str, settings: Settings, files: list[Path], reading: Reading) -> tuple | None:
    """The model and the stack, if the data are one."""
    from batchfit.search.stacks.reading import from_variables

    if len(files) != 1 or not (read := stack_variables(files[0], reading)):
        return None
    model = load_model(name, settings)
    stack = from_variables(model, *read)
    return None if stack is None else (model, stack)


def _check_write(path: Path | None) -> None:
    from batchfit.formats.netcdf import check_writer

    if path is not None:
        if path.suffix.lower() != ".nc" or not path.parent.is_dir():
            raise InputError(f"--write must name a .nc file in a folder that exists, not {path}.")
        check_writer()


def _read_petab(path: str, guess: str | None, settings: Settings, unwanted: list[str]) -> tuple:
    if unwanted:
        raise InputError(f"{unwanted[0]} cannot go with a PEtab problem, which has its own data.")
    model, experiments = bf.read_petab(path, guess=guess)
    return model.with_parameters(assignments("--set", settings)), experiments


def _objective(
    name: str, loss: str, stiff: bool | None, alpha: str | None, scheme: str | None
) -> object:
    check_choice("--objective", name, ["strong", "weak"])
    if name == "strong":
        if alpha is not None or scheme not in (None, "trapezoid"):
            raise InputError("--alpha and --scheme belong to weak 4D-Var. Add --objective weak.")
        return bf.Strong4DVar(loss=loss, stiff=stiff)
    if loss != "l2" or stiff is not None:
        raise InputError("--loss and --stiff belong to the exact model. Remove --objective weak.")
    try:
        weight = alpha if alpha == "auto" else float(alpha or 0.5)
    except ValueError:
        raise InputError(f"--alpha must be a number or auto, but is {alpha!r}.") from None
    return bf.Weak4DVar(weight, *[scheme] * (scheme is not None))
