"""batchfit beside its peers: correct solves per second on one core. It needs Linux and the `bench`
extra.

Everyone minimises the same cost (checked at one point) from the same box guesses, through the same
continuation: Lorenz-96 with nine states and an unknown forcing, observed at x1, x2 and x4. A solve
is correct if the states' mean squared error is at most 0.01. Each contestant runs alone in its own
process, and takes the problems in order until they or its time run out. Imports, symbolic set-up,
compilation and a solve that the cap cuts short are not counted.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

PEERS = {
    "numpy": "NumPy, LAPACK band",
    "tuned": "NumPy, our stages",
    "matched": "NumPy, our steps",
    "casadi": "CasADi, IPOPT",
    "scipy": "SciPy least_squares",
    "optax": "optax L-BFGS",
    "optimistix": "optimistix LM, CG",
    "jaxopt": "jaxopt LM, CG",
}
SCHEMES = {"trapezoid": list(PEERS), "central": ["numpy", "tuned", "matched"]}
SETUP_SECONDS = 120
# These pin OpenBLAS to older kernels. Without them it chooses the best for the processor.
UNSET = ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]


@dataclass
class Run:
    name: str
    scheme: str
    correct: list[bool]  # one for each problem that it solved
    seconds: float
    setup: float
    gigabytes: float
    note: str
    failed: bool

    @property
    def rate(self) -> float:
        return sum(self.correct) / self.seconds if self.correct else 0.0


def read_lines(log: Path) -> list[dict]:
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []


def run(name: str, scheme: str, folder: Path, options: argparse.Namespace) -> Run:
    log, errors = folder / f"{name}-{scheme}.jsonl", folder / "errors.txt"
    worker = Path(__file__).with_name("peer_worker.py")
    guesses = max(1, options.guesses // 4) if scheme == "central" else options.guesses
    arguments = [sys.executable, worker, name, scheme, folder, guesses, options.seed]
    with errors.open("w") as output:
        process = psutil.Popen(
            [str(argument) for argument in arguments],
            env={key: value for key, value in os.environ.items() if key not in UNSET}
            | {"PEER_STATES": str(options.states), "BATCHFIT_CACHE": "off"},
            stdout=output,
            stderr=subprocess.STDOUT,
            preexec_fn=lambda: os.sched_setaffinity(0, {options.core}),
        )
    peak, stop, deadline, ready = 0.0, "", SETUP_SECONDS, False
    try:
        while process.poll() is None and not stop:
            peak, spent = max(peak, process.memory_info().rss / 1e9), sum(process.cpu_times()[:2])
            if not ready and read_lines(log):
                # batchfit's rows come all at once, and the peers are judged against them.
                ready, deadline = True, math.inf if name == "batchfit" else spent + options.seconds
            if peak > options.gigabytes:
                stop = f"stopped at {options.gigabytes:g} GB"
            elif spent > deadline:
                stop = f"stopped at {options.seconds:g} s" if ready else "stopped in its set-up"
            time.sleep(0.05)
    finally:
        if process.poll() is None:
            process.kill()
            process.wait()
    head, *solves = read_lines(log) or [{"setup": math.nan, "library": ""}]
    failed = bool(process.returncode) and not stop
    if failed:
        stop = "FAILED: " + (errors.read_text().strip() or "no message").splitlines()[-1]
    note = "; ".join(filter(None, [head["library"], stop]))
    correct, seconds = [s["correct"] for s in solves], sum(s["seconds"] for s in solves)
    return Run(name, scheme, correct, seconds, head["setup"], peak, note, failed)


HEADER = (
    f"{'':<20}{'solved':>7}{'correct':>8}{'(ours)':>7}{'s/solve':>9}{'correct/s':>10}"
    f"{'ratio':>7}{'set-up s':>9}{'GB':>5}"
)
LEGEND = """
(ours): how many of the same problems batchfit got right.
ratio:  batchfit's correct solves per second over the peer's; rough where the peer solved few."""


def row(peer: Run, ours: Run) -> str:
    solved = len(peer.correct)
    each = f"{peer.seconds / solved:.3g}" if solved else "-"
    ratio = f"{ours.rate / peer.rate:.1f}" if peer.rate else "-"
    return (
        f"{PEERS.get(peer.name, peer.name):<20}{solved:>7}{sum(peer.correct):>8}"
        f"{sum(ours.correct[:solved]):>7}{each:>9}{peer.rate:>10.3g}{ratio:>7}"
        f"{peer.setup:>9.1f}{peer.gigabytes:>5.1f}  {peer.note}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    add("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    add("--states", type=int, default=9, help="of any other number, three in five are observed")
    add("--guesses", type=int, default=48, help="for each trajectory; a quarter for central")
    add("--seconds", type=float, default=15, help="of solving, for each peer")
    add("--gigabytes", type=float, default=4, help="of memory, for each contestant")
    add("--core", type=int, default=max(os.sched_getaffinity(0)))
    add("--seed", type=int, default=0)
    add("--json", type=Path, metavar="FILE", help="save every run there")
    options = parser.parse_args()
    runs: list[Run] = []
    with tempfile.TemporaryDirectory() as folder:
        for scheme in options.schemes:
            print(f"\nLorenz-96, {options.states} states, {scheme}, one core\n{HEADER}", flush=True)
            ours = run("batchfit", scheme, Path(folder), options)
            runs.append(ours)
            print(row(ours, ours), flush=True)
            for name in SCHEMES[scheme]:
                if ours.correct and name in options.peers:
                    runs.append(run(name, scheme, Path(folder), options))
                    print(row(runs[-1], ours), flush=True)
    print(LEGEND)
    if options.json:
        options.json.write_text(json.dumps([asdict(entry) for entry in runs]))
    sys.exit(any(entry.failed for entry in runs))


if __name__ == "__main__":
    main()
