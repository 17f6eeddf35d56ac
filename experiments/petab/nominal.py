"""Each problem's log-likelihood at its nominal values, and a fit that begins there."""

import sys

from problems import REFERENCES, path_of

import batchfit as bf

for name in sys.argv[1:] or REFERENCES:
    model, data = bf.read_petab(path_of(name), guess="nominal")
    before, result = bf.log_likelihood(model, data), bf.fit(model, data, starts=1)
    print(
        f"{name}: reference {REFERENCES[name]}, nominal {-before:.3f}, "
        f"fitted {-result.log_likelihood:.3f} ({result.status})",
        flush=True,
    )
