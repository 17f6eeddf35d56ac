"""The options that choose a solver, for every command that optimises."""

from dataclasses import dataclass
from inspect import signature
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.groups import Command, with_group
from batchfit.errors import check_choice

_SOLVERS = {"gauss-newton": "GaussNewton", "lbfgs": "LBFGS"}
_TOLERANCE = "A stage ends when the cost falls by less than this."
SCHEME_HELP = "Of weak 4D-Var: trapezoid, hermite-simpson or central."
Scheme = Annotated[str, typer.Option(help=SCHEME_HELP)]


def _option(text: str) -> typer.models.OptionInfo:
    return typer.Option(help=text, rich_help_panel="Solver")


@dataclass
class Solving:
    search: Annotated[str | None, _option("splice: join the good stretches of the starts.")] = None
    solver: Annotated[str, _option("gauss-newton or lbfgs.")] = "gauss-newton"
    tolerance: Annotated[float | None, _option(_TOLERANCE)] = None
    max_iterations: Annotated[int | None, _option("Of one member, over all its stages.")] = None

    def options(self) -> dict[str, object]:
        """For the verb."""
        solver = make_solver(self.tolerance, self.max_iterations, self.solver)
        if self.search is not None:
            check_choice("--search", self.search, ["splice"])
        return {"solver": solver, "search": self.search and bf.Splice()}


def solves(command: Command) -> Command:
    """Put these options in the place of a command's parameter `solving`."""
    options = [own.replace(kind=own.KEYWORD_ONLY) for own in signature(Solving).parameters.values()]
    return with_group(command, "solving", options, Solving)


def make_solver(
    tolerance: float | None, max_iterations: int | None, name: str = "gauss-newton"
) -> object:
    check_choice("--solver", name, _SOLVERS)
    limit = {} if max_iterations is None else {"max_iterations": max_iterations}
    return getattr(bf, _SOLVERS[name])(tolerance=tolerance, **limit)
