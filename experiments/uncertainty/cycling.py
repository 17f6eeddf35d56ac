"""Assimilate Lorenz-96 window after window: python cycling.py SEED CYCLES SAMPLES [plain]

All 40 states are seen every 0.05 with noise 1, and a window has SAMPLES of those times. "plain"
hands on only the forecast, with a fixed sd, in place of the whole result.
"""

import sys
import time

import numpy as np

import batchfit as bf

seed, cycles, samples = map(int, sys.argv[1:4])
model, t = bf.models.lorenz96(40, forcing=8.0), 0.05 * np.arange(200 + cycles * samples)
first = 8 + np.random.default_rng(seed).normal(size=40)
truth = bf.simulate(model, t, initial=first).states[200:]
t, y = t[200:], truth + np.random.default_rng([seed, 1]).normal(size=truth.shape)

background, errors, spreads, started = (y[0], 2.0), [], [], time.perf_counter()
for rows in np.split(np.arange(len(t)), cycles):
    data = bf.Data(t[rows], dict(zip(model.states, y[rows].T, strict=True)), sd=1.0)
    background = result = bf.fit(model, data, background=background, starts=1)
    if sys.argv[4:]:
        background = result.predict([t[rows[-1]] + 0.05]).states[0], 0.3
    errors.append(np.sqrt(np.mean((result.states[-1] - truth[rows[-1]]) ** 2)))
    spreads.append(np.sqrt(np.mean(result.state_errors[-1] ** 2)))
    if (done := len(errors)) % 100 == 0 or done == cycles:
        rmse, spread = (np.mean(own[min(20, done // 2) :]) for own in (errors, spreads))
        seconds = time.perf_counter() - started
        print(f"{done} cycles, {seconds:.0f} s: RMSE {rmse:.3f}, spread {spread:.3f}", flush=True)
