"""A PDE's `boundary` argument: the kind of each wall, and the value on it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from batchfit.errors import InputError, listed
from batchfit.hints import Number, Values
from batchfit.integrate.span import DIRICHLET, NEUMANN, numbers_of
from batchfit.integrate.spectral import Grid, mesh, quick_length
from batchfit.integrate.walls import Side
from batchfit.models.model import Parameters
from batchfit.models.parameter import Parameter, flatten, unflatten

PERIODIC, OPEN = "periodic", "open"
AXES = {0: 0, 1: 1, 2: 2, "x": 0, "y": 1, "z": 2}
# Beyond an open side: as a share of the window, and in points. A sponge needs some to be smooth.
MARGIN, LEAST_MARGIN = 0.25, 12
Kinds = tuple[tuple[str, str] | None, ...]


def parsed(boundary: object, dimensions: int) -> tuple[Kinds, dict[Side, Any]]:
    """By axis, the kinds of its two sides; and those of their values that are not 0."""
    kinds: list[tuple[str, str] | None] = []
    values: dict[Side, Any] = {}
    for axis, given in enumerate(_by_axis(boundary, dimensions), -dimensions):
        ends = _ends(given)
        kinds.append((ends[0][0], ends[1][0]) if ends else None)
        values |= {(axis, end): v for end, (_, v) in enumerate(ends) if v is not None}
    return tuple(kinds) if any(kinds) else (), values


def has_walls(kinds: Kinds) -> bool:
    return any(kind != OPEN for own in kinds for kind in own or ())


def with_margins(grid: Grid, sides: Iterable[Side]) -> Grid:
    """A larger grid, which has a margin beyond each of these open sides.

    An axis that is open at both ends becomes periodic.
    """
    points, length, walls = list(grid.points), list(grid.length), list(grid.walls)
    window = [(0.0, size) for size in length]
    for axis, span in grid.spans.items():
        if ends := [end for end in (0, 1) if (axis, end) in sides]:
            own, both = span.points - 1, len(ends) == 2
            cells = quick_length(own + len(ends) * max(MARGIN * own, LEAST_MARGIN))
            before = (cells - own) // len(ends) * (0 in ends)
            points[axis], length[axis] = cells + (not both), cells * span.spacing
            walls[axis], window[axis] = (
                None if both else span.kinds,
                (before * span.spacing, span.length),
            )
    kinds = tuple(walls) if any(walls) else ()
    return Grid(tuple(points), tuple(length), grid.complex, kinds, tuple(window))


def _by_axis(boundary: object, dimensions: int) -> list[object]:
    example = 'such as {"x": ("dirichlet", "neumann"), "y": "periodic"}'
    if not isinstance(boundary, Mapping):
        if dimensions > 1 and not isinstance(boundary, str):
            raise InputError(
                f"In {'two' if dimensions == 2 else 'three'} dimensions, boundary must be one kind "
                f"for all sides or a dict by axis, {example}, but is {boundary!r}."
            )
        return [boundary] * dimensions
    axes = [AXES.get(key, -1) for key in boundary]
    if sorted(axes) != list(range(dimensions)):
        raise InputError(
            "boundary must have one entry for each of the grid's axes "
            f"({listed('xyz'[:dimensions])}), but has: {listed(boundary)}. "
            + (f"Give each, {example}." if dimensions > 1 else "Give (left, right), with no dict.")
        )
    by_number = dict(zip(axes, boundary.values(), strict=True))
    return [by_number[axis] for axis in range(dimensions)]


def _ends(given: object) -> list[tuple[str, object]]:
    pair = (given, given) if isinstance(given, str) else given
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            'boundary must be "periodic", "dirichlet", "neumann", "open" or a pair (left, right), '
            f'such as (("dirichlet", 1.0), "neumann"), but is {given!r}.'
        )
    periodic = [isinstance(side, str) and side == PERIODIC for side in pair]
    if all(periodic):
        return []
    if any(periodic):
        raise InputError(
            f"boundary is {given!r}, but an axis is periodic at both ends or at neither. "
            'Give "periodic" alone, or a wall on each side.'
        )
    return [_wall(side, given) for side in pair]


def _wall(side: object, whole: object) -> tuple[str, object]:
    if isinstance(side, str) and side == OPEN:
        return OPEN, None
    pair = (side, 0.0) if isinstance(side, str) else side
    kind, value = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
    if not isinstance(kind, str) or kind not in (DIRICHLET, NEUMANN):
        raise InputError(
            f'A wall must be "dirichlet", "neumann", "open" or (kind, value), but '
            f'boundary={whole!r} has {side!r}. Give "periodic", one kind, or both sides, as in '
            '(("dirichlet", 1.0), ("dirichlet", 1.0)).'
        )
    if isinstance(value, Parameter):
        raise InputError(
            "A wall's value cannot be a Parameter itself. Declare it, as in parameters="
            f'{{"wall": Parameter(...)}}, and give its name: ("{kind}", "wall").'
        )
    if isinstance(value, str) or callable(value):
        return kind, value
    try:
        numbers = np.array(value) * 1.0
        valid = np.isfinite(numbers).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            "A wall's value must be a finite number, a parameter's name or a function g(t, p), "
            f"but is {value!r}."
        )
    return kind, numbers.tolist() if numbers.any() else None


def check_names(values: Iterable[object], known: list[str]) -> None:
    for value in values:
        if isinstance(value, str) and value not in known:
            raise InputError(
                f'boundary names "{value}", which is not a parameter of the model. Its parameters '
                f"are: {listed(known)}. Add it, or mend the name."
            )


def wall_value(value: object, t: Number, p: Parameters, fields: int, complex: bool) -> Values:
    """One number for each field."""
    if callable(value):
        try:
            value = value(t, p)
        except TypeError as error:
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise
            raise InputError(f"A wall's function must be g(t, p), but {error}.") from error
    elif isinstance(value, str):
        value = p[value]
    numbers = numbers_of(*jax.tree.leaves(value))
    value = numbers.asarray(value) * 1.0
    if value.shape not in ((), (1,), (fields,)):
        raise InputError(
            f"A wall's value must be one number, or one for each of the {fields} fields, but has "
            f"shape {value.shape}. It is the same all along the wall."
        )
    if numbers.iscomplexobj(value) and not complex:
        raise InputError("A wall's value is complex, but the field is real. Give complex=True.")
    return numbers.broadcast_to(value, (fields,))


def check_even(linear: Callable, grid: Grid, values: Parameters) -> None:
    """Sines and cosines stay what they are only under derivatives of even order."""
    # A coefficient that is 0 now, as a guess often is, may not stay so.
    p = {name: unflatten(v, np.where(flatten(v), flatten(v), 0.37)) for name, v in values.items()}
    k = [np.array([1.0, 2.0, 5.0]) * np.pi / size for size in grid.length]
    for axis in grid.spans:
        mirrored = [-line if a == axis else line for a, line in enumerate(k, -len(k))]
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                forth, back = (np.asarray(linear(mesh(lines), p)) for lines in (k, mirrored))
                odd = np.abs(forth - back) > 1e-12 * np.abs(forth)
        except Exception:  # `check_model` explains a function that fails
            return
        if odd.any():
            name = "k" if len(k) == 1 else ["kx", "ky", "kz"][: len(k)][axis]
            raise InputError(
                f"Between walls, linear must be even in {name}, as -k**2 and k**4 are, but it "
                f"changes with the sign of {name}. Move the derivatives of odd order into the "
                "model's function: 1j * k becomes grid.d(u)."
            )
