"""batchfit bench"""

from typing import Annotated

import typer

from batchfit.cli.output import Json, Plot, check_plot, finish, progress_bar
from batchfit.tasks import bench as measuring

Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SETTING",
        help=f"Vary only this: {', '.join(measuring.VARIATIONS)} or none. By default, all.",
    ),
]


def bench(
    vary: Vary = None,
    seconds: Annotated[float, typer.Option(help="How long to solve with each setting.")] = 4.0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Measure solves per second, compile time and memory on this CPU or GPU."""
    check_plot(plot)
    with progress_bar() as progress:
        result = measuring.bench(vary or list(measuring.VARIATIONS), seconds, progress)
    finish(result, as_json, plot)
