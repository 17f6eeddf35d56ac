"""The choice of a route: which method searches for a fit, and why.

A route is taken if none of its obstacles applies. docs/architecture.md has them as a table.
"""

from collections.abc import Iterator
from typing import Protocol

from batchfit.ensemble.route import Route
from batchfit.errors import InputError, listed
from batchfit.links.single_shooting.layout import MOST_WHOLE

SINGLE, MULTIPLE = "single shooting", "multiple shooting"
SCREENED, FIELD = "screened", "4D-Var on waves"
SPECTRAL = "spectral"  # on a field's leading waves, only for a checkpoint that began so
WEAK, CONSISTENCY, CUSTOM = "weak 4D-Var", "Runge-Kutta consistency", "custom"
MARGINAL = "marginal likelihood"
STRONG = "strong 4D-Var"  # an objective, which has the first four and the last as its routes

# A step of single shooting is one tape, with a derivative for each unknown. Larger reaction
# networks take too long to compile. The last counts the entries in the factors of a step.
MOST_STATES, MOST_UNKNOWNS, MOST_ENTRIES = MOST_WHOLE, 256, 1000
MOST_EXPLICIT = 2000, 16  # states and unknowns of a larger model, whose steps are explicit
FEWEST_POINTS = 16  # along an axis of a field. A smaller grid has no waves to spare.
# Screening pays for long records of chaotic or oscillating systems, from so many states at all
# samples and so many starts. With more samples per correlation time, as of a slow decay, its node
# at every sample costs more than it saves.
LARGE, FEWEST_SCREENED, DENSEST_SCREENED = 2000, 8, 120

# The options that a route cannot honour.
AGAINST_SINGLE = "search", "substeps", "stiff=False", "background", "solver", "discretise"
AGAINST_SCREENED = "search", "start", "loss", "solver", "discretise"
AGAINST_MARGINAL = "search", "substeps", "stiff=True", "loss", "solver", "discretise"
AGAINST_WAVES = "search", "substeps", "stiff=True", "background", "covariances"
AGAINST_WAVES_DENOISING = "search", "substeps", "weight", "scheme", "smoothness", "form"


class Facts(Protocol):
    """Plain numbers and flags. Some take work to find, so each is read only when it matters."""

    @property
    def kind(self) -> str:
        """The kind of model: "an ODE", "a PDE", "a map" or the like."""

    @property
    def cost(self) -> str:
        """The kind of objective: STRONG, WEAK, CONSISTENCY or CUSTOM."""

    @property
    def segments(self) -> int:
        """The segments of a denoising, or zero in a fit."""

    @property
    def chosen(self) -> set[str]:
        """The options that differ from their defaults."""

    @property
    def starts(self) -> int: ...
    @property
    def states(self) -> int: ...
    @property
    def unknowns(self) -> int: ...
    @property
    def points(self) -> int:
        """The fewest along an axis of a field."""

    @property
    def bounded(self) -> bool:
        """Whether the states have bounds."""

    @property
    def spatial(self) -> list[str]:
        """By name, what only 4D-Var on waves can take, such as a sensor."""

    @property
    def by_pixel(self) -> bool:
        """Whether a field has first values or observations that name its pixels."""

    @property
    def began_otherwise(self) -> bool:
        """Whether the checkpoint has runs, and did not begin with 4D-Var on waves."""

    @property
    def stochastic(self) -> bool:
        """Whether the model has process noise."""

    @property
    def serial(self) -> bool:
        """Whether some noise is correlated in time."""

    @property
    def has_likelihood(self) -> bool: ...
    @property
    def features(self) -> list[str]:
        """By name, whatever the experiments have beside the equation, such as events."""

    @property
    def open_state(self) -> str | None:
        """A state whose first value is unknown."""

    @property
    def entries(self) -> int | None:
        """The entries in the factors of an implicit step, or None if the model has no tape."""

    @property
    def size(self) -> int:
        """The states at all samples of the longest record."""

    @property
    def smooth(self) -> bool:
        """Whether the grid of multiple shooting met neither stiffness nor a switch."""

    @property
    def density(self) -> float:
        """The samples per correlation time."""

    @property
    def doubted(self) -> bool:
        """Whether single shooting has been tried, and has left a doubt."""

    @property
    def began_with_nodes(self) -> bool:
        """Whether the checkpoint did."""

    @property
    def screened_before(self) -> bool | None:
        """What the checkpoint did at this point, if it came so far."""


def choose_route(facts: Facts) -> Route:
    """The method with which the search begins, and the reason."""
    if facts.spatial or (facts.kind == "a PDE" and (facts.segments or facts.cost == STRONG)):
        if not (reason := next(_against_field(facts), "")):
            return Route(FIELD, "the field may be one solution of its model")
        if facts.spatial:
            raise InputError(
                f"A model with {listed(facts.spatial)} needs {FIELD}, which cannot be used as "
                f"{reason}. Remove that."
            )
        if facts.segments > 1 or any(_against_waves(facts)):
            return Route(CONSISTENCY if facts.segments else MULTIPLE, reason)
        return Route(SPECTRAL, reason)
    if facts.cost != STRONG:
        return Route(facts.cost, "the objective asks for it")
    if facts.stochastic:
        reason = next(_given(facts, AGAINST_MARGINAL), "")
        if reason := reason or "an Observation has a correlation" * facts.serial:
            raise InputError(f"process_noise cannot be used, as {reason}. Remove one of them.")
        return Route(MARGINAL, "the model has process noise")
    if not (reason := against_single(facts)):
        return Route(SINGLE, "every first state is known" if facts.states else "it is a curve")
    if facts.serial:
        raise InputError(
            f"An Observation's correlation needs {SINGLE}, which cannot be used as {reason}. "
            "Remove one of them."
        )
    if _is_screened(facts):
        return Route(SCREENED, f"{reason}, and the record is long")
    return Route(MULTIPLE, reason)


def against_single(facts: Facts) -> str:
    """The first obstacle to single shooting, if there is one."""
    return next(_against_single(facts), "")


def fallback(route: Route, denoising: bool = False, segments: int = 1) -> Route:
    """The route of a record whose first method gave way to one with a node at every sample."""
    if route.method == SINGLE:
        return Route(MULTIPLE, "single shooting left a doubt, and did no better")
    if segments > 1:
        return Route(CONSISTENCY, "the option segments is set, and the field is small")
    method = CONSISTENCY if denoising else MULTIPLE
    return Route(method, "no single solution of the model describes the data")


def _given(facts: Facts, options: tuple[str, ...]) -> Iterator[str]:
    for option in (option for option in options if option in facts.chosen):
        own = {"discretise": "the objective has its own discretise"}
        own["solver"] = "the solver is not the plain GaussNewton"
        yield own.get(option, f"the option {option} is set")


def _against_single(facts: Facts) -> Iterator[str]:
    if facts.doubted:
        yield "single shooting left a doubt"
    if facts.kind != "an ODE":
        yield f"the model is {facts.kind}"
    yield from _given(facts, AGAINST_SINGLE)
    if "algebraic states" in facts.features:
        yield "the model has algebraic states"
    if facts.open_state:
        yield f"the first state of {facts.open_state} is unknown"
    if not facts.unknowns:
        yield "no parameter is unknown"
    if facts.states > MOST_STATES:
        if "stiff=True" in facts.chosen or facts.features or facts.unknowns > MOST_EXPLICIT[1]:
            yield f"the model has over {MOST_STATES} states"
        if facts.states > MOST_EXPLICIT[0]:
            yield f"the model has over {MOST_EXPLICIT[0]:,} states"
    if facts.unknowns > MOST_UNKNOWNS:
        yield f"the model has over {MOST_UNKNOWNS} unknowns"
    if facts.began_with_nodes:
        yield "the checkpoint was begun that way"
    if facts.entries is None:
        yield "the model's function has no tape"
    elif facts.entries > MOST_ENTRIES:
        yield "the states are too densely coupled for single shooting"


def _against_waves(facts: Facts) -> Iterator[str]:
    yield from _given(facts, AGAINST_WAVES_DENOISING if facts.segments else AGAINST_WAVES)
    if facts.bounded:
        yield "the states' bounds hold pixel by pixel"
    if facts.points < FEWEST_POINTS and not facts.spatial:
        yield f"the grid has under {FEWEST_POINTS} points along an axis"
    if facts.has_likelihood:
        yield "the observations declare a likelihood"
    if facts.features:
        yield f"the experiments have {facts.features[0]}"
    if facts.began_with_nodes:
        yield "the checkpoint was begun that way"


def _against_field(facts: Facts) -> Iterator[str]:
    if facts.kind != "a PDE":
        yield f"the model is {facts.kind}"
    if facts.cost != STRONG and not facts.segments:
        yield f"the objective is {facts.cost}"
    yield from _against_waves(facts)
    if facts.by_pixel and "an open boundary" in facts.spatial:
        yield "first values or observations are declared pixel by pixel"
    if facts.began_otherwise:
        yield "the checkpoint was begun that way"


def nodes_hold_waves(facts: Facts) -> bool:
    """Whether a denoising by weights may keep a field's waves, and not its pixels, at each node."""
    return facts.kind == "a PDE" and not any(_against_waves(facts))


def _is_screened(facts: Facts) -> bool:
    """Whether weak 4D-Var on an even grid sees what the exact fit does, and saves time."""
    if facts.kind != "an ODE" or facts.chosen.intersection(AGAINST_SCREENED):
        return False
    if facts.has_likelihood or facts.features or facts.starts < FEWEST_SCREENED or not facts.smooth:
        return False
    if facts.screened_before is not None:
        return facts.screened_before
    return facts.size >= LARGE and facts.density <= DENSEST_SCREENED
