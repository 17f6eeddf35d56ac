"""Switch each rescue off in turn, and list the problems that are solved only with it.

    python experiments/rescues/run.py FILE [GROUP ...] [--seed N] [--count N] [--part K N]

The groups are hostile, real, and each PEtab problem by its name. The hostile and real problems are
also fitted by multiple shooting alone, as they would be if a first state were unknown. FILE gets a
line of JSON for each problem, so the same command resumes. Without a group, it prints FILE's table.
"""

import argparse
import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[2]))
sys.path.insert(0, str(Path(__file__).parents[1] / "real_data"))
import batchfit as bf
from batchfit.search import route
from experiments.hostile import run as hostile
from experiments.hostile.problems import SUDDEN, problem
from experiments.petab import problems as petab
from experiments.real_data import cases, references, robertson
from experiments.rescues.switches import RESCUES

Trial = Callable[[], tuple[bf.Result, bool]]  # a fit, and whether it is right


def hostile_fit(number: int) -> tuple[bf.Result, bool]:
    case = problem(number, SUDDEN, 0)
    result = bf.fit(case.model, case.data)
    return result, result.converged and hostile.measured(case, result)[0]


def real_fit(name: str, declared: str, seed: int) -> tuple[bf.Result, bool]:
    model = cases.MODELS[name](references.DECLARATIONS[declared])
    result = bf.fit(model, bf.read(cases.data_file(f"{name}.csv")), seed=seed)
    return result, result.converged and abs(result.sse / cases.REFERENCES[name][0] - 1) < 1e-3


def robertson_fit(factors: tuple[float, ...], seed: int) -> tuple[bf.Result, bool]:
    result = bf.fit(robertson.model(factors), robertson.measurements(seed), seed=seed)
    close = (abs(result.parameters[name] / k - 1) < 0.03 for name, k in robertson.RATES.items())
    return result, result.converged and all(close)


def petab_fit(name: str, seed: int) -> tuple[bf.Result, bool]:
    result = bf.fit(*bf.read_petab(petab.path_of(name)), seed=seed)
    return result, result.check["agrees"] and petab.hits(name, petab.values(result)) > 0


def with_nodes(trial: Trial) -> tuple[bf.Result, bool]:
    with patch.object(route, "MOST_STATES", 0):
        return trial()


def trials(group: str, seed: int, count: int) -> Iterator[tuple[str, Trial]]:
    if group in petab.REFERENCES:
        yield f"{group}, seed {seed}", partial(petab_fit, group, seed)
        return
    found: dict[str, Trial] = {}
    for number in range(seed, seed + count * (group == "hostile")):
        found[f"{problem(number, SUDDEN, 0).name}, {number}"] = partial(hostile_fit, number)
    if group == "real":
        for name, declared in itertools.product(cases.MODELS, references.DECLARATIONS):
            found[f"{name}, {declared}, seed {seed}"] = partial(real_fit, name, declared, seed)
        for factors in [(100, 100, 100), (0.01, 100, 0.01)]:
            found[f"robertson, {factors}, seed {seed}"] = partial(robertson_fit, factors, seed)
    for name, trial in found.items():
        yield name, trial
        yield f"{name}, with nodes", partial(with_nodes, trial)


def ablated(name: str, trial: Trial) -> dict:
    """Whether it is right with all rescues, and without each of those that may matter."""
    started, (result, right), without = time.perf_counter(), trial(), {}
    for label, rescue in RESCUES.items():
        if right and rescue.may_matter(result.route):
            with rescue.off():
                without[label] = bool(trial()[1])
    seconds = round(time.perf_counter() - started)
    return {"name": name, "right": bool(right), "without": without, "seconds": seconds}


def print_table(rows: list[dict]) -> None:
    wrong = [row["name"] for row in rows if not row["right"]]
    print(f"{len(rows) - len(wrong)} of {len(rows)} are right with all rescues.", *wrong, sep="\n")
    for label in RESCUES:
        tried = [row for row in rows if label in row["without"]]
        lost = [row["name"] for row in tried if not row["without"][label]]
        print(f"{label}: needed by {len(lost)} of {len(tried)}", *lost, sep="\n    ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("groups", nargs="*")
    parser.add_argument("--seed", type=int, default=9000)
    parser.add_argument("--count", type=int, default=58, help="of the hostile problems")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="for one of N processes")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bf.BatchfitWarning)
    options.file.touch()
    rows = [*map(json.loads, options.file.read_text().splitlines())]
    for group in options.groups:
        each = [*trials(group, options.seed, options.count)]
        for k, (name, trial) in enumerate(each):
            mine = k * options.part[1] // len(each) == options.part[0]
            if mine and all(row["name"] != name for row in rows):
                rows.append(ablated(name, trial))
                with options.file.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    print_table(rows)


if __name__ == "__main__":
    main()
