"""A problem's guess: drawn on the device, made by the user's function, or a pixel of a plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.errors import InputError, listed
from batchfit.linalg.term import Point
from batchfit.models.model import Forcing, Model, initial_name
from batchfit.problem.layout import Layout
from batchfit.problem.parameters import seed_key
from batchfit.problem.problem import Problem, uniform_states
from batchfit.tasks.basin.material import BasinCase
from batchfit.tasks.basin.orbits import between, orbit, spin_up


class Plane(NamedTuple):
    """By axis, an unknown parameter or else a state, and its value at each pixel's centre."""

    names: tuple[str, ...]
    values: tuple[np.ndarray, ...]

    def at(self, guess: np.ndarray) -> np.ndarray:
        places = np.divmod(guess, len(self.values[1]))
        return np.column_stack([own[k] for own, k in zip(self.values, places, strict=True)])


def read_plane(model: Model, plane: Any, guesses: int) -> Plane:
    if isinstance(plane, str) or not np.iterable(plane) or len({*map(str, plane)}) != 2:
        raise InputError(f"plane must be two parameters or states, by name, but is {plane!r}.")
    if (side := math.isqrt(guesses)) ** 2 != guesses:
        raise InputError(
            f"A plane needs a square number of guesses, such as {(side + 1) ** 2}, not {guesses}."
        )
    centres, names, values = (np.arange(side) + 0.5) / side, [], []
    free = {initial_name(state): state for state in model.states if state not in model.initial}
    for word in plane:
        name = initial_name(word) if word not in model.unknowns and word in model.states else word
        if name in model.unknowns:
            model.check_values("plane", [name])
            (low, high), log = np.ravel(model.unknowns[name].limits), model.unknowns[name].log
            cure = "Give it both bounds, as in Parameter(1, lower=0.1, upper=10)."
        elif name in free:
            name, log = free[name], False
            low, high = model.guess.get(name, model.bounds.get(name, (0, np.inf)))
            cure = f'Give the model a range for it, as in guess={{"{name}": (0, 1)}}.'
        else:
            raise InputError(
                f'plane names "{word}", which is not unknown. Use two of: '
                f"{listed([*model.unknowns, *free.values()])}."
            )
        if not np.isfinite(high - low) or (log and low <= 0):
            raise InputError(f'The plane has no ends along "{word}". {cure}')
        names.append(name)
        values.append(low * (high / low) ** centres if log else low + (high - low) * centres)
    return Plane(tuple(names), tuple(values))


def probe(function: Callable, shape: tuple[int, int]) -> str:
    """Text by which a checkpoint knows a function of guesses. It also checks the function."""
    truth = 1 + np.random.RandomState(0).uniform(size=shape)
    try:
        found = evaluate(lambda truth: _called(function, seed_key(0), truth), truth)
    except (TypeError, ValueError, jax.errors.JAXTypeError) as error:
        raise InputError(
            f"init must be a JAX function g(key, truth) that gives an array like truth: times "
            f"x states. With truth of shape {shape} it fails: {str(error).splitlines()[0]}"
        ) from error
    weights = 2 + np.sin(np.arange(found.size))
    return f"a function, whose guess sums to {np.nansum(weights * found.ravel()):.8g}"


def _called(function: Callable, key: Array, truth: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(function(key, truth), float), truth.shape)


@dataclass(frozen=True)
class Guesses:
    problem: Problem
    init: str | Callable | None
    plane: Plane | None
    times: int  # of the longest mesh
    substeps: int

    def draw(self, case: BasinCase, truth: Array | None) -> Point:
        """`truth` is on the mesh. All pixels of a plane share their random numbers."""
        layout, links = self.problem.layout, self.problem.links
        key = seed_key(case["seed"], case["trajectory"], 0 if self.plane else case["guess"])
        words = jnp.packbits(case["observed"][: len(layout.model.states)])
        key = jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]
        state_key, theta_key = jax.random.split(key)
        theta = self._pixel(case) if self.plane else layout.space.draw(case, theta_key, False)
        if not links.has_nodes:
            return Point(jnp.zeros((1, 1)), theta)
        x = self._states(case, state_key, theta, truth)
        return Point(links.nodes(case, x / layout.state_scale(case)), theta)

    def _pixel(self, case: BasinCase) -> Array:
        space, theta = self.problem.layout.space, jnp.asarray(case["theta"].guess)
        for name, value in zip(self.plane.names if self.plane else (), case["pixel"], strict=True):
            if name in space.slices:
                k = space.slices[name].start
                own = jnp.log(value) if space.log[k] else value / case["theta"].scale[k]
                theta = theta.at[k].set(own)
        return theta

    def _states(self, case: BasinCase, key: Array, theta: Array, truth: Array | None) -> Array:
        layout, mesh, (low, high) = self.problem.layout, case["mesh"], case["grid"].range
        init = self.init or ("orbit" if self.plane else "box")
        if callable(init):
            if truth is None:
                return _called(init, key, measured_states(layout, case))
            return between(_called(init, key, truth), mesh.places)
        uniform = uniform_states(key, (layout.nodes, len(low)), jnp.float32)
        if init == "box":
            return low + (high - low) * uniform
        if init == "tube":
            assert truth is not None
            return between(truth, mesh.places) + case["radius"] * (high - low) * (2 * uniform - 1)
        forcing, early = forcing_of(layout, case, theta), 0 if self.plane else spin_up(layout.model)
        first = self._first(case, theta, truth) if self.plane else low + (high - low) * uniform[0]
        start, steps = mesh.start - early * mesh.dt, early + self.times - 1
        path = orbit(layout.model, forcing, first[None], start, mesh.dt, steps, self.substeps)
        return between(path[early:], mesh.places)

    def _first(self, case: BasinCase, theta: Array, truth: Array | None) -> Array:
        """A plane passes through the true first state, or else the measured one."""
        layout, middle = self.problem.layout, jnp.mean(jnp.asarray(case["grid"].range), axis=0)
        x = measured_states(layout, case)[0] if truth is None else truth[0]
        x = jnp.where(jnp.isnan(x), middle, x)
        for name, value in zip(self.plane.names if self.plane else (), case["pixel"], strict=True):
            if name not in layout.space.slices:
                x = x.at[layout.model.states.index(name)].set(value)
        at = jax.tree.map(lambda column: column[0], case["grid"].points)._replace(first=1.0)
        return layout.state(case, x, layout.parameters_at(case, theta, at)[0], at, 1.0)


def measured_states(layout: Layout, case: BasinCase) -> Array:
    """By node, with NaN for those that the set does not measure."""
    reads = np.equal.outer(
        [seen.what if isinstance(seen.what, str) else "" for seen in layout.channels.values()],
        layout.model.states,
    )
    seen = jnp.any(reads & case["observed"][:, None], axis=0)
    return jnp.where(seen, case["grid"].measured, np.nan)


def forcing_of(layout: Layout, case: BasinCase, theta: Array) -> Forcing:
    p, points = layout.space.unpack(case, theta, jnp.zeros(())), case["grid"].points
    return lambda t: p | {k: jnp.interp(t, points.t, u[:, 0]) for k, u in points.inputs.items()}
