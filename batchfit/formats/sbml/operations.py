"""The operations of SBML's and PEtab's formulas, as functions of JAX's numbers."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.hints import Number

LEAST_BASE = 1e-150
LONGEST_FOLD = 100  # operations, each on the last one's result. Thousands overflow XLA's stack.
ROUNDING = 4 * np.finfo(float).eps  # of a logarithm or a root


def _folded(function: Callable, empty: object) -> Callable:
    """An associative operation of any number of operands."""

    def fold(*operands: Number) -> Any:
        if len(operands) > LONGEST_FOLD:
            pieces = range(0, len(operands), LONGEST_FOLD)
            return fold(*(fold(*operands[k : k + LONGEST_FOLD]) for k in pieces))
        return functools.reduce(function, operands) if operands else empty

    return fold


def _inverse(function: Callable) -> Callable:
    return lambda x: 1 / function(x)


def _of_inverse(function: Callable) -> Callable:
    return lambda x: function(jnp.divide(1.0, x))


def _power(base: Number, exponent: Number, exact: bool = False) -> Number:
    """The real part, so that a concentration that is rounded below zero does no harm."""
    if isinstance(exponent, float) and exponent % 1 == 0 and abs(exponent) <= 16:
        return jnp.asarray(base) ** int(exponent)
    size = jnp.maximum(jnp.abs(base), LEAST_BASE)
    turn = jax.lax.stop_gradient(jnp.maximum(-base, 0) / size * (jnp.cos(np.pi * exponent) - 1))
    raised = _whole_if_near(size**exponent) if exact else jnp.exp(exponent * jnp.log(size))
    return raised * (1 + turn)


def _divided(a: Number, b: Number) -> Number:
    """The correctly rounded quotient. XLA multiplies by the reciprocal of a divisor that is
    constant or shared, even across a barrier. So each operand is made to depend on the other."""
    return jnp.where(b != b, b, a) / jnp.where(a != a, a, b)


@jax.custom_jvp
def _whole_if_near(y: Number) -> Number:
    """The whole number that y misses by its rounding only, or else y."""
    whole = jnp.round(y)
    return jnp.where(jnp.abs(y - whole) <= ROUNDING * jnp.abs(whole), whole, y)


_whole_if_near.defjvp(lambda y, dy: (_whole_if_near(y[0]), dy[0]))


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
    "log": lambda x, base: jnp.log(x) * jnp.divide(1.0, jnp.log(base)),
    "power": _power,
    "rem": jnp.fmod,
    "quotient": lambda a, b: jnp.trunc(jnp.divide(a, b)),
}
OF_MANY = {"plus": _folded(operator.add, 0.0), "times": _folded(operator.mul, 1.0)}
OF_MANY |= {"max": _folded(jnp.maximum, -np.inf), "min": _folded(jnp.minimum, np.inf)}
COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
LOGIC = {"and": _folded(jnp.logical_and, True), "or": _folded(jnp.logical_or, False)}
LOGIC |= {"xor": _folded(jnp.logical_xor, False), "not": jnp.logical_not}
SUDDEN = {"piecewise", "floor", "ceiling", "rem", "quotient", "sign", *COMPARISONS, *LOGIC}
QUICK = FUNCTIONS | OF_TWO | OF_MANY
# Where a sudden operation reads the result, its last digit can decide: 49 / 49 must not be below 1.
EXACT: dict[str, Callable] = QUICK | {
    "divide": _divided,
    "power": functools.partial(_power, exact=True),
}
EXACT["log"] = lambda x, base: _whole_if_near(QUICK["log"](x, base))
EXACT["quotient"] = lambda a, b: jnp.trunc(_divided(a, b))
