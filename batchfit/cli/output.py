"""Results go to standard output, and progress to standard error."""

import contextlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from batchfit.errors import InputError, check_choice

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
DEVICE_HELP = "cpu, gpu, or auto: a GPU for a job that is large enough."
Device = Annotated[str, typer.Option(help=DEVICE_HELP)]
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


def print_json(figures: object) -> None:
    from batchfit.store.encoding import plain

    print(json.dumps(plain(figures)))


def prepare_device(device: str) -> None:
    """Before JAX starts, which would otherwise reserve most of a GPU's memory."""
    check_choice("--device", device, ["auto", "cpu", "gpu"])
    if device == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def check_plot(path: Path | None) -> None:
    """Before the work starts."""
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot must name a .png, .svg or .pdf file, but is {path}.")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"--plot names the folder {path.parent}, which does not exist. Create it.")


def finish(result: Any, as_json: bool, plot: Path | None = None, out: Path | None = None) -> None:
    """Print first, so that a full disk loses no figure. Of several processes, the first speaks."""
    from batchfit.ensemble import hosts

    if hosts.index() == 0:
        try:
            device = getattr(result, "device", None)
            if as_json:
                print_json(result.to_dict() | ({"device": device} if device else {}))
            else:
                print(result.summary())
                if device == "gpu":
                    print(f"It ran on a GPU: {result.provenance['device']['kind']}.")
        finally:  # the reader of a pipe may be gone
            if out is not None:
                result.save(out)
                print(f"Saved {out}", file=sys.stderr)
        if plot is not None:
            result.plot().savefig(plot, dpi=130)
            print(f"Drew {plot}", file=sys.stderr)
    if not getattr(result, "converged", True) or getattr(result, "contradicted", False):
        raise typer.Exit(1)
