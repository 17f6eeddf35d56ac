"""Fields on periodic grids: du/dt = L u + M f(t, u, grid, p).

L and M multiply each Fourier mode. L holds the stiff linear part, which is integrated exactly. To
the rest of the package the field is a flat real state, with the real parts before the imaginary.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.errors import InputError, check_count, check_positive
from batchfit.hints import Number, State, UserFunction, Values
from batchfit.integrate import waves
from batchfit.integrate.spectral import Grid, etdrk4
from batchfit.models.model import Ends, Forcing, Model, Parameters, ramp

TOLERANCE = 1e-9  # of a trajectory, over each interval and relative to the field's size
MOST_STEPS = 2**14  # between two output times
Symbol = Callable[[np.ndarray, Parameters], Number | complex]


class PDE(Model):
    """du/dt = L u + M f(t, u, grid, p) on a periodic grid in one or two dimensions.

    `grid.d(u, order, axis)` and `grid.laplacian(u)` are spectral derivatives, and `grid.x` holds
    the positions.

    points, length: of the grid; for two dimensions, a pair of points.
    linear: L's factor on the wave exp(i k x), as a function (k, p). For u_xx it is -k**2. In two
        dimensions, `kx, ky = k`.
    multiplier: M's factor, likewise. A derivative of the whole of f costs nothing here.
    complex: whether the field is complex.
    states: the fields' names. With several, u has a first axis over them, and so may L and M.

    Other keywords are those of `ODE`.
    """

    IDENTITY = (*Model.IDENTITY, "grid", "linear", "multiplier", "fields")

    def __init__(
        self,
        f: UserFunction,
        *,
        points: int | Sequence[int],
        length: float | Sequence[float] = 2 * np.pi,
        linear: Symbol | None = None,
        multiplier: Symbol | None = None,
        complex: bool = False,
        states: Sequence[str] = ("u",),
        **options: Any,
    ) -> None:
        self.grid = _checked_grid(points, length, bool(complex))
        for name, symbol in {"linear": linear, "multiplier": multiplier}.items():
            if symbol is not None and not callable(symbol):
                raise InputError(
                    f"{name} must be a function such as lambda k, p: -k**2, but is {symbol!r}."
                )
        self.linear, self.multiplier = linear, multiplier
        self.fields = (states,) if isinstance(states, str) else tuple(states)
        super().__init__(f, states=self.states, **options)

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
        model.grid = replace(self.grid, points=grid.points)
        model.observe, model.initial, model.bounds, model.guess = {}, {}, {}, {}
        model.symmetry = []
        return model

    def _split(self, x: Values, shape: Sequence[int]) -> Any:
        return x.reshape(*x.shape[:-1], self.planes, *shape)

    def _joined(self, planes: Values) -> Any:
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
        planes = self._split(x, self.grid.points)
        return self._joined(waves.resampled(planes, target.grid.points, sample))

    def to_waves(self, x: Values) -> Any:
        """Flat states as real coefficients of orthonormal waves."""
        return self._joined(waves.hartley(self.grid, self._split(x, self.grid.points)))

    def from_waves(self, c: Values) -> Any:
        """The inverse of `to_waves`."""
        return self.to_waves(c)

    @property
    def wave_labels(self) -> np.ndarray:
        """For each coefficient, its plane and its signed mode number along each axis."""
        mesh = np.meshgrid(np.arange(self.planes), *waves.modes(self.grid), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, len(mesh))

    @property
    def wavenumbers(self) -> np.ndarray:
        """For each coefficient, |k|."""
        return np.linalg.norm(self.wave_labels[:, 1:] * 2 * np.pi / self.grid.length, axis=1)

    def lift(self, t: Number, p: Parameters) -> Any:
        """A smooth flat state that meets the walls. Adding any waves to it keeps that so."""
        return np.zeros((*np.shape(t), self.size))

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

    def _symbol(self, name: str, p: Parameters, default: float) -> Array:
        function = getattr(self, name)
        symbol = jnp.asarray(default if function is None else function(self.grid.k, p)) * 1.0
        if symbol.ndim > len(self.shape):
            raise InputError(
                f"{name} must give one factor for each wave, but gives shape {symbol.shape}. In "
                "two dimensions k holds both wavenumbers: use kx, ky = k."
            )
        return symbol

    def _nonlinear(self, t: Number, spectrum: Array, p: Parameters) -> Array:
        u = self.grid.values(spectrum)
        slope = jnp.asarray(self.f(t, u, replace(self.grid, known=(u, spectrum)), p))
        if slope.shape not in (u.shape, ()) or (jnp.iscomplexobj(slope) and not self.grid.complex):
            raise InputError(
                f"The model's function must return an array like u ({u.dtype}, shape {u.shape}), "
                f"but returns {slope.dtype} of shape {slope.shape}. "
                "A complex field needs complex=True."
            )
        slope = self.grid.spectrum(jnp.broadcast_to(slope, u.shape))
        return slope if self.multiplier is None else self._symbol("multiplier", p, 1.0) * slope

    def field(self, t: Number, x: State, p: Parameters) -> State:
        v = self.grid.spectrum(self.unflatten(x))
        slope = self._symbol("linear", p, 0.0) * v + self._nonlinear(t, v, p)
        return self.flatten(self.grid.values(slope))

    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        return self.advance(t, x, h, forcing, 1)

    def advance(
        self, t: Number, x: State, h: Number, forcing: Forcing, substeps: int | Array
    ) -> State:
        """The state at t + h by equal steps of ETDRK4, without leaving Fourier space."""
        linear, length = self._symbol("linear", forcing(t), 0.0), h / substeps
        step = etdrk4(linear, lambda t, v: self._nonlinear(t, v, forcing(t)), length)
        v = self.grid.spectrum(self.unflatten(x))
        if isinstance(substeps, int) and substeps == 1:
            v = step(t, v)
        else:
            v = jax.lax.fori_loop(0, substeps, lambda n, v: step(t + n * length, v), v)
        return self.flatten(self.grid.values(v))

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
