"""batchfit report"""

import sys
from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.output import Json, print_json
from batchfit.errors import InputError


def report(
    folder: Annotated[Path, typer.Argument(help="A saved result (--out), or a checkpoint.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page. By default, FOLDER/report.html.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Summarise a saved result or a running study, and write it up as an HTML page."""
    from batchfit.results.unfinished import Unfinished

    result = bf.load(folder)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
    if isinstance(result, Unfinished):
        print("There is no page until the study has a result.", file=sys.stderr)
        return
    try:
        print(f"Wrote {result.report(out or folder / 'report.html')}", file=sys.stderr)
    except (InputError, OSError) as error:
        if out is not None:
            raise
        print(f"Warning: no page was written; name one with --out. {error}", file=sys.stderr)
