"""Factorisations and solves of small matrices, on arrays of graph nodes."""

import functools
from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from batchfit.tapes.graph import Graph
from batchfit.tapes.nodes import Nodes, Scalar, UnsupportedError, aval, each

LARGEST_MATRIX = 8  # beyond it, LAPACK is the better choice
Scalars = np.ndarray  # an array of `Scalar`s


def _on_each_matrix(function: Callable[..., list[Scalars]]) -> Callable[..., Nodes | list[Nodes]]:
    """A rule for batches, from a function of single matrices that it may overwrite."""

    def rule(
        graph: Graph, equation: JaxprEqn, *arrays: Nodes, **params: object
    ) -> Nodes | list[Nodes]:
        if max(arrays[0].shape[-2:]) > LARGEST_MATRIX:
            raise UnsupportedError("a large matrix")
        scalars = [each(functools.partial(Scalar, graph), array) for array in arrays]
        results = [np.empty(aval(variable).shape, object) for variable in equation.outvars]
        for place in np.ndindex(arrays[0].shape[:-2]):
            parts = function(*(array[place] for array in scalars), **params)
            for result, part in zip(results, parts, strict=True):
                result[place] = each(lambda scalar: scalar.node, part)
        return results if equation.primitive.multiple_results else results[0]

    return rule


def _lu(a: Scalars) -> list[Scalars]:
    """With LAPACK's pivots: the factors, the row that each was swapped with, and the order."""
    rows, columns = a.shape
    number = a[0, 0].like
    a = np.column_stack([a, [number(row) for row in range(rows)]])
    pivots = []
    for k in range(min(rows, columns)):
        largest, pivot = abs(a[k, k]), number(k)
        for row in range(k + 1, rows):
            better = abs(a[row, k]) > largest
            largest, pivot = better.where(abs(a[row, k]), largest), better.where(row, pivot)
        pivots.append(pivot)
        for row in range(k + 1, rows):
            where = pivot.equals(row).where
            a[k], a[row] = each(where, a[row], a[k]), each(where, a[k], a[row])
        for row in range(k + 1, rows):
            a[row, k] = largest.equals(0).where(0, a[row, k] / a[k, k])
            a[row, k + 1 : columns] -= each(a[row, k].__mul__, a[k, k + 1 : columns])
    return [a[:, :columns], np.array(pivots), a[:, columns]]


def _cholesky(a: Scalars) -> list[Scalars]:
    for row, column in np.ndindex(a.shape):
        like = a.item(row, column).like
        rest = a[row, column] - sum(a[row, :column] * a[column, :column]) if row >= column else 0
        if row == column:
            a[row, column] = like(rest).apply("sqrt")
        else:
            a[row, column] = like(rest) / a[column, column]
    return [a]


def _triangular_solve(
    a: Scalars,
    b: Scalars,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> list[Scalars]:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    x = b if left_side else b.T
    done: list[int] = []
    for row in range(len(a))[:: 1 if lower else -1]:
        for column in range(x.shape[1]):
            rest = x[row, column] - sum(a[row, k] * x[k, column] for k in done)
            x[row, column] = rest if unit_diagonal else rest / a[row, row]
        done.append(row)
    return [b]


RULES = {
    "lu": _on_each_matrix(_lu),
    "cholesky": _on_each_matrix(_cholesky),
    "triangular_solve": _on_each_matrix(_triangular_solve),
}
