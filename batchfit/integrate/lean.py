"""A field's function with less work: no transform that undoes another, and float32 if asked.

A user writes `grid.d(-grid.inverse_laplacian(w))`, which goes to the pixels and back for nothing.
So the function is traced and replayed, and each array that comes from an inverse transform, by
linear operations alone, keeps its spectrum.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import FftType
from jaxtyping import Array

from batchfit.compiling import apply_equation
from batchfit.hints import Tree

Found = TypeVar("Found")
NARROW = {np.dtype(float): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}
INVERSES = {FftType.IRFFT: FftType.RFFT, FftType.IFFT: FftType.FFT}
# They rearrange arrays, along the axes that this parameter names.
ARRANGING = {"squeeze": "dimensions", "concatenate": "dimension", "stack": "axis"}
ARRANGING |= {"split": "axis", "unstack": "axis"}
# Other operations keep their own precision.
_PLAIN = """abs add broadcast_in_dim complex conj convert_element_type cos div dot_general exp imag
integer_pow max min mul neg pad real reduce_sum reshape rev select_n sin slice square sub tanh
transpose"""
NARROWABLE = {*ARRANGING, *_PLAIN.split()}


class Known(NamedTuple):
    spectrum: Array
    kind: FftType  # of the transform that would give it
    lengths: tuple[int, ...]


class Traced(NamedTuple):
    value: Array
    known: Known | None = None


def lean(function: Callable[..., Found], narrow: bool, reverse: bool) -> Callable[..., Found]:
    """The same function of arrays. With `narrow`, all but single numbers are in float32.

    With `reverse`, it has only reverse mode, which is then quicker.
    """

    def replayed(*arguments: object) -> Found:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        given = [*map(Traced, [*closed.consts, *jax.tree.leaves(arguments)])]
        results = [own.value for own in _replay(closed.jaxpr, given, narrow, reverse)]
        found = jax.tree.unflatten(jax.tree.structure(shapes), results)
        return narrowed(found) if narrow else found

    return replayed


def narrowed(tree: Tree) -> Tree:
    """Its arrays in float32."""

    def cast(array: Array) -> Array:
        kind = NARROW.get(np.dtype(jnp.result_type(array)))
        if kind is None:
            return array
        return array.astype(kind) if isinstance(array, jax.Array) else np.asarray(array, kind)  # type: ignore[return-value]

    return jax.tree.map(cast, tree)


def _replay(jaxpr: Jaxpr, given: Sequence[Traced], narrow: bool, reverse: bool) -> list[Traced]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    for eqn in jaxpr.eqns:
        own = [Traced(v.val) if isinstance(v, Literal) else values[v] for v in eqn.invars]
        if eqn.primitive.name in ("jit", "pjit"):
            inner = eqn.params["jaxpr"]
            results = _replay(inner.jaxpr, [*map(Traced, inner.consts), *own], narrow, reverse)
        elif eqn.primitive.name == "fft":
            results = [_transformed(eqn, own[0], narrow, reverse)]
        else:
            found, spectra = _bound(jaxpr, eqn, [a.value for a in own], narrow), _carried(eqn, own)
            results = [*(map(Traced, found, spectra) if spectra else map(Traced, found))]
        values.update(zip(eqn.outvars, results, strict=True))
    return [Traced(v.val) if isinstance(v, Literal) else values[v] for v in jaxpr.outvars]


def _bound(jaxpr: Jaxpr, eqn: JaxprEqn, operands: list[Array], narrow: bool) -> list[Array]:
    single = all(math.prod(v.aval.shape) == 1 for v in eqn.outvars)  # type: ignore[attr-defined]
    if narrow and eqn.primitive.name in NARROWABLE and not single:
        types = {k: NARROW.get(v, v) for k, v in eqn.params.items() if isinstance(v, np.dtype)}
        found = eqn.primitive.bind(*narrowed(operands), **eqn.params | types)
        return found if eqn.primitive.multiple_results else [found]

    def as_traced(atom: Any, own: Array) -> Array:
        same = isinstance(atom, Literal) or jnp.result_type(own) == atom.aval.dtype
        return own if same else own.astype(atom.aval.dtype)

    return apply_equation(jaxpr, eqn, [*map(as_traced, eqn.invars, operands)])


def _transformed(eqn: JaxprEqn, operand: Traced, narrow: bool, reverse: bool) -> Traced:
    kind, lengths = eqn.params["fft_type"], eqn.params["fft_lengths"]
    array, known = narrowed(operand.value) if narrow else operand.value, operand.known
    if known is not None and known[1:] == (kind, lengths):
        return Traced(known.spectrum)
    if kind == FftType.RFFT and reverse:
        return Traced(_real_transform(array, lengths))
    found = jax.lax.fft(array, kind, lengths)
    return Traced(found, Known(array, INVERSES[kind], lengths) if kind in INVERSES else None)


def _carried(eqn: JaxprEqn, operands: list[Traced]) -> list[Known] | None:
    """The spectra of an operation's results, if it is linear and treats all pixels alike."""
    name, params, known = eqn.primitive.name, eqn.params, [a.known for a in operands if a.known]
    if not known or any(own[1:] != known[0][1:] for own in known):
        return None
    first, rank, spectra = known[0], len(known[0].lengths), [own.spectrum for own in known]
    leading = first.spectrum.ndim - rank
    if name in ("mul", "div") and len(known) == 1 and (name == "mul" or operands[0].known):
        (factor,) = (a.value for a in operands if not a.known)
        if math.prod(np.shape(factor)[-rank:]) > 1:
            return None
        factor = factor if name == "mul" else 1 / factor
        found = [first.spectrum * jnp.asarray(factor).astype(first.spectrum.dtype)]
    elif len(known) < len(operands):
        return None
    elif name in ("neg", "add", "sub"):
        found = [eqn.primitive.bind(*spectra, **params)]
    elif name == "slice" and eqn.outvars[0].aval.shape[leading:] == first.lengths:  # type: ignore[attr-defined]
        limits = *params["limit_indices"][:leading], *first.spectrum.shape[leading:]
        found = [eqn.primitive.bind(*spectra, **params | {"limit_indices": limits})]
    elif name in ARRANGING and np.max(params[ARRANGING[name]]) < leading + (name == "stack"):
        result = eqn.primitive.bind(*spectra, **params)
        found = result if eqn.primitive.multiple_results else [result]
    else:
        return None
    return [first._replace(spectrum=spectrum) for spectrum in found]


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def _real_transform(u: Array, lengths: tuple[int, ...]) -> Array:
    """JAX's own adjoint divides by complex numbers, which takes as long as the transform."""
    return jax.lax.fft(u, FftType.RFFT, lengths)


def _real_adjoint(lengths: tuple[int, ...], _: None, bar: Array) -> tuple[Array]:
    alone = 2 * np.arange(bar.shape[-1]) % lengths[-1] == 0
    factor = (math.prod(lengths) * np.where(alone, 1, 0.5)).astype(bar.real.dtype)
    mirrored = jax.lax.complex(factor * bar.real, -factor * bar.imag)
    return (jax.lax.fft(mirrored, FftType.IRFFT, lengths),)


_real_transform.defvjp(lambda u, lengths: (_real_transform(u, lengths), None), _real_adjoint)
