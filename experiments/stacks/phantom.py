"""Fit a decay in each of a million pixels of a simulated image, and draw the maps."""

import argparse
import time
from pathlib import Path

import numpy as np
from images import DECAY

import batchfit as bf

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("phantom.png"))
    path, t = parser.parse_args().plot, np.linspace(0, 5, 32)
    y, x = np.meshgrid(*[np.linspace(-1, 1, 1130)] * 2, indexing="ij")
    a, c = 2 + np.cos(3 * x) * y, 0.3 + 0.1 * x
    k = 0.6 + (np.hypot(x - 0.35, y + 0.2) < 0.3) + 0.5 * (np.hypot(x + 0.4, (y - 0.2) / 2) < 0.2)
    image = a[..., None] * np.exp(-k[..., None] * t) + c[..., None]
    image += np.random.default_rng(0).normal(0, 0.05, image.shape)
    started = time.perf_counter()
    maps = bf.fit_many(DECAY, bf.Stack(t, image, mask=np.hypot(x, y) < 1))
    print(f"{maps.summary()}\nIt took {time.perf_counter() - started:.0f} s, with compilation.")
    maps.plot().savefig(path, dpi=70)
