"""SIGKILL a study at 20 random moments, half of them aimed at a save, and resume it each time.

python experiments/survival/kills.py [KILLS]
"""

import signal
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import study

GUESSES = 6000  # so that a study outlasts the wait for its moment


def main(kills: int = 20) -> None:
    warnings.simplefilter("error")
    random, reference = np.random.default_rng(0), study.run(GUESSES)
    good = in_saves = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for trial in range(kills):
            checkpoint = folder / f"trial-{trial}"
            saving = "--checkpoint", checkpoint, "--checkpoint-every", 0.05
            process = study.launch(folder, GUESSES, *saving)
            target = random.uniform(0, 0.7) * reference.problems
            study.wait_until(partial(reached, checkpoint, target), process)
            if trial % 2:
                study.wait_until(partial(study.is_saving, checkpoint), process)
            time.sleep(random.uniform(0, 0.005 if trial % 2 else 0.05))
            process.kill()
            study.finish(process, -signal.SIGKILL)
            in_save = study.is_saving(checkpoint)
            resumed = study.run(GUESSES, checkpoint=checkpoint)
            once = np.array_equal(study.saved_ids(checkpoint), np.arange(reference.problems))
            same = study.identical(resumed, reference)
            good, in_saves = good + (same and once), in_saves + in_save
            print(
                f"kill {trial + 1}: {resumed.resumed} of {resumed.problems} saved, in a save: "
                f"{in_save}, identical: {same}, each problem once: {once}",
                flush=True,
            )
    print(f"{good} of {kills} resumed bit for bit; {in_saves} kills fell inside a save.")
    sys.exit(good < kills)


def reached(checkpoint: Path, count: float) -> bool:
    time.sleep(0.02)
    return len(study.saved_ids(checkpoint)) > count


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
