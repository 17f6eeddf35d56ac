"""The members in flight, saved with Orbax.

A snapshot is a table: each array of a member's state, under its name, with one row for each id.
It says nothing of lanes, devices or back ends. A manifest of checksums is written last, once the
rest is on the disk, so a folder without one is a save that was cut short.
"""

import contextlib
import errno
import functools
import hashlib
import json
import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from batchfit.ensemble import files

MANIFEST = "manifest.json"
Table = dict[str, np.ndarray]


def leaf_names(members: object) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(members)]
    return [jax.tree_util.keystr(path, simple=True, separator="-") for path in paths]


@functools.cache
def orbax() -> ModuleType:
    """It takes a second to import, and then warns of its own use of names that JAX will drop."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import orbax.checkpoint

    return orbax.checkpoint


@contextlib.contextmanager
def _handler() -> Iterator[Any]:
    """One that acts alone, even among several processes."""
    import tensorstore

    ocp = orbax()

    class OwnArrays(ocp.type_handlers.NumpyHandler):  # type: ignore[name-defined]
        """Orbax writes NumPy arrays from process 0 only. This writes the same files from any."""

        async def serialize(
            self, values: Sequence[np.ndarray], infos: Any, args: object = None
        ) -> list:
            for array, info in zip(values, infos, strict=True):
                place = {"driver": "file", "path": str(info.parent_dir / info.name)}
                layout = {"chunks": array.shape, "compressor": None}
                spec: dict = {"driver": "zarr", "kvstore": place, "metadata": layout}
                spec |= {"context": {"file_io_sync": False}, "store_data_equal_to_fill_value": True}
                kind: dict = {"dtype": array.dtype, "shape": array.shape}
                await (await tensorstore.open(spec, create=True, **kind)).write(array)
            return []

    process = ocp.multihost.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, OwnArrays()))
    logger = logging.getLogger("absl")
    logger.addFilter(_is_error)  # it warns of each feature that is not used here
    try:
        handler = ocp.PyTreeCheckpointHandler(
            use_ocdbt=False, multiprocessing_options=alone, type_handler_registry=registry
        )
        with contextlib.closing(handler), jax.enable_x64(True):
            yield handler
    finally:
        logger.removeFilter(_is_error)


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


def _checksums(folder: Path) -> dict[str, str]:
    paths = sorted(path for path in (folder / "state").rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): hashlib.sha256(p.read_bytes()).hexdigest() for p in paths}


def write_snapshot(folder: Path, table: Table) -> None:
    from etils.epath import Path as OrbaxPath

    state = OrbaxPath(folder / "state")
    state.mkdir(parents=True)
    try:
        with _handler() as handler:
            filled = {name: column for name, column in table.items() if column.size}
            handler.save(state, args=orbax().args.PyTreeSave(filled))
            handler.finalize(state)
    except ValueError as error:  # how TensorStore reports the system's errors
        code = re.search(r"os_error_code='(\d+)'", str(error))
        number = int(code[1]) if code else errno.EIO
        raise OSError(number, os.strerror(number) if code else str(error)[:200]) from error
    for path in [*folder.rglob("*"), folder.parent]:
        files.sync(path)
    files.write_files(folder, {MANIFEST: files.json_bytes(_checksums(folder))})


def read_snapshot(folder: Path) -> Table:
    """Without its arrays of size zero. Raises ValueError if it is damaged."""
    from etils.epath import Path as OrbaxPath

    expected = json.loads((folder / MANIFEST).read_bytes())
    if not isinstance(expected, dict) or not expected.items() <= _checksums(folder).items():
        raise ValueError("its files do not match their checksums")
    with _handler() as handler:
        restored = handler.restore(OrbaxPath(folder / "state"))
    return {name: np.asarray(array) for name, array in restored.items()}
