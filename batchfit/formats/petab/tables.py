"""A PEtab problem's files, in terms that both versions share."""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from batchfit.errors import InputError, MissingFileError, extra
from batchfit.formats.decoding import decoded
from batchfit.formats.sbml.formulas import parse
from batchfit.formats.sbml.trees import Tree, parts, substituted
from batchfit.formats.source import Source
from batchfit.formats.write import unguarded

Row = dict[str, str]
_MISSING = "", "nan", "NaN", "NAN", "NA"
# Any other column is allowed and skipped, so a slip in one of these would change the problem.
_OPTIONAL = """experimentId conditionId preequilibrationConditionId modelEntityId nominalValue
    observableTransformation noiseDistribution observableParameters noiseParameters
    observablePlaceholders noisePlaceholders priorDistribution priorParameters objectivePriorType
    objectivePriorParameters initializationPriorType initializationPriorParameters"""
_SPELLING = {name.lower(): name for name in _OPTIONAL.split()}


class Table(NamedTuple):
    header: list[str]
    rows: list[Row]
    places: list[str]  # of each row, for messages

    def each(self) -> Iterator[tuple[Row, str]]:
        return zip(self.rows, self.places, strict=True)


class Observable(NamedTuple):
    formula: Tree
    noise: Tree
    placeholders: tuple[tuple[str, ...], tuple[str, ...]]  # of each of those
    scale: str
    distribution: str


class Measurement(NamedTuple):
    experiment: str
    observable: str
    time: float
    value: float
    overrides: tuple[tuple[Tree, ...], tuple[Tree, ...]]


class Period(NamedTuple):
    time: float  # -inf while it settles
    changes: dict[str, Tree]


class Tables(NamedTuple):
    version: int
    model: Path
    parameter_table: Table
    measurement_table: Table
    observables: dict[str, Observable]
    measurements: list[Measurement]
    experiments: dict[str, list[Period]]
    files: list[Path]


def cell(row: Row, column: str, place: str) -> str:
    if not row.get(column):
        raise InputError(
            f"{place}: {column} is missing. Fill it in, under that name in the file's first row."
        )
    return row[column]


def number(row: Row, column: str, place: str, default: float | None = None) -> float:
    if default is not None and not row.get(column):
        return default
    try:
        return float(cell(row, column, place))
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f'{place}: {column} is "{row[column]}", which is no number.') from None


def read_tables(path: Path) -> Tables:
    config, version = _configuration(path)
    own = config["problems"][0] | config if version == 1 else config

    read = [path]

    def files(*keys: str) -> list[Path]:
        names = [n for key in keys for n in _listed(own.get(key))]
        read.extend(found := [_local(path, name) for name in names])
        return found

    def table(*keys: str) -> Table:
        found = [_table(file) for file in files(*keys)]
        header = list(dict.fromkeys(name for one in found for name in one.header))
        rows = [row for one in found for row in one.rows]
        return Table(header, rows, [place for one in found for place in one.places])

    models = files("sbml_files") if version == 1 else []
    for model in own.get("model_files", {}).values() if version == 2 else ():
        if model["language"] != "sbml":
            raise _unsupported(path, f'a model in the language "{model["language"]}"')
        models.append(_local(path, model["location"]))
    if len(models) != 1 or len(config.get("problems", [own])) != 1:
        raise _unsupported(path, "several models, or none")
    aliases = {
        cell(row, "petabEntityId", place): row["modelEntityId"]
        for row, place in table("mapping_files").each()
        if row.get("modelEntityId")
    }
    observables = _observables(table("observable_files"), version, aliases)
    measured, conditions = table("measurement_files"), table("condition_files")
    if not measured.rows:
        raise InputError(f"{path.name} has no measurements.")
    measurements = [_measurement(*own, version, observables) for own in measured.each()]
    if version == 1:
        experiments = _conditions(conditions, measured, measurements)
    else:
        experiments = _experiments(table("experiment_files"), conditions, aliases)
    for one, place in zip(measurements, measured.places, strict=True):
        if one.experiment not in experiments:
            raise InputError(f'{place}: the experiment "{one.experiment}" is not defined.')
    used = {one.experiment: experiments[one.experiment] for one in measurements}
    parameters = table("parameter_file", "parameter_files")
    if renamed := sorted(aliases.keys() & {row.get("parameterId") for row in parameters.rows}):
        raise _unsupported(path, f"the parameter {renamed[0]} under another id than the model's")
    return Tables(version, models[0], parameters, measured, observables, measurements, used, read)


def _unsupported(path: Path, what: str) -> InputError:
    return InputError(f"{path.name} has {what}, which batchfit does not support.")


def _configuration(path: Path) -> tuple[dict, int]:
    schema, yaml = (extra(name, "Reading PEtab", "petab") for name in ("petab.v1.yaml", "yaml"))
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}.")
    try:
        config = yaml.safe_load(path.read_bytes())
        version = int(str(config["format_version"]).partition(".")[0])
        if version in (1, 2):
            schema.validate_yaml_syntax(config)
    except Exception as error:  # of the parser, the schema, or a file that holds no mapping
        cause = getattr(error, "message", None) or f"{type(error).__name__} {error}"
        raise InputError(f"{path.name} is no PEtab problem: {cause[:300]}.") from None
    if version not in (1, 2):
        raise _unsupported(path, f"PEtab's version {version}")
    for name, own in (config.get("extensions") or {}).items():
        if own.get("required", True):
            raise _unsupported(path, f'the extension "{name}"')
    return config, version


def _listed(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _local(path: Path, name: str) -> Path:
    if re.match(r"\w\w+://", name):
        raise InputError(f"{path.name} names {name}. Download it, and give its path instead.")
    if not (file := path.parent / name).is_file():
        raise MissingFileError(f"{path.name} names {name}, but there is no file {file}.")
    return file


def _table(path: Path) -> Table:
    import pandas as pd

    options = {"dtype": str, "keep_default_na": False, "skip_blank_lines": False, "header": None}
    text = decoded(path.read_bytes(), Source(path))
    try:
        frame = pd.read_csv(io.StringIO(text), sep="\t", **options)
    except ValueError as error:
        raise InputError(f"{path.name} is no table with tabs between its cells: {error}") from None
    lines = [[unguarded(str(own).strip()) for own in row] for row in frame.to_numpy().tolist()]
    header, rows, places = lines[0], [], []
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f'{path.name} has two columns "{twice[0]}". Remove one.')
    if len(header) == 1 and re.search("[,; ]", header[0]):
        raise InputError(f"{path.name} must have tabs between its cells. Save it as TSV.")
    for name in header:
        if (meant := _SPELLING.get(re.sub(r"[\W_]", "", name).lower(), name)) not in header:
            raise InputError(f'{path.name} has the column "{name}". Write it as {meant}.')
    for line, cells in enumerate(lines[1:], 2):
        if row := {k: v for k, v in zip(header, cells, strict=True) if k and v not in _MISSING}:
            rows.append(row)
            places.append(f"{path.name}, row {line}")
    return Table([name for name in header if name], rows, places)


def by_id(table: Table, column: str) -> Iterator[tuple[str, Row, str]]:
    seen = set()
    for row, place in table.each():
        if (name := cell(row, column, place)) in seen:
            raise InputError(f"{place}: {name} is defined twice. Remove one.")
        seen.add(name)
        yield name, row, place


def _observables(table: Table, version: int, aliases: dict) -> dict[str, Observable]:
    found = {}
    for name, row, place in by_id(table, "observableId"):
        columns = "observableFormula", "noiseFormula"
        formula, noise = (substituted(parse(cell(row, c, place), place), aliases) for c in columns)
        scale, _, kind = row.get("noiseDistribution", "normal").rpartition("-")
        scale = scale or row.get("observableTransformation", "lin")
        if kind not in ("normal", "laplace") or scale not in ("lin", "log", "log10"):
            raise InputError(f'{place}: "{kind}" noise on the scale "{scale}" is not supported.')
        names = parts(formula) | parts(noise)
        placeholders = tuple(
            _numbered(f"{own}Parameter", name, names)
            if version == 1
            else tuple(filter(None, map(str.strip, row.get(f"{own}Placeholders", "").split(";"))))
            for own in ("observable", "noise")
        )
        scale = "linear" if scale == "lin" else scale
        found[name] = Observable(formula, noise, placeholders, scale, kind)  # type: ignore[arg-type]
    return found


def _numbered(prefix: str, observable: str, names: set) -> tuple[str, ...]:
    matches = (re.fullmatch(rf"{prefix}(\d+)_{re.escape(observable)}", str(n)) for n in names)
    count = max((int(own[1]) for own in matches if own), default=0)
    return tuple(f"{prefix}{k + 1}_{observable}" for k in range(min(count, len(names))))


def _measurement(row: Row, place: str, version: int, observables: dict) -> Measurement:
    if (name := cell(row, "observableId", place)) not in observables:
        raise InputError(f'{place}: the observable "{name}" is not defined.')
    overrides = []
    for kind, wanted in zip(("observable", "noise"), observables[name].placeholders, strict=True):
        given = [own for own in row.get(f"{kind}Parameters", "").split(";") if own.strip()]
        if len(given) != len(wanted):
            raise InputError(
                f"{place}: {kind}Parameters has {len(given)} entries, but {name} has "
                f"{len(wanted)} placeholders. Give one for each."
            )
        overrides.append(tuple(parse(own, place) for own in given))
    experiment = row.get("experimentId", "")
    if version == 1:
        experiment = cell(row, "simulationConditionId", place)
        if earlier := row.get("preequilibrationConditionId"):
            experiment += f" after {earlier}"
    time, value = number(row, "time", place), number(row, "measurement", place)
    if not math.isfinite(value) or value <= 0 and observables[name].scale != "linear":
        raise InputError(f"{place}: {value:g} cannot be measured on the scale of {name}.")
    return Measurement(experiment, name, time, value, (overrides[0], overrides[1]))


def _conditions(table: Table, measured: Table, measurements: list[Measurement]) -> dict:
    changes = {
        name: {
            k: parse(v, place) for k, v in row.items() if k not in ("conditionId", "conditionName")
        }
        for name, row, place in by_id(table, "conditionId")
    }
    found = {}
    for (row, place), one in zip(measured.each(), measurements, strict=True):
        names = row.get("preequilibrationConditionId"), row["simulationConditionId"]
        if unknown := [name for name in names if name and name not in changes]:
            raise InputError(f'{place}: the condition "{unknown[0]}" is not defined.')
        pairs = zip((-math.inf, 0.0), names, strict=True)
        found[one.experiment] = [Period(time, changes[name]) for time, name in pairs if name]
    return found


def _experiments(table: Table, conditions: Table, aliases: dict) -> dict[str, list[Period]]:
    changes: dict[str, list[tuple[str, Tree]]] = {"": []}
    for row, place in conditions.each():
        target, value = (cell(row, column, place) for column in ("targetId", "targetValue"))
        own = aliases.get(target, target), substituted(parse(value, place), aliases)
        changes.setdefault(cell(row, "conditionId", place), []).append(own)
    found: dict[str, dict[float, dict[str, Tree]]] = {"": {0.0: {}}}
    for row, place in table.each():
        if (name := row.get("conditionId", "")) not in changes:
            raise InputError(f'{place}: the condition "{name}" is not defined.')
        periods = found.setdefault(cell(row, "experimentId", place), {})
        period = periods.setdefault(number(row, "time", place), {})
        for target, value in changes[name]:
            if period.setdefault(target, value) != value:
                raise InputError(f"{place}: {target} gets two values at one time. Remove one.")
    for periods in found.values():
        if max(periods) == -math.inf:
            periods[0.0] = {}
    return {name: [Period(*own) for own in sorted(found[name].items())] for name in found}
