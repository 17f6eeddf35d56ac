"""The command line. Exit status 0 means done, 1 that no member converged, 2 bad input."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from batchfit import __version__, limits
from batchfit.cli.basin import basin
from batchfit.cli.bench import bench
from batchfit.cli.denoise import denoise
from batchfit.cli.doctor import doctor
from batchfit.cli.fit import fit
from batchfit.cli.identify import identify
from batchfit.cli.report import report
from batchfit.cli.sample import sample
from batchfit.cli.simulate import simulate
from batchfit.errors import BatchfitWarning, InputError

COLLECTED_EVERY = 500_000  # new objects, which is more than the imports make
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (fit, sample, denoise, basin, simulate, identify, report, bench, doctor):
    app.command()(command)


@app.callback(invoke_without_command=True)
def options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Fit dynamical models to noisy, partial data, for thousands of guesses at once."""
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    standard = warnings.formatwarning

    def briefly(message: Warning | str, category: type[Warning], *where: Any) -> str:
        own = issubclass(category, BatchfitWarning)
        return f"Warning: {message}\n" if own else standard(message, category, *where)

    warnings.formatwarning = briefly  # type: ignore[assignment]
    gc.set_threshold(COLLECTED_EVERY)
    atexit.register(gc.freeze)  # or Python would go through all of JAX once more, as it ends
    os.environ.setdefault("PJRT_NPROC", str(limits.cores().amount))  # XLA's threads know no quota
    try:
        app(prog_name="batchfit")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
