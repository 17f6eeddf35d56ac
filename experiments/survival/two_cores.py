"""The speed of a Lorenz-96 basin study on one core and on two. It needs Linux and a quiet machine.

python experiments/survival/two_cores.py [GUESSES]
"""

import json
import os
import subprocess
import sys
import time


def measure(guesses: int) -> None:
    import batchfit as bf

    model, marks = bf.models.lorenz96(9, bf.Parameter(8.17)), []

    def note(label: str, done: int, total: int) -> None:
        marks.append((time.perf_counter(), time.process_time()))

    result = bf.basin(model, observe=["1,2,4"], guesses=guesses, progress=note)
    wall, cpu = (end - start for start, end in zip(marks[1], marks[-1], strict=True))
    print(json.dumps({"seconds": result.solve_seconds, "cpu": cpu, "busy": cpu / wall}))


def main(guesses: int = 96) -> None:
    cores, found = sorted(os.sched_getaffinity(0)), []
    for count in (1, 2):
        os.sched_setaffinity(0, cores[:count])
        command = [sys.executable, __file__, "--measure", str(guesses)]
        found.append(json.loads(subprocess.check_output(command)))
        seconds, cpu, busy = found[-1].values()
        print(f"{count} core(s): {seconds:.2f} s, {cpu:.2f} s of CPU, {busy:.2f} cores busy")
    one, two = found
    print(
        f"ratio: {one['seconds'] / two['seconds']:.2f} by the clock; "
        f"{2 * one['cpu'] / two['cpu']:.2f} by CPU time, if both cores stay busy"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(int(sys.argv[2]))
    else:
        main(*map(int, sys.argv[1:]))
