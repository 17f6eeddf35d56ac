"""1,000 problems of the Lorenz-96 study, by the GPU's kernels on the host and by the CPU's."""

import os
from unittest import mock

import numpy as np

import batchfit as bf

SETS = ["1", "1,2", "1,4", "1,2,4", "1,4,7"]
TOLERANCE = 1e-3  # ten times that at which a study's member stops


def compare(steps: int = 1500) -> dict[str, float]:
    def study(backend: str) -> object:
        with mock.patch.dict(os.environ, BATCHFIT_BACKEND=backend):
            model = bf.models.lorenz96()
            result = bf.basin(model, observe=SETS, trajectories=10, guesses=20, steps=steps)
        assert result.provenance["path"]["backend"] == backend
        return result

    results = [study("native"), study("cuda-host")]
    native, host = (result.to_dict()["success"] for result in results)
    gaps = [abs(rate - host[name][key]) for name in native for key, rate in native[name].items()]
    right = [result.rows["state_error"] < result.thresholds["state"] for result in results]
    both = right[0] & right[1]
    ratios = np.abs(results[1].rows["cost"][both] / results[0].rows["cost"][both] - 1)
    return {
        "problems": len(both),
        "native succeeds": right[0].sum(),
        "cuda-host succeeds": right[1].sum(),
        "both succeed": both.sum(),
        "largest difference in points": 100 * max(gaps),
        "share of equal costs": np.mean(ratios < TOLERANCE),
        "median difference of costs": np.median(ratios),
        "largest difference of costs": ratios.max(),
    }


if __name__ == "__main__":
    for name, value in compare().items():
        print(f"{name}: {value:.4g}")
