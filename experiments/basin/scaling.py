"""Time and peak memory of a basin study with ten times the problems, or ten times the nodes.

Each size runs in its own process. Failures take longer and grow with the record, so the nodes are
compared both from tube guesses, which nearly all succeed, and from box guesses.
"""

import json
import subprocess
import sys

STUDY = """
import json, resource, sys
import batchfit as bf
result = bf.basin(bf.models.lorenz96(), observe="1,2,4", **json.loads(sys.argv[1]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
iterations = int(result.rows["iterations"].sum())
print(json.dumps([result.problems, result.solve_seconds, iterations, peak]))
"""
TUBE, BOX = {"guesses": 32, "init": "tube"}, {"guesses": 32}
PAIRS = {
    "problems": (BOX, {"guesses": 320}),
    "nodes, tube": (TUBE | {"steps": 1500}, TUBE | {"steps": 15_000}),
    "nodes, box": (BOX | {"steps": 1500}, BOX | {"steps": 15_000}),
}

for name, pair in PAIRS.items():
    times = []
    for settings in pair:
        output = subprocess.check_output([sys.executable, "-c", STUDY, json.dumps(settings)])
        problems, seconds, iterations, peak = json.loads(output)
        print(f"{settings}: {problems} problems, {seconds:.1f} s, peak {peak:.2f} GB")
        times.append((seconds, seconds / iterations * problems))
    total, each = (large / small for small, large in zip(*times, strict=True))
    print(f"10x the {name}: {total:.1f}x the time; {each:.1f}x at equal iterations\n", flush=True)
