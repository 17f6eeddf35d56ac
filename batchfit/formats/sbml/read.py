"""An SBML model as an ODE."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from batchfit.errors import listed
from batchfit.events import Event
from batchfit.formats.sbml.document import read_system
from batchfit.formats.sbml.equations import IDLE, Equations
from batchfit.formats.sbml.events import Events
from batchfit.formats.sbml.formulas import parse
from batchfit.models.observation import Observation
from batchfit.models.ode import ODE


def read_sbml(
    path: str | os.PathLike[str],
    *,
    parameters: Mapping[str, object] | None = None,
    observe: Mapping[str, str | Observation] | None = None,
) -> ODE:
    """The model of an SBML file, from time 0.

    Its states are the species and whatever else changes, and its parameters are the constants.
    A species is a concentration, unless it has only substance units.
    parameters: by id, another value or a `Parameter`. A further name serves `observe`.
    observe: by data column, a formula of the model's ids, or an `Observation` of one.
    """
    system, given = read_system(Path(path).expanduser()), dict(parameters or {})
    changing = {*system.rates, *(system.unsettled if system.constraints else ())}
    numbers = {
        name: value
        for name, value in system.first.items()
        if isinstance(value, float) and not math.isnan(value) and name not in changing
    }
    for name in given.keys() & system.rates.keys():
        system.first[name] = f"first {name}"
        given[f"first {name}"] = given.pop(name)
    equations = Equations(system, [*(numbers | given)])
    if ruled := sorted(given.keys() & system.rules.keys()):
        raise equations.error(f"a rule defines {ruled[0]}, so parameters cannot set it.")
    channels, formulas, opaque = {}, [], False
    for column, seen in (observe or {}).items():
        seen = seen if isinstance(seen, Observation) else Observation(seen)
        opaque |= callable(seen.what) or callable(seen.sd)  # which may read any name
        if isinstance(seen.what, str) and seen.what not in equations.states:
            known = seen.what in system.first or seen.what in system.rules  # such as "time"
            tree = seen.what if known else parse(seen.what, f'observe["{column}"]')
            equations.check([tree], f'the formula of "{column}"')
            formulas.append(tree)
            seen = replace(seen, what=equations.function(tree))
        channels[column] = seen
    read = equations.reads(formulas) | {n for seen in channels.values() for n in seen.names}
    if not opaque and (strays := sorted(set(parameters or ()) - system.first.keys() - read)):
        raise equations.error(f'there is no "{strays[0]}" to set. It has: {listed(system.first)}.')
    events = Events(equations, [0.0])
    opening = [Event(action, at=0.0)] if (action := events.opening()) else []
    return ODE(
        equations.field(),
        states=equations.states or [IDLE],
        parameters=numbers | given,
        observe=channels,
        initial=equations.first_values(),
        algebraic=[*equations.algebraic],
        events=[*opening, *events.every()],
        t0=0,
    )
