"""A long table, with one measurement in each row, as one with a column for each quantity."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from batchfit.data.data import Data
from batchfit.data.names import LABELS, both, folded, match, require, tidy, without_unit
from batchfit.errors import InputError, listed

_VALUES = r"values?|val|measure(?:ment|d)?|dv|y|conc(?:entration)?|result|reading|obs(?:ervation)?"


def widened(data: Data, names: str, values: str) -> Data:
    """`names` and `values` are the columns that say what each row measures, and what it found."""
    columns = [*data.columns, *data._text]
    names, values = (require(name, columns, data.label, "long") for name in (names, values))
    if names == values:
        raise InputError(f'{both("long")} needs two columns, but names "{names}" twice.')
    return spread(data, labels_in(data, names), values, [names])


def labels_in(data: Data, column: str) -> np.ndarray:
    """The cells of a column as text, with "" for a missing one."""
    if column in data._text:
        words = [tidy(cell) for cell in data._text[column].tolist()]
        return np.array(["" if word in ("nan", "None", "<NA>", "NA") else word for word in words])
    return np.array(["" if np.isnan(code) else f"{code:.15g}" for code in data.values[column]])


def spread(data: Data, labels: np.ndarray, values: str, dropped: Collection[str] = ()) -> Data:
    """Rows of one time become one, and their replicates further ones."""
    y, side, sd = data[values], data.censored.get(values), data.sd_of(values)
    measured = ~np.isnan(y) if side is None else ~np.isnan(y) | (side != 0)
    if (nameless := measured & (labels == "")).any():
        raise InputError(
            f"{data.label} has a value at t = {data.t[nameless.argmax()]:g} without a name for "
            "what it measures. Fill it in, or delete the row."
        )
    seen: dict[tuple, int] = {}
    turns = []
    for key in zip(data.t.tolist(), labels.tolist(), strict=True):
        seen[key] = seen.get(key, -1) + 1
        turns.append(seen[key])
    rows, place = np.unique(np.column_stack([data.t, turns]), axis=0, return_inverse=True)

    def column(cells: np.ndarray, own: np.ndarray, blank: float = np.nan) -> np.ndarray:
        laid = np.full(len(rows), blank)
        laid[place.ravel()[own]] = cells[own]
        return laid

    quantities = {name: labels == name for name in dict.fromkeys(labels.tolist()) if name}
    kept = [name for name in data.columns if name not in (values, *dropped, *quantities)]
    wide = {name: column(y, own) for name, own in quantities.items()}
    wide |= {name: column(data.values[name], ~np.isnan(data.values[name])) for name in kept}
    sds = {name: column(sd, own) for name, own in quantities.items() if not np.isnan(sd[own]).all()}
    sides = {} if side is None else {name: column(side, own, 0) for name, own in quantities.items()}
    return data.replace(t=rows[:, 0], values=wide, sd=sds or None, censored=sides)


def found_long(data: Data, observed: Sequence[str], inputs: Collection[str]) -> Data:
    """Widened, if none of the `observed` names heads a column and a column of text holds some."""
    if not data._text or any(match(name, data.columns, data.label) for name in observed):
        return data
    for names in data._text:
        words = set(labels_in(data, names).tolist())
        if any(match(name, words, data.label, observed) for name in observed):
            values = _values_column(data, names, inputs)
            labels = _as_observed(labels_in(data, names), observed, data.label)
            wide = spread(data, labels, values, [names])
            if others := sorted(set(labels.tolist()) - {"", *observed, *inputs}):
                left = f'Rows whose "{names}" is {listed(others)} are not observed by the model.'
                wide.notes = (*wide.notes, left)
            return wide
    return data


def _as_observed(labels: np.ndarray, observed: Sequence[str], source: str) -> np.ndarray:
    """Each spelling of an observed name becomes that name."""

    def spelt(word: str) -> str:
        plain = unicodedata.normalize("NFKC", word)
        found = [name for name in observed if word and match(name, [plain], source)]
        return found[0] if len(found) == 1 and word not in observed else word

    words = {word: spelt(word) for word in set(labels.tolist())}
    return np.array([words[word] for word in labels.tolist()])


def advice_on_long(data: Data, observed: Sequence[str]) -> str:
    """For a table in which none of these names was found."""
    for names in data._text:
        words = [word for word in dict.fromkeys(labels_in(data, names).tolist()) if word]
        if 0 < len(words) <= len(data.t) / 2:
            return (
                f'\nIf it has one measurement in each row: its column "{names}" holds '
                f"{listed(words, 6)}, and the model would have to observe those, as in "
                f'observe={{"{words[0]}": "{observed[-1]}"}}.'
            )
    return ""


def _values_column(data: Data, names: str, inputs: Collection[str]) -> str:
    read = {data.find(name, inputs) for name in inputs}
    plain = {name: folded(without_unit(name)) for name in [*data.columns, *data._unusable]}
    named = [name for name, word in plain.items() if re.fullmatch(_VALUES, word) and name != names]
    others = rf"{LABELS}|(?:.*_)?(?:sd|std|stdev|sem|error|lloq)"
    left = [n for n in data.columns if n not in read and not re.fullmatch(others, plain[n])]
    for choice in (named, left):
        if len(choice) == 1:
            return choice[0]
    choice = named or left or list(data.columns)
    raise InputError(
        f'{data.label} has one measurement in each row, named in "{names}", but any of '
        f"{listed(choice)} could hold the values. Say which, as in "
        f'read(..., long=("{names}", "{choice[0]}")) (--long "{names},{choice[0]}").'
    )
