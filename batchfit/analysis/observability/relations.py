"""How the members of a group trade off.

Along a null direction that moves the pivot p, a quantity q has the slope dq/dp and the exponent
(dq / q) / (dp / p). If two parameters have the exponent -1 only their product is determined, and
if they have the slope -1, only their sum. At a = b the two look alike, so a law is named only if
it also holds at other values of the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from batchfit.analysis.observability.dependency import NullSpace, pivoted
from batchfit.analysis.observability.information import Information, Root


@dataclass(frozen=True)
class Relation:
    """One direction in which the unknowns can move without changing a measurement."""

    pivot: str
    members: tuple[str, ...]  # the states and parameters that move
    slopes: dict[str, float]  # of each parameter's number, by the pivot
    exponents: dict[str, float]  # NaN for a zero, and for a state that is not simply rescaled
    law: str = "local"  # or absent, product, ratio, sum, difference, scaling


def relations(
    information: Information, root: Root, null: NullSpace, pivots: Sequence[int]
) -> list[Relation]:
    if not pivots:
        return []
    basis = pivoted(null, pivots)
    paths = root.follow(basis)
    records = zip(information.lines, information.scales, strict=True)
    x = np.vstack([line.x / scales for line, scales in records])
    unknowns, found = information.unknowns, []
    for column, pivot in enumerate(pivots):
        changes = basis[:, column] * information.units
        relative = changes[pivot] / (unknowns[pivot].value or np.nan)
        moved = np.abs(basis[:, column]) > null.tolerance
        slopes, exponents, states, parameters = {}, {}, [], []
        for state, path, size in zip(information.states, paths[..., column].T, x.T, strict=True):
            starts = [u.is_state and u.name == state for u in unknowns]
            if np.abs(path).max() > 3 * null.tolerance or (moved & starts).any():
                factor = path @ size / (size @ size or np.nan)
                scaled = np.abs(path - factor * size).max() < 1e-4 * np.abs(path).max()
                exponents[state] = float(factor / relative) if scaled else np.nan
                states.append(state)
        for unknown, change, moves in zip(unknowns, changes, moved, strict=True):
            if moves and not unknown.is_state:
                slopes[unknown.label] = float(change / changes[pivot])
                exponents[unknown.label] = float(change / (unknown.value or np.nan) / relative)
                parameters.append(unknown.name)
        members = tuple(dict.fromkeys(states + parameters))
        found.append(Relation(unknowns[pivot].label, members, slopes, exponents))
    return found


def with_law(relation: Relation, elsewhere: Relation | None) -> Relation:
    """The relation with its law named, given the same direction at other parameter values."""
    if elsewhere is None or elsewhere.exponents.keys() != relation.exponents.keys():
        return relation

    def constant(here: dict[str, float], there: dict[str, float]) -> bool:
        return all(np.isclose(here[key], there[key], rtol=1e-4, atol=0) for key in here)

    others = [label for label in relation.slopes if label != relation.pivot]
    if not others:
        return replace(relation, law="absent")
    if len(relation.slopes) == 2:
        pairs = (
            (relation.exponents, elsewhere.exponents, ("product", "ratio")),
            (relation.slopes, elsewhere.slopes, ("sum", "difference")),
        )
        for here, there, laws in pairs:
            for law, value in zip(laws, (-1, 1), strict=True):
                if np.allclose([here[others[0]], there[others[0]]], value, rtol=1e-4):
                    return replace(relation, law=law)
    if constant(relation.exponents, elsewhere.exponents):
        return replace(relation, law="scaling")
    return relation
