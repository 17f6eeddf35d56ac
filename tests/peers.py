"""Maximum likelihood by SciPy alone, to compare fits with."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize


def solved(f, t, x0, start=0.0, **options):
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13} | options
    return solve_ivp(f, (start, t[-1]), x0, t_eval=t, **options).y


def hessian(cost, x, step=1e-4):
    steps = np.diag(step * np.abs(x))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [sum(i * j * cost(x + i * a + j * b) for i, j in corners) / (4 * a.sum() * b.sum())]
            for a in steps
            for b in steps
        ]
    ).reshape(len(x), len(x))


def maximum(log_likelihood, truth):
    """From the truth, a dict. The value there, the estimates, and their errors by curvature."""
    scale = np.array(list(truth.values()), float)

    def cost(x):
        return -log_likelihood(*(x * scale))

    with np.errstate(all="ignore"):
        options = {"xatol": 1e-6, "fatol": 1e-7, "maxfev": 5000}
        found = minimize(cost, np.ones(len(scale)), method="Nelder-Mead", options=options)
        errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(hessian(cost, found.x))))) * np.abs(scale)
    return -found.fun, *(dict(zip(truth, a, strict=True)) for a in (found.x * scale, errors))


def assert_agrees(result, log_likelihood, truth, errors=True):
    value, estimates, expected = maximum(log_likelihood, truth)
    assert result.status == "converged"
    assert result.log_likelihood == pytest.approx(value, abs=0.01)
    own = dict(zip(result.uncertainty.labels, result.uncertainty.standard_errors, strict=True))
    for name in truth if errors else ():
        assert own[name] == pytest.approx(expected[name], rel=0.05), name
    return estimates
