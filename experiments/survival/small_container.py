"""Peak memory of long Lorenz-96 problems in a job of one core and 2 GB, and with no limit.

The limits are set as SLURM sets them. Nothing enforces them, so an excess would show.
"""

import os
import resource
import subprocess
import sys

NODES = 100_001
LIMITS = {"SLURM_CPUS_ON_NODE": "1", "SLURM_MEM_PER_NODE": "1907"}


def run(verb: str) -> None:
    import numpy as np

    import batchfit as bf

    model, solver = bf.models.lorenz96(), bf.GaussNewton(max_iterations=4, precision="double")
    if verb == "basin":
        bf.basin(model, observe="1,2,4", trajectories=1, guesses=16, steps=NODES - 1, solver=solver)
    else:
        t = 0.01 * np.arange(NODES)
        data = bf.Data(t, {"x1": 5 * np.sin(t)})
        bf.fit_many(model, [data], objective=bf.Weak4DVar(), starts=16, solver=solver)
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB")


if len(sys.argv) > 1:
    run(sys.argv[1])
else:
    for verb in ("basin", "fit_many"):
        for label, limits in {"no limit": {}, "one core and 2 GB": LIMITS}.items():
            print(f"{verb}, {label}: ", end="", flush=True)
            subprocess.run([sys.executable, __file__, verb], env=os.environ | limits, check=True)
