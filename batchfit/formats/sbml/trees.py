"""A formula is a tree: a number, a name, or a tuple of an operation and its operands."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Tree = Any
TIME = ("time",)
LEAST_BASE = 1e-150


def _folded(function: Callable, empty: object) -> Callable:
    return lambda *operands: functools.reduce(function, operands) if operands else empty


def _inverse(function: Callable) -> Callable:
    return lambda x: 1 / function(x)


def _of_inverse(function: Callable) -> Callable:
    return lambda x: function(jnp.divide(1.0, x))


FUNCTIONS: dict[str, Callable] = {
    name: getattr(jnp, name)
    for kind in ("sin", "cos", "tan")
    for name in (kind, f"{kind}h", f"arc{kind}", f"arc{kind}h")
}
for _name, _plain in {"csc": "sin", "sec": "cos", "cot": "tan"}.items():
    for _h in ("", "h"):
        FUNCTIONS[_name + _h] = _inverse(FUNCTIONS[_plain + _h])
        FUNCTIONS[f"arc{_name}{_h}"] = _of_inverse(FUNCTIONS[f"arc{_plain}{_h}"])
FUNCTIONS |= {"exp": jnp.exp, "ln": jnp.log, "sqrt": jnp.sqrt, "abs": jnp.abs, "sign": jnp.sign}
FUNCTIONS |= {"floor": jnp.floor, "ceiling": jnp.ceil, "negative": operator.neg}
FUNCTIONS["factorial"] = lambda n: jnp.round(jnp.exp(jax.scipy.special.gammaln(n + 1)))
OF_TWO: dict[str, Callable] = {
    "minus": operator.sub,
    "divide": lambda a, b: a * jnp.divide(1.0, b),  # so that a tape divides by a constant once
    "power": jnp.power,
    "rem": jnp.fmod,
    "quotient": lambda a, b: jnp.trunc(jnp.divide(a, b)),
}
OF_MANY = {"plus": _folded(operator.add, 0.0), "times": _folded(operator.mul, 1.0)}
OF_MANY |= {"max": _folded(jnp.maximum, -np.inf), "min": _folded(jnp.minimum, np.inf)}
COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
LOGIC = {"and": _folded(jnp.logical_and, True), "or": _folded(jnp.logical_or, False)}
LOGIC |= {"xor": _folded(jnp.logical_xor, False), "not": jnp.logical_not}
SUDDEN = {"piecewise", "floor", "ceiling", "rem", "quotient", "sign", *COMPARISONS, *LOGIC}
_NUMERIC = FUNCTIONS | OF_TWO | OF_MANY


def parts(tree: Tree) -> set:
    """Its names, and each of its operations as a tuple of one."""
    if isinstance(tree, tuple):
        return {tree[:1]}.union(*map(parts, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def substituted(tree: Tree, changes: Mapping[Tree, Tree]) -> Tree:
    """With each name or branch that `changes` has replaced."""
    if not isinstance(tree, float) and tree in changes:
        return changes[tree]
    if isinstance(tree, tuple):
        return tree[0], *(substituted(operand, changes) for operand in tree[1:])
    return tree


class Scope:
    """Evaluates trees, each branch once. `given` has values, and `defined` further trees."""

    def __init__(self, given: Mapping[Tree, Any], defined: Mapping[str, Tree]) -> None:
        self.known, self.defined = dict(given), defined

    def __call__(self, tree: Tree) -> Any:
        if isinstance(tree, float):
            return tree
        if tree not in self.known:
            self.known[tree] = (
                self(self.defined[tree]) if isinstance(tree, str) else self._of(*tree)
            )
        return self.known[tree]

    def holds(self, tree: Tree) -> Any:
        name, *operands = tree if isinstance(tree, tuple) else (None,)
        if name in COMPARISONS:
            values = [*map(self, operands)]
            return LOGIC["and"](*map(COMPARISONS[name], values, values[1:]))
        return LOGIC[name](*map(self.holds, operands)) if name in LOGIC else self(tree) != 0

    def _of(self, name: str, *operands: Tree) -> Any:
        if name in COMPARISONS or name in LOGIC:
            return jnp.where(self.holds((name, *operands)), 1.0, 0.0)
        if name == "piecewise":
            found = self(operands[-1]) if len(operands) % 2 else np.nan
            for value, condition in reversed([*zip(operands[::2], operands[1::2], strict=False)]):
                found = jnp.where(self.holds(condition), self(value), found)
            return found
        if name == "power":
            return _power(*map(self, operands))
        return _NUMERIC[name](*map(self, operands))


def _power(base: Any, exponent: Any) -> Any:
    """The real part, so that a concentration that is rounded below zero does no harm."""
    if isinstance(exponent, float) and exponent % 1 == 0 and abs(exponent) <= 16:
        return jnp.asarray(base) ** int(exponent)
    size = jnp.maximum(jnp.abs(base), LEAST_BASE)
    turn = jax.lax.stop_gradient(jnp.maximum(-base, 0) / size * (jnp.cos(np.pi * exponent) - 1))
    return jnp.exp(exponent * jnp.log(size)) * (1 + turn)
