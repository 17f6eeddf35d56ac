"""--out, checkpoints, --device and several processes, for every command that computes for long.

@saves
def fit(model: ModelName, saving: Saving, as_json: Json = False) -> None:
    finish(bf.fit(..., **saving.options), as_json, None, saving.out)
"""

import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

from batchfit.cli.groups import Command, option, with_group
from batchfit.cli.output import DEVICE_HELP, prepare_device
from batchfit.errors import check_positive

_SAVING, _HOSTS = "Saving", "Several processes (under srun, SLURM's variables are the defaults)"
_OPTIONS: dict[str, tuple[type, object, str, str, str | None]] = {
    "device": (str, "auto", "KIND", DEVICE_HELP, None),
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


def saves(command: Command) -> Command:
    """Put these options in the place of a command's parameter `saving`."""

    @functools.wraps(command)
    def run(saving: dict[str, Any], **arguments: object) -> None:
        prepare_device(saving["device"])
        from batchfit.ensemble import hosts

        out, folder, every = saving["out"], saving["checkpoint"], saving["checkpoint_every"]
        check_positive("--checkpoint-every", every)
        if out is not None:
            from batchfit.store.storage import check_destination

            check_destination(out, "--out")
        hosts.connect(*(saving[key] for key in ("coordinator", "processes", "process_id", "bind")))
        options = {"checkpoint": folder, "checkpoint_every": every, "device": saving["device"]}
        prepared = Saving(out, options)
        try:
            return command(**arguments, saving=prepared)
        except (KeyboardInterrupt, SystemExit):
            if folder and (folder / "checkpoint.json").exists():
                print(f"Stopped. The same command resumes from {folder}.", file=sys.stderr)
            raise

    options = [
        option(name, kind, default, metavar=metavar, help=text, rich_help_panel=panel)
        for name, (kind, default, metavar, text, panel) in _OPTIONS.items()
    ]
    return with_group(run, "saving", options)
