"""CasADi with IPOPT and MUMPS, on the exact sparse Hessian. Gauss-Newton's was no faster."""

import casadi
import numpy as np
from peer_problem import (
    AHEAD,
    BEHIND,
    NODES,
    OBSERVED,
    STATES,
    TOLERANCE,
    TWO_BEHIND,
    Cost,
    Peer,
    bounds,
)
from scipy import sparse

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "mu_init": 1e-4,  # the one pair of bounds needs little barrier
    # Stop as the others do, when the cost has ceased to fall.
    "acceptable_obj_change_tol": TOLERANCE,
    "acceptable_iter": 1,
    "acceptable_tol": 1e20,
    "acceptable_compl_inf_tol": 1e20,
    "nlp_scaling_method": "none",
}


def build(cost: Cost) -> Peer:
    z, known = casadi.MX.sym("z", NODES * STATES + 1), casadi.MX.sym("y", NODES * len(OBSERVED) + 1)
    x = casadi.reshape(z[:-1], STATES, NODES)
    y, alpha = casadi.reshape(known[:-1], len(OBSERVED), NODES), known[-1]
    ahead, behind, two_behind = (x[rows.tolist(), :] for rows in (AHEAD, BEHIND, TWO_BEHIND))
    field = behind * (ahead - two_behind) - x + z[-1]
    difference, mean, roughness = (
        casadi.DM(sparse.csc_matrix(a.T)) for a in (cost.difference, cost.mean, cost.roughness)
    )
    misfit = casadi.sqrt(alpha / (1 - alpha)) * (x[OBSERVED, :] - y)
    residuals = casadi.veccat(misfit, x @ difference - field @ mean, x @ roughness)
    # The cost times nodes / (1 - alpha): IPOPT's test of a change is relative only above 1.
    scaled = casadi.Function("scaled", [z, known], [casadi.sumsqr(residuals)])
    options = {"ipopt": IPOPT, "print_time": False, "calc_lam_p": False}
    problem = {"x": z, "p": known, "f": casadi.sumsqr(residuals)}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    lower, upper = (casadi.DM(end) for end in bounds())

    def value(z: np.ndarray, y: np.ndarray, alpha: float) -> float:
        return float(scaled(z, np.append(y, alpha))) * (1 - alpha) / NODES

    def minimise(z: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
        return solver(x0=z, p=np.append(y, alpha), lbx=lower, ubx=upper)["x"].full().ravel()

    return value, minimise
