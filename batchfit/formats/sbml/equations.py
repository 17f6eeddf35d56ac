"""A system's trees as the functions of an ODE."""

import graphlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.errors import InputError, listed
from batchfit.events import MOST_CHAINED, Event
from batchfit.formats.sbml.document import System, Trigger
from batchfit.formats.sbml.trees import SUDDEN, TIME, Scope, Tree, parts, substituted
from batchfit.hints import UserFunction
from batchfit.models.model import Parameters

IDLE = "(no state)"  # stands in where nothing changes
JUST_AFTER = 2.0**-40


class Equations:
    """`parameters` are the names that the functions read from p. Any other constant is worked out
    from its first value. `start` is a tree for the time at which an experiment begins."""

    def __init__(self, system: System, parameters: Sequence[str], start: Tree = 0.0) -> None:
        self.system, self.parameters, self.start = system, list(parameters), start
        self.algebraic = self._matched()
        self.states = list(dict.fromkeys([*system.rates, *self.algebraic]))
        constants = system.first.keys() - {*self.states, *parameters}
        self.constants = {name: system.first[name] for name in constants}
        self.initial = {n: tree for n, tree in system.first.items() if n not in self.parameters}
        self._sorted(self.initial | system.rules)
        self.rates = {name: self._diluted(name) for name in self.states} | self.algebraic
        self._sorted(system.rules | {("rate_of", n): tree for n, tree in self.rates.items()})
        self.check([*self.rates.values(), *self.states], "the equations")

    def error(self, text: str) -> InputError:
        return InputError(f"{self.system.label}: {text}")

    def _sorted(self, trees: Mapping[Any, Tree]) -> None:
        graph = {name: parts(tree) | _rates_in(tree) for name, tree in trees.items()}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            names = [name if isinstance(name, str) else name[1] for name in error.args[1][1:]]
            raise self.error(f"{listed(names)} define each other in a circle. Break it.") from None

    def reads(self, trees: Sequence[Tree], defined: Mapping[str, Tree] | None = None) -> set:
        """All their parts, through the rules."""
        defined, found = self.system.rules if defined is None else defined, set[Any]()
        left = set().union(*map(parts, trees))
        while left:
            found.add(part := left.pop())
            left |= parts(defined.get(part)) - found
        return found

    def varies(self, tree: Tree) -> bool:
        return bool(self.reads([tree]) & {TIME, *self.states})

    def check(self, trees: Sequence[Tree], where: str) -> None:
        defined = self.initial | self.system.rules
        for name in sorted(n for n in self.reads(trees, defined) if isinstance(n, str)):
            if name not in defined and name not in self.parameters:
                raise self.error(f'"{name}", in {where}, is not defined. Check its spelling.')
            if isinstance(value := defined.get(name), float) and math.isnan(value):
                raise self.error(f"{name} has no value. Give it one.")

    def _matched(self) -> dict[str, Tree]:
        """Each constraint, by the state that it determines."""
        from scipy.optimize import linear_sum_assignment

        system = self.system
        if not system.constraints:
            return {}
        reads = [self.reads([tree]) for tree in system.constraints]
        fits = np.array([[name in own for name in system.unsettled] for own in reads])
        rows, columns = linear_sum_assignment(fits, maximize=True)
        if fits[rows, columns].sum() < len(reads) or fits.any(axis=0).sum() > len(reads):
            raise self.error(
                "it is not clear what its algebraic rules determine. Mark the rest constant."
            )
        found = {
            system.unsettled[k]: system.constraints[j] for j, k in zip(rows, columns, strict=True)
        }
        for name in found:
            if isinstance(system.first[name], float) and math.isnan(system.first[name]):
                system.first[name] = 1.0  # where the search for it begins
        begun = self.reads([*system.first.values()], system.first | system.rules)
        if unclear := sorted(begun & found.keys()):
            raise self.error(
                f"a first value depends on {listed(unclear)}, which an algebraic rule determines. "
                "That is not supported: write the rule as an assignment."
            )
        return found

    def _diluted(self, name: str) -> Tree:
        system, rate = self.system, self.system.rates.get(name, 0.0)
        if (home := system.homes.get(name)) is None or name in system.undiluted:
            return rate
        if not self.varies(home) or system.rates.get(home) == 0.0 and home not in self.algebraic:
            return rate
        if self.reads([home]) & {*((own,) for own in SUDDEN), *self.algebraic, name}:
            raise self.error(
                f"the size of {home} jumps by a rule, or depends on {name} or on an algebraic "
                f"rule. That is not supported: give {name} as an amount."
            )
        return "minus", rate, ("times", name, ("divide", ("rate_of", home), home))

    def scope(self, t: Any, x: Any, p: Parameters, more: Mapping[str, Any] | None = None) -> Scope:
        given: dict[Any, Any] = {name: p[name] for name in self.parameters} | dict(more or {})
        return _Scope(self, given | {TIME: t}, x, p)

    def at_start(self, p: Parameters) -> Scope:
        scope = _Scope(self, {name: p[name] for name in self.parameters}, None, p)
        scope.known[TIME] = scope(self.start)
        return scope

    def field(self) -> UserFunction:
        def f(t: Any, x: Any, p: Parameters) -> Any:
            return jnp.array([*map(self.scope(t, x, p), self.rates.values())] or [0.0])

        return f

    def function(self, tree: Tree) -> UserFunction:
        return lambda t, x, p: jnp.asarray(self.scope(t, x, p)(tree), float)

    def first_values(self) -> Mapping[str, object]:
        def first(name: str) -> Callable:
            return lambda p: jnp.asarray(self.at_start(p)(name), float)

        trees = {name: self.initial[name] for name in self.states}
        values = {n: own if isinstance(own, float) else first(n) for n, own in trees.items()}
        return values or {IDLE: 0.0}

    def action(self, changes: Mapping[str, Tree], conserves: bool = True) -> UserFunction:
        """If it `conserves` the amounts, concentrations follow a change of their compartment."""
        homes = {n: home for n, home in self.system.homes.items() if n in self.states}
        moved = {n: h for n, h in homes.items() if conserves and self.reads([h]) & changes.keys()}

        def act(t: Any, x: Any, p: Parameters) -> Any:
            old = self.scope(t, x, p)
            values = [old(changes.get(name, name)) for name in self.states]
            new = self.scope(t, values, p)
            shares = [old(moved[n]) / new(moved[n]) if n in moved else 1.0 for n in self.states]
            return jnp.array([own * share for own, share in zip(values, shares, strict=True)])

        return act

    def events(self, starts: Sequence[float]) -> tuple[list[Event], list[UserFunction]]:
        """Those of every experiment; and the actions that each owes to its own start."""
        every, opening = [], []
        events = self._merged(self.system.events)
        for event in events:
            self.check([event.condition, *event.changes.values()], "an event")
            time, act = _time_of(event.condition), self.action(event.changes)
            if time is not None and time > max(starts):
                every.append(Event(act, at=time))
                continue
            every.append(Event(act, when=self.function(self._guard(event.condition))))
            if event.armed:
                own = {n: ("piecewise", v, event.condition, n) for n, v in event.changes.items()}
                opening.append(self.action(own))
        return every, opening

    def _merged(self, events: Sequence[Trigger]) -> list[Trigger]:
        """Events of one condition happen together."""
        found: dict[Tree, Trigger] = {}
        for event in events:
            if (other := found.get(event.condition)) is not None:
                reads = self.reads([*event.changes.values(), *other.changes.values()])
                meets = reads & {*event.changes, *other.changes}
                ordered = meets and not (event.from_trigger and other.from_trigger)
                if ordered or event.changes.keys() & other.changes or event.armed != other.armed:
                    raise self.error("the order of two events of one trigger is open. Join them.")
                event = event._replace(changes=other.changes | event.changes)
            found[event.condition] = event
        changed = {name for event in found.values() for name in event.changes}
        if sum(bool(self.reads([condition]) & changed) for condition in found) > MOST_CHAINED:
            raise self.error(
                f"over {MOST_CHAINED} events may set each other off, which is not supported."
            )
        return list(found.values())

    def _guard(self, condition: Tree, holds: bool = True) -> Tree:
        """A number that is not negative just where the condition `holds`, or does not."""
        name, *operands = condition if isinstance(condition, tuple) else (None,)
        if name == "not":
            return self._guard(operands[0], not holds)
        if name in ("and", "or") and operands:
            return "min" if (name == "and") == holds else "max", *(
                self._guard(own, holds) for own in operands
            )
        if name in ("gt", "ge", "lt", "le") and len(operands) == 2:
            a, b = operands if (name[0] == "g") == holds else operands[::-1]
            strict = (name[1] == "t") == holds
            margin = "plus", ("times", JUST_AFTER, ("abs", b)), 1e-290
            return "minus", ("minus", a, b), margin if strict else 0.0
        if name == "eq" and TIME in self.reads([condition]) or name == "xor":
            raise self.error(f'"{name}" in a trigger is not supported. Use inequalities.')
        return "piecewise", 1.0 if holds else -1.0, condition, -1.0 if holds else 1.0


def _time_of(condition: Tree) -> float | None:
    name, *operands = condition if isinstance(condition, tuple) else (None,)
    if name in ("lt", "le"):
        name, operands = f"g{name[1]}", operands[::-1]
    if name in ("gt", "ge") and len(operands) == 2 and operands[0] == TIME:
        time = operands[1]
        return time + (name == "gt") * JUST_AFTER * abs(time) if isinstance(time, float) else None
    return None


def _rates_in(tree: Tree) -> set:
    if not isinstance(tree, tuple):
        return set()
    return {tree} if tree[0] == "rate_of" else set().union(*map(_rates_in, tree[1:]))


class _Scope(Scope):
    """Without `x`, it is that of the start."""

    def __init__(self, equations: Equations, given: Mapping, x: Any, p: Parameters) -> None:
        rules = equations.system.rules
        super().__init__(given, rules | equations.initial if x is None else rules)
        self.equations, self.x, self.p = equations, x, p
        self.places = {} if x is None else {name: k for k, name in enumerate(equations.states)}
        self.opening = self if x is None else None

    def __call__(self, tree: Tree) -> Any:
        if isinstance(tree, str) and tree not in self.known:
            if tree in self.places:
                self.known[tree] = self.x[self.places[tree]]
            elif tree not in self.defined:
                self.opening = self.opening or self.equations.at_start(self.p)  # type: ignore[assignment]
                self.known[tree] = self.opening(tree)  # type: ignore[misc]
        return super().__call__(tree)

    def _of(self, name: str, *operands: Tree) -> Any:
        if name != "rate_of":
            return super()._of(name, *operands)
        equations, (tree,) = self.equations, operands
        if tree in equations.algebraic:
            raise equations.error(f"the rate of {tree}, which is algebraic, is not supported.")
        if tree in equations.rates or not equations.varies(tree):
            return self(equations.rates.get(tree, 0.0))
        read = equations.reads([tree])
        x = [1.0 * jnp.asarray(self(own)) for own in (TIME, *equations.states)]
        slopes = [1.0, *(self(equations.rates[n]) if n in read else 0.0 for n in equations.states)]
        function = lambda own: equations.function(tree)(own[0], own[1:], self.p)  # noqa: E731
        return jax.jvp(function, (jnp.array(x),), (jnp.array(slopes),))[1]


def inlined(system: System, numbers: Mapping[str, float]) -> None:
    """Put numbers in the place of some constants in the triggers, so that their times are known."""
    events = system.events
    system.events = [own._replace(condition=substituted(own.condition, numbers)) for own in events]
