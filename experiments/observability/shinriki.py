"""The Shinriki circuit, from V1.

The thesis finds nullity 2, with V1, V2 and b observable. With a and RNIC fixed, the rest is
observable but strongly correlated; with C1 and R3 fixed too, mainly C2 and L are. It then fits b,
C2, R1, R2 and L to 300 ms of a recording, and forecasts two oscillations. Twin data stand in for
the recording here.
"""

import numpy as np
from cases import compare, show, twin, unknown

import batchfit as bf

STEP, SD = 0.02, 0.05  # ms, V
FITTED = ("b", "C2", "R1", "R2", "L")

truth = bf.models.shinriki()
found = bf.identify(unknown(truth), t=np.arange(301) * 0.1, observe="V1", pivots=["R1", "L"])
show("All nine parameters", found.summary())

for names in (("b", "C1", "C2", "R1", "R2", "R3", "L"), FITTED):
    options = {"coordinates": 50, "delays": [0.05, 0.2, 0.5], "points": 64}
    local = bf.observability(unknown(truth, *names), observe="V1", **options)
    show(f"Correlations of {', '.join(names)}", f"nullity {local.nullity}")
    for delay, matrix in zip(local.delays, local.correlations[:, 0, 3:, 3:], strict=True):
        pairs = {
            f"{names[a]}-{names[b]}": matrix[a, b] for a, b in np.argwhere(np.tri(len(names)) == 0)
        }
        strongest = sorted(pairs, key=lambda pair: -abs(pairs[pair]))[:3]
        print(
            f"delay {delay}: {sum(abs(rho) > 0.9 for rho in pairs.values())} of {len(pairs)} "
            "median correlations beyond 0.9; strongest",
            ", ".join(f"{pair} {pairs[pair]:+.3f}" for pair in strongest),
        )

t, count = np.arange(3301) * 0.1, 3001
record, states = twin(truth, t, "V1", sd=SD, seed=1)
data = bf.Data(t[:count], {"V1": record["V1"][:count]})
model = unknown(truth, *FITTED, off=0.15)
result = bf.fit(model, data, objective=bf.Weak4DVar(step=STEP), starts=1)
unknowns = (round(t[count - 1] / STEP) + 1) * 3 + len(FITTED)
show(f"The fit of {unknowns:,} unknowns", compare(truth, result, bf.identify(model, result)))
errors = np.sqrt(np.mean((result.states - states[:count]) ** 2, axis=0)) / states.std(axis=0)
print("RMSE of V1, V2, I3 over their sd:", np.array2string(errors, precision=4))

future = t[count - 1 :]
forecast = bf.simulate(model, future, initial=result.states[-1], parameters=result.parameters)
lost = np.abs(forecast["V1"] - states[count - 1 :, 0]) > 0.3 * states[:, 0].std()
horizon = future[np.argmax(lost) if lost.any() else -1] - future[0]
period = t[-1] / np.sum((states[:-1, 1] < 0) & (states[1:, 1] >= 0))
print(
    f"The forecast of V1 stays within 0.3 sd for {'' if lost.any() else 'all '}{horizon:.1f} ms: "
    f"{horizon / period:.1f} oscillations of V2."
)
