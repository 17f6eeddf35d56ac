"""The MODEL argument: a built-in's name, a Python file or an SBML file."""

import contextlib
import functools
import inspect
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from batchfit import models
from batchfit.cli.grids import grid_settings, with_grid
from batchfit.errors import InputError, MissingFileError, listed

if TYPE_CHECKING:
    from batchfit.data.data import Data
    from batchfit.models.model import Model

SBML_SUFFIXES, PETAB_SUFFIXES = (".xml", ".sbml"), (".yaml", ".yml")
MODEL_HELP = "A built-in's name, file.py (which defines `model`), file.py:name or an SBML file."
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A parameter's value, or LOW:HIGH to estimate it; or a built-in's option, as size=40, "
        "length=2 or boundary=dirichlet.",
    ),
]


def assignments(option: str, words: Sequence[str] | None) -> dict[str, object]:
    """NAME=NUMBER, or NAME=LOW:HIGH for an unknown."""
    from batchfit.models.parameter import Parameter

    values: dict[str, object] = {}
    for word in words or ():
        name, _, text = word.partition("=")
        try:
            numbers = [int(n) if n.isdecimal() else float(n) for n in text.split(":", 1)]
        except ValueError:
            raise InputError(f'{option} takes NAME=NUMBER, but got "{word}".') from None
        low, high = numbers[0], numbers[-1]
        values[name.strip()] = low if len(numbers) == 1 else Parameter(lower=low, upper=high)
    return values


def load_model(
    name: str, settings: Sequence[str] | None = None, data: Sequence["Data"] = ()
) -> "Model":
    """A built-in PDE takes from `data` whatever of its grid is not set."""
    if name in models.SYSTEMS:
        make = getattr(models, name)
        own = inspect.signature(make).parameters.keys() - {"options"}
        grid, settings = grid_settings(settings or ()) if "points" in own else ({}, settings)
        changes = assignments("--set", settings)
        make = functools.partial(make, **{key: changes.pop(key) for key in own & changes.keys()})
        model = with_grid(make, grid, data[0]) if data and "points" in own else make(**grid)
    elif Path(name).suffix.lower() in SBML_SUFFIXES:
        from batchfit.formats.sbml.read import read_sbml

        changes, model = {}, read_sbml(name, parameters=assignments("--set", settings))
    else:
        changes, model = assignments("--set", settings), _from_file(name)
    return model.with_parameters(changes) if changes else model


def _from_file(name: str) -> "Model":
    import jax

    from batchfit.models.model import Model

    file, variable = name.rsplit(":", 1) if ".py:" in name else (name, "model")
    path = Path(file)
    if not path.is_file():
        raise MissingFileError(
            f"There is no model file {file}, and no built-in model of that name. "
            f"The built-in ones are: {listed(models.SYSTEMS)}."
        )
    if path.suffix.lower() in PETAB_SUFFIXES:
        raise InputError(
            f"Only `batchfit fit` takes a PEtab problem such as {file}. Give its SBML file, or "
            "use bf.read_petab in Python."
        )
    if path.suffix != ".py":
        raise InputError(
            f"The model must be a .py file or SBML, but is {file}. It comes before the data."
        )
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with jax.enable_x64(True), contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="batchfit_model")
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{file}, line {frames[-1].lineno}" if frames else file
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error
    if not isinstance(names.get(variable), Model):
        found = [key for key, value in names.items() if isinstance(value, Model)]
        raise InputError(
            f"{file} must define {variable} = bf.ODE(...), or another kind of model. Its models "
            f"are: {listed(found)}. Choose one with {file}:NAME."
        )
    return names[variable]
