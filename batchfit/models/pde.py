"""Fields on grids: du/dt = L u + M f(t, u, grid, p).

L and M multiply each wave. L holds the stiff linear part, which is integrated exactly. To the rest
of the package the field is a flat real state of pixels, with the real parts before the imaginary.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function, evaluate
from batchfit.errors import InputError, check_count, check_positive, listed
from batchfit.hints import Field, Number, State, UserFunction, Values
from batchfit.integrate import walls, waves
from batchfit.integrate.span import NEUMANN, numbers_of
from batchfit.integrate.spectral import FEWEST, Grid, Weights, etd_weights, etdrk4
from batchfit.models.boundary import (
    OPEN,
    check_even,
    check_names,
    has_walls,
    parsed,
    wall_value,
    with_margins,
)
from batchfit.models.model import Ends, Forcing, Model, Parameters, ramp
from batchfit.models.observation import Sensor

TOLERANCE = 1e-9  # of a trajectory, over each interval and relative to the field's size
MOST_STEPS = 2**14  # between two output times
Symbol = Callable[[np.ndarray, Parameters], Number | complex]


class PDE(Model):
    """du/dt = L u + M f(t, u, grid, p) on a grid in one, two or three dimensions.

    `grid.d(u, order, axis)`, `grid.laplacian(u)`, `grid.inverse_laplacian(u)` and `grid.project(u)`
    are spectral, and `grid.x` holds the positions.

    points, length: of the grid; with several dimensions, the points along each.
    linear: L's factor on the wave exp(i k x), as a function (k, p). For u_xx it is -k**2. In two
        dimensions, `kx, ky = k`.
    multiplier: M's factor, likewise. A derivative of the whole of f costs nothing here.
        It needs a periodic grid.
    boundary: "periodic", "dirichlet" (u = 0), "neumann" (du/dx = 0), or (left, right), each a kind
        or (kind, value). A value is a number, a parameter's name or g(t, p), and gives u or du/dx.
        In two dimensions, one kind or a dict by axis. With walls, the points include both ends,
        and `linear` must be even in k. A side that is "open" has an unknown inflow.
    complex: whether the field is complex.
    states: the fields' names. With several, u has a first axis over them, and so may L and M.
    constraint: a function (u, grid) that makes a first state admissible, as `grid.project` does.
    observe: by data column, a `Sensor`.
    guess: a range for each field, by its name.

    Other keywords are those of `ODE`.
    """

    IDENTITY = (*Model.IDENTITY, "grid", "linear", "multiplier", "fields", "wall_values")
    IDENTITY += ("open_sides", "constraint")
    open_sides: tuple[walls.Side, ...] = ()
    constraint: UserFunction | None = None
    wall_values: Mapping[walls.Side, object] = MappingProxyType({})  # those that are not 0

    def __init__(
        self,
        f: UserFunction,
        *,
        points: int | Sequence[int],
        length: float | Sequence[float] = 2 * np.pi,
        linear: Symbol | None = None,
        multiplier: Symbol | None = None,
        boundary: str | Sequence[object] | Mapping[Any, object] = "periodic",
        complex: bool = False,
        states: Sequence[str] = ("u",),
        constraint: UserFunction | None = None,
        **options: Any,
    ) -> None:
        grid = _checked_grid(points, length, bool(complex))
        kinds, self.wall_values = parsed(boundary, len(grid.points))
        sides = [(axis, own) for axis, own in enumerate(kinds, -len(kinds)) if own]
        self.open_sides = tuple((a, end) for a, own in sides for end in (0, 1) if own[end] == OPEN)
        # The pixels end on an open side as they do on a wall that leaves their values free.
        closed = (own and tuple(NEUMANN if kind == OPEN else kind for kind in own) for own in kinds)
        self.grid = _with_room(replace(grid, walls=tuple(closed)))  # type: ignore[arg-type]
        if has_walls(kinds) and multiplier is not None:
            raise InputError(
                "multiplier needs a periodic grid. Between walls, take the derivative in the "
                "model's function: for -0.5j * k on u**2, return -0.5 * grid.d(u**2)."
            )
        for name, symbol in {"linear": linear, "multiplier": multiplier}.items():
            if symbol is not None and not callable(symbol):
                raise InputError(
                    f"{name} must be a function such as lambda k, p: -k**2, but is {symbol!r}."
                )
        if constraint is not None and not callable(constraint):
            raise InputError(
                "constraint must be a function such as lambda u, grid: grid.project(u), but is "
                f"{constraint!r}."
            )
        self.linear, self.multiplier, self.constraint = linear, multiplier, constraint
        self.fields = (states,) if isinstance(states, str) else tuple(states)
        if isinstance(guess := options.get("guess"), Mapping) and set(guess) & set(self.fields):
            planes = np.array(self.states).reshape(-1, len(self.fields), math.prod(grid.points))
            own = {u: planes[:, k].ravel().tolist() for k, u in enumerate(self.fields)}
            options["guess"] = {s: ends for u, ends in guess.items() for s in own.get(u, [u])}
        super().__init__(f, states=self.states, **options)

    def _check_declarations(self) -> None:
        super()._check_declarations()
        check_names(self.wall_values.values(), [*self.parameters, *self.inputs])
        if self.grid.walls and self.linear is not None:
            values = self.values() | dict.fromkeys(self.inputs, 1.0)
            check_even(self.linear, self.domain.grid, values)

    @property
    def spatial(self) -> list[str]:
        own = {"an open boundary": bool(self.open_sides), "a constraint": bool(self.constraint)}
        own["three dimensions"] = len(self.grid.points) == 3
        return super().spatial + [name for name, given in own.items() if given]

    def _check_spatial(self) -> None:
        for name in self.varying:
            guess = self.unknowns[name].value
            if name not in self.parameters or np.shape(guess) not in ((), self.grid.points):
                raise InputError(
                    f"{name} varies in space, so it must be among the parameters, with a guess "
                    f"that is a number or an array of shape {self.grid.points}."
                )
        for column, seen in self.sensors.items():
            if isinstance(seen.what, str) and seen.what not in self.fields:
                raise InputError(
                    f'The Sensor of "{column}" measures "{seen.what}", which is not a field of the '
                    f"model. Its fields are: {listed(self.fields)}."
                )
            self.positions(column)
        if 0 < len(self.sensors) < len(self.observe):
            other = next(column for column in self.observe if column not in self.sensors)
            raise InputError(
                f'The model has a Sensor, so "{other}" must be one too. For a pixel, give its '
                f'position, as in bf.Sensor("{self.fields[0]}", at=positions).'
            )

    @property
    def sensors(self) -> dict[str, Sensor]:
        return {column: seen for column, seen in self.observe.items() if isinstance(seen, Sensor)}

    def positions(self, column: str) -> np.ndarray | None:
        """A sensor's positions, as (times x) sensors x dimensions; None if it reads the pixels."""
        if (at := self.sensors[column].at) is None:
            return None
        rank = len(self.grid.points)
        at = at[..., None] if rank == 1 and (at.ndim == 1 or at.shape[-1] > 1) else at
        at = at[None] if at.ndim == 1 else at
        if at.shape[-1] != rank or at.ndim > 3:
            raise InputError(
                f'The Sensor of "{column}" needs at= of shape (sensors, {rank}), or (times, '
                f"sensors, {rank}) if they move, but has shape {self.sensors[column].at.shape}."
            )
        for axis, span in self.grid.spans.items():
            if (outside := np.abs(at[..., axis] / span.length - 0.5) > 0.5 + 1e-9).any():
                raise InputError(
                    f'The Sensor of "{column}" has a position at {at[..., axis][outside][0]:g}, '
                    f"but that axis runs from 0 to {span.length:g}. Shift or convert the positions."
                )
        return at

    @property
    def domain(self) -> Self:
        """The model that is integrated: itself, or else one with margins beyond its open sides."""
        if not self.open_sides:
            return self
        model = self._moved(with_margins(self.grid, self.open_sides))
        model.open_sides = ()
        return model

    @cached_property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        places = [",".join(map(str, index)) for index in np.ndindex(self.grid.points)]
        parts = ["Re ", "Im "] if self.grid.complex else [""]
        return tuple(f"{part}{u}[{at}]" for part in parts for u in self.fields for at in places)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the u that f is given."""
        return (*((len(self.fields),) if len(self.fields) != 1 else ()), *self.grid.points)

    @property
    def planes(self) -> int:
        """How many real arrays over the grid make up a state."""
        return len(self.fields) * (1 + self.grid.complex)

    @property
    def size(self) -> int:
        """The length of a flat state."""
        return self.planes * math.prod(self.grid.points)

    def on(self, points: int | Sequence[int]) -> Self:
        """The same equation on another grid, less whatever was declared pixel by pixel."""
        grid = _checked_grid(points, self.grid.length, self.grid.complex)
        if grid.points == self.grid.points:
            return self
        return self._moved(_with_room(replace(self.grid, points=grid.points)))

    def _moved(self, grid: Grid) -> Self:
        model = copy.copy(self)
        vars(model).pop("states", None)
        model.observe, model.initial, model.bounds, model.guess = {**self.sensors}, {}, {}, {}
        model.grid, model.symmetry, model.parameters = grid, [], dict(self.parameters)
        for name in self.varying:
            own = self.unknowns[name]
            model.parameters[name] = replace(own, guess=float(np.mean(own.value)))
        return model

    def _split(self, x: Values, shape: Sequence[int]) -> Values:
        return x.reshape(*x.shape[:-1], self.planes, *shape)

    def _joined(self, planes: Values) -> Values:
        leading = planes.ndim - 1 - len(self.grid.points)
        return planes.reshape(*planes.shape[:leading], math.prod(planes.shape[leading:]))

    def resample(
        self, t: Number, x: Values, p: Parameters, target: "PDE", *, sample: bool = False
    ) -> Any:
        """Flat states as those of `target`, which is this equation on another grid.

        A coarser grid loses the short waves, or with `sample` takes the values at its points.
        """
        if target.grid.points == self.grid.points:
            return x
        planes, given = self._split(x, self.grid.points), self._given_by_plane(t, p)
        return self._joined(waves.resampled(self.grid, planes, given, target.grid.points, sample))

    def to_waves(self, x: Values) -> Any:
        """Flat states as real coefficients of waves, which are orthonormal, or nearly so.

        With walls, x must meet zeros on them: subtract `lift` first.
        """
        return self._joined(waves.to_waves(self.grid, self._split(x, self.grid.points)))

    def from_waves(self, c: Values) -> Any:
        """The inverse of `to_waves`. It is 0 on Dirichlet walls."""
        counts = [len(modes) for modes in waves.modes(self.grid)]
        return self._joined(waves.from_waves(self.grid, self._split(c, counts)))

    @property
    def wave_labels(self) -> np.ndarray:
        """For each coefficient, its plane and its signed mode number along each axis."""
        mesh = np.meshgrid(np.arange(self.planes), *waves.modes(self.grid), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, len(mesh))

    @property
    def wavenumbers(self) -> np.ndarray:
        """For each coefficient, |k|."""
        return np.tile(waves.wavenumbers(self.grid).ravel(), self.planes)

    def lift(self, t: Number, p: Parameters) -> Any:
        """A smooth flat state that meets the walls. Adding any waves to it keeps that so."""
        planes = np.zeros((*np.shape(t), self.planes, *self.grid.points))
        for side, value in self._given_by_plane(t, p).items():
            planes = planes + value * walls.unit_lift(self.grid, side)
        return self._joined(planes)

    def _given(self, t: Number, p: Parameters) -> walls.Given:
        """The walls' values, shaped to broadcast against u."""
        shape = [*self.shape[: -len(self.grid.points)], *[1] * len(self.grid.points)]
        return {
            side: wall_value(value, t, p, len(self.fields), self.grid.complex).reshape(shape)
            for side, value in self.wall_values.items()
        }

    def _given_by_plane(self, t: Number, p: Parameters) -> walls.Given:
        """The same, against real planes. Any axes of t lead."""
        if np.ndim(t) and any(map(callable, self.wall_values.values())):
            if not isinstance(t, np.ndarray):
                return jax.vmap(lambda t: self._given_by_plane(t, p))(t)
            rows = [self._given_by_plane(one, p) for one in t]
            return jax.tree.map(lambda *row: numbers_of(*row).stack(row), *rows)
        shape = [self.planes, *[1] * len(self.grid.points)]
        return {side: self.flatten(g).reshape(shape) for side, g in self._given(t, p).items()}

    def flatten(self, u: Values) -> Any:
        """Fields as flat real states. Leading axes are kept."""
        flat = u.reshape(*u.shape[: u.ndim - len(self.shape)], -1)
        numbers = np if isinstance(u, np.ndarray) else jnp
        return numbers.concatenate([flat.real, flat.imag], axis=-1) if self.grid.complex else flat

    def unflatten(self, x: Values) -> Any:
        """Flat real states as fields. Leading axes are kept."""
        if self.grid.complex:
            real, imaginary = x[..., : x.shape[-1] // 2], x[..., x.shape[-1] // 2 :]
            on_host = isinstance(x, np.ndarray)
            x = real + 1j * imaginary if on_host else jax.lax.complex(real, imaginary)
        return x.reshape(*x.shape[:-1], *self.shape)

    def _symbol(self, name: str, p: Parameters, k: np.ndarray) -> Array:
        function = getattr(self, name)
        uniform = {key: value for key, value in p.items() if key not in self.varying}
        try:
            symbol = jnp.asarray(0.0 if function is None else function(k, uniform)) * 1.0
        except KeyError as error:
            if error.args[0] not in self.varying:
                raise
            raise InputError(
                f"{name} acts on each wave alone, so it cannot read {error}, which varies in "
                f"space. Use that in the model's function, as in grid.d(p[{error}] * grid.d(u))."
            ) from None
        if symbol.ndim > len(self.shape):
            raise InputError(
                f"{name} must give one factor for each wave, but gives shape {symbol.shape}. In "
                "two dimensions k holds both wavenumbers: use kx, ky = k."
            )
        if jnp.iscomplexobj(symbol) and not self.grid.complex and not self.grid.periodic:
            return symbol.real  # such as (1j * k)**2, on amplitudes that are real
        return symbol

    def _over_grid(self, p: Parameters) -> Parameters:
        return p | {name: jnp.broadcast_to(p[name], self.grid.points) for name in self.varying}

    def sensed(self, seen: Sensor, t: Number, u: Array, p: Parameters) -> Array:
        """The quantity that a sensor measures, all over the grid."""
        if isinstance(seen.what, str):
            return u[self.fields.index(seen.what)] if len(self.fields) > 1 else u
        quantity = jnp.asarray(seen.what(t, u, self.grid, self._over_grid(p))) * 1.0
        if quantity.shape[quantity.ndim - len(self.grid.points) :] != self.grid.points:
            raise InputError(
                f"A Sensor's function must return an array whose last axes are the grid's, "
                f"{self.grid.points}, but returns shape {quantity.shape}. To read it at some "
                "places, give them as at=."
            )
        return quantity

    def further_functions(self) -> dict[str, UserFunction]:
        def sensed(seen: Sensor, t: Array, x: Array, p: Parameters) -> Array:
            quantity = self.sensed(seen, t, self.unflatten(x), p)
            return jnp.stack([quantity.real, quantity.imag])

        found: dict[str, UserFunction] = {
            f'Sensor of "{column}"': partial(sensed, seen)
            for column, seen in self.sensors.items()
            if callable(seen.what)
        }
        if self.constraint is not None:
            found["constraint"] = lambda t, x, p: self.admissible(x)
        return found

    def admissible(self, x: Array) -> Array:
        """A flat state under the constraint."""
        if self.constraint is None:
            return x
        return self.flatten(jnp.asarray(self.constraint(self.unflatten(x), self.grid)))

    def _slope(self, t: Number, p: Parameters, u: Array, grid: Grid) -> Array:
        slope = jnp.asarray(self.f(t, u, grid, self._over_grid(p)))
        if slope.shape not in (u.shape, ()) or (jnp.iscomplexobj(slope) and not self.grid.complex):
            raise InputError(
                f"The model's function must return an array like u ({u.dtype}, shape {u.shape}), "
                f"but returns {slope.dtype} of shape {slope.shape}. "
                "A complex field needs complex=True."
            )
        return jnp.broadcast_to(slope, u.shape)

    def _source(self, t: Number, forcing: Forcing) -> Callable[[Number], Any] | None:
        """What L, as it is at t, makes of the walls' values at any time."""
        if self.linear is None or not self.wall_values:
            return None
        symbol = partial(self._symbol, "linear", forcing(t))
        responses = walls.responses(self.grid, symbol, self.wall_values)
        return lambda t: sum(g * responses[side] for side, g in self._given(t, forcing(t)).items())

    def _nonlinear(self, t: Number, spectrum: Array, p: Parameters) -> Array:
        grid, u = self.grid, self.grid.values(spectrum)
        if grid.walls:
            given = self._given(t, p)
            u = walls.imposed(grid, u, given)
            return grid.spectrum(walls.with_fluxes(grid, partial(self._slope, t, p), u, given))
        grid = replace(grid, known=[(u, spectrum)])
        slope = grid.spectrum(self._slope(t, p, u, grid))
        return slope if self.multiplier is None else self._symbol("multiplier", p, grid.k) * slope

    def field(self, t: Number, x: State, p: Parameters) -> State:
        """dx/dt. On a Dirichlet wall it is the rate at which the wall's value changes."""
        v, source = self.grid.spectrum(self.unflatten(x)), self._source(t, lambda t: p)
        slope = self._symbol("linear", p, self.grid.k) * v + self._nonlinear(t, v, p)
        slope = self.grid.values(slope if source is None else slope + source(t))
        if any(map(callable, self.wall_values.values())):
            now = jnp.asarray(t, float)
            rates = jax.jvp(lambda t: self._given(t, p), (now,), (jnp.ones_like(now),))[1]
            slope = walls.imposed(self.grid, slope, rates)
        return self.flatten(slope)

    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        return self.advance(t, x, h, forcing, 1)

    def advance(
        self, t: Number, x: State, h: Number, forcing: Forcing, substeps: int | Array
    ) -> State:
        """The state at t + h by equal steps of ETDRK4, which carry its spectrum."""
        linear, length = self.rates(forcing(t)), h / substeps
        step = self.stepper(t, length, forcing, linear)
        v = self.grid.spectrum(self.unflatten(x))
        if isinstance(substeps, int) and substeps == 1:
            v = step(t, v)
        else:
            v = jax.lax.fori_loop(0, substeps, lambda n, v: step(t + n * length, v), v)
        return self.flatten(self.on_pixels(t + h, v, forcing(t + h)))

    def rates(self, p: Parameters) -> Array:
        """L's factor on each wave of a spectrum."""
        return self._symbol("linear", p, self.grid.k)

    def stepper(
        self,
        t: Number,
        h: Number,
        forcing: Forcing,
        linear: Array | Weights,
        extra: Field | None = None,
    ) -> Field:
        """A step of h on the spectrum, near the time t. `extra` adds to that spectrum's slope."""

        def nonlinear(t: Number, v: Array) -> Array:
            slope = self._nonlinear(t, v, forcing(t))
            return slope if extra is None else slope + extra(t, v)

        source = self._source(t, forcing)
        weights = linear if isinstance(linear, Weights) else etd_weights(linear, h)
        return etdrk4(weights, nonlinear, h, source)

    def on_pixels(self, t: Number, spectrum: Array, p: Parameters) -> Array:
        """The field that has this spectrum and meets the walls."""
        u = self.grid.values(spectrum)
        return walls.imposed(self.grid, u, self._given(t, p)) if self.wall_values else u

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        """By ETDRK4, with the step halved until that changes nothing."""

        def advance(x: Array, steps: Array, start: Array, h: Array, ends: dict) -> Array:
            return self.advance(start, x, h, ramp(p, ends, start, h), steps)

        states, steps, compiled = np.full((len(t), len(x0)), np.nan), np.int64(1), None
        states[0] = x0 if self.constraint is None else evaluate(self.admissible, x0)
        for n in range(len(t) - 1):
            interval = t[n], t[n + 1] - t[n], {name: u[n] for name, u in inputs.items()}
            compiled = compiled or compile_function(advance, states[n], steps, *interval)
            steps = np.maximum(steps // 4, 1)
            fine, settled = np.asarray(compiled(states[n], steps, *interval)), False
            while not settled and steps < MOST_STEPS:
                coarse, steps = fine, 2 * steps
                fine = np.asarray(compiled(states[n], steps, *interval))
                with np.errstate(all="ignore"):
                    error = np.abs(fine - coarse).max() / 15
                    settled = error <= TOLERANCE * np.abs(fine).max() < np.inf
            if not np.isfinite(fine).all():
                break
            states[n + 1] = fine
        return states


def _checked_grid(points: Any, length: Any, complex: bool) -> Grid:
    counts = tuple(points) if np.ndim(points) else (points,)
    lengths = tuple(length) if np.ndim(length) else (length,) * len(counts)
    if len(counts) not in (1, 2, 3) or len(lengths) != len(counts):
        raise InputError(
            "points must be a number, or one for each of two or three axes, and length a number or "
            f"one for each axis, but they are {points!r} and {length!r}."
        )
    for count, size in zip(counts, lengths, strict=True):
        check_count("points", count, least=4)
        check_positive("length", size)
    return Grid(tuple(map(int, counts)), tuple(map(float, lengths)), complex)


def _with_room(grid: Grid) -> Grid:
    for span in grid.spans.values():
        check_count("Between walls, points", span.points, least=FEWEST)
    return grid
