"""batchfit bench"""

from pathlib import Path
from typing import Annotated

import typer

from batchfit.cli.output import Json, Plot, check_plot, finish, prepare_device, progress_bar
from batchfit.errors import InputError
from batchfit.tasks.bench import compiled, measured

Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SETTING",
        help=f"Vary only this: {', '.join(measured.VARIATIONS)} or none. By default, all.",
    ),
]
Target = Annotated[
    str | None,
    typer.Option(
        metavar="sm_89",
        help="Time nothing: compile for an absent card (sm_80, 86, 89, 90, 120), and estimate.",
    ),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="With --target, for the .cu and .ptx files.")
]
SECONDS = 4.0


def bench(
    vary: Vary = None,
    seconds: Annotated[float, typer.Option(help="How long to solve with each setting.")] = SECONDS,
    plot: Plot = None,
    as_json: Json = False,
    device: Annotated[str, typer.Option(help="cpu, gpu, or auto: a GPU if there is one.")] = "auto",
    target: Target = None,
    out: Out = None,
) -> None:
    """Measure solves per second, compile time and memory on this CPU or GPU."""
    if target is not None:
        if vary or plot or seconds != SECONDS or device != "auto":
            raise InputError(
                "--target times nothing, so it takes no --vary, --seconds, --plot or --device."
            )
        finish(compiled.for_absent_card(target, out), as_json)
        return
    if out is not None:
        raise InputError("--out is for the files of --target. Add --target sm_89, or leave it out.")
    prepare_device(device)
    check_plot(plot)
    with progress_bar() as progress:
        result = measured.bench(vary or list(measured.VARIATIONS), seconds, progress, device)
    finish(result, as_json, plot)
