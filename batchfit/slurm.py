"""What SLURM's variables say of this task: its peers, its GPUs, its cores and its memory."""

import re
from collections.abc import Mapping

Variables = Mapping[str, str]
INTERACTIVE_STEP = 2**32 - 6  # the id of salloc's own shell
MEGABYTE = 2**20


def _number(variables: Variables, name: str) -> int | None:
    text = variables.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else None


def is_interactive(variables: Variables) -> bool:
    """Under `srun --pty`, the other tasks' shells have no terminal, and end at once."""
    return "SLURM_PTY_PORT" in variables or _number(variables, "STEP_ID") == INTERACTIVE_STEP


def step(variables: Variables) -> tuple[str | None, int | None, int | None]:
    """The coordinator, the number of processes and this one's, within a step of `srun`."""
    nodes = variables.get("SLURM_STEP_NODELIST")
    tasks, task, job = (_number(variables, name) for name in ("STEP_NUM_TASKS", "PROCID", "JOB_ID"))
    if not nodes or tasks is None or task is None or job is None:
        return None, None, None
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]  # of "node[03-05,9],other"
    port = 61000 + (61 * job + (_number(variables, "STEP_ID") or 0)) % 4000
    return f"{first}:{port}", tasks, task


def tasks_here(variables: Variables) -> int:
    """How many tasks of the step run on this node."""
    tasks = step(variables)[1]
    if tasks is None or is_interactive(variables):
        return 1
    listing = re.findall(r"(\d+)(?:\(x(\d+)\))?", variables.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, repeats in listing for _ in range(int(repeats or 1))]
    if (node := _number(variables, "NODEID") or 0) < len(counts):
        return max(1, counts[node])
    nodes = _number(variables, "STEP_NUM_NODES") or _number(variables, "NNODES") or 1
    return max(1, -(-tasks // nodes))


def own_gpus(variables: Variables) -> list[int] | None:
    """Which of the visible GPUs this task takes, or None if all are its own."""
    tasks, local = tasks_here(variables), _number(variables, "LOCALID")
    bound = "SLURM_GPUS_PER_TASK" in variables or "gpu" in variables.get("SLURM_TRES_PER_TASK", "")
    bound = bound or variables.get("SLURM_GPU_BIND", "none") != "none"
    if tasks == 1 or local is None or bound or variables.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = variables.get("CUDA_VISIBLE_DEVICES") or variables.get("ROCR_VISIBLE_DEVICES")
    count = len(visible.split(",")) if visible else _number(variables, "GPUS_ON_NODE")
    if not count:
        return [local]
    return list(range(local, count, tasks)) or [local % count]


def cores(variables: Variables) -> int | None:
    """Not every cluster confines a job to what it asked for."""
    if (own := _number(variables, "CPUS_PER_TASK")) and not is_interactive(variables):
        return own
    on_node = _number(variables, "CPUS_ON_NODE")
    return on_node and max(1, on_node // tasks_here(variables))


def memory(variables: Variables) -> int | None:
    """In bytes, for all the job's tasks on this node."""
    by_core = (_number(variables, "MEM_PER_CPU") or 0) * (_number(variables, "CPUS_ON_NODE") or 0)
    return MEGABYTE * (_number(variables, "MEM_PER_NODE") or by_core) or None
