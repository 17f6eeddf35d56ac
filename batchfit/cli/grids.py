"""A built-in PDE's grid: from --set, and otherwise from the data."""

import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from batchfit.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from batchfit.data.data import Data
    from batchfit.models.pde import PDE

_PIXEL = re.compile(r"(?:Re |Im )?\w+\[(\d+(?:,\d+){0,2})\]")


def grid_settings(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The grid's options among the words of --set, and the other words."""
    grid: dict[str, Any] = {}
    others = []
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        parts = [part.strip() for part in text.split(",")]
        if name in ("points", "length"):
            try:
                numbers = tuple(int(n) if n.isdecimal() else float(n) for n in parts)
            except ValueError:
                raise InputError(
                    f'--set {name} takes a number, or several such as 64,32, but got "{text}".'
                ) from None
            grid[name] = numbers if len(numbers) > 1 else numbers[0]
        elif name == "boundary":
            walls = tuple(map(_wall, parts))
            single = len(walls) == 1 and isinstance(walls[0], str)
            grid[name] = walls[0] if single else walls * 2 if len(walls) == 1 else walls
        else:
            others.append(word)
    return grid, others


def _wall(word: str) -> str | tuple[str, float]:
    kind, _, value = word.lower().partition(":")
    try:
        return (kind, float(value)) if value else kind
    except ValueError:
        raise InputError(
            f'--set boundary takes a kind, or LEFT,RIGHT as in dirichlet:1,neumann, not "{word}".'
        ) from None


def with_grid(make: Callable[..., "PDE"], given: dict[str, object], data: "Data") -> "PDE":
    """The model with the data's points, and with the length that their coordinates span."""
    import numpy as np

    from batchfit.data import fields
    from batchfit.problem.fields.snapshots import periodic_axes, space_of, y_comes_first

    space = space_of(data)
    values = _pixels(data) if data.columns else data.values
    if values is None:
        return make(**given)
    default = make(**given) if "points" in given else make()
    if len(default.fields) > 1 and values.ndim > max(2, 1 + len(space)) and values.shape[1] < 4:
        values = values[:, 0]  # the fields share their grid
    if values.ndim not in (2, 3, 4) or min(values.shape[1:]) < 4:
        return make(**given)
    if y_comes_first(space):
        space, values = space[::-1], values.swapaxes(1, -1)
    points, found = list(values.shape[1:]), {}
    flat = len(points) < len(default.grid.points)
    if flat or not space and values.shape[1:] in (default.shape, (len(default.states),)):
        return make(**given)
    model = default if "points" in given else make(**given, points=_single(points))
    if len(model.grid.points) != len(points):
        return model
    lengths = list(model.grid.length)
    for number, periodic in enumerate(periodic_axes(model)):
        x = space[number].values if space else None
        x = None if x is None or fields.counts_pixels(x) else x
        count = points[number]
        if "points" in given:
            points[number] = model.grid.points[number]
        elif periodic and x is not None and fields.spans(x, count - 1, lengths[number]):
            points[number] -= 1
        elif periodic and (x is None or not fields.spans(x, count, lengths[number])):
            points[number] -= _repeats(values, number + 1)
        intervals = points[number] - (not periodic)
        if x is not None and not fields.spans(x, intervals, lengths[number]):
            lengths[number] = intervals * fields.spacing(x)
    if "points" not in given and tuple(points) != default.grid.points:
        found["points"] = _single(points)
    if "length" not in given and tuple(lengths) != model.grid.length:
        found["length"] = _single([float(f"{length:.12g}") for length in lengths])
    if not found:
        return make(**given)
    model = make(**given, **found)
    words = (f"{k}={','.join(f'{n:.8g}' for n in np.ravel(v))}" for k, v in found.items())
    kept = "length" not in given | found
    rest = f" Its length is {' x '.join(f'{n:.6g}' for n in model.grid.length)}." * kept
    print(f"The model takes {' and '.join(words)} from the data.{rest}", file=sys.stderr)
    return model


def _single(values: list) -> Any:
    return tuple(values) if len(values) > 1 else values[0]


def _repeats(values: "np.ndarray", axis: int) -> bool:
    """Where noise hides the answer, an odd count is taken for an even one and a repeat."""
    from batchfit.data import fields

    if fields.ends_agree(values, axis) is False or values.shape[axis] < 5:
        return False
    return fields.ends_are_closest(values, axis) or values.shape[axis] % 2 == 1


def _pixels(data: "Data") -> "np.ndarray | None":
    """Columns as a field; for those named u[0], u[1], ..., only its shape, if they fill one."""
    import numpy as np

    named = [_PIXEL.fullmatch(name) for name in data.columns]
    if not any(named):
        return np.column_stack(list(data.values.values()))
    places = {tuple(map(int, found[1].split(","))) for found in named if found}
    shape = [max(indices) + 1 for indices in zip(*places, strict=False)]
    if math.prod(shape) != len(places):
        return None
    return np.indices((len(data.t), *shape), float).sum(0)  # its ends differ, so none repeats
