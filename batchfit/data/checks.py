"""Checked float64 copies of what a user hands to `Data`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batchfit.errors import InputError, listed
from batchfit.events import STEADY


class _NotNumbers(InputError):
    """Text or dates where numbers belong. `mostly` tells a column of text from a slip."""

    mostly = True


def numbers(given: object, what: str) -> np.ndarray:
    """A float64 or complex128 copy, with NaN for None, pandas' NA and masked entries."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(f"Expected rows of equal length for {what}, but they differ.") from None
    if array.dtype.kind in "biufc":
        array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        if isinstance(given, np.ma.MaskedArray):
            array[np.ma.getmaskarray(given)] = np.nan
        return array
    if array.dtype.kind not in "OUST":
        raise _NotNumbers(f"Expected numbers for {what}, but got {array.dtype}. Convert them.")
    result = np.full(array.shape, np.nan)
    wrong = []
    for index, cell in np.ndenumerate(array):
        try:
            if cell is not None and str(cell) not in ("<NA>", ""):
                result[index] = float(cell)
        except (TypeError, ValueError):
            wrong.append(index)
    if wrong:
        place = f" at index {listed(wrong[0])}" if wrong[0] else ""
        error = _NotNumbers(
            f'Expected numbers for {what}, but got "{str(array[wrong[0]])[:40]}"{place}. '
            "Give a number, or NaN for a missing one."
        )
        error.mostly = len(wrong) > int(np.count_nonzero(~np.isnan(result)))
        raise error
    return result


def times(t: object, label: str) -> np.ndarray:
    kind = getattr(getattr(t, "dtype", None), "kind", "")
    if kind in ("M", "m"):
        raise InputError(
            f"Expected numbers for the times of {label}, but got dates or durations. Choose their "
            'unit, for example (t - t.min()) / np.timedelta64(1, "D") for days.'
        )
    array = _vector(numbers(t, f"the times of {label}"), f"the times of {label}")
    if not len(array):
        raise InputError(f"There are no rows in {label}: at least one time is needed.")
    if not (array > -np.inf).all():
        index = np.argmin(array > -np.inf)
        raise InputError(
            f"The times of {label} must be finite, or inf for the steady state, but t[{index}] is "
            f"{array[index]}. Correct or remove that row."
        )
    return array


def columns(
    given: Mapping[str, object], rows: int, label: str
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns of numbers, and for each column of text the error that its use raises."""
    usable: dict[str, np.ndarray] = {}
    unusable: dict[str, str] = {}
    for key, cells in given.items():
        name, what = str(key), f'column "{key}" of {label}'
        if name in usable or name in unusable:
            raise InputError(f'There are two columns named "{name}" in {label}. Rename one.')
        try:
            array = numbers(cells, what)
            wide = array.ndim > 1 and (array.size > max(array.shape) or len(array) == 1 == rows)
            wide &= array.size > 1
            usable[name] = _measured(array if wide else _vector(array, what), rows, what)
        except _NotNumbers as error:
            if not error.mostly:
                raise InputError(str(error)) from None
            unusable[name] = str(error)
    if not usable:
        empty = f"There are no columns in {label}: at least one measured quantity is needed."
        raise InputError(next(iter(unusable.values()), empty))
    return usable, unusable


def field(given: object, rows: int, label: str) -> np.ndarray:
    what = f"the values of {label}"
    array = numbers(given, what)
    if array.ndim == 0 or array.size == 0:
        raise InputError(
            f"Expected a dict of columns or an array of times x states for {what}, "
            f"but got shape {array.shape}."
        )
    return _measured(array, rows, what)


def sd(given: object, values: np.ndarray, order: np.ndarray, what: str) -> float | np.ndarray:
    """A number, or an array shaped and sorted like the sorted `values`."""
    array = numbers(given, f"the {what}")
    if array.dtype.kind == "c":
        raise InputError(f"The {what} must be real, but is complex.")
    if array.ndim == 0:
        if not 0 < array < np.inf:
            raise InputError(f"The {what} must be a positive, finite number, but is {given}.")
        return float(array)
    rows = len(values)
    if array.shape == (rows,) and values.ndim > 1:
        if values.shape[1:] == (rows,) and rows > 1:
            raise InputError(
                f"The {what} could be one for each row or for each column. "
                f"Give it the shape ({rows}, 1) or (1, {rows})."
            )
        array = array.reshape(rows, *[1] * (values.ndim - 1))
    try:
        array = np.broadcast_to(array, values.shape)[order]
    except ValueError:
        raise InputError(
            f"The {what} must be one number, one for each row or one for each value "
            f"(shape {values.shape}), but has shape {array.shape}."
        ) from None
    wrong = (array <= 0) | np.isinf(array)
    if (measured := wrong & ~np.isnan(values)).any():
        index = tuple(np.argwhere(measured)[0])
        raise InputError(
            f"The {what} must be positive and finite, but is {array[index]:g} in row "
            f"{order[index[0]] + 1} of the measurements. Give the instrument's resolution there."
        )
    return np.where(wrong, np.nan, array)


def settings(given: Mapping[str, object] | None, option: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'{option} must be a dict by name, such as {{"x": 1}}, but is {given!r}.')
    return {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in given.items()}


def initial(given: Any) -> tuple[dict[str, Any], tuple[str, ...] | bool]:
    """The values, and the states that are steady: True for all."""
    if isinstance(given, str) and given == STEADY:
        return {}, True
    values = settings(given, "initial")
    steady = tuple(s for s, value in values.items() if isinstance(value, str) and value == STEADY)
    return {state: value for state, value in values.items() if state not in steady}, steady


def _vector(array: np.ndarray, what: str) -> np.ndarray:
    if array.dtype.kind == "c":
        raise InputError(
            f"Expected real numbers for {what}, but got complex ones. "
            "Give the real and imaginary parts as two columns."
        )
    if array.ndim == 0 or array.size not in (0, max(array.shape)):
        raise InputError(f"Expected a 1-D sequence for {what}, but got shape {array.shape}.")
    return array.ravel()


def _measured(array: np.ndarray, rows: int, what: str) -> np.ndarray:
    if len(array) != rows:
        hint = " Transpose it: time comes first." if rows in array.shape[1:] else ""
        raise InputError(
            f"Expected one row for each of the {rows} times in {what}, but got {len(array)}."
            + (hint or " Use NaN where a value is missing.")
        )
    if np.isinf(array).any():
        raise InputError(
            f"Expected finite numbers for {what}, but index "
            f"{listed(np.argwhere(np.isinf(array))[0])} is infinite. Use NaN for a missing value."
        )
    return array
