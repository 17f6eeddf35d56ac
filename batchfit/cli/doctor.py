"""batchfit doctor"""

import json

import typer

from batchfit.cli.output import Json
from batchfit.tasks import doctor as checking


def doctor(as_json: Json = False) -> None:
    """Check this installation, and give the cure for whatever is slow or missing."""
    diagnosis = checking.doctor()
    print(json.dumps(diagnosis.to_dict()) if as_json else diagnosis.summary())
    if not diagnosis.works:
        raise typer.Exit(1)
