"""Any result as a JSON tree and named arrays, and back. Nothing in a file is ever executed.

What JSON lacks is an object with one tag: {"$float": "nan"}, {"$tuple": [...]}, {"$set": [...]},
{"$dict": [[key, value], ...]}, {"$array": name, ...}, {"$data": {...}} or {"$class": name, ...}.
Arrays at the same place in the entries of a list are stored end to end, under one name.
"""

import dataclasses
import importlib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from batchfit.data.data import Data
from batchfit.hints import Json
from batchfit.models.parameter import flatten

# Each class that can be saved: the name that folders know it by, which never changes, and the
# module that now holds it.
STORED = {
    "batchfit.analysis.anchors.Anchors": "analysis.anchors",
    "batchfit.analysis.observability.intervals.Profile": "analysis.observability.intervals",
    "batchfit.analysis.observability.relations.Relation": "analysis.observability.relations",
    "batchfit.analysis.observability.study.Candidate": "analysis.observability.study",
    "batchfit.analysis.uncertainty.Band": "analysis.uncertainty",
    "batchfit.analysis.uncertainty.Uncertainty": "analysis.uncertainty",
    "batchfit.data.coordinates.Axis": "data.coordinates",
    "batchfit.data.coordinates.Coordinates": "data.coordinates",
    "batchfit.ensemble.route.Route": "ensemble.route",
    "batchfit.ensemble.route.Run": "ensemble.route",
    "batchfit.events.Dose": "events",
    "batchfit.events.Event": "events",
    "batchfit.objectives.consistency.RKConsistency": "objectives.consistency",
    "batchfit.objectives.strong.Strong4DVar": "objectives.strong",
    "batchfit.objectives.weak.Weak4DVar": "objectives.weak",
    "batchfit.problem.covariances.Belief": "problem.covariances",
    "batchfit.results.draws.Draws": "results.draws",
    "batchfit.results.stacks.maps.Maps": "results.stacks.maps",
    "batchfit.tasks.basin_result.BasinResult": "results.basin.result",
    "batchfit.tasks.denoise_result.Denoised": "results.denoise",
    "batchfit.tasks.denoise_result.DenoisedBatch": "results.denoise",
    "batchfit.tasks.denoise_result.WeightTrial": "results.denoise",
    "batchfit.tasks.error_curve.ErrorCurve": "results.error_curve",
    "batchfit.tasks.findings.DelayScan": "results.findings",
    "batchfit.tasks.findings.ModelError": "results.findings",
    "batchfit.tasks.identify_delays_result.Observability": "results.observability",
    "batchfit.tasks.identify_result.Identification": "results.identify",
    "batchfit.tasks.load.Unfinished": "results.unfinished",
    "batchfit.tasks.many_results.Results": "results.many",
    "batchfit.tasks.nudge.Nudged": "results.nudge",
    "batchfit.tasks.result.Column": "analysis.describing",
    "batchfit.tasks.result.Optimum": "results.fit_data",
    "batchfit.tasks.result.Result": "results.fit",
    "batchfit.tasks.result.Start": "results.fit_data",
}
_BUILT_IN: dict[str, type] = {"$float": float, "$tuple": tuple, "$set": set, "$dict": dict}
_NAMES = {(f"batchfit.{home}", name.rpartition(".")[2]): name for name, home in STORED.items()}


def plain(value: object) -> Any:
    """As strict JSON can hold it: lists for arrays, null for NaN, and a pytree's numbers."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, set | frozenset):
        return [plain(entry) for entry in sorted(value, key=str)]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return plain(flatten(value))


def _fields(kind: Any) -> dict[str, str]:
    """For a dataclass or a named tuple, the attribute to save for each field.

    A field's metadata "saved" may name a property to read in its place.
    """
    if dataclasses.is_dataclass(kind):
        return {f.name: f.metadata.get("saved", f.name) for f in dataclasses.fields(kind)}
    return {name: name for name in kind._fields}


class Encoder:
    def __init__(self) -> None:
        self._names: dict[tuple[str, np.dtype], str] = {}
        self._parts: dict[str, list[np.ndarray]] = {}
        self._sizes: dict[str, int] = {}

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            name: parts[0] if len(parts) == 1 else np.concatenate([a.ravel() for a in parts])
            for name, parts in self._parts.items()
        }

    def encode(self, value: object, path: str = "") -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {"$float": repr(value)}
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value, path)
        if name := _NAMES.get((type(value).__module__, type(value).__name__)):
            fields = {k: getattr(value, source) for k, source in _fields(type(value)).items()}
            return {"$class": name} | self._named(fields, path)
        if isinstance(value, list | tuple | set | frozenset):
            ordered = value if isinstance(value, list | tuple) else sorted(value, key=str)
            entries = [self.encode(entry, path) for entry in ordered]
            tag = "$tuple" if isinstance(value, tuple) else "$set"
            return entries if isinstance(value, list) else {tag: entries}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and not key.startswith("$") for key in value):
                return self._named(value, path)
            return {"$dict": [self.encode([key, entry], path) for key, entry in value.items()]}
        if isinstance(value, Data):
            names: tuple[str, ...] = ("t", "values", "sd", "name", "constants", "initial", "notes")
            names += ("coordinates",) if value.coordinates else ()
            fields = {name: getattr(value, name) for name in names} | value.extras
            return {"$data": self._named(fields, path)}
        return self._foreign(value, path)

    def _named(self, entries: Mapping[str, object], path: str) -> Json:
        return {k: self.encode(v, f"{path}.{k}" if path else k) for k, v in entries.items()}

    def _foreign(self, value: object, path: str) -> object:
        """Of a user's pytree, its numbers. A model or a function is code, which is not saved."""
        if hasattr(value, "__array__"):
            return self._array(np.asarray(value), path)
        numbers = flatten(value)
        return self._array(numbers, path) if len(numbers) else None

    def _array(self, array: np.ndarray, path: str) -> object:
        if array.dtype.hasobject:
            return self.encode(array.tolist(), path)
        if (name := self._names.get((path, array.dtype))) is None:
            name = re.sub(r"[^\w.()\[\]-]", "_", path)[:200]
            if name in self._parts:
                name += f"~{len(self._parts)}"
            self._names[path, array.dtype], self._parts[name], self._sizes[name] = name, [], 0
        start = self._sizes[name]
        self._parts[name].append(array)
        self._sizes[name] += array.size
        return {"$array": name, "start": start, "shape": array.shape}


def decode(tree: object, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(tree, list):
        return [decode(entry, arrays) for entry in tree]
    if not isinstance(tree, dict):
        return tree
    if "$array" in tree:
        start, shape = tree["start"], tree["shape"]
        return arrays[tree["$array"]].ravel()[start : start + math.prod(shape)].reshape(shape)
    entries = {key: decode(entry, arrays) for key, entry in tree.items()}
    if "$class" in entries:
        return _instance(_class(entries.pop("$class")), entries)
    if "$data" in entries:
        return _data(entries["$data"])
    for tag, kind in _BUILT_IN.items():
        if tag in entries:
            return kind(entries[tag])
    return entries


def _data(fields: Json) -> Data:
    notes, coordinates = fields.pop("notes"), fields.pop("coordinates", None)
    steady = fields.pop("steady", ())
    data = Data(**fields)
    data.notes, data.coordinates, data.steady = notes, coordinates, steady
    return data


def _class(name: str) -> type:
    if name not in STORED:
        raise ValueError(f"{name} is not a kind of result that this version knows")
    return getattr(importlib.import_module(f"batchfit.{STORED[name]}"), name.rpartition(".")[2])


def _instance(kind: Any, given: Json) -> object:
    """A field that the file lacks takes its default, and one that the class lacks is dropped."""
    if not dataclasses.is_dataclass(kind):
        return kind._make(given.get(name, kind._field_defaults.get(name)) for name in kind._fields)
    instance: object = object.__new__(kind)  # type: ignore[arg-type]
    for field in dataclasses.fields(kind):
        if field.name in given:
            value = given[field.name]
        elif field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        else:
            value = None if field.default is dataclasses.MISSING else field.default
        object.__setattr__(instance, field.name, value)
    return instance
