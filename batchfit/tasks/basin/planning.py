"""Turn the cells of a study into problems, and gather those that one program can solve."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.keys import Key
from batchfit.models.model import Model
from batchfit.objectives.closing import Closing
from batchfit.objectives.consistency import HIDDEN_WEIGHT, Rising, RKConsistency
from batchfit.objectives.ladder import Ladder, Rungs
from batchfit.objectives.strong import Strong4DVar
from batchfit.objectives.weak import LADDER, Weak4DVar
from batchfit.problem.problem import Objective, Problem
from batchfit.problem.scales import STEPS_PER_CORRELATION_TIME
from batchfit.search.request import Request
from batchfit.search.route import against_single
from batchfit.search.starts import SolveOptions
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Entries
from batchfit.tasks.basin.material import Material, Measured, Simulated
from batchfit.tasks.basin.setting import Setting
from batchfit.tasks.basin.sweep import Cell
from batchfit.tasks.basin.twins import SUBSTEPS

MOST_PADDING = 0.1  # of a record's length


class Planned(NamedTuple):
    cell: Cell
    problem: Problem
    cases: list[Entries]  # one for all its trajectories, or else one for each
    substeps: int  # of a forecast or an orbit


def plan(material: Material, cells: Sequence[Cell], precise: bool) -> list[list[Planned]]:
    """By program. Unless it is `precise`, a solve goes only as far as telling success needs."""
    model, measured = material.model, isinstance(material, Measured)
    problems: dict[str, Problem] = {}
    programs: dict[Hashable, list[Planned]] = {}
    for cell in cells:
        setting, objective = cell.setting, cell.setting.cost(model, measured)
        lengths = _lengths_like(setting, cells) if not measured else [setting.steps]
        with_sd = not isinstance(objective, Weak4DVar) or objective.weights is None
        with_sd &= "data" not in (getattr(objective, "covariances", None) or ())
        deciding = setting.dt, setting.truth, setting.seed, with_sd and setting.noise
        if (name := repr((objective, lengths, setting.init is None, deciding))) not in problems:
            each = (replace(setting, steps=steps) for steps in lengths)
            records = [[own] for one in each for own in material.records(one, with_sd)]
            problems[name] = _problem(model, records, objective, precise, setting.init is None)
        problem = problems[name]
        own = range(len(problem.layout.grids)) if measured else [lengths.index(setting.steps)]
        cases = [_case(material, setting, problem, record) for record in own]
        scales = problem.layout.scales[own[0]]
        wanted = np.ceil(STEPS_PER_CORRELATION_TIME * cases[0]["mesh"].dt / scales.time)
        planned = Planned(cell, problem, cases, int(np.clip(wanted, 1, SUBSTEPS)))
        programs.setdefault(_program(planned), []).append(planned)
    return list(programs.values())


def _lengths_like(setting: Setting, cells: Sequence[Cell]) -> list[int]:
    """Those that are padded to one. A user's function of the truth would see the padding."""
    if callable(setting.init):
        return [setting.steps]
    groups: list[list[int]] = []
    for steps in sorted({cell.setting.steps for cell in cells}):
        if not groups or steps > (1 + MOST_PADDING) * groups[-1][0]:
            groups.append([])
        groups[-1].append(steps)
    return next(own for own in groups if setting.steps in own)


def _problem(
    model: Model, records: list[list[Data]], objective: Objective, precise: bool, any_route: bool
) -> Problem:
    """Every objective has a node at each sample, so that a guess means the same under all.

    Only single shooting has none, and would ignore a guess of the states.
    """
    if isinstance(objective, Weak4DVar):
        return objective.discretise(model, records, precise)
    if isinstance(objective, RKConsistency):
        white = replace(objective, correlation=objective.correlation or 0.0)
        problem = white.discretise(model, records, not precise)
        weights = cast(Rising, problem.schedule).weights  # its records hide no state
        rising = Rising(np.minimum(weights, [HIDDEN_WEIGHT, np.inf]), not precise)
        return replace(problem, schedule=rising)
    if type(objective).discretise is not Strong4DVar.discretise:
        return objective.discretise(model, records)
    strong = cast(Strong4DVar, objective)
    request = Request(model, records, strong, SolveOptions(GaussNewton(), 1, 0, Runner()))
    if any_route and not against_single(request):
        return strong.by_simulation(request.read)
    problem = strong.by_shooting(request.read, longest=1)
    closing = replace(cast(Closing, problem.schedule), rough=False, precise=precise)
    return replace(problem, schedule=closing)


def _case(material: Material, setting: Setting, problem: Problem, record: int) -> Entries:
    case: Entries = {**problem.case(record), "mesh": material.mesh(setting, problem, record)}
    case |= {"solver": setting.solver.settings(), "seed": np.int64(setting.seed)}
    case["number"] = np.int64(0)
    if isinstance(problem.schedule, Ladder):
        padding = 0, max(0, len(LADDER) + 1 - len(case["schedule"].alpha))
        case["schedule"] = Rungs(*(np.pad(own, padding) for own in case["schedule"]))
    if isinstance(material, Simulated):
        del case["y"]
        case["grid"] = case["grid"]._replace(range=material.box(setting), measured=None)
        return case
    case["measured"] = case.pop("y")
    if not problem.links.has_nodes:
        case["grid"] = case["grid"]._replace(range=np.array(problem.layout.scales[record][:2]))
    return case


def _program(planned: Planned) -> Hashable:
    """All that decides it, but for the model."""
    problem, setting = planned.problem, planned.cell.setting
    parts: Any = problem.links, problem.likelihood, problem.schedule
    solver = type(setting.solver), getattr(setting.solver, "memory", None)
    key = Key(()).and_fields(*parts).and_shapes(planned.cases[0])
    return key.parts or id(problem), solver, setting.init, setting.horizon, planned.substeps
