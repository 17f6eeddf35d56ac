"""How a verb opens its runner: with a checkpoint, if asked, and a record of what it computes."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from batchfit.data.data import Data
from batchfit.ensemble import hosts
from batchfit.ensemble.checkpoint import RESULT, Checkpoint
from batchfit.ensemble.files import as_folder
from batchfit.ensemble.runner import Listener, Runner
from batchfit.errors import InputError, check_positive
from batchfit.hints import Json
from batchfit.models.model import Model
from batchfit.store.identity import differences, probe_functions
from batchfit.store.provenance import describe, describe_data, environment, now
from batchfit.store.storage import ARRAYS, HEADER, save, stamp
from batchfit.tasks.ticker import ticker

AnyResult = TypeVar("AnyResult")


class StudyRunner(Runner):
    def __init__(
        self, study: Json, progress: Listener | None, checkpoint: Checkpoint | None
    ) -> None:
        super().__init__(progress=progress, checkpoint=checkpoint)
        self.study = study

    def finish(self, result: AnyResult, *, keep: bool = True) -> AnyResult:
        """`result`, with its provenance. With `keep`, `load` finds it in the checkpoint too."""
        provenance = provenance_of(self.study) | {"path": self.path()}
        if self.gpu is not None:
            card = {"platform": "gpu", "kind": self.gpu.device_kind}
            provenance["device"] = provenance["device"] | card
        stamp(result, provenance)
        if keep and self.checkpoint is not None and hosts.index() == 0:
            for name in (HEADER, ARRAYS):  # which may be damaged, or half written
                (self.checkpoint.folder / RESULT / name).unlink(missing_ok=True)
            save(result, self.checkpoint.folder / RESULT, tables=False)
        return result


def _study(verb: str, model: Model, data: Sequence[Data], settings: Mapping[str, object]) -> Json:
    study = {"verb": verb, "started": now(), "settings": describe(settings)}
    return study | {"model": describe(model), "data": describe_data(data), **environment()}


def stamped(
    result: AnyResult, verb: str, model: Model, data: Sequence[Data], settings: Mapping[str, object]
) -> AnyResult:
    """For a verb that needs no runner."""
    stamp(result, provenance_of(_study(verb, model, data, settings)))
    return result


def provenance_of(study: Json) -> Json:
    """Without what only serves to recognise a checkpoint."""
    brief = {key: value for key, value in study.items() if key not in ("functions", "free")}
    brief["settings"] = {k: v for k, v in study["settings"].items() if k != "plan"}
    return brief | {"data": {k: v for k, v in study["data"].items() if k != "hashes"}}


def deadline_of(time_limit: float | None) -> float:
    if time_limit is not None:
        check_positive("time_limit", time_limit)
    return time.perf_counter() + (time_limit or math.inf)


@contextlib.contextmanager
def open_runner(
    verb: str,
    model: Model,
    data: Sequence[Data],
    settings: Mapping[str, object],
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    *,
    free: Sequence[str] = (),
    deadline: float = math.inf,
) -> Iterator[StudyRunner]:
    """`settings` holds every option that affects the answer. Those named in `free` change no row
    of the first run, so they may differ when the study resumes."""
    check_positive("checkpoint_every", checkpoint_every)
    folder = None if checkpoint is None else as_folder("checkpoint", checkpoint)
    study = _study(verb, model, data, settings) | {"free": list(free)}
    if folder is not None or hosts.count() > 1:
        study["functions"] = probe_functions(model, data)

    freely_changed: list[str] = []

    def check(old: Json) -> None:
        freely_changed[:] = (
            differences(old | {"free": []}, study | {"free": []}, data) if free else []
        )
        if found := differences(old, study, data):
            raise InputError(
                f"The checkpoint in {folder} is of another study: {'; '.join(found[:8])}. It is "
                "untouched. Go back to what it was made with, or choose another folder."
            )

    with contextlib.ExitStack() as stack:
        stack.enter_context(hosts.together())
        if hosts.count() > 1:
            _agree(study, data, str(folder))
        opened = None
        if folder is not None:
            opened = stack.enter_context(Checkpoint.open(folder, checkpoint_every, study, check))
        if progress is None and hosts.index() == 0:
            progress = stack.enter_context(ticker(verb))
        (runner := StudyRunner(study, progress, opened)).deadline = deadline
        yield runner
        whole = runner.solve_seconds and not runner.late and not freely_changed
        if opened and whole and hosts.index() == 0:
            opened.warn_of_unread_runs()


def _agree(study: Json, data: Sequence[Data], folder: str) -> None:
    first = hosts.exchange_json(study | {"folder": folder})[0]
    found = differences(first, study | {"free": []}, data)
    if first["folder"] != folder:
        found.append(f"the checkpoint was {first['folder']}, and is now {folder}")
    if found:
        raise InputError(
            f"Process {hosts.index()} has another study than process 0: {'; '.join(found[:8])}. "
            "Give every process the same command, or keep them apart with --processes 1."
        )
