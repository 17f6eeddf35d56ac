"""Tables that only a model can make sense of: long ones, and dosing records."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from batchfit.data.data import Data
from batchfit.data.long import found_long, labels_in, spread
from batchfit.data.names import match
from batchfit.errors import InputError, listed
from batchfit.events import Dose, Happening
from batchfit.models.model import Model
from batchfit.problem.covariates import with_covariates


def matched(model: Model, data: Data) -> Data:
    """With a column for each thing that the model observes, and doses that go to its states."""
    observed = list(model.observe or model.states)
    if (written := data._as_written) is not None:
        if any(written.find(name) and not data.find(name) for name in [*observed, *model.inputs]):
            return written  # the model reads the doses' own columns
        data = _samples_named(model, data, observed)
    if any(_needs_naming(model, event) for event in data.events):
        data = data.replace(events=numbered(model, data.events))
    return found_long(with_covariates(model, data, written is not None), observed, model.inputs)


def numbered(model: Model, events: Sequence[Happening]) -> list[Happening]:
    """The events, with each dose's state by its name. Compartment n is the nth state.

    As in NONMEM, the parameters ALAGn, Fn and Dn apply to the dosing records that go there.
    """

    def named(dose: Dose) -> Dose:
        to = dose.to
        if to.isdecimal() and to not in model.states:
            if not 1 <= int(to) <= len(model.states):
                raise InputError(
                    f"A dose goes to compartment {to}, but the model has {len(model.states)} "
                    f"states: {listed(model.states)}. CMT counts them from 1."
                )
            dose = replace(dose, to=model.states[int(to) - 1], recorded=True)
        else:
            dose = replace(dose, to=match(to, model.states, "the model") or to)
        if not dose.recorded or dose.to not in model.states:
            return dose
        number, own = model.states.index(dose.to) + 1, dict[str, Any]()
        for option, prefix in (("lag", "ALAG"), ("fraction", "F")):
            unset = getattr(dose, option) == getattr(Dose, option)
            if unset and f"{prefix}{number}" in model.parameters:
                own[option] = f"{prefix}{number}"
        if dose.duration == f"D{to}" and dose.duration not in model.parameters:
            own["duration"] = f"D{number}"
        partial = own.get("fraction", dose.fraction) != 1
        return replace(dose, **own, fixed_rate=dose.fixed_rate and partial)

    return [named(e) if isinstance(e, Dose) and _needs_naming(model, e) else e for e in events]


def follows_records(events: Sequence[Happening]) -> bool:
    """Whether any of these is a dose that takes ALAGn and Fn from the model."""
    return any(
        event.recorded
        or any(re.fullmatch(r"(ALAG|F)\d+", str(n)) for n in (event.lag, event.fraction))
        for event in events
        if isinstance(event, Dose)
    )


def _needs_naming(model: Model, event: Happening) -> bool:
    return isinstance(event, Dose) and (event.recorded or event.to not in model.states)


def _samples_named(model: Model, data: Data, observed: Sequence[str]) -> Data:
    """DV holds the model's one observation, or else the one that DVID or CMT says."""
    columns = [*data.columns, *data._text]
    dv, kind, place = (match(name, columns, data.label) for name in ("DV", "DVID", "CMT"))
    if dv is None:
        return data
    sampled = ~np.isnan(data.values[dv]) | (data.censored.get(dv, 0) != 0)
    by = kind or place
    codes = np.where(sampled, labels_in(data, by), "") if by else np.full(len(data.t), "")
    found = list(dict.fromkeys(codes[sampled].tolist()))
    if len(found) <= 1 and any(match(name, [dv], data.label) for name in observed):
        return data

    def name_of(code: str) -> str:
        if (own := match(code, observed, data.label)) is not None:
            return own
        if len(found) == 1 == len(model.observe):
            return observed[0]
        number = int(code) - 1 if code.isdecimal() else -1
        if kind and 0 <= number < len(model.observe):
            return observed[number]
        if not kind and 0 <= number < len(model.states):
            state = model.states[number]
            direct = [name for name, seen in model.observe.items() if seen.what == state]
            if len(direct) == 1 or state in observed:
                return (direct or [state])[0]
        said = f"{by} = {code}" if code else "no DVID"
        raise InputError(
            f"{data.label} has samples with {said}, and it is not clear which of "
            f"{listed(observed)} they measure. Number the model's observations from 1 in a column "
            f'DVID, or name one after the code, as in observe={{"{code or dv}": ...}}.'
        )

    names = {code: name_of(code) for code in found}
    labels = np.array([names[c] if own else "" for c, own in zip(codes, sampled, strict=True)])
    return spread(data, labels, dv, [by or ""])
