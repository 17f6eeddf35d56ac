"""Files that are whole or absent, whenever the process or the machine dies."""

import contextlib
import errno
import io
import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from batchfit.errors import InputError
from batchfit.hints import Json

TEMPORARY = ".batchfit-partial"
# What reading a truncated or altered archive can raise.
DAMAGE = (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile)


def as_folder(option: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"{option} must be the path of a folder, but is {path!r}.")
    if "://" in str(path):
        raise InputError(f"{option} must be a folder on a mounted file system, but is {path}.")
    folder = Path(path).expanduser().absolute()
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{option} must be a folder, but {path} is a file. Choose another name.")
    return folder


@contextlib.contextmanager
def writing(folder: Path, afterwards: str) -> Iterator[None]:
    """Explain a failure to write in `folder`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Choose a folder that you can write to"
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. {remedy}. {afterwards}".strip()
        ) from error


def sync(path: Path) -> None:
    """Put a file, or a folder's names, on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def write_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Nothing is replaced until all are on the disk. They then get their names in order."""
    folder.mkdir(parents=True, exist_ok=True)
    staged = {name: folder / f".{secrets.token_hex(6)}{TEMPORARY}" for name in contents}
    try:
        for name, path in staged.items():
            with path.open("xb") as file:
                file.write(contents[name])
                file.flush()
                os.fsync(file.fileno())
        for name, path in staged.items():
            path.replace(folder / name)
        sync(folder)
    finally:
        for path in staged.values():
            with contextlib.suppress(OSError):
                path.unlink()


def npz_bytes(arrays: Mapping[str, ArrayLike]) -> bytes:
    """As `np.savez` writes them, but under any names, and never with a pickle."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def npz_arrays(content: bytes) -> dict[str, np.ndarray]:
    """The archive's checksums are verified."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for entry in archive.namelist():
            file = io.BytesIO(archive.read(entry))
            arrays[entry[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def json_bytes(value: object) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()


def read_header(path: Path, kind: str, newest: int) -> Json | None:
    """The JSON object at `path`, or None if it is not a `kind` that batchfit wrote."""
    try:
        content = path.read_bytes()
    except (FileNotFoundError, IsADirectoryError):
        return None
    try:
        header = json.loads(content)
    except ValueError:
        if f'"format": "{kind}"'.encode() in content[:100]:
            raise InputError(f"{path} is damaged. Restore it, or use another folder.") from None
        return None
    if not isinstance(header, dict) or header.get("format") != kind:
        return None
    if not isinstance(header.get("version"), int) or header["version"] > newest:
        raise InputError(
            f"{path} has format version {header.get('version')}, which is newer than this batchfit "
            f"reads ({newest}). Upgrade batchfit. The folder is untouched."
        )
    return header
