"""JAX's elementwise primitives, written in the operations that the kernel has.

The special functions use the recurrences, series and asymptotic expansions of Abramowitz and
Stegun, "Handbook of Mathematical Functions", with enough terms for float64.
"""

import functools
import math
from collections.abc import Callable, Sequence

from batchfit.tapes.graph import Graph
from batchfit.tapes.nodes import Number, Scalar, UnknownOperationError

BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510  # B2, B4, ...
SHIFT = 12  # steps of a recurrence, after which an asymptotic series is good
BESSEL_SWITCH = 18.0  # from the power series to the asymptotic one


def on_nodes(graph: Graph, formula: Callable[..., Scalar]) -> Callable[..., int]:
    """A formula of scalars, as a function of nodes."""
    return lambda *nodes: formula(*(Scalar(graph, node) for node in nodes)).node


def polynomial(x: Scalar, *coefficients: Number) -> Scalar:
    """The constant term comes first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], x.like(0))


def truncated(x: Scalar) -> Scalar:
    return _sign(x) * abs(x).apply("floor")


def rounded_away_from_zero(x: Scalar) -> Scalar:
    whole = abs(x).apply("floor")
    return _sign(x) * (whole + (abs(x) - whole >= 0.5))


def is_nan(x: Scalar) -> Scalar:
    return ~x.equals(x)


def sorts_before(a: Scalar, b: Scalar) -> Scalar:
    """As `<`, with NaN after every number."""
    return (a < b) | (is_nan(b) & a.equals(a))


def _sign(x: Scalar) -> Scalar:
    return (x > 0) - (x < 0)


def _log_add_exp(a: Scalar, b: Scalar) -> Scalar:
    gap = a.equals(b).where(0, abs(a - b))
    return a.apply("max", b) + (-gap).apply("exp").apply("log1p")


def _sin_pi(x: Scalar) -> Scalar:
    whole = x.apply("rint")
    return (1 - 2 * abs(whole.apply("rem", 2))) * (math.pi * (x - whole)).apply("sin")


def _cos_pi(x: Scalar) -> Scalar:
    return _sin_pi(0.5 - abs(x.apply("rem", 2)))


def _digamma(x: Scalar) -> Scalar:
    reflected = x < 0
    y = reflected.where(1 - x, x)
    far = y + SHIFT
    series = polynomial(1 / (far * far), 0, *(b / (2 * k) for k, b in enumerate(BERNOULLI, 1)))
    value = far.apply("log") - 0.5 / far - series - sum(1 / (y + k) for k in range(SHIFT))
    return value - reflected.where(math.pi / (math.pi * (x - x.apply("rint"))).apply("tan"), 0)


def _zeta(s: Scalar, q: Scalar) -> Scalar:
    """Hurwitz's, by the Euler-Maclaurin formula."""
    far = q + SHIFT
    tail, factor = far / (s - 1) + 0.5, s / far
    for k, b in enumerate(BERNOULLI, 1):
        tail += b / math.factorial(2 * k) * factor
        factor *= (s + (2 * k - 1)) * (s + 2 * k) / (far * far)
    value = sum(((q + k).apply("pow", -s) for k in range(SHIFT)), tail * far.apply("pow", -s))
    return (s < 1).where(math.nan, value)


def _polygamma(order: Scalar, x: Scalar) -> Scalar:
    """Of orders 1 and 2, which are the derivatives of `gammaln` that a Jacobian can need."""
    if order.known == 0:
        return _digamma(x)
    if order.known not in (1, 2):
        raise UnknownOperationError("polygamma")
    reflected, sine = x < 0, _sin_pi(x)
    value = _zeta(order + 1, reflected.where(1 - x, x))
    if order.known == 1:
        return reflected.where(math.pi**2 / (sine * sine) - value, value)
    return -2 * (value + reflected.where(math.pi**3 * _cos_pi(x) / (sine * sine * sine), 0))


def _inverse_erf(y: Scalar) -> Scalar:
    """Halley's method, from Winitzki's approximation."""
    size = abs(y)
    log = (-size).apply("log1p") + size.apply("log1p")
    middle = 2 / (math.pi * 0.147) + log / 2
    x = ((middle * middle - log / 0.147).apply("sqrt") - middle).apply("max", 0).apply("sqrt")
    for _ in range(3):
        error = (size < 0.5).where(x.apply("erf") - size, (1 - size) - x.apply("erfc"))
        step = error * (math.sqrt(math.pi) / 2) * (x * x).apply("exp")
        x -= step / (1 + x * step)
    return _sign(y) * size.equals(1).where(math.inf, x)


def _scaled_bessel(order: int, x: Scalar) -> Scalar:
    """exp(-|x|) I(order, x), for order 0 or 1."""
    near, far = abs(x).apply("min", BESSEL_SWITCH), abs(x).apply("max", BESSEL_SWITCH)
    powers = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(36)]
    series = (
        polynomial(near * near / 4, *powers) * (-near).apply("exp") * (near / 2 if order else 1)
    )
    terms = [1.0]
    for k in range(1, 26):
        terms.append(terms[-1] * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k))
    asymptotic = polynomial(1 / far, *terms) / (2 * math.pi * far).apply("sqrt")
    return (abs(x) < BESSEL_SWITCH).where(series, asymptotic) * (_sign(x) if order else 1)


def _in_half_turns(name: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.apply(name, *others) / math.pi


_ANGLES: Sequence[str] = "asin", "acos", "atan", "atan2"
FORMULAS: dict[str, Callable[..., Scalar]] = {
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: ~a.equals(b),
    "not": lambda a: ~a,
    "neg": lambda a: -a,
    "div": lambda a, b: a / b,
    "square": lambda a: a * a,
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": polynomial,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "logistic": lambda a: 1 / (1 + (-a).apply("exp")),
    "exp2m1": lambda a: (math.log(2) * a).apply("expm1"),
    "log2p1": lambda a: a.apply("log1p") / math.log(2),
    "logaddexp": _log_add_exp,
    "sinpi": _sin_pi,
    "cospi": _cos_pi,
    "tanpi": lambda a: _sin_pi(a) / _cos_pi(a),
    **{f"{name}pi": _in_half_turns(name) for name in _ANGLES},
    "ceil": lambda a: -(-a).apply("floor"),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: ~a.equals(b),
    "lt_to": sorts_before,
    "le_to": lambda a, b: ~sorts_before(b, a),
    "eq_to": lambda a, b: a.equals(b) | (is_nan(a) & is_nan(b)),
    "sign": _sign,
    "is_finite": lambda a: abs(a) < math.inf,
    "clamp": lambda low, a, high: a.apply("max", low).apply("min", high),
    "digamma": _digamma,
    "polygamma": _polygamma,
    "zeta": _zeta,
    "erf_inv": _inverse_erf,
    "bessel_i0e": functools.partial(_scaled_bessel, 0),
    "bessel_i1e": functools.partial(_scaled_bessel, 1),
}
