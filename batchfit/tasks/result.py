"""The answer of a fit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from batchfit.models.model import Model
from batchfit.models.parameter import flatten
from batchfit.solvers import status
from batchfit.tasks.starts import SAME_COST, Solved


class Start(NamedTuple):
    """Where one start ended."""

    cost: float
    status: str
    iterations: int
    parameters: dict[str, Any]


@dataclass(eq=False)
class Result:
    """The best member's answer, and every start's outcome in `members`.

    If the data was a list, `t`, `states` and unshared parameters have one entry per experiment.
    """

    parameters: dict[str, Any]
    sse: float  # squared misfits on the observations' scales, before weights and loss
    cost: float
    status: str
    t: Any = field(repr=False)
    states: Any = field(repr=False)  # data times x states
    state_names: tuple[str, ...]
    members: list[Start] = field(repr=False)
    reached_best: int
    model: Model | None = field(default=None, repr=False)
    data: Any = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether any start converged."""
        return any(member.status == "converged" for member in self.members)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        return {
            "parameters": self.parameters,
            "sse": self.sse,
            "cost": self.cost,
            "status": self.status,
            "starts": len(self.members),
            "reached_best": self.reached_best,
        }

    def summary(self) -> str:
        width = max(map(len, self.parameters), default=0)
        lines = [
            f"{self.reached_best} of {len(self.members)} starts reached the best fit "
            f"({self.status}), with SSE {self.sse:.6g}.",
            *(
                f"  {name:<{width}}  {np.array2string(flatten(value), precision=6).strip('[]')}"
                for name, value in self.parameters.items()
            ),
            *status.explain(member.status for member in self.members),
        ]
        return "\n".join(lines)


def make_result(solved: Solved, listing: bool) -> Result:
    problem, record, rows, best = solved
    natural = problem.space.to_natural(rows["theta"])
    members = [
        Start(float(cost), status.NAMES[code], int(count), problem.space.named(theta, listing))
        for cost, code, count, theta in zip(
            rows["cost"], rows["status"], rows["iterations"], natural, strict=True
        )
    ]
    experiments = [series.data for series in problem.series[record]]
    states = [rows["states"][best][points] for points in problem.grids[record].rows]
    floor = 1e-14 * np.nansum(
        (problem.records["y"][record] * problem.records["weight"][record]) ** 2
    )
    reached = np.abs(rows["cost"] - rows["cost"][best]) <= SAME_COST * rows["cost"][best] + floor

    def unlisted(values: list) -> Any:
        return values if listing else values[0]

    return Result(
        parameters=members[best].parameters,
        sse=float(rows["sse"][best]),
        cost=members[best].cost,
        status=members[best].status,
        t=unlisted([data.t for data in experiments]),
        states=unlisted(states),
        state_names=problem.model.states,
        members=members,
        reached_best=int(reached.sum()),
        model=problem.model,
        data=unlisted(experiments),
    )
