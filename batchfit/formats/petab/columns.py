"""PEtab's measurements as columns. An observable gets a further one for each further set of
overrides that it has within one experiment."""

import math
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.formats.petab.settings import Settings
from batchfit.formats.petab.tables import Tables
from batchfit.formats.sbml.equations import Equations
from batchfit.formats.sbml.scope import Scope
from batchfit.formats.sbml.trees import Tree, parts, substituted
from batchfit.hints import Number
from batchfit.models.observation import Observation

PREDICTION = "(prediction)"


class Column(NamedTuple):
    observable: str
    formula: Tree
    noise: Tree | None  # None if each row has a number


class Place(NamedTuple):
    """Of a measurement in its experiment's data."""

    column: str
    time: float
    replicate: int
    sd: float  # in the data's units; NaN if the model gives it


def lay_columns(tables: Tables, settings: Settings) -> tuple[dict[str, Column], list[Place]]:
    stated = _stated_noise(tables)
    slots: dict[tuple[str, str], list[tuple]] = {}
    overrides: dict[str, dict[str, tuple]] = {}  # by column and experiment
    places, counts, owners = [], Counter[tuple](), {}
    for one, sd in zip(tables.measurements, stated, strict=True):
        own = one.overrides[0] + (one.overrides[1] if math.isnan(sd) else ())
        taken = slots.setdefault((one.experiment, one.observable), [])
        taken += [own] * (own not in taken)
        column = one.observable + f" ({taken.index(own) + 1})" * (taken[0] != own)
        overrides.setdefault(column, {})[one.experiment], owners[column] = own, (one.observable, sd)
        places.append(
            Place(column, one.time, counts[key := (one.experiment, column, one.time)], sd)
        )
        counts[key] += 1
    columns = {}
    for column, by_experiment in overrides.items():
        name, sd = owners[column]
        seen, chosen = tables.observables[name], {}
        every = zip(*by_experiment.values(), strict=True)
        for placeholder, trees in zip(sum(seen.placeholders, ()), every, strict=False):
            phases = {(own, False): tree for own, tree in zip(by_experiment, trees, strict=True)}
            chosen[placeholder] = settings.choice(f"{placeholder} in {column}", phases)
        noise = substituted(seen.noise, {name: PREDICTION})
        if not isinstance(seen.formula, float):
            noise = substituted(noise, {seen.formula: PREDICTION})
        noise = substituted(noise, chosen) if math.isnan(sd) else None
        columns[column] = Column(name, substituted(seen.formula, chosen), noise)
    return columns, places


def _width(distribution: str) -> float:
    """PEtab gives Laplace's scale, and batchfit its sd."""
    return math.sqrt(2) if distribution == "laplace" else 1.0


def _stated_noise(tables: Tables) -> list[float]:
    """Each measurement's sd, if all those of its observable are plain numbers; else NaN."""
    trees = []
    for one in tables.measurements:
        seen = tables.observables[one.observable]
        own = dict(zip(sum(seen.placeholders, ()), sum(one.overrides, ()), strict=True))
        trees.append(substituted(seen.noise, own))
    named = {t for t in set(trees) if any(isinstance(p, str) or p == ("time",) for p in parts(t))}
    pairs = list(zip(tables.measurements, trees, strict=True))
    modelled, scope, found = {one.observable for one, t in pairs if t in named}, Scope({}, {}), []
    for one, tree in pairs:
        seen = tables.observables[one.observable]
        slope = {"linear": 1.0, "log": one.value, "log10": one.value * math.log(10)}[seen.scale]
        with jax.enable_x64(True):
            sd = np.nan if one.observable in modelled else float(scope(tree))
        found.append(sd * slope * _width(seen.distribution))
    return found


def observation(tables: Tables, equations: Equations, column: Column) -> Observation:
    seen, noise = tables.observables[column.observable], column.noise
    equations.check([column.formula], f"the formula of {column.observable}")
    sd: Any = noise
    if noise is not None:
        plain = substituted(noise, {PREDICTION: 1.0})
        equations.check([plain], f"the noise of {column.observable}")
        if equations.varies(plain):
            raise equations.error(
                f"the noise of {column.observable} reads the time or a state other than through "
                "the observable itself, which is not supported."
            )
        if noise not in equations.parameters or seen.distribution != "normal":

            def sd(prediction: Number, p: Any) -> Number:
                scope = equations.scope(0.0, (), p, {PREDICTION: prediction})
                return _width(seen.distribution) * jnp.asarray(scope(noise), float)

    what = column.formula if column.formula in equations.states else None
    what = what or equations.function(column.formula)
    return Observation(what, scale=seen.scale, sd=sd, distribution=seen.distribution)
