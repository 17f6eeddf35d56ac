"""Choose alpha, and a nudging gain, for a model that lacks the fast variables of the truth.

The four scenarios of Bröcker and Szendro, "Sensitivity and out-of-sample error in continuous time
data assimilation", section 5: 64 slow variables, of which all or every second one is observed. The
choice is told neither the truth nor the noise. Its true error, the mean square of the observed
outputs against the noise-free ones, is compared with the best on the grid.
"""

import argparse

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import wasserstein_distance
from systems import FORCING, SAMPLING, timed, two_scale

import batchfit as bf
from batchfit.ensemble.runner import Runner
from batchfit.search.alpha import fits_at, refits_by_alpha

# The noise's sd, which is also the fast variables' coupling; and every how-manyth is observed.
SCENARIOS = {"a": (0.01, 1), "b": (1.0, 1), "c": (0.01, 2), "d": (1.0, 2)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenarios", default="abcd")
parser.add_argument("--samples", type=int, default=2049)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--plot", help="a file for the distributions of u")
options = parser.parse_args()
t, model = SAMPLING * np.arange(options.samples), bf.models.lorenz96(64, FORCING)
objective = bf.Weak4DVar("auto", weights={"A": 1, "B": 1})


def along_the_grid(data: bf.Data, result: bf.Result) -> dict[float, dict]:
    """The fit at each alpha of the curve, walking outwards from the chosen one."""
    problem = objective.discretise(model, [[data]])
    origin = {"x": result.states, "theta": np.zeros(0)}
    fits, curve = refits_by_alpha(problem, bf.GaussNewton(), Runner()), result.model_error.curve
    above, found = curve.values > curve.chosen, {}
    for alphas in curve.values[above], curve.values[~above][::-1]:
        row = origin
        for alpha in alphas:
            row = {name: rows[0] for name, rows in fits_at(fits, [row], np.array([alpha])).items()}
            found[alpha] = row
    return dict(sorted(found.items()))


def verdict(chosen: float, errors: list[float]) -> str:
    ratio = chosen / min(errors)
    return f"true error {chosen:.4g}, best on the grid {min(errors):.4g}, ratio {ratio:.3f}"


def compare_distributions(
    axes: Axes, name: str, forcing: np.ndarray, result: bf.Result, fits: dict
) -> None:
    """As the paper's figure 2: at the chosen alpha, and at odds about 30 times lower and higher."""
    alphas, chosen = list(fits), result.model_error
    low, high = alphas[max(0, len(alphas) - 7)], alphas[-1]
    errors = {a: fits[a]["model_error"][:-1] for a in (low, high)} | {chosen.alpha: chosen.u}
    bins = np.linspace(-4.5, 4.5, 80) * np.sqrt(np.mean(forcing**2))
    axes.hist(forcing.ravel(), bins, density=True, color="0.8", label="unresolved forcing")
    print(f"  unresolved forcing: mean {forcing.mean():.3g}, sd {forcing.std():.3g}")
    for alpha, u in sorted(errors.items()):
        label = f"ln odds {np.log(alpha / (1 - alpha)):.1f}" + " (chosen)" * (u is chosen.u)
        distance = wasserstein_distance(u.ravel(), forcing.ravel())
        print(f"  u at {label}: mean {u.mean():.3g}, sd {u.std():.3g}, distance {distance:.3g}")
        axes.hist(u.ravel(), bins, density=True, histtype="step", label=f"u, {label}")
    axes.set(title=f"scenario {name}", xlabel="forcing", ylabel="density")
    axes.legend(fontsize="small")


figure = Figure(figsize=(11, 4), layout="constrained")
panels = dict(zip("ab", figure.subplots(1, 2), strict=True))
for name in options.scenarios:
    sd, every = SCENARIOS[name]
    truth, forcing = two_scale(sd, len(t), options.seed)
    y = truth + np.random.default_rng(options.seed).normal(0, sd, truth.shape)
    data = bf.Data(t, {model.states[k]: y[:, k] for k in range(0, 64, every)})

    def error(states: np.ndarray, truth: np.ndarray = truth, every: int = every) -> float:
        return np.mean((states - truth)[:, ::every] ** 2)

    with timed(f"({name}) noise and coupling {sd:g}, {64 // every} observed"):
        result = bf.fit(model, data, objective=objective, starts=1)
    fits, found = along_the_grid(data, result), result.model_error
    print(
        f"  ln odds {np.log(found.alpha / (1 - found.alpha)):.2f}, noise sd {found.curve.noise:.4g}"
    )
    print("  4D-Var: " + verdict(error(result.states), [error(r["x"]) for r in fits.values()]))
    if every == 1:
        compare_distributions(panels[name], name, forcing, result, fits)
        with timed("  nudging"):
            nudged = bf.nudge(model, data)
        errors = [error(bf.nudge(model, data, gains=gain).states) for gain in nudged.curve.values]
        print(f"  gain {nudged.gain:.3g}: " + verdict(error(nudged.states), errors), flush=True)
if options.plot:
    figure.savefig(options.plot)
