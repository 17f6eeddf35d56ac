"""Try a user's functions once, before any long compile, and explain what goes wrong."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from batchfit.compiling import equations, evaluate
from batchfit.entries import entry_name
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.events import Happening, distinct_actions
from batchfit.hints import UserFunction
from batchfit.models.algebraic import by_algebraic
from batchfit.models.model import COMPLEX, Model, Parameters
from batchfit.models.observation import Sensor
from batchfit.models.parameter import flatten, unflatten
from batchfit.models.roots import has_roots

_BRANCH = (
    "uses a Python `if`, `while`, `min` or `max` on a state, a parameter or the time, which JAX "
    "cannot trace. Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
)
_NUMPY = (
    "passes a state, a parameter or the time to NumPy, `math` or `float`, which JAX cannot "
    "trace. Use jax.numpy: for example jnp.exp for np.exp, and jnp.array for np.array."
)
_INTEGER = (
    "uses a state or a parameter as an index, a size or a count, which JAX cannot trace. "
    "Write whole-number settings into the function itself."
)


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"The model must be an ODE, Map, DDE, PDE or Curve, but is {model!r}. Wrap a function "
            'as bf.ODE(f, states=["x", "y"]), and call a built-in one, as in bf.models.lorenz63().'
        )
    check_model(model := _entry_by_entry(model))
    return model


def keys_of(curve: Model) -> list[str]:
    """Those of the dict that its function returns, if it does."""
    keys = list[str]()

    def read(t: Array, x: Array, p: Parameters) -> Array:
        keys.extend(y if isinstance(y := curve.f(t, p), Mapping) else ())
        return t

    _trace(curve, "", *_as_call(curve, read))
    return keys


def _entry_by_entry(model: Model) -> Model:
    """With an observation for each entry of a measurement function that returns an array."""
    observe, shapes = {}, {}
    for column, seen in model.observe.items():
        shape: tuple[int, ...] = ()
        if callable(seen.what) and not isinstance(seen, Sensor) and not model.arrays:
            name = f'The measurement function of "{column}"'
            shape = _trace(model, name, *_as_call(model, seen.what)).out_avals[0].shape
        if math.prod(shape) < 2:
            observe[column] = seen
            continue
        shapes[column] = shape
        for at in np.ndindex(shape):
            observe[entry_name(column, at)] = replace(
                seen, what=partial(_entry, cast(UserFunction, seen.what), at)
            )
    if shapes:
        model = model.observing(observe)
        model.arrays = shapes
    return model


def _entry(h: UserFunction, at: tuple[int, ...], t: Array, x: Array, p: Parameters) -> Array:
    return jnp.asarray(h(t, x, p))[at]


def check_model(model: Model) -> None:
    """Raise an InputError unless the model's functions can be traced and give the right shapes."""
    model = model.domain
    model._rooted = False
    size = len(model.states)
    shape_of_x = f"one value for each of the {size} states ({listed(model.states)})"
    check_function(model, "The model's function", model.field, [(size,)], shape_of_x)
    for column, observation in model.observe.items():
        if callable(observation.what) and not isinstance(observation, Sensor):
            name = f'The measurement function of "{column}"'
            check_function(model, name, observation.what, [(), (1,)], "one number")
        if callable(sd := observation.sd):
            name = f'The function sd(prediction, p) of "{column}"'
            check_function(model, name, lambda t, x, p, sd=sd: sd(t, p), [(), (1,)], "one number")
    for state, value in model.initial.items():
        if callable(value):
            name = f"The initial value of {state}"
            check_function(model, name, lambda t, x, p, g=value: g(p), [()], "one number")
    for name, function in model.further_functions().items():
        check_function(model, f"The {name}", function, None, "")
    check_actions(model, model.events)
    if model.algebraic:
        _check_index(model)


def check_actions(model: Model, events: Iterable[Happening]) -> None:
    size = len(model.states)
    state = f"the new state, with a value for each of the {size} ({listed(model.states)})"
    for event in distinct_actions(events):
        action = lambda t, x, p, own=event: own.acted(t, x, p, x)  # noqa: E731
        check_function(model, "An Event's action", action, [(size,)], state)
        if event.when is not None:
            check_function(model, "An Event's when", _as_number(event.when), [(), (1,)], "a number")


def _as_number(when: UserFunction) -> UserFunction:
    def checked(t: Array, x: Array, p: Parameters) -> Array:
        if (value := jnp.asarray(when(t, x, p))).dtype == bool:
            raise InputError(
                "An Event's when must give a number that rises through zero, but gives true or "
                "false. For x[0] > 30, write x[0] - 30."
            )
        return value

    return checked


def _check_index(model: Model) -> None:
    """The constraints must determine the algebraic states, at one of some points at least."""
    places, random = np.array([*map(model.states.index, model.algebraic)]), np.random.default_rng(0)
    values = model.values() | dict.fromkeys(model.inputs, np.ones(()))
    numbers = {k: flatten(v) * random.uniform(0.8, 1.2, (16, 1)) for k, v in values.items()}

    def matrix(x: Array, numbers: dict[str, Array]) -> Array:
        p = {k: unflatten(values[k], jnp.where(v == 0, 0.1, v)) for k, v in numbers.items()}
        return by_algebraic(lambda t, x: model.field(t, x, p), places, 1 + (model.t0 or 0.0), x)

    x = random.uniform(0.1, 1, (16, len(model.states))) * np.logspace(-2, 1, 16)[:, None]
    found = [m for m in evaluate(jax.vmap(matrix), x, numbers) if np.isfinite(m).all()]
    for axis in (0, 1):
        found = [m / (np.abs(m).max(axis=axis, keepdims=True) + 1e-300) for m in found]
    if found and all(np.linalg.matrix_rank(m, 1e-12) < len(places) for m in found):
        raise InputError(
            f"The constraints do not determine the algebraic states {listed(model.algebraic)}: "
            "their derivative by those states is singular, so the system has an index above 1. "
            "Differentiate each constraint by time until an algebraic state appears in it."
        )


def check_function(
    model: Model, name: str, function: UserFunction, shapes: list[tuple] | None, expected: str
) -> None:
    """Check a `function(t, x, p)` whose result must have one of `shapes`, if they are given."""
    call, examples = _as_call(model, function)
    traced = _trace(model, name, call, examples)
    if _has_float32(traced):
        jax.clear_caches()  # it may remember a float32 copy of a float64 array
        traced = _trace(model, name, call, examples)
    if _has_float32(traced):
        warnings.warn(
            f"{name} uses float32 constants, which are good to seven digits only. "
            "Make them with NumPy (np.array) to keep full precision.",
            BatchfitWarning,
            stacklevel=4,
        )
    model._rooted |= has_roots(traced.jaxpr) and not hasattr(model, "grid")
    shape = traced.out_avals[0].shape
    if shapes is not None and traced.out_avals[0].dtype.kind == "c":
        raise InputError(f"{name} {COMPLEX}")
    if shapes is not None and shape not in shapes:
        raise InputError(f"{name} must return {expected}, but returns an array of shape {shape}.")
    if any(map(_may_be_clamped, equations(traced.jaxpr))):
        _check_indices(model, name, call, examples)


def _as_call(model: Model, function: UserFunction) -> tuple[Callable[..., Array], tuple]:
    """The function as one of arrays, and examples of those."""
    values = model.values() | dict.fromkeys(model.inputs, 1.0)

    def call(t: Array, x: Array, numbers: dict[str, Array]) -> Array:
        p: Parameters = {key: unflatten(values[key], numbers[key]) for key in values}
        return jnp.asarray(function(t, x, p))

    numbers = {name: flatten(value) for name, value in values.items()}
    return call, (np.float64(0), np.ones(len(model.states)), numbers)


def _trace(model: Model, name: str, call: Callable[..., Array], examples: tuple) -> ClosedJaxpr:
    name = "The Curve's function" if model.closed else name
    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *args: call(*args))(*examples)
    except InputError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(f"{name} {_BRANCH}") from error
    except jax.errors.TracerIntegerConversionError as error:
        raise InputError(f"{name} {_INTEGER}") from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(f"{name} {_NUMPY}") from error
    except KeyError as error:
        raise InputError(
            f"{name} reads p[{error}], which the model does not declare. Its parameters are: "
            f"{listed([*model.parameters, *model.inputs])}. Mend the name, or add it: to "
            "parameters, or to inputs if it is a column of the data that varies in time."
        ) from error
    except Exception as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise InputError(f"{name} {_NUMPY}") from error
        first_line = next(iter(str(error).splitlines()), "")
        states = f", an array x of {len(model.states)} states ({listed(model.states)})"
        raise InputError(
            f"{name} failed with {type(error).__name__}: {first_line}\n"
            f"It is given the time{states * (not model.closed)} and a dict p of parameters, and "
            "must return a JAX array."
        ) from error


def _has_float32(traced: ClosedJaxpr) -> bool:
    return any(getattr(constant, "dtype", None) == np.float32 for constant in traced.consts)


def _may_be_clamped(equation: Any) -> bool:
    """Whether JAX would silently move an index of this operation into range."""
    if equation.primitive.name != "dynamic_slice":
        return equation.primitive.name.startswith(("gather", "scatter"))
    operand, *starts = equation.invars
    axes = zip(starts, operand.aval.shape, equation.params["slice_sizes"], strict=True)
    return not all(
        isinstance(start, Literal) and 0 <= start.val <= length - size
        for start, length, size in axes
    )


def _check_indices(model: Model, name: str, call: Callable[..., Array], examples: tuple) -> None:
    from jax.experimental import checkify

    def errors(*args: object) -> checkify.Error:
        return checkify.checkify(call, errors=checkify.index_checks)(*args)[0]

    message = evaluate(errors, *examples).get()
    if message:
        raise InputError(
            f"{name} indexes outside an array ({message.strip().rstrip('.')}). x has "
            f"{len(model.states)} entries, x[0] to x[{len(model.states) - 1}]: "
            f"{listed(model.states)}. Mend the index, or add the state to states=."
        )
