"""Several processes, on one host or many, that share a study through `jax.distributed`.

Each solves its own part of every run, and then they exchange the rows, so all take the same path
through a verb's outer loop. They talk only through the coordinator's key-value store: there is no
collective operation, so a slow process holds up no other until the end of a run.
"""

import contextlib
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from batchfit.errors import InputError, check_count

CHUNK_BYTES = 2**21
POLL_MILLISECONDS = 500
HEARTBEAT_SECONDS = 60  # of silence, after which the other processes end too
_studies = itertools.count()
_prefix, _exchanges = "batchfit", itertools.count()


class PeerStopped(InputError):
    """Another process has left the study."""


def count() -> int:
    import jax

    return jax.process_count() if jax.distributed.is_initialized() else 1


def index() -> int:
    import jax

    return jax.process_index() if jax.distributed.is_initialized() else 0


def from_slurm(variables: Mapping[str, str]) -> tuple[str | None, int | None, int | None]:
    """The coordinator, the number of processes and this one's, within a step of `srun`."""
    names = "STEP_NODELIST", "STEP_NUM_TASKS", "PROCID", "JOB_ID"
    nodes, tasks, task, job = (variables.get(f"SLURM_{name}", "") for name in names)
    if not (nodes and tasks.isdecimal() and task.isdecimal() and job.isdecimal()):
        return None, None, None
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]  # of "node[03-05,9],other"
    step = variables.get("SLURM_STEP_ID", "")
    port = 61000 + (61 * int(job) + int(step if step.isdecimal() else 0)) % 4000
    return f"{first}:{port}", int(tasks), int(task)


def join(
    coordinator: str | None, processes: int | None, process: int | None, bind: str | None = None
) -> None:
    """Connect to the other processes, if any. What is not given comes from SLURM's variables.

    The coordinator listens at its own address only, unless `bind` names another.
    """
    slurm = from_slurm(os.environ)
    given = coordinator is not None or process is not None or bind is not None
    processes = slurm[1] if processes is None else processes
    if processes == 1 or (processes is None and not given):
        return
    coordinator, process = coordinator or slurm[0], slurm[2] if process is None else process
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
    import jax

    jax.config.update("jax_cpu_collectives_implementation", None)  # it would open further ports
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def _store() -> Any:
    from orbax.checkpoint import multihost  # JAX has no public name for its client

    return multihost.get_jax_distributed_client()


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
    import jax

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


def exchange_json(value: Any) -> list[Any]:
    return [json.loads(content) for content in exchange(json.dumps(value).encode())]


def _wait_for(key: str) -> bytes:
    import jax

    while True:
        try:
            return _store().blocking_key_value_get_bytes(key, POLL_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise PeerStopped(f"The coordinator is lost: {str(error)[:200]}") from error
        check_peers()
