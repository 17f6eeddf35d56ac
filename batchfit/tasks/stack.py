"""The fit of a stack, block by block, so that only its data and its maps grow with its size."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import jax
import numpy as np

from batchfit.analysis.batched import UNTOLD
from batchfit.analysis.uncertainty import widest_errors
from batchfit.data.data import Data
from batchfit.data.stack import Stack
from batchfit.ensemble.route import Route, Run
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError
from batchfit.hints import Rows
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.layout import Origin
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Problem, row_of
from batchfit.problem.records import read_records
from batchfit.problem.switches import timing
from batchfit.results.findings import Findings
from batchfit.results.fit import Result, make_result
from batchfit.results.stacks.maps import Maps
from batchfit.search.proving.minimum import proven
from batchfit.search.request import Request
from batchfit.search.route import SINGLE, STRONG, against_single, choose_route
from batchfit.search.single.multistart import Multistart
from batchfit.search.stacks.block import StackSearch
from batchfit.search.stacks.reading import block_cases, observed
from batchfit.search.starts import parameter_columns
from batchfit.solvers import status
from batchfit.store.provenance import digest
from batchfit.tasks.records import fit_records

MOST_MEMBERS = 2**21  # starts of all the records in a block
MOST_ALONE = 256  # records at once, of those that have Python objects of their own
_OF_LISTS, _BLANKS = ("name", "converged", "ties"), {"verdict": UNTOLD}
STATUS = np.array([*status.NAMES, *status.UNFITTED]).dtype


def stack_hash(stack: Stack) -> str:
    """Of what is fitted, by which a checkpoint knows it."""
    over_time = [*stack.values.values(), *stack.sd.values()]
    constants = [own for name, own in stack.constants.items() if stack.varies(name)]
    return digest(
        *(
            digest(
                places,
                *(stack.over_time(own, places) for own in over_time),
                *(stack.taken(own, places) for own in constants),
            )
            for places in stack.blocks(MOST_MEMBERS)
        )
    )


class StackFit:
    """`request` is for the stack's typical record.

    Single shooting runs in the batch. A fit with an obstacle to that, and any record that is left
    in doubt, goes the way of a list of records.
    """

    def __init__(self, request: Request, stack: Stack) -> None:
        self.stack, self.request = stack, request
        if request.cost == STRONG and request.kind == "an ODE" and request.open_state:
            closed = request.with_first_states()
            self.request = request if against_single(closed) else closed
        self.route = choose_route(self.request)
        self.obstacle = next(self._obstacles(), "")
        self.rows = {"status": np.full(stack.size, status.MASKED, STATUS)}
        self.rows["verdict"] = np.full(stack.size, UNTOLD, np.int8)
        self.rows["alone"] = np.zeros(stack.size, bool)

    def _obstacles(self) -> Iterator[str]:
        """To a fit in the batch."""
        request, stack = self.request, self.stack
        if self.route.method != SINGLE:
            yield self.route.reason
        read = request.read
        if request.serial or any(seen.limits for seen in read.channels.values()):
            yield "an Observation has limits or a correlation"
        if "loss" in request.chosen or (read.space.has_priors and not any(read.has_sd)):
            yield "a loss or a prior needs the noise's size"
        if read.correlation is not None or read.space.densities:
            yield "the noise has a covariance, or a prior is not normal"
        if set(request.model.inputs).intersection(stack.varying):
            yield "an input differs between the records"
        if any(map(stack.varies, stack.constants)) and (read.events or timing(read).has()):
            yield "a constant may move an event or a switch"

    def _problem(self, request: Request) -> Problem:
        return cast(Strong4DVar, request.objective).by_simulation(request.read)

    def run(self, runner: Runner) -> Maps:
        stack, options = self.stack, self.request.options._replace(runner=runner)
        self.request = replace(self.request, options=options)
        search = None if self.obstacle else StackSearch(self._problem(self.request), options)
        total = stack.size if stack.mask is None else int(stack.mask.sum())
        tell, done = runner.progress, 0
        runner.progress = lambda label, *_: tell(label, done, total)
        for places in stack.blocks(MOST_MEMBERS // options.starts if search else MOST_ALONE):
            self.rows["status"][places] = status.TIME_LIMIT
            if not runner.out_of_time():
                doubted = self._in_batch(search, places) if search else places
                for first in range(0, len(doubted), MOST_ALONE):
                    self._alone(doubted[first : first + MOST_ALONE])
            tell("fitting", done := done + len(places), total)
        return self._maps(runner)

    def _in_batch(self, search: StackSearch, places: np.ndarray) -> np.ndarray:
        """Returns the places of the records that are left in doubt."""
        layout, space = search.schemes.implicit.layout, search.space
        cases, faults = block_cases(layout, self.stack, places)
        if not (usable := faults == "").all():
            self.rows["status"][places[~usable]] = faults[~usable]
            places, cases = places[usable], jax.tree.map(lambda rows: rows[usable], cases)
        if not len(places):
            return places
        rows = search.solve(cases)
        values = space.to_natural(rows["theta"])
        errors = rows["errors"] * np.where(space.log, values, space.scale)
        errors[errors > widest_errors(space, values)] = np.nan
        codes = np.where(np.isfinite(rows["cost"]), rows["status"], status.NON_FINITE)
        codes = np.where((codes == status.CONVERGED) & ~rows["agrees"], status.UNCONFIRMED, codes)
        own = {name: rows[name] for name in ("sse", "cost", "verdict")}
        named = parameter_columns(space, errors).items()
        own |= {f"error:{name[2:]}": column for name, column in named if name.startswith("p:")}
        own |= parameter_columns(space, values)
        self._write(places, own | {"status": np.array(status.NAMES)[codes]})
        return places[rows["doubt"] & (not layout.model.closed)]

    def _alone(self, places: np.ndarray) -> None:
        records = {k: [data] for k in places.tolist() if (data := self._readable(k)) is not None}
        if not records or self.request.options.runner.late:
            return
        request = replace(self.request, records=[*records.values()])
        results = fit_records(request, [*map(str, records)], [False] * len(records))[0]
        own = {k: v for k, v in results.tables()["fits"].items() if k not in _OF_LISTS}
        verdicts = [result.verdict["at_noise_level"] for result in results]
        own["verdict"] = np.array([UNTOLD if told is None else told for told in verdicts])
        self._write(np.array([*records]), own | {"alone": np.ones(len(records), bool)})

    def _readable(self, place: int) -> Data | None:
        """The record, unless its own numbers are at fault."""
        try:
            data = self.stack.record(place)
            if all(np.isnan(data[name]).all() for name in observed(self.request.model, self.stack)):
                self.rows["status"][place] = status.NO_DATA
                return None
            read_records(self.request.model, [[data]])
        except InputError:
            self.rows["status"][place] = status.INVALID
            return None
        return data

    def _write(self, places: np.ndarray, rows: Rows) -> None:
        """A record that failed has only its status."""
        good = rows["status"] == status.NAMES[status.CONVERGED]
        if self.request.options.runner.late:
            rows["status"] = np.where(good, rows["status"], status.TIME_LIMIT)
        for name, column in rows.items():
            if name not in self.rows:
                self.rows[name] = np.full(self.stack.size, np.nan)
            blank = column if name in ("status", "alone") else _BLANKS.get(name, np.nan)
            self.rows[name][places] = np.where(good, column, blank)

    def _maps(self, runner: Runner) -> Maps:
        stack, space, counts = self.stack, ParameterSpace(self.request.model, 1), Counter[Run]()
        for run in runner.runs:
            counts[run._replace(problems=0)] += run.problems
        runs = tuple(run._replace(problems=count) for run, count in counts.items())
        columns = [*parameter_columns(space, space.guess[None])]
        for name in ["sse", "cost", *columns, *(f"error:{own[2:]}" for own in columns)]:
            if name not in self.rows:  # no record was fitted
                self.rows[name] = np.full(stack.size, np.nan)
        maps = {name: own.reshape(stack.shape) for name, own in self.rows.items()}
        route = Route(self.route.method, self.route.reason, runs)
        result = Maps(maps, stack.dimensions, stack.coordinates, route, self.obstacle)
        vars(result)["opener"] = partial(self.opened, route)
        return result

    def opened(self, route: Route, place: int) -> Result:
        """A record as a `Result`. One from the batch goes on from its answer."""
        row, options = row_of(self.rows, place), self.request.options._replace(runner=Runner())
        request = replace(self.request, records=[[self.stack.record(place)]], options=options)
        if row["alone"] or not np.isfinite(row["cost"]):
            return fit_records(request, [""], [False])[0][0]
        space, options = request.read.space, options._replace(starts=1)
        natural = np.array([row[name] for name in parameter_columns(space, space.guess[None])])
        members = Multistart(self._problem(request), options, Origin([], space.to_theta(natural)))
        (answer,) = proven([members.answer(0)], options)
        return make_result(answer, Findings(route=route), False)
