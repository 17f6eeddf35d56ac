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

from batchfit.compiling import compile_function
from batchfit.errors import InputError, check_count, check_positive
from batchfit.hints import Number, State, UserFunction, Values
from batchfit.integrate import walls, waves
from batchfit.integrate.span import numbers_of
from batchfit.integrate.spectral import FEWEST, Grid, etdrk4
from batchfit.models.boundary import check_even, check_names, parsed, wall_value
from batchfit.models.model import Ends, Forcing, Model, Parameters, ramp

TOLERANCE = 1e-9  # of a trajectory, over each interval and relative to the field's size
MOST_STEPS = 2**14  # between two output times
Symbol = Callable[[np.ndarray, Parameters], Number | complex]


class PDE(Model):
    """du/dt = L u + M f(t, u, grid, p) on a grid in one or two dimensions.

    `grid.d(u, order, axis)` and `grid.laplacian(u)` are spectral derivatives, and `grid.x` holds
    the positions.

    points, length: of the grid; for two dimensions, a pair of points.
    linear: L's factor on the wave exp(i k x), as a function (k, p). For u_xx it is -k**2. In two
        dimensions, `kx, ky = k`.
    multiplier: M's factor, likewise. A derivative of the whole of f costs nothing here.
        It needs a periodic grid.
    boundary: "periodic", "dirichlet" (u = 0), "neumann" (du/dx = 0), or (left, right), each a kind
        or (kind, value). A value is a number, a parameter's name or g(t, p), and gives u or du/dx.
        In two dimensions, one kind or a dict by axis. With walls, the points include both ends,
        and `linear` must be even in k.
    complex: whether the field is complex.
    states: the fields' names. With several, u has a first axis over them, and so may L and M.

    Other keywords are those of `ODE`.
    """

    IDENTITY = (*Model.IDENTITY, "grid", "linear", "multiplier", "fields", "wall_values")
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
        **options: Any,
    ) -> None:
        grid = _checked_grid(points, length, bool(complex))
        kinds, self.wall_values = parsed(boundary, len(grid.points))
        self.grid = _with_room(replace(grid, walls=kinds))
        if kinds and multiplier is not None:
            raise InputError(
                "multiplier needs a periodic grid. Between walls, take the derivative in the "
                "model's function: for -0.5j * k on u**2, return -0.5 * grid.d(u**2)."
            )
        for name, symbol in {"linear": linear, "multiplier": multiplier}.items():
            if symbol is not None and not callable(symbol):
                raise InputError(
                    f"{name} must be a function such as lambda k, p: -k**2, but is {symbol!r}."
                )
        self.linear, self.multiplier = linear, multiplier
        self.fields = (states,) if isinstance(states, str) else tuple(states)
        super().__init__(f, states=self.states, **options)

    def _check_declarations(self) -> None:
        super()._check_declarations()
        check_names(self.wall_values.values(), [*self.parameters, *self.inputs])
        if self.grid.walls and self.linear is not None:
            check_even(self.linear, self.grid, self.values() | dict.fromkeys(self.inputs, 1.0))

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
        model = copy.copy(self)
        vars(model).pop("states", None)
        model.grid = _with_room(replace(self.grid, points=grid.points))
        model.observe, model.initial, model.bounds, model.guess = {}, {}, {}, {}
        model.symmetry = []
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
        symbol = jnp.asarray(0.0 if function is None else function(k, p)) * 1.0
        if symbol.ndim > len(self.shape):
            raise InputError(
                f"{name} must give one factor for each wave, but gives shape {symbol.shape}. In "
                "two dimensions k holds both wavenumbers: use kx, ky = k."
            )
        if jnp.iscomplexobj(symbol) and not self.grid.complex and not self.grid.periodic:
            return symbol.real  # such as (1j * k)**2, on amplitudes that are real
        return symbol

    def _slope(self, t: Number, p: Parameters, u: Array, grid: Grid) -> Array:
        slope = jnp.asarray(self.f(t, u, grid, p))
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
        linear, length = self._symbol("linear", forcing(t), self.grid.k), h / substeps
        source = self._source(t, forcing)
        step = etdrk4(linear, lambda t, v: self._nonlinear(t, v, forcing(t)), length, source)
        v = self.grid.spectrum(self.unflatten(x))
        if isinstance(substeps, int) and substeps == 1:
            v = step(t, v)
        else:
            v = jax.lax.fori_loop(0, substeps, lambda n, v: step(t + n * length, v), v)
        u = self.grid.values(v)
        if self.wall_values:
            u = walls.imposed(self.grid, u, self._given(t + h, forcing(t + h)))
        return self.flatten(u)

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        """By ETDRK4, with the step halved until that changes nothing."""

        def advance(x: Array, steps: Array, start: Array, h: Array, ends: dict) -> Array:
            return self.advance(start, x, h, ramp(p, ends, start, h), steps)

        states, steps, compiled = np.full((len(t), len(x0)), np.nan), np.int64(1), None
        states[0] = x0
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
    if len(counts) not in (1, 2) or len(lengths) != len(counts):
        raise InputError(
            "points must be a number, or a pair for two dimensions, and length a number or one "
            f"for each axis, but they are {points!r} and {length!r}."
        )
    for count, size in zip(counts, lengths, strict=True):
        check_count("points", count, least=4)
        check_positive("length", size)
    return Grid(tuple(map(int, counts)), tuple(map(float, lengths)), complex)


def _with_room(grid: Grid) -> Grid:
    for span in grid.spans.values():
        check_count("Between walls, points", span.points, least=FEWEST)
    return grid
