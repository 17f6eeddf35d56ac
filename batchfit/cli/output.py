"""Results go to standard output, and progress to standard error."""

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from batchfit.errors import InputError

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Seed = Annotated[int, typer.Option(help="Of all random numbers.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result: PNG, SVG or PDF.")
]
SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A bar in a terminal; in a log, a line now and then. A model's own prints go there too."""
    with contextlib.redirect_stdout(sys.stderr):
        if not sys.stderr.isatty():
            yield _progress_lines()
            return
        from rich import progress
        from rich.console import Console

        columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
        with progress.Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("preparing", total=None)
            yield lambda label, done, total: bar.update(
                task, description=label, completed=done, total=total
            )


def _progress_lines() -> Callable[[str, int, int], None]:
    last = time.monotonic()

    def tell(label: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    return tell


def plain(value: Any) -> Any:
    """As strict JSON can hold it: lists for arrays, null for NaN, and a pytree's numbers."""
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    from batchfit.models.parameter import flatten

    return plain(flatten(value))


def check_plot(path: Path | None) -> None:
    """Before the work starts."""
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot must name a .png, .svg or .pdf file, but is {path}.")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"--plot names the folder {path.parent}, which does not exist. Create it.")


def finish(result: Any, as_json: bool, plot: Path | None = None) -> None:
    print(json.dumps(plain(result.to_dict())) if as_json else result.summary())
    if plot is not None:
        result.plot().savefig(plot, dpi=130)
        print(f"Drew {plot}", file=sys.stderr)
    if not getattr(result, "converged", True):
        raise typer.Exit(1)
