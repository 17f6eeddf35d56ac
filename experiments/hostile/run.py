"""Fit hostile problems with default settings, and judge each by its formula and SciPy.

python experiments/hostile/run.py FIRST COUNT [--every N] [--out FILE]

A fit is right if the SSE that it reports is the one that its parameters give, and no more than that
of the optimum next to the truth, each within 1%; and if its standard errors are within 5% of those
of the formula, or 25% if they rest on an estimate of the noise's correlation. With --out, the same
command resumes. It fails if a fit is wrong without saying so.
"""

import argparse
import json
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import batchfit as bf

sys.path.insert(0, str(Path(__file__).parent))
from problems import Problem, problem


def best_sse(case: Problem) -> float:
    names, truth = list(case.truth), np.array(list(case.truth.values()))
    noise = np.linalg.norm(case.misfits(case.truth))
    found = least_squares(
        lambda v: case.misfits(dict(zip(names, v * truth, strict=True))) / noise,
        np.ones(len(truth)),
        bounds=np.sort(case.bounds / truth, axis=0),
        **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15),
    )
    return 2 * found.cost * noise**2


def error_ratios(case: Problem, result: bf.Result) -> np.ndarray:
    """Of the errors that it gives over the formula's. At a kink, either side's will do."""
    at = result.parameters
    at = {k: v for k, v in at.items() if k not in case.tied or v > (1 + 1e-7) * at[case.tied[k]]}
    names = [name for name in at if "bound" not in result.flags.get(name, "")]
    misfits, ratios = case.misfits(at), []
    for side in (1e-7, -1e-7):
        moved = (case.misfits(at | {name: at[name] * (1 + side)}) for name in names)
        jacobian = np.column_stack([(own - misfits) / side for own in moved])
        gain, lags = np.linalg.pinv(jacobian), np.arange(len(misfits))
        correlations = case.correlation ** np.abs(lags - lags[:, None])
        variances = np.diag(gain @ correlations @ gain.T) * (misfits @ misfits)
        expected = np.sqrt(variances / (len(misfits) - len(names)))
        ratios.append([result.errors[name] / abs(at[name]) for name in names] / expected)
    return min(ratios, key=lambda own: np.abs(own - 1).max())


@np.errstate(all="ignore")
def measured(case: Problem, result: bf.Result) -> tuple[bool, float, np.ndarray]:
    """Whether a fit is right, the SSE that its parameters give, and the ratios of its errors."""
    really = float(np.sum(case.misfits(result.parameters) ** 2))
    honest, optimal = abs(result.sse / really - 1) < 0.01, really < 1.01 * best_sse(case)
    ratios = error_ratios(case, result) if honest and optimal else np.zeros(1)
    close = np.all(np.abs(ratios - 1) < (0.25 if case.correlation else 0.05))
    return honest and optimal and bool(close), really, ratios


def outcome(number: int) -> dict:
    case, started = problem(number), time.perf_counter()
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = bf.fit(case.model, case.data)
    seconds = time.perf_counter() - started
    right, really, ratios = measured(case, result)
    warns = any(issubclass(w.category, bf.BatchfitWarning) for w in warned)
    said = warns or not result.converged or result.verdict["at_noise_level"] is False
    return {
        "number": number,
        "name": case.name,
        "outcome": "right" if right else "wrong, and said so" if said else "silently wrong",
        "doubted": said,
        "warned": warns,
        "status": result.status,
        "minimum": result.check.get("minimum"),
        "reached": result.reached_best,
        "reported": round(result.sse / really, 4),
        "over best": round(really / best_sse(case), 4),
        "errors": ratios.round(3).tolist(),
        "seconds": round(seconds, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--every", type=int, default=1, help="to share the work among processes")
    parser.add_argument("--out", type=Path, help="a line of JSON for each problem")
    options = parser.parse_args()
    saved = options.out.read_text().splitlines() if options.out and options.out.exists() else []
    rows = {row["number"]: row for row in map(json.loads, saved)}
    numbers = range(options.first, options.first + options.count, options.every)
    for number in (number for number in numbers if number not in rows):
        rows[number] = outcome(number)
        print(*rows[number].values(), sep="  ", flush=True)
        if options.out:
            with options.out.open("a") as file:
                print(json.dumps(rows[number]), file=file)
    counts = Counter(rows[number]["outcome"] for number in numbers)
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    sys.exit(counts["silently wrong"] > 0)


if __name__ == "__main__":
    main()
