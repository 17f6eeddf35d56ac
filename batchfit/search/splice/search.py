"""A search in which members share what each got right.

A failed member is usually right over long stretches and wrong in a few. Each round joins the best
stretches of all members, polishes the joined paths, and sends sweeps through the windows that are
still not at the noise level. It sees costs and residuals only.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.errors import check_count, check_positive
from batchfit.hints import Rows
from batchfit.keys import Key
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.search import legacy, runs
from batchfit.search.splice.legs import plan_legs
from batchfit.search.splice.paths import Lattice, Piece
from batchfit.search.splice.sweep import Sweep, near_stage
from batchfit.solvers.member import NEAR, Entries, Member, Start

GROUP_BYTES = 2**26  # of the trajectories of the records that are searched together
# The rest serve long chaotic records with hidden states, such as Lorenz-96's.
SHORTEST_WINDOW = 8  # nodes
PATHS = 8  # polished in each round
# The price of a jump as wide as the attractor, in costs of the best piece over a correlation time.
PRICES = (1.0, 1000.0)
CONFIRMING = 3  # rounds without progress, once the fit is at the noise level
PROGRESS = 1e-3  # a smaller fall of the cost does not count as one
FINE = 1e-6  # the tolerance of an answer that is at the noise level
ROUGH = 3e-2  # the tolerance of starts that only supply pieces; the first paths get a third of it
# From this many states on, iterations cost more than compiling. So sweeps first take half the
# window, with fewer and looser moves, until that many rounds in a row have brought nothing.
MANY_STATES, BRISK_MOVES, BRISK_TOLERANCE, BRISK_PATIENCE = 16, 10, 0.1, 6


@dataclass(frozen=True, kw_only=True)
class Splice:
    """Search for the true solution by joining the members' good stretches.

    rounds: at most this many. The search ends sooner once the fit is at the noise level, or after
        `patience` rounds without progress.
    sweeps: per round, for each six windows' length of the record that is still bad.
    window: the length of a sweep's window, in correlation times of the data.
    """

    rounds: int = 60
    patience: int = 16
    sweeps: int = 16
    window: float = 12.0

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds, least=0)
        for option in ("patience", "sweeps"):
            check_count(option, getattr(self, option))
        check_positive("window", self.window)


class _Manner(NamedTuple):
    """What a checkpoint's rows depend on, beside the options."""

    run: Run  # of the plain starts
    rough: float  # the tolerance of those starts. If there is one, the answer is finished tightly.
    quick: bool  # windows are rounded, and many states get brisk sweeps


QUICK = _Manner(runs.SCATTERING, ROUGH, True)
PLAIN = _Manner(runs.STARTING, 0.0, False)  # without rounds, and in the first release's checkpoints


class Ground(NamedTuple):
    """What a search runs on."""

    job: Job
    tickets: Callable[[np.ndarray, np.ndarray], Entries]  # for records, and numbers of guesses
    bad_nodes: Callable[[int, Rows], np.ndarray]  # of one record's member, by its row
    lag: float  # nodes per correlation time
    seed: int
    key: Key = Key()  # of the job


class Found(NamedTuple):
    best: Rows  # the row of the best member of all
    rounds: int


@dataclass
class Progress:
    number: int
    random: np.random.Generator
    starts: Rows
    best: Rows
    bad: np.ndarray
    pieces: list[Piece]
    guesses: int
    rounds: int = 0
    idle: int = 0  # rounds since the last progress

    def goes_on(self, options: Splice) -> bool:
        """Whether the record gets another round."""
        if self.rounds >= options.rounds or not np.isfinite(self.best["node_costs"]).all():
            return False
        if self.bad.any():
            return self.idle < options.patience
        # The ends are weakly determined, so a fit at the noise level must also be found twice.
        agreeing = np.count_nonzero(self.starts["cost"] <= self.best["cost"] * (1 + PROGRESS))
        return self.idle < min(CONFIRMING, options.patience) and int(agreeing) < 2


class Search:
    """A pool of whole trajectories, and one for each kind of sweep, serve all records."""

    def __init__(self, options: Splice, ground: Ground, runner: Runner) -> None:
        self.options, self.ground, self.runner = options, ground, runner
        job = ground.job
        self.nodes, block, border, span = Pool(job, key=ground.key.and_also("plain")).shape
        self.blank = Point(np.full((self.nodes, block), np.nan), np.full(border, np.nan))

        def score(backend: Backend, case: Entries, member: Member) -> dict[str, Array]:
            chain = job.problem.chain(case, near_stage(job.problem, case))
            own = member.point._asdict() | {"node_costs": chain.node_costs(backend, member.point)}
            return job.score(backend, case, member) | own

        self._plan: list[tuple[int, int, Entries]] = [(0, 0, {"start": Start(self.blank)})]
        whole = replace(job, tickets=self._tickets, score=score)
        self.whole = Pool(whole, key=ground.key.and_also("whole"))
        quick = options.rounds and not legacy.goes_on_with(runner, PLAIN.run)
        self.manner = QUICK if quick else PLAIN
        wanted = options.window * ground.lag
        wanted = _rounded(wanted) if self.manner.quick else wanted
        length = min(max(round(wanted), 4 * span), self.nodes // 2)
        shortest = max(SHORTEST_WINDOW, 2 * span)
        self.sweeps = [Sweep(job.problem, self.nodes, length)] * (length >= shortest)
        if block >= MANY_STATES and length >= 4 * shortest and self.manner.quick:
            brisk = Sweep(job.problem, self.nodes, length // 2, BRISK_MOVES, BRISK_TOLERANCE)
            self.sweeps.append(brisk)
        self._pools: dict[int, Pool] = {}  # by the length of the window

    def _tickets(self, ids: np.ndarray) -> Entries:
        records, guesses, extras = zip(*(self._plan[index] for index in ids), strict=True)
        own = jax.tree.map(lambda *values: np.stack(values), *extras)
        return self.ground.tickets(np.array(records), np.array(guesses)) | own

    def _run(
        self, pool: Pool, plans: list[list[tuple]], run: Run, tolerance: float = 0
    ) -> list[Rows]:
        """For each list of (record, guess number, ticket entries), its members' rows."""
        self._plan = [member for plan in plans for member in plan]
        settings = pool.shared["solver"]
        settings = settings | {"tolerance": np.float64(max(settings["tolerance"], tolerance))}
        rows = self.runner.run(pool, np.arange(len(self._plan)), run, {"solver": settings})
        ends = np.cumsum([0, *map(len, plans)])
        return [
            {name: a[i:j] for name, a in rows.items()} for i, j in zip(ends, ends[1:], strict=False)
        ]

    def run(self, records: int, starts: int, given: Point | None = None) -> Iterator[Found]:
        """An answer for each record, from `starts` plain starts. The first may be given."""
        size = max(1, GROUP_BYTES // (self.blank.x.nbytes * (starts + self.options.sweeps)))
        for first in range(0, records, size):
            yield from self._group(
                range(first, min(first + size, records)), starts, given or self.blank
            )

    def _group(self, numbers: range, starts: int, given: Point) -> list[Found]:
        tickets = [{"start": Start(self.blank if guess else given)} for guess in range(starts)]
        plans: list[list[tuple]] = [
            [(n, *ticket) for ticket in enumerate(tickets)] for n in numbers
        ]
        records, rough = [], self.manner.rough
        found = self._run(self.whole, plans, self.manner.run, rough)
        for number, rows in zip(numbers, found, strict=True):
            best, random = _best(rows), np.random.default_rng([self.ground.seed, number])
            bad = self.ground.bad_nodes(number, best)
            records.append(Progress(number, random, rows, best, bad, _pieces(rows), starts))
        while active := [record for record in records if record.goes_on(self.options)]:
            for sweep in self.sweeps:
                self._sweep(sweep, [one for one in active if self._next_sweep(one) is sweep])
            plans = [self._paths(record) for record in active]
            early = active[0].rounds == 0 and self.options.rounds > 1
            polished = self._run(self.whole, plans, runs.SPLICING, early * rough / 3)
            for record, rows in zip(active, polished, strict=True):
                self._update(record, rows)
        if rough and (good := [record for record in records if not record.bad.any()]):
            self._finish(good)
        return [Found(record.best, record.rounds) for record in records]

    def _finish(self, records: list[Progress]) -> None:
        """The first moments of a record barely show in the cost, so they settle last."""
        starts = (Start(Point(one.best["x"], one.best["theta"]), NEAR) for one in records)
        plans = [self._numbered(r, [{"start": s}]) for r, s in zip(records, starts, strict=True)]
        for record, rows in zip(
            records, self._run(self.whole, plans, runs.FINISHING, FINE), strict=True
        ):
            if (best := _best(rows))["cost"] < record.best["cost"]:
                record.best = best | {"iterations": best["iterations"] + record.best["iterations"]}

    def _next_sweep(self, record: Progress) -> Sweep:
        return self.sweeps[-1 if record.idle < BRISK_PATIENCE else 0]

    def _sweep(self, sweep: Sweep, records: list[Progress]) -> None:
        if not records:
            return
        self._plan = (plans := [self._legs(sweep, record) for record in records])[0]
        if sweep.length not in self._pools:
            key = self.ground.key.and_also("sweeps", sweep.length, sweep.moves, sweep.tolerance)
            self._pools[sweep.length] = Pool(sweep.job(self.ground.job, self._tickets), key=key)
        swept = self._run(self._pools[sweep.length], plans, runs.SWEEPING)
        for record, plan, rows in zip(records, plans, swept, strict=True):
            record.pieces += _pieces(rows, [entry[2]["leg"].offset for entry in plan])

    def _update(self, record: Progress, rows: Rows) -> None:
        best = _best(rows)
        record.idle = 0 if best["cost"] < record.best["cost"] * (1 - PROGRESS) else record.idle + 1
        record.rounds += 1
        record.pieces = _pieces(rows)
        if best["cost"] < record.best["cost"]:
            record.best, record.bad = best, self.ground.bad_nodes(record.number, best)

    def _numbered(self, record: Progress, extras: list[Entries]) -> list[tuple]:
        record.guesses += len(extras)
        return [(record.number, record.guesses - 1 - k, extra) for k, extra in enumerate(extras)]

    def _legs(self, sweep: Sweep, record: Progress) -> list[tuple]:
        best = Point(record.best["x"], record.best["theta"])
        legs = plan_legs(sweep, best, record.bad, self.options.sweeps, record.random)
        return self._numbered(record, legs)

    def _paths(self, record: Progress) -> list[tuple]:
        """Distinct cheap paths: at several prices, and through random halves of the pieces."""
        best = record.best
        pieces = [Piece(0, best["x"], best["node_costs"], best["theta"]), *record.pieces]
        lattice = Lattice(pieces, max(1, round(self.ground.lag / 2)))
        unit = 2 * np.median(lattice.costs.min(axis=1))
        paths = {}
        for number, price in enumerate(record.random.permutation(np.geomspace(*PRICES, PATHS))):
            allowed = record.random.random(len(pieces)) < (1 if number < PATHS // 2 else 0.5)
            allowed[0] = True
            path = lattice.cheapest(price * unit, allowed)
            paths[path.tobytes()] = {"start": Start(Point(*lattice.joined(path)), NEAR)}
        redrawn = []
        if not self.sweeps:  # the record is too short for sweeps
            x = np.where(record.bad[:, None], np.nan, best["x"])
            redrawn = [{"start": Start(self.blank._replace(x=x))}] * self.options.sweeps
        return self._numbered(record, [*paths.values(), *redrawn])


def _rounded(nodes: float) -> float:
    """Up to two or three times a power of two, so that records of one system share a program."""
    step = 2 ** np.floor(np.log2(nodes) - 1)
    return float(step * np.ceil(nodes / step))


def _best(rows: Rows) -> Rows:
    index = np.argmin(np.where(np.isnan(rows["cost"]), np.inf, rows["cost"]))
    return {name: column[index] for name, column in rows.items()}


def _pieces(rows: Rows, offsets: list[int] | None = None) -> list[Piece]:
    columns = offsets or [0] * len(rows["x"]), rows["x"], rows["node_costs"], rows["theta"]
    return [Piece(*piece) for piece in zip(*columns, strict=True)]
