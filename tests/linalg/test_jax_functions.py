"""JAX's common functions stay on the tapes, with the values and derivatives that XLA gives.

When a new JAX writes one of them with other primitives, the failure here names the primitive.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, special, stats

from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.tapes import fallbacks
from batchfit.tapes.library import load_kernel

pytestmark = pytest.mark.usefixtures("float64")
KNOTS, HEIGHTS = np.array([-2.0, -0.5, 0.1, 1.0, 2.5]), np.array([1.0, 3.0, -1.0, 0.5, 2.0])


def named(module, names, arguments):
    """`arguments` makes a function's own from a and b, which lie between -3 and 3."""
    return {
        f"{module.__name__}.{name}": lambda a, b, name=name: getattr(module, name)(*arguments(a, b))
        for name in names.split()
    }


def one(a, b):
    return (a,)


def two(a, b):
    return a, b


def unit(a, b):
    return (a / 3.1,)


def positive(a, b):
    return (jnp.abs(a) + 0.1,)


def positives(a, b):
    return jnp.abs(a) + 0.1, jnp.abs(b) + 0.1


def chance(a, b):
    return (0.5 + a / 6.001,)


def matrix(a, b):
    return jnp.stack([a, b, a * b + 1])


def definite(a, b):
    return matrix(a, b) @ matrix(a, b).T + jnp.eye(3)


def index(a):
    return (2 * a[0]).astype(int)


GROUPS = {
    "elementary": [
        named(
            jnp,
            "abs fabs negative positive sign square reciprocal cbrt exp exp2 expm1 sin cos tan "
            "sinh cosh tanh arctan arcsinh sinc deg2rad rad2deg real conj nan_to_num i0",
            one,
        ),
        named(jnp, "sqrt log log2 log10 log1p", positive),
        named(jnp, "arcsin arccos arctanh", unit),
        named(jnp, "arccosh", lambda a, b: (1.1 + a**2,)),
        named(jnp, "power float_power", lambda a, b: (jnp.abs(a), b)),
        named(jnp, "add subtract multiply divide hypot arctan2 logaddexp logaddexp2", two),
    ],
    "jumps": [
        named(jnp, "floor ceil trunc rint round signbit isnan isinf isfinite modf", one),
        named(
            jnp,
            "maximum minimum fmax fmin mod fmod floor_divide divmod copysign heaviside less "
            "less_equal greater greater_equal equal not_equal isclose allclose array_equal",
            two,
        ),
        named(jnp, "logical_and logical_or logical_xor", lambda a, b: (a > 0, b > 0)),
        named(jnp, "logical_not all any count_nonzero", lambda a, b: (a > -1,)),
        named(jnp, "interp", lambda a, b: (a, KNOTS, HEIGHTS * b[0])),
        named(jnp, "searchsorted", lambda a, b: (KNOTS, a)),
        named(jnp, "digitize", lambda a, b: (a, KNOTS)),
        {
            "clip": lambda a, b: jnp.clip(a, -1, jnp.abs(b)),
            "where": lambda a, b: jnp.where(a > b, a, b**2),
            "select": lambda a, b: jnp.select([a < -1, a < 1], [a, b], 2.0),
            "piecewise": lambda a, b: jnp.piecewise(a, [a < 0, a > 1], [jnp.sin, 2.0, jnp.cos]),
            "whole": lambda a, b: (5 * a).astype(int) // 2 + (5 * b).astype(int) % 3,
            "parity": lambda a, b: (5 * a).astype(int) & 1,
            "switch": lambda a, b: jax.lax.switch(index(a), [jnp.sin, jnp.cos, jnp.exp], b),
        },
    ],
    "arrays": [
        named(
            jnp,
            "sum prod mean var std max min ptp median argmax argmin nansum nanmean nanmax cumsum "
            "cumprod sort argsort diff gradient trapezoid flip diag vander unwrap",
            one,
        ),
        named(jnp, "dot vdot inner outer cross kron append convolve correlate polyval", two),
        named(jnp, "stack concatenate hstack vstack column_stack", lambda a, b: ([a, b],)),
        named(jnp, "trace tril triu transpose diagonal ravel", lambda a, b: (matrix(a, b),)),
        named(jnp, "roll repeat tile", lambda a, b: (a, 2)),
        {
            **{
                f"pad {mode}": lambda a, b, mode=mode: jnp.pad(a, 2, mode)
                for mode in ("constant", "edge", "wrap", "reflect")
            },
            **{
                f"at {how}": lambda a, b, how=how: getattr(a.at[::2], how)(b[:2])
                for how in ("set", "add", "subtract", "multiply", "min", "max")
            },
            "traced index": lambda a, b: b[index(a)],
            "traced take": lambda a, b: jnp.take(b, (2 * a).astype(int), fill_value=7.0),
            "traced update": lambda a, b: jax.lax.dynamic_update_slice(b, a[:1], [index(a)]),
            "einsum": lambda a, b: jnp.einsum("ij,j,k->ik", matrix(a, b), a, b),
            "linspace": lambda a, b: jnp.linspace(a[0], b[0], 4),
            "average": lambda a, b: jnp.average(a, weights=jnp.abs(b)),
            "fori_loop": lambda a, b: jax.lax.fori_loop(0, 3, lambda k, x: x * b + k, a),
            "map": lambda a, b: jax.lax.map(lambda x: jnp.sin(x) * b, a),
            "checkpoint": lambda a, b: jax.checkpoint(jnp.sin)(a),
        },
    ],
    "matrices": [
        named(jnp.linalg, "det inv slogdet norm", lambda a, b: (matrix(a, b),)),
        named(jnp.linalg, "solve matmul", lambda a, b: (matrix(a, b), b)),
        named(jnp.linalg, "cholesky", lambda a, b: (definite(a, b),)),
        named(linalg, "solve_triangular", lambda a, b: (definite(a, b), b)),
    ],
    "networks": [
        named(
            jax.nn,
            "relu relu6 leaky_relu elu celu selu gelu sigmoid log_sigmoid softplus soft_sign silu "
            "mish squareplus sparse_plus sparse_sigmoid hard_sigmoid hard_silu hard_tanh softmax "
            "log_softmax logsumexp standardize",
            one,
        ),
        {
            "exact gelu": lambda a, b: jax.nn.gelu(a, approximate=False),
            "glu": lambda a, b: jax.nn.glu(jnp.append(a, b)),
            "one_hot": lambda a, b: jax.nn.one_hot(index(a), 3),
        },
    ],
    "special": [
        named(special, "erf erfc ndtr log_ndtr expit gamma gammaln gammasgn digamma", one),
        named(special, "i0 i0e i1 i1e", lambda a, b: (8 * a,)),
        named(special, "logit ndtri entr", chance),
        named(special, "erfinv", unit),
        named(special, "factorial", positive),
        named(special, "beta betaln xlogy xlog1py rel_entr kl_div", positives),
        named(special, "polygamma", lambda a, b: (1, a)),
        named(stats.norm, "pdf logpdf cdf", two),
        named(stats.gamma, "pdf", positives),
    ],
}


@pytest.mark.parametrize("group", GROUPS)
def test_the_kernel_evaluates_and_differentiates_them(group):
    functions = {name: f for part in GROUPS[group] for name, f in part.items()}
    points = Point(np.random.default_rng(0).uniform(-3, 3, (3, 8, 6)), np.zeros((3, 0)))
    kernel, causes = NativeBackend(load_kernel()), {}

    def term_of(name):
        def values(x):
            parts = jax.tree.leaves(functions[name](x[:3], x[3:]))
            return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

        def with_slopes(window, theta, local):
            return jnp.concatenate(jax.jvp(values, (window[0],), (np.arange(1.0, 7),)))

        return Term(name, with_slopes, 8)

    def both(point):
        return {
            term.name: (
                kernel.map(term, term.residual, point, DOUBLE),
                term.over_windows(term.residual, point),
            )
            for term in map(term_of, functions)
        }

    with fallbacks.collected(causes), pytest.MonkeyPatch.context() as patch:
        patch.setattr(fallbacks.warnings, "warn", lambda *args, **options: None)
        results = jax.jit(jax.vmap(both))(points)
    assert causes == {}
    for name, (found, expected) in results.items():
        assert np.isfinite(expected).all(), name
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11, err_msg=name)
