"""What every kind of model shares: named states, parameters, measurements and initial values."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.copies import copied
from batchfit.entries import entry_name
from batchfit.errors import InputError, check_choice, listed
from batchfit.events import STEADY, Dose, Happening, as_events
from batchfit.hints import Number, State, Tree, UserFunction
from batchfit.models.observation import Observation as Observation
from batchfit.models.observation import Sensor
from batchfit.models.parameter import Parameter, as_value
from batchfit.models.roots import with_flat_roots

Parameters = dict[str, Any]
Range = tuple[float, float]
Bounds = Mapping[str, tuple[float | None, float | None]]
Guess = Mapping[str, Range | float] | Range | float
# The parameters at a time: the same throughout, but for a model's recorded inputs.
Forcing = Callable[[Number], Parameters]
Ends = dict[str, np.ndarray]  # by input, its values at the two ends of each interval

COMPLEX = (
    "gives complex numbers, but states and measurements are real. Declare the real and the "
    "imaginary part as two states, form z = x[0] + 1j * x[1], and return "
    "jnp.array([dz.real, dz.imag])."
)

Observe = Mapping[str, str | UserFunction | Observation]


class Options(TypedDict, total=False):
    """The keywords of `Model` that a built-in system hands on."""

    observe: Observe | None
    initial: Mapping[str, object] | str | None
    t0: float | None
    bounds: Bounds | None
    guess: Guess | None
    inputs: Sequence[str] | Mapping[str, str]
    symmetry: Sequence[Sequence[int]]
    events: Sequence[Happening]
    process_noise: Mapping[str, float | str] | None


def ramp(p: Parameters, inputs: Mapping[str, Float[Array, "2"]], t: Number, h: Number) -> Forcing:
    """The parameters within [t, t + h], over which each input runs from one value to another."""
    if not inputs:
        return lambda time: p
    length = jnp.where(h > 0, h, 1.0)
    return lambda time: (
        p | {name: u[0] + (u[1] - u[0]) * ((time - t) / length) for name, u in inputs.items()}
    )


def initial_name(state: str) -> str:
    """The name under which a state's initial value is kept among the parameters."""
    return f"{state}(0)"


class Model(ABC):
    """The base of ODE, Map, DDE and PDE.

    states: the names of the entries of x, in order.
    parameters: by name, a `Parameter` (unknown) or a bare value (known).
    observe: by data column, a state's name, h(t, x, p) or an `Observation`. By default a column
        observes the state of its name.
    initial: by state, a number, a `Parameter` or g(p), at time `t0` (default: the first time in
        the data). Other states start unknown. "steady", for one state or in place of the dict,
        starts at the steady state that the model settles to.
    bounds: by state, (lower, upper). Either may be None.
    guess: by state, or one for all, the range (low, high) that a hidden state's starts come from.
    inputs: data columns that f reads as p[name]; or, by column, "hold" or "linear".
    symmetry: permutations of the states' positions that leave the equations unchanged.
    events: the `Dose`s and `Event`s of every experiment.
    process_noise: by state of an ODE or a map, the sd of white forcing, per square root of time or
        per iteration: a number, or the name of a parameter.
    """

    takes_process_noise = False
    closed = False  # whether it is in closed form, and has no states
    discrete = False  # whether time passes in whole iterations
    delays: tuple[Any, ...] = ()  # the parameters that are delays, or functions that give them
    events: tuple[Happening, ...] = ()
    steady: tuple[str, ...] = ()  # the states that start at their steady value
    algebraic: tuple[str, ...] = ()
    process_noise: Mapping[str, Any] = MappingProxyType({})
    # The shape of each measurement that returns an array, once its entries stand in its place.
    arrays: Mapping[str, tuple[int, ...]] = MappingProxyType({})
    _rooted = False  # whether its functions took roots when a verb last checked them
    # What a checkpoint knows a model by. An attribute that joins these needs a default on the
    # class, which stands for it in older checkpoints.
    IDENTITY: tuple[str, ...] = ("f", "states", "parameters", "observe", "initial", "t0", "bounds")
    IDENTITY += ("guess", "inputs", "symmetry", "events", "steady", "algebraic", "process_noise")

    def __init__(
        self,
        f: UserFunction,
        *,
        states: Sequence[str] = (),
        parameters: Mapping[str, object] | None = None,
        observe: Observe | None = None,
        initial: Mapping[str, object] | str | None = None,
        t0: float | None = None,
        bounds: Bounds | None = None,
        guess: Guess | None = None,
        inputs: Sequence[str] | Mapping[str, str] = (),
        symmetry: Sequence[Sequence[int]] = (),
        events: Sequence[Happening] = (),
        process_noise: Mapping[str, float | str] | None = None,
    ) -> None:
        if not callable(f):
            raise InputError(f"A model's first argument must be its function, not {f!r}.")
        self.f = f
        self.states = () if self.closed else _state_names(states)
        self.parameters = _by_name("parameters", parameters)
        self.observe = {
            column: what if isinstance(what, Observation) else Observation(what)
            for column, what in _by_name("observe", observe).items()
        }
        first = dict.fromkeys(self.states, STEADY) if _is_steady(initial) else initial
        first = _by_name("initial", first)
        self.initial = {state: value for state, value in first.items() if not _is_steady(value)}
        self.steady = tuple(state for state in first if state not in self.initial)
        self.events = as_events(events)
        self.process_noise = _by_name("process_noise", process_noise)
        self.t0 = None if t0 is None else _number("t0", t0)
        self.bounds = self._ranges("bounds", _by_name("bounds", bounds))
        if guess is not None and not isinstance(guess, Mapping):
            guess = dict.fromkeys(self.states, guess)
        self.guess = self._ranges("guess", guess or {})
        inputs = [inputs] if isinstance(inputs, str) else inputs
        self.inputs = dict(inputs) if isinstance(inputs, Mapping) else dict.fromkeys(inputs, "auto")
        self.symmetry = [tuple(permutation) for permutation in symmetry]
        self._check_declarations()

    def _ranges(self, option: str, ranges: Mapping[str, object]) -> dict[str, Range]:
        self.check_states(option, ranges)
        checked = {}
        for state, given in ranges.items():
            pair: Any = (given, given) if option == "guess" and np.isscalar(given) else given
            try:
                low, high = pair
                low = -np.inf if low is None else float(low)
                high = np.inf if high is None else float(high)
            except (TypeError, ValueError):
                raise InputError(
                    f"{option} for {state} must be a pair (lower, upper), but is {given!r}."
                ) from None
            if not low <= high:
                raise InputError(
                    f"{option} for {state} has lower {low:g} above upper {high:g}. Swap them."
                )
            if option == "guess" and not np.isfinite(high - low):
                raise InputError(f"guess for {state} must be finite, but is {given!r}.")
            checked[state] = (low, high)
        return checked

    def _check_declarations(self) -> None:
        self.check_states("initial", [*self.initial, *self.steady])
        self.check_events("events", self.events)
        for column, seen in self.observe.items():
            self.check_values(f'The Observation of "{column}"', seen.names)
        plain = [seen.what for seen in self.observe.values() if not isinstance(seen, Sensor)]
        self.check_states("observe", [what for what in plain if isinstance(what, str)])
        self._check_spatial()
        self._check_process_noise()
        for name, value in self.parameters.items():
            value = as_value(value)
            if value is None or isinstance(value, str):
                raise InputError(
                    f"The parameter {name} must be a number or a Parameter, but is {value!r}."
                )
            if isinstance(value, np.ndarray) and np.isnan(value).any():
                raise InputError(f"The parameter {name} is NaN. Give a number, or a Parameter.")
        for state, value in self.initial.items():
            if not callable(value) and not isinstance(value, Parameter):
                low, high = self.bounds.get(state, (-np.inf, np.inf))
                if not low <= _number(f"initial for {state}", value) <= high:
                    raise InputError(
                        f"initial for {state} is {value}, outside its bounds ({low:g}, {high:g})."
                    )
        for name, mode in self.inputs.items():
            check_choice(f"The input {name}", mode, ["auto", "hold", "linear"])
            if name in self.parameters:
                raise InputError(f"{name} is both an input and a parameter. Rename one of them.")
        for permutation in self.symmetry:
            if sorted(permutation) != list(range(len(self.states))):
                raise InputError(
                    f"A symmetry must be a permutation of 0 to {len(self.states) - 1}, "
                    f"but is {list(permutation)}."
                )

    def _check_process_noise(self) -> None:
        self.check_states("process_noise", self.process_noise)
        if self.process_noise and not self.takes_process_noise:
            raise InputError(
                f"process_noise is for an ODE or a Map, but the model is a {type(self).__name__}. "
                "Weak4DVar or denoise allow it a model error."
            )
        for state, value in self.process_noise.items():
            what = f"process_noise for {state}"
            if isinstance(value, Parameter):
                raise InputError(
                    f"{what} is a Parameter. Declare that among the model's parameters, and give "
                    f'its name here, as in process_noise={{"{state}": "noise"}}.'
                )
            if callable(value):
                raise InputError(
                    f"{what} is a function, but must not depend on the state. For dx = f dt + "
                    "s g(x) dW, take z, the integral of 1 / g, as the state. That is Lamperti's "
                    "transform: dz = (f / g - s^2 g' / 2) dt + s dW. If g(x) = x, z is log x."
                )
            if isinstance(value, str):
                self.check_values(what, [value])
            elif _number(what, value) < 0:
                raise InputError(f"{what} is {value}, but an sd must not be negative.")

    def process_sd(self, p: Parameters) -> State:
        """By state, that of its process noise."""
        given = (self.process_noise.get(state, 0.0) for state in self.states)
        return jnp.stack([jnp.asarray(p[v] if isinstance(v, str) else v, float) for v in given])

    def without_process_noise(self) -> Self:
        model = copy.copy(self)
        model.process_noise = {}
        return model

    @property
    def spatial(self) -> list[str]:
        """By name, whatever it declares that only 4D-Var on a field can take."""
        sensors = any(isinstance(seen, Sensor) for seen in self.observe.values())
        return ["a Sensor"] * sensors + ["a Parameter that varies in space"] * bool(self.varying)

    @property
    def varying(self) -> list[str]:
        """The parameters that vary in space."""
        return [name for name, own in self.unknowns.items() if own.varies]

    @property
    def domain(self) -> Self:
        """The model that is integrated."""
        return self

    def further_functions(self) -> dict[str, UserFunction]:
        """By name, the user's functions that only its kind has, as functions (t, x, p)."""
        return {}

    def _check_spatial(self) -> None:
        if self.spatial:
            raise InputError(f"Only a PDE can have {self.spatial[0]}. Use bf.PDE, or remove that.")

    def identity(self) -> dict[str, object]:
        """A user's own subclass is known by all its public attributes."""
        own = () if type(self).__module__.startswith("batchfit.") else vars(self)
        names = [*self.IDENTITY, *(name for name in own if not name.startswith("_"))]
        return {name: getattr(self, name) for name in names} | {"unknowns": list(self.unknowns)}

    def check_states(self, option: str, names: Iterable[str]) -> None:
        if names := list(names):  # a field has many states
            _check_names(option, names, "state", dict.fromkeys(self.states))

    def check_parameters(self, option: str, names: Iterable[str]) -> None:
        _check_names(option, names, "parameter", self.quantities)

    def check_values(self, option: str, names: Iterable[str]) -> None:
        """They must be parameters of one number each."""
        for name in names:
            self.check_parameters(option, [name])
            value = self.quantities[name]
            if np.shape(value.value if isinstance(value, Parameter) else as_value(value)) != ():
                raise InputError(
                    f"{option} names {name}, which holds several numbers. Name a parameter of one."
                )

    def check_events(self, option: str, events: Iterable[Happening]) -> None:
        for event in events:
            what = f"A{' Dose' if isinstance(event, Dose) else 'n Event'} in {option}"
            self.check_values(what, event.names)
            if isinstance(event, Dose):
                self.check_states(what, [event.to])
                if event.to in self.algebraic:
                    raise InputError(
                        f"{what} goes to {event.to}, which is algebraic, so its constraint would "
                        "undo it. Give it to a differential state."
                    )

    @property
    def quantities(self) -> Parameters:
        """The parameters, and the initial values that are declared as a `Parameter`."""
        unknown = {initial_name(s): v for s, v in self.initial.items() if isinstance(v, Parameter)}
        return self.parameters | unknown

    @property
    def unknowns(self) -> dict[str, Parameter]:
        return {name: v for name, v in self.quantities.items() if isinstance(v, Parameter)}

    def values(self, overrides: Mapping[str, object] | None = None) -> Parameters:
        """A value for every parameter: from `overrides`, else its constant or its guess."""
        self.check_parameters("parameters", overrides or {})
        return {
            name: value.value if isinstance(value, Parameter) else as_value(value)
            for name, value in (self.quantities | dict(overrides or {})).items()
        }

    def with_parameters(self, changes: Mapping[str, object]) -> Self:
        """A copy in which some parameters have other values, known or unknown."""
        self.check_parameters("The setting", changes)
        model = copy.copy(self)
        model.parameters = {name: changes.get(name, old) for name, old in self.parameters.items()}
        model.initial = {s: changes.get(initial_name(s), old) for s, old in self.initial.items()}
        model._check_declarations()
        return model

    def snapshot(self) -> Self:
        """A copy that shares no array, list or dict with this one."""
        model = copy.copy(self)
        vars(model).update(copied(vars(self)))
        return model

    def observing(self, observe: Mapping[str, Observation]) -> Self:
        """A copy with other measurements."""
        model = copy.copy(self)
        model.observe = dict(observe)
        model._check_declarations()
        return model

    def by_entry(self, by_column: Mapping[str, Tree]) -> dict[str, Tree]:
        """With the value of each of its `arrays` under the name of each entry."""
        return {
            entry_name(name, at): value
            for name, value in by_column.items()
            for at in np.ndindex(self.arrays.get(name, ()))
        }

    def joined(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With one column for each of its `arrays`, in the place of their entries."""
        for name, shape in self.arrays.items():
            entries = np.stack([columns.pop(entry_name(name, at)) for at in np.ndindex(shape)], 1)
            columns[name] = entries.reshape(len(entries), *shape, *entries.shape[2:])
        return columns

    def initial_value(self, state: str, p: Parameters) -> Number:
        value = self.initial[state]
        if isinstance(value, Parameter):
            return p[initial_name(state)]
        return value(p) if callable(value) else value

    def measure(
        self, observations: Sequence[Observation], t: Number, x: State, p: Parameters
    ) -> Float[Array, " channels"]:
        """What the observations read at one state, before any logarithm."""
        position = {state: index for index, state in enumerate(self.states)}
        direct = [position.get(o.what) if isinstance(o.what, str) else None for o in observations]
        if None not in direct:
            return x if direct == list(range(len(x))) else x[np.array(direct)]
        readings = [
            x[position[o.what]] if isinstance(o.what, str) else self._reading(o.what, t, x, p)
            for o in observations
        ]
        return jnp.stack(readings)

    def _reading(self, h: UserFunction, t: Number, x: State, p: Parameters) -> State:
        return self.called(lambda: jnp.reshape(h(t, x, p), ()))

    def field(self, t: Number, x: State, p: Parameters) -> State:
        """The user's function, as an array."""
        return self.called(lambda: as_real(self.f(t, x, p), x.dtype))

    def called(self, function: Callable[[], State]) -> State:
        """What one of its functions gives, with a finite slope at any root of zero."""
        return with_flat_roots(function) if self._rooted else function()

    @abstractmethod
    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        """The state at t + h, by one step of the model's own scheme."""

    @abstractmethod
    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        """The accurate solution at times `t`, from `x0` at t[0]: times x states.

        `inputs` holds, for each interval of `t`, the input at its start and at its end. Rows
        after the solution fails are NaN.
        """


def as_real(values: object, dtype: np.dtype) -> State:
    """The result of a model's function. A cast would drop an imaginary part."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise InputError(f"The model's function {COMPLEX}")
    return jnp.asarray(values, dtype=dtype)


def _is_steady(value: object) -> bool:
    return isinstance(value, str) and value == STEADY


def _check_names(option: str, names: Iterable[str], kind: str, known: Mapping[str, object]) -> None:
    for name in names:
        if name not in known:
            raise InputError(
                f'{option} names "{name}", which is not a {kind} of the model. '
                f"Its {kind}s are: {listed(known)}."
            )


def _state_names(states: Iterable[str]) -> tuple[str, ...]:
    if isinstance(states, str) or not hasattr(states, "__iter__"):
        raise InputError(f'states must be a list of names, such as ["S", "I"], but is {states!r}.')
    names = tuple(states)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'states must name the states, such as ["S", "I"], but is {states!r}.')
    if len(set(names)) < len(names):
        raise InputError(f"states has a name twice: {listed(names)}. Give each its own.")
    return names


def _by_name(option: str, value: object) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        also = ', or "steady"' * (option == "initial")
        raise InputError(f"{option} must be a dict by name{also}, but is {value!r}.")
    return dict(value or {})


def _number(option: str, value: Any) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{option} must be a finite number, but is {value!r}.")
