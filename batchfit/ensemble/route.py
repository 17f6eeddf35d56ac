"""How an answer was searched for: the method, and the runs that it took."""

from typing import NamedTuple

from batchfit.hints import Json

MOST_LISTED = 5  # kinds of run, in a summary


class Run(NamedTuple):
    """One run of a pool. Checkpoints know it by its label, so a label never changes."""

    label: str  # which progress shows
    reason: str = ""
    problems: int = 0  # filled in when it is run

    def across_switches(self, switched: bool) -> "Run":
        """The run's own name on a grid that follows switches. Old checkpoints ignored them."""
        return self._replace(label=self.label + " across switches" * switched)


class Route(NamedTuple):
    """The method that gave the answer, why it was taken, and the runs of the search in order."""

    method: str
    reason: str
    runs: tuple[Run, ...] = ()

    def line(self) -> str:
        """The route in one line of a summary."""
        labels = dict.fromkeys(run.label for run in self.runs)
        few = f": {'; '.join(labels)}" * (0 < len(labels) <= MOST_LISTED)
        count = f"{len(self.runs)} run{'s' * (len(self.runs) != 1)}"
        return f"Route: {self.method}, as {self.reason}. It took {count}{few}."

    def to_dict(self) -> Json:
        return self._asdict() | {"runs": [run._asdict() for run in self.runs]}


def joint_route(routes: list[Route | None]) -> Route | None:
    """The route of several records together. Where they differ, it names each method."""
    if not (known := [route for route in dict.fromkeys(routes) if route is not None]):
        return None
    methods, reasons, runs = (dict.fromkeys(part) for part in zip(*known, strict=True))
    return Route(" or ".join(methods), ", or ".join(reasons), sum(runs, ()))
