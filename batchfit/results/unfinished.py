"""What a running or killed study has finished."""

from dataclasses import dataclass, field

from batchfit.hints import Json, Rows
from batchfit.results.saveable import Saveable
from batchfit.solvers import status

MOST_SHOWN = 10


@dataclass(eq=False)
class Unfinished(Saveable):
    """A study without a result yet. `rows` has a column for each figure of its finished members.

    A verb may need several runs of its pool, and the column "run" says which one a row is from.
    """

    verb: str
    runs: list[Json]  # of each: its label, its problems and how many are finished
    rows: Rows = field(repr=False)

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        finished = sum(run["finished"] for run in self.runs)
        left = sum(run["problems"] for run in self.runs) - finished
        figures = {"verb": self.verb, "problems": finished, "unfinished": left, "runs": self.runs}
        return figures | {"rows": self.rows}

    def tables(self) -> dict[str, Rows]:
        return {"rows": self.rows} if self.rows else {}

    def summary(self) -> str:
        lines = [f"This {self.verb} has no result yet. If it has stopped, run it again to resume."]
        lines += [
            f"  {run['label']}: {run['finished']:,} of {run['problems']:,} problems are finished."
            for run in self.runs[-MOST_SHOWN:]
        ]
        if not self.rows:
            return "\n".join(lines)
        import pandas as pd

        table = pd.DataFrame(self.rows)
        latest = table[table["run"] == table["run"].max()].dropna(axis=1, how="all")
        if "cost" in latest:
            latest = latest.sort_values("cost", kind="stable")
        if "record" in latest and latest["record"].nunique() > 1:
            latest = latest.drop_duplicates("record").sort_index()
        shown = latest.drop(columns="run").head(MOST_SHOWN).to_string(index=False, max_cols=12)
        return "\n".join([*lines, "The best so far:", shown, *status.explain(table["status"])])
