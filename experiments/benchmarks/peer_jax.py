"""What the JAX peers share: `bf.cost`, and compilation ahead of the clock.

They solve one problem at a time, because under vmap on a CPU every member waits for the slowest.
The forcing is not bounded; the true one lies well within the bounds.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from peer_problem import DT, NODES, OBSERVED, STATES, Peer

import batchfit as bf

jax.config.update("jax_enable_x64", True)


def _cost(y: np.ndarray, alpha: float) -> Any:
    model = bf.models.lorenz96(STATES)
    data = bf.Data(
        DT * np.arange(NODES), {model.states[k]: y[:, n] for n, k in enumerate(OBSERVED)}
    )
    return bf.cost(model, data, objective=bf.Weak4DVar([alpha], "trapezoid", {}, step=DT))


value = _cost(np.ones((NODES, len(OBSERVED))), 0.5)
residuals = value.residuals


def cases(y: np.ndarray, alpha: float) -> Any:
    """The case of these measurements at one alpha, without the time of making a cost."""
    rungs = value.case["schedule"]._replace(alpha=np.array([alpha]))
    return value.case | {"y": np.asarray(y)[:, None], "schedule": rungs}


def compiled(minimise: Callable[..., jax.Array]) -> Peer:
    executable = jax.jit(minimise).lower(np.zeros(value.size), value.case).compile()
    return (
        lambda z, *known: value(z, cases(*known)),
        lambda z, *known: np.asarray(executable(z, cases(*known))),
    )
