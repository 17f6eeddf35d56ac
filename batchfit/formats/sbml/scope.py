"""The values of trees, in JAX."""

import copy
import graphlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from batchfit.formats.sbml.operations import COMPARISONS, EXACT, LOGIC, QUICK, SUDDEN
from batchfit.formats.sbml.trees import Tree, parts
from batchfit.hints import Number


class Scope:
    """Evaluates trees, each branch once. `given` has values, and `defined` further trees."""

    def __init__(self, given: Mapping[Tree, object], defined: Mapping[str, Tree]) -> None:
        self.given, self.known, self.defined = dict(given), dict[Tree, Any](), defined
        self.operations = QUICK

    @cached_property
    def exact(self) -> "Scope":
        """The same scope, with quotients, logarithms and powers right to their last digit."""
        twin = copy.copy(self)
        twin.known, twin.operations = {}, EXACT
        vars(twin)["exact"] = twin
        return twin

    def __call__(self, tree: Tree) -> Any:
        if isinstance(tree, float):
            return tree
        if tree in self.given:
            return self.given[tree]
        if tree not in self.known:
            self.known[tree] = self._named(tree) if isinstance(tree, str) else self._of(*tree)
        return self.known[tree]

    def _named(self, name: str) -> Number:
        """A definition's value. Those that it reads come first, so a chain of any length is no
        deeper than one of its formulas."""
        graph, left = {}, [name]
        while left:
            if (own := left.pop()) not in graph:
                graph[own] = sorted(filter(self._is_pending, parts(self.defined[own])))
                left += graph[own]
        for own in graphlib.TopologicalSorter(graph).static_order():
            self.known[own] = self(self.defined[own])
        return self.known[name]

    def _is_pending(self, part: Tree) -> bool:
        return part in self.defined and part not in self.known and part not in self.given

    def holds(self, tree: Tree) -> Number:
        """Whether a condition is true."""
        if self.exact is not self:
            return self.exact.holds(tree)
        if (key := ("holds", tree)) not in self.known:
            name, *operands = tree if isinstance(tree, tuple) else (None,)
            if name in COMPARISONS:
                values = [*map(self, operands)]
                self.known[key] = LOGIC["and"](*map(COMPARISONS[name], values, values[1:]))
            elif name in LOGIC:
                self.known[key] = LOGIC[name](*map(self.holds, operands))
            else:
                self.known[key] = self(tree) != 0
        return self.known[key]

    def _of(self, name: str, *operands: Tree) -> Number:
        if name in COMPARISONS or name in LOGIC:
            return jnp.where(self.holds((name, *operands)), 1.0, 0.0)
        if name == "piecewise":
            found = self(operands[-1]) if len(operands) % 2 else np.nan
            for value, condition in reversed([*zip(operands[::2], operands[1::2], strict=False)]):
                found = jnp.where(self.holds(condition), self(value), found)
            return found
        if name == "rate_of":
            return self.rate_of(*operands)
        if name in SUDDEN and self.exact is not self:
            return self.exact((name, *operands))
        return self.operations[name](*map(self, operands))

    def rate_of(self, tree: Tree) -> Number:
        """A tree's derivative by the time. Nothing changes in a scope without states."""
        return 0.0
