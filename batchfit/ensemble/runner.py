"""The host's side of a verb: its runs, on every core, device and process, with checkpoints.

A verb is a deterministic loop around numbered runs of a pool. To resume it, the loop is run again:
a finished run is read from its shards, and the open one goes on from its members in flight. A run
is filed under a hash of all the rows before it, so it is never reused after another history.
"""

import contextlib
import hashlib
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from batchfit.compiling import catch_up
from batchfit.device import Device
from batchfit.ensemble import hosts
from batchfit.ensemble.checkpoint import RUNS, Checkpoint, SavedRun
from batchfit.ensemble.files import npz_arrays, npz_bytes
from batchfit.ensemble.placement import FAILURES, Place, Placement
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.signals import postponed_signals
from batchfit.ensemble.snapshots import Table
from batchfit.ensemble.workers import Workers, as_table, core_count
from batchfit.errors import BatchfitWarning, InputError
from batchfit.hints import Json, Rows
from batchfit.linalg.threads import single_blas_thread
from batchfit.solvers.member import Entries
from batchfit.solvers.status import NAMES
from batchfit.tapes.library import INSTRUCTION_SETS, instruction_set

LONGEST_ENTRY, POLL = 2.0, 0.25  # seconds in the executable, and between looks at the signals
# Called with what is being done, how many problems are finished, and how many there are.
Listener = Callable[[str, int, int], None]


class Runner:
    """Runs the pools of one verb, one after another."""

    def __init__(
        self, *, progress: Listener | None = None, checkpoint: Checkpoint | None = None
    ) -> None:
        self.progress = progress or (lambda label, done, total: None)
        self.checkpoint = checkpoint
        self.compile_seconds = 0.0
        self.solve_seconds = 0.0
        self.resumed = 0  # problems whose rows the checkpoint held
        self.gpu: Device | None = None  # if a run took place on one
        self.runs: list[Run] = []  # that are finished
        # By `time.perf_counter`. Once it is `late`, each member takes one more iteration, and the
        # checkpoint stays as it was at that moment.
        self.deadline, self.late = np.inf, False
        self._history = hashlib.sha256()
        self._places: dict[Hashable, Place | None] = {}  # by a pool's key
        self._backends: dict[str, None] = {}
        self._off_tape: dict[str, str] = {}

    def path(self) -> Json:
        """How the runs were computed. "off_tape" has the cause for each term that XLA evaluated."""
        native = "native" in self._backends
        return {
            "backend": ", ".join(self._backends),
            "instruction_set": INSTRUCTION_SETS[instruction_set()] if native else None,
            "off_tape": dict(self._off_tape),
        }

    def has_begun(self) -> bool:
        """Whether the checkpoint holds any run."""
        return self.checkpoint is not None and any((self.checkpoint.folder / RUNS).glob("0000-*"))

    def keeps(self, name: str) -> bool:
        """Whether the checkpoint holds what `keep` was given under this name."""
        return (
            self.checkpoint is not None and (self.checkpoint.folder / RUNS / f"{name}.npz").exists()
        )

    def out_of_time(self) -> bool:
        """Whether the deadline has passed, for any process."""
        self.late |= bool(time.perf_counter() >= self.deadline)
        if np.isfinite(self.deadline) and hosts.count() > 1:
            self.late = any(hosts.exchange(b"late" * self.late))
        return self.late

    def began_with(self, label: str) -> bool:
        """Whether the checkpoint's first run has this label."""
        name = _first_name(label)
        return self.checkpoint is not None and (self.checkpoint.folder / RUNS / name).is_dir()

    def goes_on_with(self, label: str) -> bool:
        """Whether the checkpoint has the next run under this label."""
        name = self._next_name(label)
        return self.checkpoint is not None and (self.checkpoint.folder / RUNS / name).is_dir()

    def _next_name(self, label: str) -> str:
        (history := self._history.copy()).update(label.encode())
        return f"{len(self.runs):04d}-{history.hexdigest()[:12]}"

    def keep(self, name: str, compute: Callable[[], Table]) -> Table:
        """Arrays that are computed once, and are the same in every process and after resuming."""
        arrays: Table | None = {}
        if hosts.index() == 0:
            arrays = self.checkpoint.recall(name) if self.checkpoint else None
            if arrays is None:
                arrays = compute()
                if self.checkpoint:
                    self.checkpoint.keep(name, arrays)
        assert arrays is not None
        return arrays if hosts.count() == 1 else npz_arrays(hosts.exchange(npz_bytes(arrays))[0])

    def run(
        self,
        pool: Pool,
        ids: np.ndarray,
        run: Run,
        shared: Entries | None = None,
        table: Callable[[Rows], Rows] | None = None,
        text: str = "",
        apart: bool = False,
    ) -> Rows:
        """One row for each id, in ascending order of id. `shared` replaces entries of the job's.

        `table` turns rows into the columns that a reader of the unfinished study sees. Progress
        shows `text`, or else the run's label. If the runs stand `apart`, none depends on another,
        and an id means the same in all.
        """
        ids, label = np.asarray(ids), run.label
        own = hosts.own_part(ids)
        saved, pieces, members = None, [], []
        if self.checkpoint is not None and not self.late:
            name = _first_name(label) if apart else self._next_name(label)
            saved = self.checkpoint.run(name, label, len(ids))
            self._history.update(label.encode())
            pieces = saved.rows()
            if apart:
                pieces = [*_of_ids(pieces + self.checkpoint.rows_beside(saved), ids)]
        finished = np.concatenate([ids[:0], *(piece["id"] for piece in pieces)])
        resumed = int(np.isin(ids, finished).sum())
        missing = own[~np.isin(own, finished)]
        if saved is not None:
            members = saved.members() if len(missing) else []
            hosts.exchange()  # nobody writes until all have read
        self.resumed += resumed
        self.progress(text := text or label, resumed, len(ids))

        placement, left = Placement(pool, self._places.get(pool.key.parts)), missing

        def tell(done: int) -> None:  # the other processes are taken to keep pace
            done += len(missing) - len(left)
            self.progress(text, resumed + done * (len(ids) - resumed) // len(missing), len(ids))

        while len(left):
            entries = pool.shared | (shared or {})
            if self.late:
                entries["solver"] = entries["solver"] | {"max_iterations": np.int64(1)}
            workers = self._workers(placement, entries, left, members, tell)
            try:
                self._watch(workers, None if self.late else saved, table or _single_numbers)
            except FAILURES as error:
                placement.retreat(error)
            done = np.concatenate([left[:0], *(piece["id"] for piece in workers.pieces)])
            if len(left := left[~np.isin(left, done)]):
                with contextlib.suppress(*FAILURES):  # a failed device may have lost its lanes
                    members = workers.state(0)[1]
            pieces += workers.pieces
            self._note(workers.pool)
            del workers  # and its lanes, before the next ones are made
        if pool.key.parts is not None:
            self._places[pool.key.parts] = placement.place
        if not len(missing):
            self._note(placement.pool)
        if saved is not None and not self.late:
            saved.close()
        self.out_of_time()
        rows = join_rows(completed(pieces) if apart else pieces, own) if len(own) else {}
        if hosts.count() > 1:
            started = time.perf_counter()
            pieces = [*filter(None, map(npz_arrays, hosts.exchange(npz_bytes(rows))))]
            rows = join_rows(completed(pieces) if apart else pieces)
            self.solve_seconds += time.perf_counter() - started
        self.runs.append(run._replace(problems=len(ids)))
        for name in sorted(rows) if saved is not None else ():
            self._history.update(np.where(rows[name] == rows[name], rows[name], 0).tobytes())
        return rows

    def _note(self, pool: Pool) -> None:
        self.gpu = pool.devices[0] if pool.on_gpu else self.gpu
        self._backends[pool.backend.name] = None
        self._off_tape |= pool.off_tape

    def _workers(
        self,
        placement: Placement,
        shared: Entries,
        ids: np.ndarray,
        members: list[Table],
        tell: Callable[[int], None],
    ) -> Workers:
        started = time.perf_counter()
        devices = placement.devices(ids, shared)
        self.compile_seconds += time.perf_counter() - started
        parked = _usable(members, as_table(devices.pool.empty_lanes()), ids)
        entry = min(LONGEST_ENTRY, self.checkpoint.every / 4) if self.checkpoint else LONGEST_ENTRY
        entry = min(entry, max((self.deadline - time.perf_counter()) / 8, POLL / 8))
        return Workers(devices, ids[~np.isin(ids, parked["id"])], parked, entry, tell)

    def _watch(
        self, workers: Workers, saved: SavedRun | None, table: Callable[[Rows], Rows]
    ) -> None:
        """Until the workers end. Whatever ends them, what they have done is saved."""
        every = self.checkpoint.every if self.checkpoint else np.inf
        written = 0

        def save() -> None:
            nonlocal written
            if saved is not None:
                pieces, members = workers.state(written)
                rows, flying = join_rows(pieces) if pieces else None, join_rows(members)
                saved.save(rows, table(rows) if rows else {}, flying if len(flying["id"]) else None)
                written += len(pieces)

        started = time.perf_counter()
        guard = postponed_signals() if saved else contextlib.nullcontext(threading.Event())
        blas = single_blas_thread(compiled=True)
        with guard as signalled, blas, ThreadPoolExecutor(workers.count) as threads:
            futures = []
            try:
                futures += [threads.submit(workers.serve, k) for k in range(workers.count)]
                if saved is None and workers.count < core_count():
                    catch_up()
                due, end = started + every, np.inf if self.late else self.deadline
                while wait(futures, np.clip(min(due, end) - time.perf_counter(), 0, POLL)).not_done:
                    self.late |= bool(time.perf_counter() >= end)
                    if signalled.is_set() or (self.late and end < np.inf):
                        break
                    hosts.check_peers()
                    if (now := time.perf_counter()) >= due:
                        save()
                        due = max(now + every, time.perf_counter() + every / 2)
            except hosts.PeerStopped:
                save()
                raise
            finally:
                workers.stop.set()
            wait(futures, 1.5 * LONGEST_ENTRY)  # one slow iteration must not delay the save
            save()
            wait(futures)
            self.solve_seconds += time.perf_counter() - started
            for future in futures:
                future.result()


def _first_name(label: str) -> str:
    return f"0000-{hashlib.sha256(label.encode()).hexdigest()[:12]}"


def _of_ids(pieces: list[Rows], ids: np.ndarray) -> Iterator[Rows]:
    for piece in pieces:
        if (wanted := np.isin(piece["id"], ids)).any():
            yield {name: column[wanted] for name, column in piece.items()}


def completed(pieces: Sequence[Rows]) -> list[Rows]:
    """A column that some lack has NaN there, or zero if it holds whole numbers."""
    likes = {name: column for piece in pieces for name, column in piece.items()}

    def blank(piece: Rows, like: np.ndarray) -> np.ndarray:
        shape = len(next(iter(piece.values()))), *like.shape[1:]
        return np.full(shape, np.nan if like.dtype.kind == "f" else 0, like.dtype)

    return [{k: own[k] if k in own else blank(own, a) for k, a in likes.items()} for own in pieces]


def join_rows(pieces: list[Rows], wanted: np.ndarray | None = None) -> Rows:
    """One row for each id, or for each `wanted` one, in ascending order. The first of two wins."""
    layouts = [{name: column.shape[1:] for name, column in piece.items()} for piece in pieces]
    if any(layout != layouts[0] for layout in layouts):
        raise InputError(
            "The checkpoint's rows have other columns than this version of batchfit computes. "
            "Resume with the version that its checkpoint.json names, or choose another folder."
        )
    ids, order = np.unique(np.concatenate([piece["id"] for piece in pieces]), return_index=True)
    order = order if wanted is None else order[np.isin(ids, wanted)]
    ends = np.cumsum([len(piece["id"]) for piece in pieces])
    places = np.full(ends[-1], -1)
    places[order] = np.arange(len(order))
    rows = {}
    for name in pieces[0]:  # filled in place, as the rows may take much of the memory
        kind = np.result_type(*{piece[name].dtype for piece in pieces})
        rows[name] = np.empty((len(order), *layouts[0][name]), kind)
        for piece, own in zip(pieces, np.split(places, ends[:-1]), strict=True):
            rows[name][own[own >= 0]] = piece[name][own >= 0]
    return rows


def _single_numbers(rows: Rows) -> Rows:
    table = {name: column for name, column in rows.items() if column.ndim == 1}
    return table | {"status": np.array(NAMES)[rows["status"]]}


def _usable(snapshots: list[Table], empty: Table, ids: np.ndarray) -> Table:
    """The furthest saved state of each of `ids` that has one, in the layout of `empty`."""

    def layout(table: Table) -> dict:
        return {name: (column.shape[1:], column.dtype) for name, column in table.items()}

    def migrated(table: Table) -> Table:
        """The releases kept the pairs of L-BFGS otherwise. Its members go on without them."""
        if "solver-pairs-count" not in table:
            return table
        own = {name: a for name, a in empty.items() if name.startswith("solver-")}
        blank = {
            name: np.zeros((len(table["id"]), *a.shape[1:]), a.dtype) for name, a in own.items()
        }
        return {name: a for name, a in table.items() if not name.startswith("solver-")} | blank

    snapshots = [migrated(table) for table in snapshots if np.isin(table["id"], ids).any()]
    fitting = [table for table in snapshots if layout(table) == layout(empty)]
    if len(fitting) < len(snapshots):
        warnings.warn(
            "Another version of batchfit saved the members in flight, so they start again. "
            "The finished rows are kept.",
            BatchfitWarning,
            stacklevel=2,
        )
    members = {name: np.concatenate([t[name] for t in [empty, *fitting]]) for name in empty}
    furthest = np.argsort(-members["iterations"])
    return join_rows([{name: column[furthest] for name, column in members.items()}], ids)
