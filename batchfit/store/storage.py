"""A result as a folder: result.json, arrays.npz, and CSV tables for other programs.

result.json lists the other files with their hashes. That is how damage is found, and how a later
save knows which files are its own to replace.
"""

import hashlib
import json
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from batchfit.ensemble import files, hosts
from batchfit.errors import BatchfitWarning, InputError
from batchfit.formats.write import csv_text
from batchfit.hints import Json
from batchfit.store.encoding import Encoder, decode, plain
from batchfit.store.provenance import environment, now

FORMAT, VERSION = "batchfit result", 1
HEADER, ARRAYS = "result.json", "arrays.npz"


def stamp(result: object, provenance: Mapping[str, object]) -> None:
    object.__setattr__(result, "provenance", dict(provenance))  # it may be frozen


def check_destination(path: str | os.PathLike, option: str = "The path") -> Path:
    """Raise now what `save` would raise after the work."""
    folder = files.as_folder(option, path)
    with files.writing(folder, ""):
        if os.path.lexists(folder / HEADER) and read_header(folder) is None:
            raise InputError(
                f"{folder / HEADER} exists, and batchfit did not write it. Choose another folder."
            )
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    return folder


def read_header(folder: Path) -> Json | None:
    return files.read_header(folder / HEADER, FORMAT, VERSION)


def save(result: Any, path: str | os.PathLike, *, tables: bool = True) -> Path:
    """Of several processes that share a study, only the first writes."""
    if hosts.index() > 0:
        return files.as_folder("The path", path)
    folder = check_destination(path)
    encoder = Encoder()
    content = encoder.encode(result)
    contents = {ARRAYS: files.npz_bytes(encoder.arrays())}
    for name, columns in result.tables().items() if tables else ():
        text = csv_text(columns)
        contents[f"{name}.csv"] = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    with files.writing(folder, "What the folder held is untouched."):
        own = _own_files(folder)
        names = {name: _free_name(folder, name, own) for name in contents}
        header = {
            "format": FORMAT,
            "version": VERSION,
            "saved": now(),
            "provenance": plain(result.provenance or environment()),
            "files": {n: {"name": names[n], "sha256": _hash(c)} for n, c in contents.items()},
        }
        bulky = {"figures": plain(result.to_dict()), "content": content}
        lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in bulky.items()]
        text = ",\n".join([json.dumps(header, indent=1).removesuffix("\n}"), *lines]) + "\n}\n"
        named = {names[name]: content for name, content in contents.items()}
        files.write_files(folder, named | {HEADER: text.encode()})
        for stale in own - set(names.values()):
            (folder / stale).unlink()
    return folder


def load_saved(folder: Path, header: Json) -> object:
    try:
        entry = header["files"][ARRAYS]
        content = (folder / Path(entry["name"]).name).read_bytes()
        if _hash(content) != entry["sha256"]:
            raise ValueError(f"{entry['name']} has changed since it was saved")
        result = decode(header["content"], files.npz_arrays(content))
        stamp(result, header["provenance"])
    except (*files.DAMAGE, TypeError, AttributeError, ImportError) as error:
        raise InputError(
            f"The result in {folder} is damaged or incomplete: {error}. Restore the folder, or "
            "compute the result again. Its CSV tables may still be good."
        ) from error
    return result


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _own_files(folder: Path) -> set[str]:
    """Those of the result in `folder` that are still as they were written."""
    entries = (read_header(folder) or {}).get("files", {}).values()
    hashes = {folder / Path(entry["name"]).name: entry["sha256"] for entry in entries}
    return {p.name for p, known in hashes.items() if p.is_file() and _hash(p.read_bytes()) == known}


def _free_name(folder: Path, wanted: str, own: set[str]) -> str:
    name, number = wanted, 1
    while name not in own and os.path.lexists(folder / name):
        number += 1
        name = f"{Path(wanted).stem}-{number}{Path(wanted).suffix}"
    if name != wanted and name not in own:
        warnings.warn(
            f"{folder / wanted} is not as batchfit wrote it, so it is kept. The new one is {name}.",
            BatchfitWarning,
            stacklevel=5,
        )
    return name
