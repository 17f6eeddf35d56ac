"""A study's checkpoint: for each of its runs, the finished rows and the members in flight.

    checkpoint.json                     the format's version, and which study this is
    runs/N-KEY/run.json                 what run N does, and how many problems it has
    runs/N-KEY/rows-P-S.npz             the rows that process P finished before its save S
    runs/N-KEY/members-P-S/             its members in flight then; the last two are kept
    runs/NAME.npz                       arrays that a verb computes once
    runs/result/                        the result, once there is one

A member's path depends on its id alone. So any row, and any state of any member, is valid whatever
else survives, and no two files need to agree: what is lost is computed again.
"""

import contextlib
import errno
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from batchfit.ensemble import files, hosts
from batchfit.ensemble.snapshots import MANIFEST, Table, read_snapshot, write_snapshot
from batchfit.errors import BatchfitWarning, InputError
from batchfit.hints import Json

FORMAT, VERSION = "batchfit checkpoint", 1
HEADER, RUNS, RESULT = "checkpoint.json", "runs", "runs/result"
KEPT_SNAPSHOTS = 2
_SAVE = re.compile(r"(rows|members)-(\d+)-(\d+)(\.npz)?")
_KEPT = "The last good checkpoint is kept: run the same command again to resume."


def read_header(folder: Path) -> Json | None:
    return files.read_header(folder / HEADER, FORMAT, VERSION)


class Checkpoint:
    def __init__(self, folder: Path, every: float) -> None:
        self.folder, self.every = folder, every
        self._opened: set[Path] = set()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, folder: Path, every: float, study: Json, check: Callable[[dict], None]
    ) -> Iterator["Checkpoint"]:
        """Lock the folder. `check` raises, given the study that it holds, if that is another."""
        with contextlib.ExitStack() as stack:
            with files.writing(folder, ""):
                _inspect(folder, check)
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_locked(folder / f"batchfit-{hosts.index()}.lock"))
                _inspect(folder, check)  # another run may have come and gone meanwhile
            new = read_header(folder) is None
            hosts.exchange()
            if hosts.index() == 0:
                header = {"format": FORMAT, "version": VERSION, "study": study}
                with files.writing(folder, "" if new else _KEPT):
                    files.write_files(folder, {HEADER: files.json_bytes(header)})
                    for partial in (folder / RUNS).rglob(f".*{files.TEMPORARY}"):
                        partial.unlink()
            hosts.exchange()
            try:
                yield cls(folder, every)
            except BaseException:
                if new and hosts.count() == 1:
                    _withdraw(folder)
                raise

    def run(self, name: str, label: str, problems: int) -> "SavedRun":
        self._opened.add(folder := self.folder / RUNS / name)
        if hosts.index() == 0:
            plan = files.json_bytes({"label": label, "problems": problems})
            with files.writing(self.folder, _KEPT):
                files.write_files(folder, {"run.json": plan})
        return SavedRun(folder)

    def rows_beside(self, run: "SavedRun") -> list[Table]:
        """Those of all the other runs."""
        others = {path.parent for path in self.folder.glob(f"{RUNS}/*/rows-*.npz")} - {run.folder}
        self._opened |= others
        return [piece for folder in sorted(others) for piece in SavedRun(folder).rows()]

    def warn_of_unread_runs(self) -> None:
        """Say so if the folder holds finished rows of runs that this study never came to."""
        saved = {path.parent for path in self.folder.glob(f"{RUNS}/*/rows-*.npz")}
        if count := len(saved - self._opened):
            _warn(
                f"The study took another course than the checkpoint in {self.folder}, so {count} "
                "of its saved runs were not used, and the work was done anew. The answer is not "
                "affected. Another version of batchfit, or another processor, can cause this."
            )

    def recall(self, name: str) -> Table | None:
        path = self.folder / RUNS / f"{name}.npz"
        try:
            return files.npz_arrays(path.read_bytes()) if path.exists() else None
        except files.DAMAGE:
            _warn(f"{path} is damaged, so it is computed again.")
            return None

    def keep(self, name: str, arrays: Table) -> None:
        with files.writing(self.folder, _KEPT):
            files.write_files(self.folder / RUNS, {f"{name}.npz": files.npz_bytes(arrays)})


class SavedRun:
    """One run's folder. Reading it changes nothing, so it is safe while the study goes on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        names = [_SAVE.fullmatch(path.name) for path in folder.glob("*-*-*")]
        saves = sorted((int(m[3]), int(m[2]), m[1], folder / m[0]) for m in names if m)
        self._number = max((save[0] for save in saves), default=0)
        self._shards = [path for *_, kind, path in saves if kind == "rows"]
        self._snapshots: dict[int, list[Path]] = {}  # by process, the oldest first
        for _, process, kind, path in saves:
            if kind == "members":
                self._snapshots.setdefault(process, []).append(path)
        self._damaged: list[Path] = []

    def rows(self, part: str = "rows") -> list[Table]:
        """Of each shard, its "rows" as the pool gave them, or its "table" for a reader."""
        pieces = []
        for path in self._shards:
            try:
                arrays = files.npz_arrays(path.read_bytes())
                names = [name for name in arrays if name.startswith(f"{part}.")]
                piece = {name[len(part) + 1 :]: arrays[name] for name in names}
                pieces.append(piece | {"id": arrays["rows.id"]})
            except files.DAMAGE as error:
                if isinstance(error, OSError) and error.errno not in (errno.EINVAL, errno.ENOENT):
                    raise
                _warn(f"{path} is damaged. Its problems count as unfinished, and are solved again.")
                self._damaged.append(path)
        return pieces

    def members(self) -> list[Table]:
        """Each process's newest good snapshot."""
        tables = []
        for paths in self._snapshots.values():
            complete = [path for path in paths if (path / MANIFEST).exists()]
            self._damaged += [path for path in paths if path not in complete]
            while complete:
                path = complete.pop()
                try:
                    tables.append(read_snapshot(path))
                    break
                except files.DAMAGE:
                    self._damaged.append(path)
                    instead = f"the one before, {complete[-1].name}" if complete else "their starts"
                    _warn(f"The checkpoint {path} is damaged. Its members resume from {instead}.")
        return tables

    def save(self, rows: Table | None, table: Table, members: Table | None) -> None:
        """Add the rows finished since the last save, and a snapshot."""
        self._number += 1
        suffix = f"{hosts.index()}-{self._number:06d}"
        with files.writing(self.folder, _KEPT):
            if rows is not None:
                arrays = {f"rows.{name}": column for name, column in rows.items()}
                arrays |= {f"table.{name}": column for name, column in table.items()}
                files.write_files(self.folder, {f"rows-{suffix}.npz": files.npz_bytes(arrays)})
            if members is not None:
                self._add_snapshot(self.folder / f"members-{suffix}", members)

    def _add_snapshot(self, path: Path, members: Table) -> None:
        try:
            write_snapshot(path, members)
        except BaseException:
            _remove(path)
            raise
        own = [*self._snapshots.get(hosts.index(), []), path]
        good = [path for path in own if path not in self._damaged][-KEPT_SNAPSHOTS:]
        self._snapshots[hosts.index()] = good
        for path in own:
            if path not in good:
                _remove(path)

    def close(self) -> None:
        """Once every row is saved, drop this process's snapshots and whatever was damaged."""
        first = hosts.index() == 0
        for process, paths in self._snapshots.items():
            if process == hosts.index() or (first and process >= hosts.count()):
                for path in paths:
                    _remove(path)
        for path in self._damaged if first else []:
            _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir():
            (path / MANIFEST).unlink(missing_ok=True)  # first, so that the rest is not "damaged"
            shutil.rmtree(path / "state", ignore_errors=True)
            path.rmdir()
        else:
            path.unlink()


def _withdraw(folder: Path) -> None:
    """A study that failed before its first save must not bar the corrected one from the folder."""
    runs = folder / RUNS
    if not any(runs.glob("*/*-*-*")):
        with contextlib.suppress(OSError):
            for path in [*runs.glob("*.npz"), *runs.glob("*/run.json")]:
                path.unlink()
            for path in [*runs.glob("*"), *folder.glob(RUNS)]:
                path.rmdir()
            (folder / HEADER).unlink()


def _warn(message: str) -> None:
    warnings.warn(message, BatchfitWarning, stacklevel=2)


def _inspect(folder: Path, check: Callable[[dict], None]) -> None:
    header = read_header(folder)
    if header is not None:
        try:
            check(header["study"])
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{folder / HEADER} is damaged. Use another folder.") from error
        return
    for name in (HEADER, RUNS):
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} exists, and is not part of a checkpoint that batchfit can read. "
                "It is untouched. Choose a new or empty folder for the checkpoint."
            )


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system frees the lock when the process ends, however it ends."""
    with path.open("ab") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"The checkpoint {path.parent} is in use by another run. Wait for that one or stop "
                f"it. To see what it has finished: batchfit report {path.parent}"
            ) from None
        except (ImportError, OSError):
            _warn(f"{path.parent} cannot be locked here. Do not start a second run in it.")
        yield
