"""Time and memory at ten times the snapshots and ten times the points, compilation included.

The pulse is fitted as one solution. Kuramoto-Sivashinsky is chaotic, and has a node at each time.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import twins

import batchfit as bf

sys.path.append(str(Path(__file__).parents[1] / "denoising"))
import systems


def run(case: str, snapshots: int, points: int) -> float:
    if case == "pulse":
        t, x = np.linspace(0, 10, snapshots), 16 * np.arange(points) / points - 8
        model = bf.models.burgers(points, 16, bf.Parameter(0.5), bf.Parameter(0.2))
        truth = twins.burgers(np.exp(-((x + 2) ** 2)), 16, t, 0.1)
    else:
        model = bf.models.kuramoto_sivashinsky(points)
        t, truth = systems.kuramoto_sivashinsky(256, snapshots)
        truth = np.fft.irfft(np.fft.rfft(truth), points) * points / 256
    result = bf.denoise(model, bf.Data(t, twins.noisy(truth, 1.0, 0)))
    return twins.rms(result.states - truth) / truth.std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", choices=["pulse", "chaos"], default=["pulse", "chaos"]
    )
    for case in parser.parse_args().cases:
        first = None
        for snapshots, points in [(250, 256), (2500, 256), (250, 2560)]:
            error, *cost = twins.alone(run, case, snapshots, points)
            time, memory = np.divide(cost, first := first or cost)
            print(
                f"{case}, {snapshots} x {points}: error {error:.3f} of the noise; {cost[0]:.0f} s "
                f"({time:.1f} times), {cost[1]:.2f} GB ({memory:.1f} times)",
                flush=True,
            )
