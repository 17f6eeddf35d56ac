"""Lorenz-96 with 9 states, 12 delay coordinates and 10,000 points: which delay is best?

The thesis finds the hidden states least uncertain at delays of 0.11 to 0.21, judged by the peaks
of the histograms of log(nu).
"""

import time

import numpy as np

import batchfit as bf

DELAYS = np.arange(1, 21) * 0.02


def peak(nu: np.ndarray) -> float:
    """The mode of log(nu), from a smoothed histogram."""
    from scipy.ndimage import gaussian_filter1d

    counts, edges = np.histogram(np.log10(nu[np.isfinite(nu)]), bins=1400, range=(-2, 12))
    return 10 ** (edges[np.argmax(gaussian_filter1d(1.0 * counts, 10))] + 0.005)


for observed in (["x1"], ["x1", "x3", "x6"]):
    wall, cpu = time.perf_counter(), time.process_time()
    found = bf.observability(
        bf.models.lorenz96(),
        observe=observed,
        coordinates=12 // len(observed),
        delays=DELAYS,
        points=10_000,
    )
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"\n{found.summary()}\n{len(DELAYS)} delays took {wall:.1f} s ({cpu:.1f} s of CPU).")
    for state in found.hidden:
        by_peak = DELAYS[np.argmin([peak(nu) for nu in found.uncertainty[state][:, 0]])]
        by_median = DELAYS[np.argmin(found.medians[state][:, 0])]
        print(f"  {state}: least uncertain at {by_peak:.2f} (peak), {by_median:.2f} (median)")
