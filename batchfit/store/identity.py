"""Whether a checkpoint belongs to a study: the same verb, settings, data and model.

A model's functions are known by their values at seeded points, which any machine reproduces up to
rounding. Under the same versions their traced operations are compared too, which finds an edit in
a branch that no point reaches.
"""

import math
import re
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.errors import listed
from batchfit.hints import Json, Values
from batchfit.models.functions import Flat, flat_functions
from batchfit.models.model import Model
from batchfit.store.provenance import Described, digest

PROBES = 48
ROUNDING = 1e-10
SAME_FIT = 1e-6  # a fit that a script repeats may take another path to its optimum
_ABSENT = object()


def probe_functions(model: Model, data: Sequence[Data]) -> Json:
    model = model.domain
    functions, typical = flat_functions(model, [e for one in data for e in one.events])
    random = np.random.RandomState(0)  # its stream is frozen across versions of NumPy
    times = data[0].t[np.isfinite(data[0].t)] if data else np.zeros(0)
    start, end = (times[0], times[-1]) if len(times) else (0, 20)
    t = random.uniform(start, end, PROBES)
    x, past = _states(model, random), [_states(model, random) for _ in model.delays]
    numbers = {
        name: np.where(flat == 0, 0.1, flat) * random.uniform(0.8, 1.2, (PROBES, len(flat)))
        for name, flat in typical.items()
    }

    def probe(call: Flat) -> Json:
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

    return {name: probe(function) for name, function in functions.items()}


def _states(model: Model, random: np.random.RandomState) -> np.ndarray:
    """Of many sizes; half of the points are positive, and the first few in the `guess` ranges."""
    uniform = random.uniform(size=(PROBES, len(model.states)))
    signed = np.where(np.arange(PROBES)[:, None] % 2, 2 * uniform - 1, uniform)
    x = signed * np.logspace(-2, 3, PROBES)[:, None]
    low, high = np.reshape([model.guess.get(state, (0, 1)) for state in model.states], (-1, 2)).T
    x[::3] = (low + (high - low) * uniform)[::3]
    return x


def _condensed(array: Values) -> float:
    """One number that depends on every entry, large or small."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    numbers = np.ravel(array)
    numbers = (numbers.real + np.e * numbers.imag).astype(float)
    finite = np.nan_to_num(numbers, nan=np.pi, posinf=1e200, neginf=-1e200)
    squeezed = np.arcsinh(1e12 * finite.clip(-1e200, 1e200))
    weights = 2 + np.sin(np.arange(len(numbers)))
    return float(np.sum(weights * squeezed) / max(len(numbers), 1))


def differences(old: Json, new: Json, data: Sequence[Data]) -> list[str]:
    """One phrase for each way in which two studies differ."""
    if old["verb"] != new["verb"]:
        return [f"it is of {old['verb']}, not of {new['verb']}"]
    found = list(_changes("", old["settings"], new["settings"], new["free"]))
    model = list(_changes("the model's ", old["model"], new["model"]))
    records = _data_changes(old["data"]["hashes"], new["data"]["hashes"], data)
    if model or records:  # the points depend on both
        return found + model + records
    same_code = all(old["versions"][k] == new["versions"][k] for k in ("jax", "batchfit"))
    for name, now in new["functions"].items():
        before = old["functions"].get(name)
        if not _same_function(before, now, same_code) and not _misprobed(old, name, new):
            found.append(f"the model's {name} changed")
    return found


def _same_function(old: Json | None, new: Json, same_code: bool) -> bool:
    if old is None or (same_code and old["operations"] != new["operations"]):
        return False
    return all(
        len(old[key]) == len(new[key]) and np.allclose(old[key], new[key], ROUNDING, ROUNDING)
        for key in (["values", "constants"] if same_code else ["values"])
    )


def _misprobed(old: Json, name: str, new: Json) -> bool:
    """Whether version 0.1.0 stored another function's values for this one, which is unchanged as
    far as can be told. It did so where two differed only in which parameter they read."""
    if old["versions"]["batchfit"] != "0.1.0" or (own := old["functions"].get(name)) is None:
        return False
    twins = sum(other["values"] == own["values"] for other in old["functions"].values()) > 1
    same_jax = old["versions"]["jax"] == new["versions"]["jax"]
    return twins and (not same_jax or own["operations"] == new["functions"][name]["operations"])


def _data_changes(old: list[str], new: list[str], data: Sequence[Data]) -> list[str]:
    if len(old) != len(new):
        return [f"the data had {len(old):,} experiments, and now has {len(new):,}"]
    changed = [k for k in range(len(new)) if old[k] != new[k]]
    names = [data[k].name or f"experiment {k + 1}" for k in changed]
    return [f"the data differs in {listed(names, 5)}"] if changed else []


def _changes(path: str, old: object, new: object, free: Sequence[str] = ()) -> Iterator[str]:
    """Of an object, only what identifies it now counts, and an absent entry means its default."""
    if isinstance(old, dict) and isinstance(new, dict) and old.get("kind") == new.get("kind"):
        if isinstance(new, Described) and "kind" in new:
            old = {key: entry for key, entry in old.items() if key in new}
        old = old | {k: v for k, v in getattr(new, "defaults", {}).items() if k not in old}
        for key in (key for key in old | new if key not in free):
            inner = f"{path}.{key}" if path and not path.endswith(" ") else path + key
            yield from _changes(inner, old.get(key, _ABSENT), new.get(key, _ABSENT))
    elif path == "fit" and _same_fit(old, new):
        return
    elif old != new and not (old is _ABSENT and new is None):
        yield f"{path} was {_shown(old)}, and is now {_shown(new)}"


def _same_fit(old: object, new: object) -> bool:
    (before, shape), (now, other) = jax.tree.flatten(old), jax.tree.flatten(new)
    return str(shape) == str(other) and all(
        math.isclose(a, b, rel_tol=SAME_FIT) if type(a) is type(b) is float else a == b
        for a, b in zip(before, now, strict=True)
    )


def _shown(value: object) -> str:
    if value is _ABSENT:
        return "absent"
    text = str(value.get("kind", value) if isinstance(value, dict) else value)
    return text if len(text) <= 80 else text[:77] + "..."
