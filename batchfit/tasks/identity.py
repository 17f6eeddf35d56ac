"""Whether a checkpoint belongs to a study: the same verb, settings, data and model.

A model's functions are known by their values at seeded points, which any machine reproduces up to
rounding. Under the same versions their traced operations are compared too, which finds an edit in
a branch that no point reaches.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.errors import listed
from batchfit.models.model import Model
from batchfit.models.parameter import flatten, unflatten
from batchfit.tasks.provenance import digest

PROBES = 48
ROUNDING = 1e-10
_ABSENT = object()


def probe_functions(model: Model, data: Sequence[Data]) -> dict[str, Any]:
    values = model.values() | dict.fromkeys(model.inputs, np.ones(()))
    random = np.random.RandomState(0)  # its stream is frozen across versions of NumPy
    start, end = (data[0].t[0], data[0].t[-1]) if data else (0, 20)
    t = random.uniform(start, end, PROBES)
    x, past = _states(model, random), [_states(model, random) for _ in model.delays]
    numbers = {}
    for name in sorted(values):
        flat = flatten(values[name])
        jitter = random.uniform(0.8, 1.2, (PROBES, len(flat)))
        numbers[name] = np.where(flat == 0, 0.1, flat) * jitter

    def probe(function: Callable[..., Any]) -> dict[str, Any]:
        def call(t: Any, x: Any, past: Any, numbers: dict) -> Any:
            p = {name: unflatten(values[name], numbers[name]) for name in values}
            return jnp.ravel(jnp.asarray(function(t, x, past, p)))

        arguments = t, x, past, numbers
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(call)(*jax.tree.map(lambda rows: rows[0], arguments))
        found = evaluate(lambda *rows: jax.lax.map(lambda row: call(*row), rows), *arguments)
        text = re.sub(r"0x[0-9a-f]+|name=\S+| at \S+:\d+", "", str(traced.jaxpr))
        return {
            "values": [_condensed(row) for row in found],
            "constants": [_condensed(constant) for constant in traced.consts],
            "operations": digest(text),
        }

    return {name: probe(function) for name, function in _functions(model)}


def _functions(model: Any) -> Iterator[tuple[str, Callable[..., Any]]]:
    if model.delays:
        yield "equations", lambda t, x, past, p: model.slope(t, x, jnp.stack(past), p)
        if model.history is not None:
            yield "history", lambda t, x, past, p: model.earlier(t, p)
    else:
        yield "equations", lambda t, x, past, p: model.field(t, x, p)
    for column, seen in model.observe.items():
        if callable(seen.what):
            yield f"measurement of {column}", lambda t, x, past, p, h=seen.what: h(t, x, p)
    for state, value in model.initial.items():
        if callable(value):
            yield f"initial value of {state}", lambda t, x, past, p, g=value: g(p)


def _states(model: Model, random: np.random.RandomState) -> np.ndarray:
    """Of many sizes; half of the points are positive, and the first few in the `guess` ranges."""
    uniform = random.uniform(size=(PROBES, len(model.states)))
    signed = np.where(np.arange(PROBES)[:, None] % 2, 2 * uniform - 1, uniform)
    x = signed * np.logspace(-2, 3, PROBES)[:, None]
    low, high = np.array([model.guess.get(state, (0, 1)) for state in model.states]).T
    x[::3] = (low + (high - low) * uniform)[::3]
    return x


def _condensed(array: Any) -> float:
    """One number that depends on every entry, large or small."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    numbers = np.ravel(array)
    numbers = (numbers.real + np.e * numbers.imag).astype(float)
    squeezed = np.arcsinh(
        1e12 * np.nan_to_num(numbers, nan=np.pi, posinf=1e200, neginf=-1e200).clip(-1e200, 1e200)
    )
    weights = 2 + np.sin(np.arange(len(numbers)))
    return float(np.sum(weights * squeezed) / max(len(numbers), 1))


def differences(old: dict[str, Any], new: dict[str, Any], data: Sequence[Data]) -> list[str]:
    """One phrase for each way in which two studies differ."""
    if old["verb"] != new["verb"]:
        return [f"it is of {old['verb']}, not of {new['verb']}"]
    settings = [
        {k: v for k, v in s["settings"].items() if k not in new["free"]} for s in (old, new)
    ]
    found = list(_changes("", *settings))
    model = list(_changes("the model's ", old["model"], new["model"]))
    records = _data_changes(old["data"]["hashes"], new["data"]["hashes"], data)
    if model or records:  # the points depend on both
        return found + model + records
    same_code = all(old["versions"][k] == new["versions"][k] for k in ("jax", "batchfit"))
    for name, now in new["functions"].items():
        if not _same_function(old["functions"].get(name), now, same_code):
            found.append(f"the model's {name} changed")
    return found


def _same_function(old: dict[str, Any] | None, new: dict[str, Any], same_code: bool) -> bool:
    if old is None or (same_code and old["operations"] != new["operations"]):
        return False
    return all(
        len(old[key]) == len(new[key]) and np.allclose(old[key], new[key], ROUNDING, ROUNDING)
        for key in (["values", "constants"] if same_code else ["values"])
    )


def _data_changes(old: list[str], new: list[str], data: Sequence[Data]) -> list[str]:
    if len(old) != len(new):
        return [f"the data had {len(old):,} experiments, and now has {len(new):,}"]
    changed = [k for k in range(len(new)) if old[k] != new[k]]
    names = [data[k].name or f"experiment {k + 1}" for k in changed]
    return [f"the data differs in {listed(names, 5)}"] if changed else []


def _changes(path: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.get("kind") == new.get("kind"):
        for key in old | new:
            inner = f"{path}.{key}" if path and not path.endswith(" ") else path + key
            yield from _changes(inner, old.get(key, _ABSENT), new.get(key, _ABSENT))
    elif old != new and not (old is _ABSENT and new is None):  # None: an option of a later version
        yield f"{path} was {_shown(old)}, and is now {_shown(new)}"


def _shown(value: Any) -> str:
    if value is _ABSENT:
        return "absent"
    text = str(value.get("kind", value) if isinstance(value, dict) else value)
    return text if len(text) <= 80 else text[:77] + "..."
