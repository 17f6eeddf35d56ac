"""An identification in plain sentences."""

from collections.abc import Iterable

import numpy as np

from batchfit.analysis.observability.dependency import CLEAR_GAP
from batchfit.analysis.observability.intervals import Profile
from batchfit.analysis.observability.relations import Relation
from batchfit.analysis.observability.study import Candidate
from batchfit.results.determined import Determined

MOST_NAMES = 12
MOST_LINES = 8
VAGUE = 0.5  # a relative error above this is "barely determined"


def joined(words: Iterable[str], conjunction: str = "and") -> str:
    words = list(words)
    if len(words) > MOST_NAMES:
        words = [*words[: MOST_NAMES - 1], f"{len(words) - MOST_NAMES + 1} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def _are(words: list[str]) -> str:
    return f"{joined(words)} {'is' if len(words) == 1 else 'are'}"


def _some(lines: list[str]) -> list[str]:
    extra = len(lines) - MOST_LINES
    return lines if extra <= 1 else [*lines[:MOST_LINES], f"There are {extra} more like these."]


def verdict(found: Determined) -> list[str]:
    lost = [name for name in found.names if name in found.unidentifiable]
    kept = [name for name in found.names if name not in found.unidentifiable]
    opening = f"From {joined(found.observed)} ({found.measurements} values),"
    if not lost:
        lines = [f"{opening} every state and parameter is determined (nullity 0)."]
    else:
        rest = f"{_are(kept)} determined" if kept else "nothing is determined"
        lines = [f"{opening} {rest}.", f"{_are(lost)} not (nullity {found.nullity})."]
    if found.measurements < len(found.values):
        lines.append(
            f"There are too few measurements: {found.measurements} for {len(found.values)} "
            "unknowns. Measure at more times."
        )
    return [*lines, _gap(found)]


def _gap(found: Determined) -> str:
    rank = len(found.singular_values) - found.nullity
    values = [1.0, *found.singular_values]
    evidence = f"the smallest scaled singular value is {values[rank]:.1e}"
    if found.nullity:
        fall = f"from {values[rank]:.1e} to {values[rank + 1]:.1e}"
        evidence = f"the scaled singular values fall {fall}"
    if found.certain:
        return f"The rank is clear: {evidence}."
    if found.gap >= CLEAR_GAP:
        return f"This answer is uncertain, although {evidence}: see the note below."
    return (
        f"This answer is uncertain, as there is no clear gap: {evidence}. Some combination is "
        "either not determined, or far too weakly for any real data."
    )


def trade_offs(found: Determined) -> list[str]:
    lines = _some([_relation(relation) for relation in found.relations])
    if found.nullity > 1:
        first, *others = (joined(labels) for labels in found.fixable[:4])
        choice = f" (or {'; or '.join(others)})" if others else ""
        lines.append(f"To make the rest observable, fix {first}{choice}.")
    return lines


def _relation(relation: Relation) -> str:
    parameters = list(relation.slopes)
    states = [name for name in relation.exponents if name not in parameters]
    others = [label for label in parameters if label != relation.pivot]
    change = "changes" if len(states) == 1 else "change"
    following = f" {joined(states)} {change} with the choice." if states else ""
    if not parameters:
        return (
            f"The measurements do not reveal the start of {joined(states)}: give {relation.pivot} "
            f"in `initial`, or measure {states[0] if len(states) == 1 else 'one of them'}."
        )
    if not others and not states:
        return f"{relation.pivot} has no effect on the measurements; fix it or remove it."
    if not others:
        return (
            f"A change of {relation.pivot} shows only in {joined(states)}, not in the "
            f"measurements; fix it, or measure {joined(states, 'or')}."
        )
    if relation.law in ("product", "ratio", "sum", "difference"):
        determined = f"the {relation.law} of {joined(parameters)}"
        return f"Only {determined} is determined; fix one of them.{following}"
    if relation.law == "scaling":
        factors: dict[str, list[str]] = {}
        for name, exponent in sorted(relation.exponents.items(), key=lambda item: -item[1]):
            power = "" if f"{abs(exponent):.3g}" == "1" else f"^{abs(exponent):.3g}"
            how = f"{'multiplying' if exponent > 0 else 'dividing'} {{}} by k{power}"
            factors.setdefault(how, []).append(name)
        moves = " and ".join(how.format(joined(names)) for how, names in factors.items())
        return f"For any k, {moves} changes no measurement; fix {joined(parameters, 'or')}."
    if np.isfinite([relation.exponents[label] for label in parameters]).all():
        rise, moves = "1%", joined(f"{o} {relation.exponents[o]:+.3g}%" for o in others)
    else:
        rise, moves = "one unit", joined(f"{o} {relation.slopes[o]:+.3g}" for o in others)
    return (
        f"{joined(parameters)} trade off: near these values, a rise of {rise} in "
        f"{relation.pivot} is hidden by {moves}; fix one of them.{following}"
    )


def weaknesses(found: Determined) -> list[str]:
    errors, lines = found.errors, []

    def with_error(label: str) -> str:
        value = abs(found.values[label])
        return f"{label} (±{_percent(errors[label] / value) if value else f'{errors[label]:.2g}'})"

    if pairs := found.correlated:
        (a, b, rho), *others = pairs
        lines.append(
            f"{with_error(a)} and {with_error(b)} are correlated at {rho:+.4f}: a combination is "
            "determined far better than either, and fixing one would sharpen the other."
        )
        if others:
            more = joined(f"{a} with {b} ({rho:+.4f})" for a, b, rho in others)
            lines.append(f"Also strongly correlated: {more}.")
    vague = [p for p in found.parameters if errors[p] > VAGUE * abs(found.values[p]) > 0]
    if vague:
        lines.append(f"At this noise, {_are([with_error(p) for p in vague])} barely determined.")
    return lines


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{100 * fraction:,.0f}%"


def profile(label: str, curve: Profile) -> str:
    solved = curve.values[~np.isnan(curve.rise)]
    failed = len(curve.values) - len(solved)
    caveat = f" {failed} of its {len(curve.values)} refits failed." if failed else ""
    opening = f"The profile of {label} is flat" if curve.flat else f"By its profile, {label}"
    if curve.lower is None and curve.upper is None:
        state = f"{opening}:" if curve.flat else f"{opening} is open on both sides:"
        return f"{state} values from {solved[0]:.4g} to {solved[-1]:.4g} all fit.{caveat}"
    if curve.lower is None:
        reach = f"is below {curve.upper:.5g} (95%), with no lower limit down to {solved[0]:.4g}"
    elif curve.upper is None:
        reach = f"is above {curve.lower:.5g} (95%), with no upper limit up to {solved[-1]:.4g}"
    else:
        ratio = abs(curve.best) / (curve.upper - curve.lower)
        digits = int(np.clip(np.log10(ratio + 1), 2, 12)) + 3
        reach = f"lies between {curve.lower:.{digits}g} and {curve.upper:.{digits}g} (95%)"
    return f"{opening}{' in part: it' if curve.flat else ''} {reach}.{caveat}"


def candidate(entry: Candidate) -> str:
    lost = f"leaves {joined(entry.unidentifiable)} open (nullity {entry.nullity})"
    outcome = lost if entry.nullity else "determines everything"
    if entry.worst:
        outcome += f"; the largest error is {_percent(entry.error)}, in {entry.worst}"
    return f"Measuring {joined(entry.observed)} {outcome}."
