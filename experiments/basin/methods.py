"""Which objective and solver have the larger basin on Lorenz-96, by noise and length?

If it is interrupted, the same command resumes it.
"""

import argparse
from pathlib import Path

import batchfit as bf

SWEEP = {
    "objective": ["weak", "consistency", "strong"],
    "solver": [bf.GaussNewton(), bf.LBFGS()],
    "noise": [0.1, 0.4, 1.6],
    "steps": [100, 300, 900],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, default=Path("out/basin-methods"))
    parser.add_argument("--plot", type=Path, default=Path("out/basin-methods.png"))
    options = parser.parse_args()
    model, sizes = bf.models.lorenz96(), {"trajectories": 48, "guesses": 1, "horizon": 0}
    study = bf.basin(model, observe="1,2", sweep=SWEEP, checkpoint=options.checkpoint, **sizes)
    print(study.summary())
    study.plot().savefig(options.plot, dpi=110)
