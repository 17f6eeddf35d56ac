"""The cells of a sweep: every combination of its values, each with ids of its own.

A cell's ids begin at a hash of how it differs from the study's own options. So they stay as they
are when a later call adds values or keys, and no list of cells need be kept.
"""

import hashlib
import itertools
import math
import shutil
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from batchfit import limits
from batchfit.errors import InputError, listed
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.results.basin.result import COLUMNS
from batchfit.store.provenance import describe
from batchfit.tasks.basin.setting import OF_OBJECTIVES, OPTIONS, Setting, named

MOST_CELLS = 10_000
# Of a problem, about: in memory at the end, in a checkpoint, and more for each number or letter.
ROW_BYTES, SAVED_BYTES, ENTRY_BYTES = 700, 300, 16


class Axis(NamedTuple):
    key: str  # as `Setting.changed` takes it
    name: str  # in a result
    values: list
    labels: list  # numbers, or else text


class Cell(NamedTuple):
    setting: Setting
    coordinates: dict[str, Any]  # by the name of each axis, a label
    offset: int


def read_sweep(model: Model, sweep: object) -> list[Axis]:
    if not isinstance(sweep, Mapping):
        raise InputError(f'sweep must be a dict, such as {{"noise": [0.1, 0.2]}}, not {sweep!r}.')
    axes = [_axis(model, str(word), values) for word, values in sweep.items()]
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError(f"sweep has one key twice, among {listed(sweep)}. Join their values.")
    return axes


def _axis(model: Model, word: str, given: Any) -> Axis:
    name, options = word.removeprefix("p:").removeprefix("option:"), OPTIONS + OF_OBJECTIVES
    is_option = name in options and not word.startswith("p:")
    is_parameter = name in model.quantities and not word.startswith("option:")
    if is_option and is_parameter:
        raise InputError(
            f'sweep names "{name}", which is both an option and a parameter of the model. '
            f'Write "option:{name}" or "p:{name}".'
        )
    if not is_option and not is_parameter:
        raise InputError(
            f'sweep names "{word}", which it cannot vary. The options that it can are: '
            f"{', '.join(options)}. The parameters are: {listed(model.quantities)}."
        )
    if isinstance(given, str | Mapping) or not np.iterable(given) or not (values := list(given)):
        raise InputError(f'sweep must give "{word}" a list of values, but gives {given!r}.')
    values = [named(name, value) if is_option else value for value in values]
    labels = [label_of(name, value) for value in values]
    if is_parameter:
        model.check_values("sweep", [name])
        if not all(isinstance(own, Real) and math.isfinite(own) for own in labels):
            raise InputError(f'sweep must give "{word}" finite numbers, but gives {given!r}.')
    if any(isinstance(own, str) for own in labels):
        labels = [*map(str, labels)]
    if len(set(labels)) < len(labels):
        raise InputError(
            f'sweep gives "{word}" a value twice, or two functions of one name: {listed(labels)}.'
        )
    taken = is_parameter and name in (*COLUMNS, *options)
    return Axis("p:" * is_parameter + name, "true_" * taken + name, values, labels)


def label_of(key: str, value: Any) -> float | str:
    """A number, or text that names only the options which differ from their defaults."""
    if key == "objective" and value is None:
        return "Weak4DVar"
    if is_dataclass(value):
        own = ((part, _plain(getattr(value, part.name))) for part in fields(value))
        options = [f"{part.name}={now!r}" for part, now in own if now != describe(part.default)]
        return type(value).__name__ + f"({', '.join(options)})" * bool(options)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return own if isinstance(own := describe(value), int | float) else str(own)


def _plain(value: object) -> object:
    """A whole number is the same, however it is written."""
    own = describe(value)
    return int(own) if isinstance(own, float) and own.is_integer() else own


def cells_of(
    model: Model, base: Setting, axes: list[Axis], measured: bool, probe: Callable[[Setting], str]
) -> list[Cell]:
    """`probe` tells the guesses of a setting's function from another's."""

    def identity(setting: Setting) -> dict[str, str]:
        values = {name: getattr(setting, name) for name in OPTIONS}
        values |= {f"p:{name}": value for name, value in model.values(setting.truth).items()}
        values["init"] = probe(setting) if callable(setting.init) else setting.init or "box"
        values["objective"] = setting.cost(model, measured)
        labels = {key: label_of("", value) for key, value in values.items()}
        return {k: own if isinstance(own, str) else f"{own:.17g}" for k, own in labels.items()}

    before, cells = identity(base.checked(model)), []
    for places in itertools.product(*(range(len(axis.values)) for axis in axes)):
        setting = base
        for axis, k in zip(axes, places, strict=True):
            setting = setting.changed(axis.key, axis.values[k])
        setting = setting.checked(model)
        differences = sorted(identity(setting).items() - before.items())
        if setting.init is None and isinstance(setting.objective, Strong4DVar):
            differences.append(("route", "any"))
        digest = hashlib.sha256(repr(differences).encode()).digest()
        offset = int.from_bytes(digest[:8]) >> 2 if differences else 0
        coordinates = {axis.name: axis.labels[k] for axis, k in zip(axes, places, strict=True)}
        cells.append(Cell(setting, coordinates, offset))
    return cells


def check_size(axes: list[Axis], each: int, entries: int, folder: Path | None) -> None:
    """A cell has `each` problems, whose rows have so many `entries` beside the usual ones."""
    cells = math.prod(len(axis.values) for axis in axes)
    entries += sum(max(len(own) if isinstance(own, str) else 1 for own in a.labels) for a in axes)
    problems = cells * each
    study = f"The study has {problems:,} problems"
    cure = "Use fewer guesses, sets or values, or split it into several."
    if cells > MOST_CELLS:
        raise InputError(f"{study} in {cells:,} settings, and the limit is {MOST_CELLS:,}. {cure}")
    needs = {"memory": (ROW_BYTES + ENTRY_BYTES * entries, limits.memory().amount)}
    if folder is not None:
        nearest = next(own for own in (folder, *folder.absolute().parents) if own.exists())
        held = sum(path.stat().st_size for path in folder.glob("runs/*/rows-*.npz"))
        room = shutil.disk_usage(nearest).free + held
        needs[f"the disk of {folder}"] = SAVED_BYTES + ENTRY_BYTES * entries // 4, room
    for what, (size, room) in needs.items():
        if problems * size > room:
            raise InputError(
                f"{study}, whose rows need about {problems * size / 1e9:.3g} GB of {what}, but "
                f"there are {room / 1e9:.3g} GB. {cure}"
            )
