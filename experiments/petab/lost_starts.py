"""How many starts end non-finite although LSODA can integrate them.

LSODA gets each lost start's parameters, a tolerance of 1e-6 and a million evaluations for each
experiment. It has integrated them if every observation is finite, and positive where it is a log.
"""

import sys
import warnings

import jax
import numpy as np
from problems import path_of
from scipy.integrate import odeint

import batchfit as bf

STARTS, SEED = 64, 3000


def integrable(model: bf.ODE, data: list[bf.Data], parameters: dict) -> bool:
    seen = list(model.observe.values())
    for one in data:
        p, t = model.values(parameters | one.constants), np.unique([0.0, *one.t])
        first = [float(model.initial_value(state, p)) for state in model.states]
        slope = jax.jit(model.field).lower(0.0, np.array(first), p).compile()
        with warnings.catch_warnings(action="ignore"):
            path, report = odeint(
                lambda x, t, slope=slope, p=p: slope(t, x, p),
                first,
                t,
                rtol=1e-6,
                atol=1e-12,
                mxstep=1_000_000 // len(t),
                full_output=True,
            )
        read = jax.vmap(lambda t, x, p=p: model.measure(seen, t, x, p))(t, path)
        sound = np.isfinite(read) & ((read > 0) | ~np.array([own.logged for own in seen]))
        if "successful" not in report["message"] or not sound[1:].all():
            return False
    return True


for name in sys.argv[1:] or ["Bruno", "Boehm", "Crauste", "Sneyd", "Elowitz", "Borghans"]:
    model, data = bf.read_petab(path_of(name))
    result = bf.fit(model, data, starts=STARTS, seed=SEED)
    lost = [member.parameters for member in result.members if not np.isfinite(member.cost)]
    with jax.enable_x64(True):
        count = sum(integrable(model, data, own) for own in lost)
    print(f"{name}: {len(lost)} of {STARTS} non-finite, of which LSODA integrates {count}")
