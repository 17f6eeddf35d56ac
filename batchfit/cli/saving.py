"""--out, checkpoints and several processes, for every command that computes for long.

@saves
def fit(model: ModelName, saving: Saving, as_json: Json = False) -> None:
    finish(bf.fit(..., **saving.options), as_json, None, saving.out)
"""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from batchfit.errors import check_positive

_SAVING, _HOSTS = "Saving", "Several processes (under srun, SLURM's variables are the defaults)"
_OPTIONS: dict[str, tuple[Any, Any, str, str, str]] = {
    "out": (Path, None, "DIR", "Save the result here, as JSON, CSV and NPZ.", _SAVING),
    "checkpoint": (Path, None, "DIR", "Save progress here; the same command resumes.", _SAVING),
    "checkpoint_every": (float, 60.0, "SECONDS", "The time between checkpoints.", _SAVING),
    "coordinator": (str, None, "HOST:PORT", "The address of process 0.", _HOSTS),
    "processes": (int, None, "N", "How many share the study.", _HOSTS),
    "process_id": (int, None, "K", "This one's number, from 0.", _HOSTS),
    "bind": (str, None, "HOST:PORT", "Where process 0 listens, if not at --coordinator.", _HOSTS),
}


class Saving(NamedTuple):
    out: Path | None
    options: dict[str, Any]  # for the verb


def saves(command: Callable[..., Any]) -> Callable[..., Any]:
    """Put these options in the place of a command's parameter `saving`."""
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for name, parameter in signature.parameters.items() if name != "saving"]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=default,
            annotation=Annotated[
                kind | None,
                typer.Option(
                    "--" + name.replace("_", "-"), metavar=metavar, help=text, rich_help_panel=panel
                ),
            ],
        )
        for name, (kind, default, metavar, text, panel) in _OPTIONS.items()
    ]

    @functools.wraps(command)
    def run(**arguments: Any) -> Any:
        saving = _prepare(**{name: arguments.pop(name, row[1]) for name, row in _OPTIONS.items()})
        try:
            return command(**arguments, saving=saving)
        except (KeyboardInterrupt, SystemExit):
            if (folder := saving.options["checkpoint"]) and (folder / "checkpoint.json").exists():
                print(f"Stopped. The same command resumes from {folder}.", file=sys.stderr)
            raise

    run.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return run


def _prepare(
    out: Path | None,
    checkpoint: Path | None,
    checkpoint_every: float,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    bind: str | None,
) -> Saving:
    from batchfit.ensemble import hosts

    check_positive("--checkpoint-every", checkpoint_every)
    if out is not None:
        from batchfit.tasks.storage import check_destination

        check_destination(out, "--out")
    hosts.join(coordinator, processes, process_id, bind)
    return Saving(out, {"checkpoint": checkpoint, "checkpoint_every": checkpoint_every})
