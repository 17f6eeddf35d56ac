"""Tables that only a model can make sense of: long ones, and dosing records."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batchfit.data.data import Data
from batchfit.data.long import found_long, labels_in, spread
from batchfit.data.names import match
from batchfit.errors import InputError, listed
from batchfit.events import Dose, Happening
from batchfit.models.model import Model


def matched(model: Model, data: Data) -> Data:
    """With a column for each thing that the model observes, and doses that go to its states."""
    observed = list(model.observe or model.states)
    if (written := data._as_written) is not None:
        if any(written.find(name) and not data.find(name) for name in [*observed, *model.inputs]):
            return written  # the model reads the doses' own columns
        data = _samples_named(model, data, observed)
    if any(isinstance(event, Dose) and event.to not in model.states for event in data.events):
        data = data.replace(events=numbered(model, data.events))
    return found_long(data, observed, model.inputs)


def numbered(model: Model, events: Sequence[Happening]) -> list[Happening]:
    """Compartment n is the nth state. As in NONMEM, parameters ALAGn and Fn apply to its doses."""

    def named(dose: Dose) -> Dose:
        if not dose.to.isdecimal():
            return replace(dose, to=match(dose.to, model.states, "the model") or dose.to)
        if not 1 <= int(dose.to) <= len(model.states):
            raise InputError(
                f"A dose goes to compartment {dose.to}, but the model has {len(model.states)} "
                f"states: {listed(model.states)}. CMT counts them from 1."
            )
        names = {"lag": f"ALAG{dose.to}", "fraction": f"F{dose.to}"}
        own: dict = {option: name for option, name in names.items() if name in model.parameters}
        return replace(dose, to=model.states[int(dose.to) - 1], **own)

    return [named(e) if isinstance(e, Dose) and e.to not in model.states else e for e in events]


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
