"""Unknowns that no experiment reads together share a slot, and so one derivative of its walk.

A rate that each of twenty conditions has for itself then costs as much as one that all share.
"""

import jax
import numpy as np

from batchfit.models.functions import flat_functions
from batchfit.problem.records import Records
from batchfit.problem.roles import data_events, named_parameters
from batchfit.tapes.graph import VARYING, Graph
from batchfit.tapes.nodes import UnsupportedError
from batchfit.tapes.scalarise import constants, scalarise
from batchfit.tapes.tape import needed

FEWEST_UNKNOWNS, WORTHWHILE = 16, 0.5  # the second, the slots over the unknowns
Slot = tuple[str, ...]  # its unknown in each experiment, or the one in all


def slots_of(records: Records, dynamic: tuple[str, ...]) -> tuple[tuple[Slot, ...], ...]:
    """Those that the states depend on, and the others."""
    names = list(records.space.slices)
    groups = dynamic, tuple(name for name in names if name not in dynamic)
    apart = tuple(tuple((name,) for name in group) for group in groups)
    if (read := _reading(records)) is None:
        return apart
    joined = tuple(_coloured(group, read) for group in groups)
    return joined if len(joined[0]) <= WORTHWHILE * len(dynamic) else apart


def _coloured(names: tuple[str, ...], read: dict[str, np.ndarray]) -> tuple[Slot, ...]:
    slots: list[np.ndarray] = []
    for name in names:
        slot = next((own for own in slots if np.all(own[read[name]] == "")), None)
        if slot is None:
            slots.append(slot := np.full(len(read[name]), "", object))
        slot[read[name]] = name
    return tuple(tuple(name or max(slot) for name in slot) for slot in slots)


def _reading(records: Records) -> dict[str, np.ndarray] | None:
    """By unknown, the experiments that read it, given their constants. None if that cannot help."""
    space, model, experiments = records.space, records.given, records.data(0)
    if len(records.series) > 1 or len(space.guess) < FEWEST_UNKNOWNS:
        return None
    if not any(data.constants for data in experiments) or any(data.before for data in experiments):
        return None
    functions, numbers = flat_functions(model, data_events(records))
    given = space.constants(experiments)
    read: dict[str, list[bool]] = {name: [] for name in space.slices}
    with jax.enable_x64(True):
        everything = jax.make_jaxpr(lambda t, x, p: [f(t, x, [], p) for f in functions.values()])
        traced = everything(np.float64(0), np.zeros(len(model.states)), numbers)
        for k in range(len(experiments)):
            graph = Graph()
            inputs = {
                name: constants(graph, given[name][k])
                if name in given
                else graph.inputs(own.shape, VARYING)
                for name, own in numbers.items()
            }
            point = [graph.inputs(shape, VARYING) for shape in [(), (len(model.states),)]]
            try:
                consts = [constants(graph, const) for const in traced.consts]
                results = scalarise(graph, traced.jaxpr, consts, [*point, *inputs.values()])
            except UnsupportedError:
                return None
            used = set(needed(graph, (node for nodes in results for node in nodes.flat)))
            for name in read.keys() & inputs.keys():
                read[name].append(not used.isdisjoint(inputs[name].flat))
    always = named_parameters(model, data_events(records))
    always |= {name for seen in model.observe.values() for name in seen.names}
    always |= {name for name, where in space.slices.items() if where.stop - where.start > 1}
    everywhere = np.ones(len(experiments), bool)
    return {
        name: everywhere if name in always or not any(own) else np.array(own)
        for name, own in read.items()
    }
