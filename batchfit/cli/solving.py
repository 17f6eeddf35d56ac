"""The options that choose a solver, for every command that optimises."""

from typing import Annotated, Any

import typer

import batchfit as bf
from batchfit.errors import check_choice

_PANEL = "Solver"
_SOLVERS = {"gauss-newton": "GaussNewton", "lbfgs": "LBFGS"}
SolverName = Annotated[
    str, typer.Option("--solver", help="gauss-newton or lbfgs.", rich_help_panel=_PANEL)
]
Tolerance = Annotated[
    float | None,
    typer.Option(
        help="A stage ends when the cost falls by less than this.", rich_help_panel=_PANEL
    ),
]
MaxIterations = Annotated[
    int | None, typer.Option(help="Of one member, over all its stages.", rich_help_panel=_PANEL)
]
Search = Annotated[
    str | None,
    typer.Option(help="splice: join the good stretches of the starts.", rich_help_panel=_PANEL),
]
Scheme = Annotated[str, typer.Option(help="Of weak 4D-Var: trapezoid, hermite-simpson or central.")]


def make_search(name: str | None) -> Any:
    if name is not None:
        check_choice("--search", name, ["splice"])
    return name and bf.Splice()


def make_solver(
    tolerance: float | None, max_iterations: int | None, name: str = "gauss-newton"
) -> Any:
    check_choice("--solver", name, _SOLVERS)
    limit = {} if max_iterations is None else {"max_iterations": max_iterations}
    return getattr(bf, _SOLVERS[name])(tolerance=tolerance, **limit)
