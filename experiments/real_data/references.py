"""Four real files against their reference fits, however the parameters are declared.

    python experiments/real_data/references.py [--seed N] [FILE ...]

Every parameter of a model gets the same declaration, which knows nothing of its true size.
"""

import argparse
import sys
from collections import Counter

from cases import MODELS, REFERENCES, data_file

import batchfit as bf

DECLARATIONS = {
    "0 to 100": bf.Parameter(lower=0, upper=100),
    "0 to 10,000": bf.Parameter(lower=0, upper=1e4),
    "guess 1, lower 0": bf.Parameter(1.0, lower=0),
    "guess 0.001, lower 0": bf.Parameter(1e-3, lower=0),
    "guess 0.1": bf.Parameter(0.1),
    "log, 1e-8 to 1e3": bf.Parameter(lower=1e-8, upper=1e3, log=True),
    "log, guess 0.1": bf.Parameter(0.1, log=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    arguments, misses = parser.parse_args(), 0
    print(f"{'file':14}{'declared':22}{'SSE off':>9}{'errors off':>12}  starts at the best")
    for name in arguments.files:
        data, (sse, parameters) = bf.read(data_file(f"{name}.csv")), REFERENCES[name]
        for label, unknown in DECLARATIONS.items():
            result = bf.fit(MODELS[name](unknown), data, seed=arguments.seed)
            off = result.sse / sse - 1
            worst = max(
                abs(result.errors[key] / error - 1) for key, (_, error) in parameters.items()
            )
            misses += not (abs(off) < 1e-3 and worst < 0.02)
            statuses = dict(Counter(member.status for member in result.members))
            figures = f"{off:9.4%}{worst:12.2%}  {result.reached_best:2}  {statuses}"
            print(f"{name:14}{label:22}{figures}", *result.notes, flush=True)
    sys.exit(f"{misses} fits missed their reference." if misses else 0)


if __name__ == "__main__":
    main()
