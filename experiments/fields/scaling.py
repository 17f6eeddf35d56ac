"""Time and memory at ten times the snapshots and ten times the points, compilation included.

The pulse is fitted as one solution. The other two are chaotic, and have a node at each time.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import twins

import batchfit as bf

sys.path.append(str(Path(__file__).parents[1] / "denoising"))
import systems

SIZES = {  # snapshots and points
    "pulse": [(250, 256), (2500, 256), (250, 2560)],
    "chaos": [(1000, 256), (10_000, 256), (1000, 2560)],
    "lorenz96": [(1000, 40), (10_000, 40)],
}


def run(case: str, snapshots: int, points: int) -> float:
    if case == "pulse":
        t, x = np.linspace(0, 10, snapshots), 16 * np.arange(points) / points - 8
        model = bf.models.burgers(points, 16, bf.Parameter(0.5), bf.Parameter(0.2))
        truth = twins.burgers(np.exp(-((x + 2) ** 2)), 16, t, 0.1)
    elif case == "lorenz96":
        model, (t, truth) = bf.models.lorenz96(points, 16.0), systems.lorenz96(snapshots, points)
    else:
        model = bf.models.kuramoto_sivashinsky(points)
        t, truth = systems.kuramoto_sivashinsky(256, snapshots)
        truth = np.fft.irfft(np.fft.rfft(truth), points) * points / 256
    share = 0.1**0.5 if case == "lorenz96" else 1.0
    result = bf.denoise(model, bf.Data(t, twins.noisy(truth, share, 0)))
    return twins.rms(result.states - truth) / (share * truth.std())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=SIZES, default=list(SIZES))
    for case in parser.parse_args().cases:
        first = None
        for snapshots, points in SIZES[case]:
            error, *cost = twins.alone(run, case, snapshots, points)
            time, memory = np.divide(cost, first := first or cost)
            print(
                f"{case}, {snapshots} x {points}: error {error:.3f} of the noise; {cost[0]:.0f} s "
                f"({time:.1f} times), {cost[1]:.2f} GB ({memory:.1f} times)",
                flush=True,
            )
