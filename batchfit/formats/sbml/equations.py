"""A system's trees as the functions of an ODE."""

import graphlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError, listed
from batchfit.formats.sbml.document import System
from batchfit.formats.sbml.operations import SUDDEN
from batchfit.formats.sbml.scope import Scope
from batchfit.formats.sbml.trees import DEEPEST, TIME, TOO_DEEP, Tree, extent, parts, reached
from batchfit.hints import Number, UserFunction
from batchfit.models.model import Parameters

IDLE = "(no state)"  # stands in where nothing changes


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

    def _sorted(self, trees: Mapping[Tree, Tree]) -> None:
        graph = {name: parts(tree) | _rates_in(tree) for name, tree in trees.items()}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            names = [name if isinstance(name, str) else name[1] for name in error.args[1][1:]]
            raise self.error(f"{listed(names)} define each other in a circle. Break it.") from None

    def reads(self, trees: Sequence[Tree], defined: Mapping[str, Tree] | None = None) -> set:
        """All their parts, through the rules."""
        return reached(trees, self.system.rules if defined is None else defined)

    def varies(self, tree: Tree) -> bool:
        return bool(self.reads([tree]) & {TIME, *self.states})

    def check(self, trees: Sequence[Tree], where: str) -> None:
        if any(extent(tree)[0] > DEEPEST + 5 for tree in trees):  # with what a rate adds to a law
            raise self.error(f"{where} cannot be read, as {TOO_DEEP}. Simplify it.")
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

    def scope(
        self,
        t: Number,
        x: Array | Sequence,
        p: Parameters,
        more: Mapping[str, object] | None = None,
    ) -> Scope:
        given: dict[Tree, object] = {name: p[name] for name in self.parameters} | dict(more or {})
        return _Scope(self, given | {TIME: t}, x, p)

    def at_start(self, p: Parameters) -> Scope:
        scope = _Scope(self, {name: p[name] for name in self.parameters}, None, p)
        scope.given[TIME] = scope(self.start)
        return scope

    def field(self) -> UserFunction:
        def f(t: Number, x: Array, p: Parameters) -> Number:
            return jnp.array([*map(self.scope(t, x, p), self.rates.values())] or [0.0])

        return f

    def function(self, tree: Tree) -> UserFunction:
        return lambda t, x, p: jnp.asarray(self.scope(t, x, p)(tree), float)

    def first_values(self) -> dict[str, object]:
        """By state, its first value: a number, or a function of the parameters."""
        system = self.system
        read = self.reads([*self.rates.values(), *system.rules.values()])
        decides = system.events or any((name,) in read for name in SUDDEN)

        def first(name: str) -> Callable:
            def value(p: Parameters) -> Any:
                scope = self.at_start(p)
                return jnp.asarray((scope.exact if decides else scope)(name), float)

            return value

        trees = {name: self.initial[name] for name in self.states}
        values = {n: own if isinstance(own, float) else first(n) for n, own in trees.items()}
        return {**values} or {IDLE: 0.0}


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
        self.opening: Scope | None = None

    def _named(self, name: str) -> Any:
        if name in self.places:
            self.given[name] = self.x[self.places[name]]
            return self.given[name]
        if name in self.defined or self.x is None:
            return super()._named(name)
        self.opening = self.opening or self.equations.at_start(self.p)
        return (self.opening.exact if self.exact is self else self.opening)(name)

    def rate_of(self, tree: Tree) -> Number:
        equations = self.equations
        if tree in equations.algebraic:
            raise equations.error(f"the rate of {tree}, which is algebraic, is not supported.")
        if tree in equations.rates or not equations.varies(tree):
            return self(equations.rates.get(tree, 0.0))
        read = equations.reads([tree])
        x = [1.0 * jnp.asarray(self(own)) for own in (TIME, *equations.states)]
        slopes = [1.0, *(self(equations.rates[n]) if n in read else 0.0 for n in equations.states)]
        function = lambda own: equations.function(tree)(own[0], own[1:], self.p)  # noqa: E731
        return jax.jvp(function, (jnp.array(x),), (jnp.array(slopes),))[1]
