"""A forked process has JAX's state but not its threads, so whatever it computes would hang."""

import os
import sys

from batchfit.errors import InputError

_stranded = False  # this process was forked from one in which JAX had started


def watch_forks() -> None:
    """Have each forked child note whether JAX was running in its parent."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """Raise an InputError in a process where JAX cannot compute."""
    if _stranded:
        raise InputError(
            "This process was forked after JAX had started, so it cannot compute. Start workers "
            'with "spawn", as in multiprocessing.get_context("spawn").Pool(). Or give all the '
            "records to fit_many, which uses every core."
        )


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started, but then refuses more devices."""
    global _stranded
    if (config := getattr(sys.modules.get("jax"), "config", None)) is not None:
        count = config.jax_num_cpu_devices
        try:
            config.update("jax_num_cpu_devices", max(count, 1) + 1)
        except RuntimeError:
            _stranded = True
        else:
            config.update("jax_num_cpu_devices", count)
