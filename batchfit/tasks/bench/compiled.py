"""Compile the Lorenz-96 study for a card that is absent, and estimate its speed from the program.

A member-iteration takes the longer of its traffic and its arithmetic, each at a share of the card's
peak, plus its part of the launches and of the refills. docs/gpu.md has the reasons.
"""

import json
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from batchfit.errors import InputError, check_choice
from batchfit.tasks.bench.study import in_own_process, lorenz96_study

if TYPE_CHECKING:
    from batchfit.cuda.cards import Card, Collected
    from batchfit.cuda.emit import Team
    from batchfit.cuda.listing import Work
    from batchfit.ensemble.pool import Pool
    from batchfit.hints import Json

STATES, NODES, TRAJECTORIES, HORIZON = 9, 1501, 18, 300
ITERATIONS = 55  # of a problem, on average over the whole study
SHARE, LOW_SHARE = 0.6, 0.3  # of a card's peak rates
LAUNCH_SECONDS = 5e-6
JAX_SHARE = 0.75  # of a card's memory, which JAX takes by default
_OPERATION = re.compile(r"^\s+(?:@\S+\s+)?([a-z][\w.]*)\s.*;$", re.MULTILINE)


@dataclass(eq=False)
class Estimate:
    figures: "Json"

    def to_dict(self) -> "Json":
        return self.figures

    def summary(self) -> str:
        f = self.figures
        rows = {
            "lanes": f"{f['lanes']:,}, in {f['memory_bytes'] / 1e9:.1f} GB",
            "kernels per iteration": f["kernels_per_iteration"],
            "MB per member-iteration": f"{f['bytes_per_member_iteration'] / 1e6:.2f}",
            "the mixed-precision step": f"{f['registers']} registers, {f['spill_bytes']} B spilled",
            "estimated solves per second": f"{f['estimated_solves_per_second']:,.0f} at "
            f"{SHARE:.0%} of its peak rates, and {f['low_estimate']:,.0f} at {LOW_SHARE:.0%}",
        }
        lines = [f"The Lorenz-96 study, compiled for {f['target']} ({f['card']})."]
        lines += [f"  {name:<29}{value}" for name, value in rows.items()]
        return "\n".join([*lines, "These are counts and an estimate. Nothing ran on a GPU."])


def for_absent_card(target: str, out: Path | None) -> Estimate:
    """XLA's GPU compiler works without a card only in a process that has not looked for one."""
    from batchfit.cuda import nvrtc
    from batchfit.cuda.cards import CARDS

    check_choice("--target", target, CARDS)
    nvrtc.version()
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    environment = {"JAX_PLATFORMS": "cpu", "BATCHFIT_BACKEND": "auto"}
    figures = in_own_process(__name__, [target, out and os.fspath(out)], environment)
    if "failure" in figures:
        raise InputError(f"The study did not compile for {target}: {figures['failure']}")
    return Estimate(figures)


class Passes(NamedTuple):
    """What a pool's program launches and moves on a card."""

    pool: "Pool"
    memory: int
    iteration: "Work"
    refill: "Work"

    def seconds(self, card: "Card", share: float, iterations: float, cycles: float) -> float:
        """The time of a problem of so many `iterations`, each of so many `cycles` of a core."""
        lanes, batch = self.pool.width, self.pool.batch
        traffic = self.iteration.bytes / lanes / card.bandwidth
        step = max(traffic, cycles / card.cores / card.gigahertz / 1e9) / share
        step += self.iteration.kernels * LAUNCH_SECONDS / lanes
        serving = self.refill.bytes / card.bandwidth / share + self.refill.kernels * LAUNCH_SECONDS
        busy = 1 - batch / lanes / 2  # a lane waits for its batch
        return iterations * step / busy + serving / batch


def passes_on(target: str, home: "Pool", team: "Team", collected: "Collected") -> Passes:
    """Compile the pool for that card, as wide as it would be there."""
    import jax

    from batchfit.compiling import bytes_of
    from batchfit.cuda.backend import CudaBackend
    from batchfit.cuda.cards import CARDS, compiled_for
    from batchfit.cuda.listing import Listing
    from batchfit.ensemble.placement import GPU_SHARE, lanes_that_fit

    lanes = lanes_that_fit(home.shape, GPU_SHARE * JAX_SHARE * CARDS[target].gibibytes * 2**30)
    pool = home.variant(CudaBackend(lanes, team, collected), lanes, home.devices, True)
    with jax.enable_x64(True):
        program = compiled_for(target, pool.program, *pool.example_arguments())
    listing = Listing(program.as_text() or "")
    inner = next(w for w in listing.loops() if any(i.launches > 1 for i in listing.inside(w)))
    outer = next(w for w in listing.loops() if inner in listing.inside(w))
    iteration = listing.one_pass(inner)
    return Passes(pool, bytes_of(program), iteration, listing.one_pass(outer).plus(iteration, -1))


def cycles_of(ptx: str, card: "Card") -> dict[str, float]:
    """By kernel, the cycles of a core in which one thread runs each instruction once."""
    found = {}
    for entry in ptx.split(".entry ")[1:]:
        operations = _OPERATION.findall(entry)
        wide = sum(".f64" in o and not o.startswith(("ld.", "st.", "mov.")) for o in operations)
        found[entry.split("(")[0]] = wide / card.double + (len(operations) - wide) / card.single
    return found


def count(target: str, out: str | None) -> "Json":
    from batchfit.cuda import nvrtc
    from batchfit.cuda.cards import CARDS, Collected
    from batchfit.cuda.emit import team_for
    from batchfit.ensemble.pool import Pool
    from batchfit.tapes.assembly import Front

    card, collected = CARDS[target], Collected()
    home = Pool(lorenz96_study(STATES, NODES, TRAJECTORIES, HORIZON).job())
    team = team_for(Front(home.shape.block, home.shape.span, home.shape.border))
    passes = passes_on(target, home, team, collected)
    lanes, iteration = passes.pool.width, passes.iteration

    usage, cycles = dict[str, nvrtc.Usage](), 0.0
    for source in collected.sources:
        built, name = nvrtc.compile_for(target, source.text), source.kernels[0].split("_")[0]
        usage |= built.usage
        each = cycles_of(built.ptx, card)  # every instruction is taken to run at every node
        cycles += NODES * sum(each[kernel] for kernel in each.keys() - {"step_double"})
        if out is not None:
            (Path(out) / f"{name}.cu").write_text(source.text, encoding="utf-8")
            (Path(out) / f"{name}.ptx").write_text(built.ptx, encoding="utf-8")

    def solves_per_second(share: float) -> float:
        return 1 / passes.seconds(card, share, ITERATIONS, cycles)

    return {
        "target": target,
        "card": card.name,
        "lanes": lanes,
        "memory_bytes": passes.memory,
        "kernels_per_iteration": iteration.kernels,
        "bytes_per_member_iteration": round(iteration.bytes / lanes),
        "kernels_per_refill": passes.refill.kernels,
        "registers": usage["step_mixed"].registers,
        "spill_bytes": usage["step_mixed"].spill_bytes,
        "kernels": {name: each._asdict() for name, each in usage.items()},
        "estimated_solves_per_second": round(solves_per_second(SHARE), -1),
        "low_estimate": round(solves_per_second(LOW_SHARE), -1),
    }


if __name__ == "__main__":
    try:
        print(json.dumps(count(*json.loads(sys.argv[1]))))
    except InputError as error:
        sys.exit(str(error))
