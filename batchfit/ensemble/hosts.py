"""Several processes, on one host or many, that share a study through `jax.distributed`.

Each solves its own part of every run, and then they exchange the rows, so all take the same path
through a verb's outer loop. They talk only through the coordinator's key-value store: there is no
collective operation, so a slow process holds up no other until the end of a run.
"""

import contextlib
import itertools
import json
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from batchfit import slurm
from batchfit.ensemble.snapshots import orbax
from batchfit.errors import InputError, check_count
from batchfit.hints import Json

CHUNK_BYTES = 2**21
POLL_MILLISECONDS = 500
WAIT_SECONDS = 300
HEARTBEAT_SECONDS = 60  # of silence, after which the other processes end too
_studies = itertools.count()
_prefix, _exchanges = "batchfit", itertools.count()


class PeerStopped(InputError):
    """Another process has left the study."""


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() else 1


def index() -> int:
    return jax.process_index() if jax.distributed.is_initialized() else 0


def connect(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    bind: str | None = None,
) -> None:
    """Join the other processes of a study, if there are any. Call it before JAX computes anything.

    What is not given comes from SLURM's variables, and tasks that share a node share out its GPUs.
    The coordinator, "HOST:PORT", listens at its own address only, unless `bind` names another.
    """
    found, gpus = slurm.step(os.environ), slurm.own_gpus(os.environ)
    given = coordinator is not None or process_id is not None or bind is not None
    if processes is None and not given and (found[1] or 1) > 1 and slurm.is_interactive(os.environ):
        _go_alone(found[2])
        return
    processes = found[1] if processes is None else processes
    if processes == 1 and gpus is not None:
        for platform in ("cuda", "rocm"):
            jax.config.update(f"jax_{platform}_visible_devices", ",".join(map(str, gpus)))
    if processes == 1 or (processes is None and not given):
        return
    coordinator, process = coordinator or found[0], found[2] if process_id is None else process_id
    if coordinator is None or processes is None or process is None:
        raise InputError(
            "Several processes need --coordinator HOST:PORT, --processes N and --process-id K, "
            "unless srun starts them."
        )
    check_count("--processes", processes)
    if not 0 <= process < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, but is {process}.")
    for option, address in {"--coordinator": coordinator, "--bind": bind or coordinator}.items():
        host, _, port = address.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"{option} must be HOST:PORT, as in node1:61000, but is {address}.")
    jax.config.update("jax_cpu_collectives_implementation", None)  # it would open further ports
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    print(
        f"Process {process} of {processes} waits up to {WAIT_SECONDS} s for the others at "
        f"{coordinator}. To run alone, add --processes 1.",
        file=sys.stderr,
        flush=True,
    )
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        local_device_ids=gpus,
        initialization_timeout=WAIT_SECONDS,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def _go_alone(task: int | None) -> None:
    """Nothing shows whether the other tasks run this command too, so only the first does."""
    print(
        "Under srun --pty only the first task has a terminal, so it works alone. To share the "
        "study among all tasks, start it with srun but without --pty.",
        file=sys.stderr,
    )
    if task:
        sys.exit(0)


def _store() -> Any:
    return orbax().multihost.get_jax_distributed_client()  # JAX has no public name for its client


@contextlib.contextmanager
def together() -> Iterator[None]:
    """One study. If this process leaves it early, the others save and leave too."""
    global _prefix, _exchanges
    if count() == 1:
        yield
        return
    _prefix, _exchanges = f"batchfit/{next(_studies)}", itertools.count()
    try:
        yield
    except BaseException as error:
        if not isinstance(error, PeerStopped):
            reason = str(error) if isinstance(error, Exception) else "it was interrupted."
            _store().key_value_set(f"{_prefix}/stopped/{index()}", f"{index()} stopped: {reason}")
        raise


def check_peers() -> None:
    try:
        stopped = _store().key_value_dir_get(f"{_prefix}/stopped/") if count() > 1 else []
    except jax.errors.JaxRuntimeError as error:
        raise PeerStopped(f"The coordinator is lost: {str(error)[:200]}") from error
    for _, reason in stopped:
        raise PeerStopped(f"Process {reason}")


def own_part(ids: np.ndarray) -> np.ndarray:
    """An equal part, dealt at random so that no process gets all the hard problems."""
    if count() == 1:
        return ids
    return ids[np.random.RandomState(0).permutation(len(ids)) % count() == index()]


def exchange(content: bytes = b"") -> list[bytes]:
    """Every process's `content`, once all have given theirs."""
    if count() == 1:
        return [content]
    store, number = _store(), next(_exchanges)
    starts = range(0, len(content), CHUNK_BYTES)
    for chunk, start in enumerate(starts):
        key = f"{_prefix}/{number}/{index()}/{chunk}"
        store.key_value_set_bytes(key, content[start : start + CHUNK_BYTES])
    store.key_value_set_bytes(f"{_prefix}/{number}/{index()}/chunks", b"%d" % len(starts))

    def fetch(process: int) -> bytes:
        folder = f"{_prefix}/{number}/{process}"
        chunks = range(int(_wait_for(f"{folder}/chunks")))
        return b"".join(_wait_for(f"{folder}/{chunk}") for chunk in chunks)

    contents = [content if process == index() else fetch(process) for process in range(count())]
    if number:  # whoever has written this exchange has read the one before
        store.key_value_delete(f"{_prefix}/{number - 1}/{index()}/")
    return contents


def exchange_json(value: Json) -> list[Json]:
    return [json.loads(content) for content in exchange(json.dumps(value).encode())]


def _wait_for(key: str) -> bytes:
    while True:
        try:
            return _store().blocking_key_value_get_bytes(key, POLL_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise PeerStopped(f"The coordinator is lost: {str(error)[:200]}") from error
        check_peers()
