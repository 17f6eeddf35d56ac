"""Steps that estimate their own error: Steinebach's Rodas5P, and Cash and Karp's explicit one.

The first has the form of `rosenbrock`, with eight stages and order five, and it is L-stable. The
last stage is the error of a formula of order four.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number
from batchfit.integrate.embedded.factors import Elimination

ORDER = 5
GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256]
_A = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    *([*_LAST, 0.030198172008377946] + [1.0] * more for more in range(3)),
]
_G = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125]
    + [-0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783]
    + [-19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047]
    + [-40.06618937091002, -54.66780262877968, -9.48861652309627],
]
_C = [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
_D = [GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069]
ASIDE = 1e-100  # from a state of zero, where a fractional power has no second derivative
_EXPLICIT_A = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [3 / 10, -9 / 10, 6 / 5],
    [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
    [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
]
_FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])


def explicit_embedded_step(f: Field, t: Number, x: Array, h: Number) -> tuple[Array, Array]:
    """The state at t + h, and its error."""
    f, slopes = jax.jit(f), list[Array]()

    def rise(weights: Sequence[float]) -> Array:
        terms = ((h * w) * k for w, k in zip(weights, slopes, strict=True) if w)
        return jnp.asarray(sum(terms, jnp.zeros_like(x)))

    for row in _EXPLICIT_A:
        slopes.append(f(t + sum(row) * h, x + rise(row)))
    return x + rise(_FIFTH.tolist()), rise((_FIFTH - _FOURTH).tolist())


def embedded_step(
    elimination: Elimination, f: Field, t: Number, x: Array, h: Number
) -> tuple[Array, Array]:
    """The state at t + h, and its error."""
    f = jax.jit(f)  # traced once for all the stages
    drift, jacobian, identity = elimination.linearised(f, jnp.asarray(t, x.dtype), x + ASIDE)
    matrix = identity / GAMMA - h * jacobian
    factors = elimination.factorise(jax.lax.stop_gradient(matrix))
    substitute = jax.jit(lambda factors, rise: elimination.substitute(factors, rise))
    solve = jax.custom_jvp(lambda matrix, factors, rise: substitute(factors, rise))

    @solve.defjvp
    def solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        found = solve(*primals)
        return found, substitute(primals[1], tangents[2] - elimination.times(tangents[0], found))

    @jax.jit
    def stage(c: Array, d: Array, point: Array, earlier: Array) -> Array:
        return solve(matrix, factors, earlier + h * (f(t + c * h, point) + (d * h) * drift))

    points, sums = jnp.broadcast_to(x, (len(_A), len(x))), jnp.zeros((len(_A), len(x)))
    a, g = (np.array([np.pad(row, (0, len(_A) - len(row))) for row in own]) for own in (_A, _G))

    def onward(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (points, sums, _), (c, d, a, g) = carry, row
        rise = stage(c, d, points[0], sums[0])
        points, sums = points + a[:, None] * rise, sums + g[:, None] * rise
        return (jnp.roll(points, -1, 0), jnp.roll(sums, -1, 0), points[0] + rise), rise

    # One stage is traced. Each sees the sums of all, with its own first.
    turned = [np.array([np.roll(own[:, k], -k) for k in range(len(_A))]) for own in (a, g)]
    rows = np.array(_C), np.pad(_D, (0, 3)), *turned
    (_, _, end), rises = jax.lax.scan(onward, (points, sums, x), rows)
    return end, rises[-1]
