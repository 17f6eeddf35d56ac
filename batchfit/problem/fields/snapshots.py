"""Lay a field's snapshots on a PDE's grid, and check their coordinates against it."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from batchfit.data import fields
from batchfit.data.coordinates import Axis, Coordinates
from batchfit.data.data import Data
from batchfit.data.names import both, match
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.models.pde import PDE

UNEVEN = 0.05  # of the spacing: how far a point may lie from its place on an even grid


def grid_axes(model: PDE) -> list[Axis]:
    grid = model.grid
    axes = enumerate(zip("xyz", grid.points, grid.length, strict=False), -len(grid.points))
    return [
        Axis(name, grid.spans[a].x if a in grid.spans else np.arange(n) * (size / n))
        for a, (name, n, size) in axes
    ]


def periodic_axes(model: PDE) -> list[bool]:
    """A grid between walls ends on its length, and a periodic one a step before."""
    ends = zip(grid_axes(model), model.grid.length, strict=True)
    return [not math.isclose(axis.positions[-1], length) for axis, length in ends]


def y_comes_first(space: tuple[Axis, ...]) -> bool:
    """As the CF conventions store a field, where a model has x first."""

    def direction(axis: Axis) -> str:
        name = axis.name.lower()
        by_name = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}.get(name, name)
        return str(axis.attributes.get("axis", by_name)).lower()

    return [direction(axis) for axis in space] in (["y", "x"], ["z", "x"], ["z", "y"], [*"zyx"])


def space_of(data: Data) -> tuple[Axis, ...]:
    """The axes of an array's last dimensions, unless new values have left them behind."""
    space = data.coordinates.space if data.coordinates and not data.columns else ()
    if not space or data.values.ndim <= len(space):
        return ()
    sizes = zip(space, data.values.shape[-len(space) :], strict=True)
    return space if all(axis.values is None or len(axis.values) == n for axis, n in sizes) else ()


def on_grid(model: PDE, given: Coordinates | None) -> Coordinates:
    """For data whose columns already name the model's states or observations."""
    given = given or Coordinates()
    if len(given.fields) == len(model.fields) and given.points == model.grid.points:
        return given
    return replace(given, space=tuple(grid_axes(model)), fields=model.fields, transposed=False)


class Snapshots:
    """`values` and `sd` become times x the model's shape. `measured` lists the fields with data."""

    def __init__(self, model: PDE, data: Data, values: np.ndarray, sd: object) -> None:
        self.model, self.label, self.values, self.sd = model, data.label, values, sd
        self.given = data.coordinates or Coordinates()
        self.notes: list[str] = []
        self.prefix = f"{data.name}: " if data.name else ""
        self.names, self.measured = model.fields, list(range(len(model.fields)))
        self.space, self.transposed = list(space_of(data)), False
        shape, rank = values.shape, len(model.grid.points)
        if not model.grid.complex and fields.only_real(values):
            self.values = values.real
            self._note(fields.REAL_NOTE)
        if len(self.space) == rank:
            self._match_fields()
            self._turn()
        elif self.space and len(self.space) != len(model.shape):
            self._check_flat(shape)
        if len(self.space) != rank:
            self.space = [Axis(axis.name) for axis in grid_axes(model)]
        if self.values.ndim == 1 + len(model.shape):
            self._drop_repeated_ends()
        self._check_shape(shape)
        self._apply(lambda array: array.reshape(-1, *model.shape))
        self.space = [self._placed(number) for number in range(rank)]

    @property
    def coordinates(self) -> Coordinates:
        return replace(
            self.given, space=tuple(self.space), fields=self.names, transposed=self.transposed
        )

    def _note(self, text: str) -> None:
        self.notes.append(self.prefix + text)

    def _apply(self, change: Any) -> None:
        self.values = change(self.values)
        self.sd = change(self.sd) if isinstance(self.sd, np.ndarray) else self.sd

    def _match_fields(self) -> None:
        """Variables by name, or else in order. A field that none of them names is hidden."""
        model, variables = self.model, list(self.given.variables)
        stacked = self.values.shape[1 : -len(self.space)]
        if not variables or stacked != ((len(variables),) if len(variables) > 1 else ()):
            return
        found = [match(name, variables, self.label, model.fields) for name in model.fields]
        if len(variables) == len(found) and None in found:
            spare = [name for name in variables if name not in found]
            found = [name or spare.pop(0) for name in found]
            if len(found) > 1:
                self._note(f"{listed(found)} were taken for the fields {listed(model.fields)}.")
        if not any(found):
            raise InputError(
                f"The model's fields are {listed(model.fields)}, but the variables of {self.label} "
                f"are {listed(variables)}. Choose one for each field, or say which is which, for "
                f'example variable={{"{model.fields[0]}": "{variables[0]}"}} '
                f"(--variable {model.fields[0]}={variables[0]})."
            )
        self.names = tuple(name or own for name, own in zip(found, model.fields, strict=True))
        self.measured = [index for index, name in enumerate(found) if name]
        if hidden := [own for name, own in zip(found, model.fields, strict=True) if not name]:
            self._note(f"No variable is called {listed(hidden)}, so that counts as not measured.")

        def arranged(array: np.ndarray) -> np.ndarray:
            parts = dict(zip(variables, array.swapaxes(0, 1) if stacked else [array], strict=True))
            gap = np.full_like(parts[variables[0]], np.nan)
            chosen = [parts[name] if name else gap for name in found]
            return np.stack(chosen, axis=1) if len(chosen) > 1 else chosen[0]

        self._apply(arranged)

    def _turn(self) -> None:
        """To x before y, and to rising positions."""
        if y_comes_first(tuple(self.space)):
            points, shape = (
                np.array(self.model.grid.points),
                np.array(self.values.shape[-len(self.space) :]),
            )
            if np.abs(shape[::-1] - points).sum() <= np.abs(shape - points).sum():
                self._apply(lambda array: array.swapaxes(-1, -len(points)))
                self.space, self.transposed = self.space[::-1], True
                self._note(f"The model's axes are {listed(a.name for a in self.space)}, in order.")
        for number, axis in enumerate(self.space):
            if axis.values is not None and axis.values[-1] < axis.values[0]:
                self._apply(partial(np.flip, axis=number - len(self.space)))
                self.space[number] = replace(axis, descending=True)
                self._note(f'"{axis.name}" descends, so the states are in the reverse order.')

    def _drop_repeated_ends(self) -> None:
        grid = self.model.grid
        for number, periodic in enumerate(periodic_axes(self.model)):
            axis, count, at = self.space[number], grid.points[number], number - len(self.space)
            if not periodic or self.values.shape[at] != count + 1:
                continue
            agree = fields.ends_agree(self.values, at)
            if axis.values is not None and not fields.counts_pixels(axis.positions):
                if fields.spans(axis.positions, count + 1, grid.length[number]):
                    continue
                agree = agree is not False
            if not agree:
                continue
            gaps = np.isnan(np.moveaxis(self.values, at, 0)[0])

            def joined(array: np.ndarray, at: int = at, gaps: np.ndarray = gaps) -> np.ndarray:
                array = np.moveaxis(array, at, 0).copy()
                array[0] = np.where(gaps, array[-1], array[0])
                return np.moveaxis(array[:-1], 0, at)

            self._apply(joined)
            self.space[number] = replace(axis, repeated=True)
            self._note(f'The last point along "{axis.name}" repeats the first, and counts once.')

    def _check_flat(self, shape: tuple[int, ...]) -> None:
        if len(self.space) > len(self.model.shape) and not self.space[0].guessed:
            raise InputError(
                f"The model's grid has {len(self.model.grid.points)} axes, but {self.label} has "
                f"shape {shape}, over time and {listed(axis.name for axis in self.space)}. Select "
                f"a slice, or split a file into experiments with {both('by')}."
            )

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        model, values = self.model, self.values
        wanted = (len(values), *model.shape)
        if values.shape not in (wanted, (len(values), math.prod(model.shape))):
            fitting = [shape[:-1], shape[:-1][::-1], shape[:0:-1]]
            advice = (
                "It looks transposed: time must be the first axis, and the grid's follow in order."
                if model.shape in fitting
                else "Give the model the data's number of points."
            )
            raise InputError(
                f"The model needs snapshots of shape {model.shape}, so {len(values)} times make "
                f"{wanted}, but {self.label} has shape {shape}. {advice}"
            )
        if np.iscomplexobj(values) != model.grid.complex:
            kinds = ("complex", "real") if model.grid.complex else ("real", "complex")
            raise InputError(
                f"The model's field is {kinds[0]}, but the values of {self.label} are {kinds[1]}. "
                "Convert them, or change the model's complex=."
            )

    def _placed(self, number: int) -> Axis:
        """The data's axis, once it is checked; or the grid's, if the data have no positions."""
        axis, own = self.space[number], grid_axes(self.model)[number].positions
        if axis.values is None:
            length = self.model.grid.length[number]
            return replace(axis, values=np.append(own, length) if axis.repeated else own)
        fault = self._fault(axis, number)
        if fault and fields.counts_pixels(axis.positions):
            self._note(f'"{axis.name}" only numbers the points, so the model\'s length holds.')
        elif fault and not axis.guessed:
            raise InputError(fault)
        elif fault:
            warnings.warn(fault, BatchfitWarning, stacklevel=6)
            self.notes.append(fault)
        elif abs(start := axis.positions[0]) > UNEVEN * fields.spacing(axis.positions):
            self._note(f"The model's grid.x is 0 where {axis.name} = {start:g}.")
        return axis

    def _fault(self, axis: Axis, number: int) -> str:
        x, length = axis.positions.astype(float), self.model.grid.length[number]
        what = f'The coordinate "{axis.name}" of {self.label}'
        every = np.asarray(axis.values, float)
        astray = np.abs(every - np.linspace(every[0], every[-1], len(every))).max()
        step = fields.spacing(every)
        if not astray <= UNEVEN * step:
            steps = np.abs(np.diff(every))
            return (
                f"{what} is uneven: its steps range from {steps.min():.4g} to {steps.max():.4g}, "
                "but the model's grid is even. Put the data on an even grid, with NaN where a "
                "point is not measured."
            )
        periodic = periodic_axes(self.model)[number]
        intervals = len(x) - (not periodic)
        if fields.spans(every, intervals, length):
            return ""
        advice = f"Give the model length={intervals * step:.8g}, or convert the coordinate's unit."
        if periodic and fields.spans(every, intervals - 1, length):
            advice = (
                f"It has both ends: give the model points={len(x) - 1} if the last point repeats "
                "the first, or else walls."
            )
        elif not periodic and fields.spans(every, intervals + 1, length):
            advice = f"Walls lie on the first and last points. {advice}"
        kind = "a period of" if periodic else "walls apart by"
        return (
            f"{what} has {len(every)} points from {every[0]:.6g} to {every[-1]:.6g}, which make "
            f"{kind} {intervals * step:.6g}, but the model's length is {length:.6g}. {advice}"
        )
