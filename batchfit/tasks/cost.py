"""An objective as a plain JAX function of one flat vector, for an optimiser of one's own."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain
from batchfit.errors import InputError
from batchfit.hints import Values
from batchfit.linalg.term import Point
from batchfit.links.multiple_shooting.links import MultipleShooting
from batchfit.models.checks import checked_model
from batchfit.models.model import Model, Parameters
from batchfit.objectives.closing import plain_weights
from batchfit.problem.case import Case
from batchfit.problem.problem import Objective, Problem
from batchfit.problem.records import refuse
from batchfit.tasks.options import checked_objective, experiments_of, refuse_all_but_least_squares

Vector = Float[Values, " size"]
FIRST_STEPS = 4  # times as many as a fit begins with, as nothing here refines them


def cost(model: Model, data: object, *, objective: Objective | None = None) -> "Cost":
    """The cost that `fit` minimises in its last stage, as a function of one flat vector.

    Under `Strong4DVar`, the default, the vector has the first states that are unknown and the
    parameters, and the model is simulated from them in fixed steps. Under the others it has the
    states at every node, and the parameters. It works under `jit`, `vmap` and `grad`, in the
    precision that JAX is set to.
    """
    model, objective = checked_model(model), checked_objective(objective)
    experiments, listing = experiments_of(model, data)
    refuse_all_but_least_squares("cost", model, experiments)
    refuse("cost", ['alpha="auto"'] * getattr(objective, "automatic", False))
    problem = objective.discretise(model.snapshot(), [experiments])
    if problem.schedule.exact:
        if not isinstance(links := problem.links, MultipleShooting):
            raise InputError(
                "Under Strong4DVar, cost takes no delay equation. Use objective=bf.Weak4DVar()."
            )
        if not links.plan.given_substeps and not model.discrete:
            problem = replace(problem, links=replace(links, substeps=FIRST_STEPS * links.substeps))
    return Cost(problem, listing)


class Cost:
    """Call it with a vector. Its entries are scaled, so that they are all of about one size.

    Each method also takes another cost's `case`, of the same model, kind of objective and times.
    Given as an argument of a compiled function, that lets one program serve many records.
    """

    def __init__(self, problem: Problem, listing: bool) -> None:
        self._problem, self._listing, layout = problem, listing, problem.layout
        self.case: Any = problem.case(0)
        """The data and the weights, as a pytree of arrays."""
        self._free = np.ones((layout.nodes, problem.links.block), bool)
        if (replaced := self.case["grid"].replaced) is not None:
            self._free[:, : replaced.shape[1]] = replaced == 0
        if problem.schedule.exact:
            self._free[:-1] &= layout.node_points(self.case).first[:, None] > 0
            self._free[-1] = False
        self.size = int(self._free.sum()) + len(layout.space.guess)
        """The length of a vector."""

    def __call__(self, z: Vector, case: Case | None = None) -> Float[Array, ""]:
        case = self._case(case)
        return self._chain(case).cost(self._point(z, case))

    def residuals(self, z: Vector, case: Case | None = None) -> Float[Array, " rows"]:
        """Their squares add up to the cost."""
        case, parts = self._case(case), []
        point = self._point(z, case)
        for term in self._chain(case).terms:
            own = term.over_windows(term.residual, point)
            if term.loss is not None:
                safe = jnp.where(own == 0, 1e-12, own)
                own *= jnp.sqrt(jax.vmap(term.loss)(safe**2) / safe**2)
            parts.append(own.ravel())
        return jnp.concatenate(parts)

    def start(self, key: Array, case: Case | None = None) -> Float[Array, " size"]:
        """A random vector, as `fit` draws them: with the measured states at the data."""
        case = self._case(case)
        return self._flat(self._chain(case).clip(self._problem.guess(case, key, np.array(1))))

    def unpack(self, z: Vector, case: Case | None = None) -> tuple[Any, Parameters]:
        """The states at the data's times, and the parameters by name.

        For a list of experiments, each is a list.
        """
        case, layout = self._case(case), self._problem.layout
        point, reading = self._point(z, case), self._problem.links.reading(case)
        values, size = reading.over_windows(reading.residual, point), len(layout.model.states)
        states = values.reshape(len(case["y"]), -1, size + len(layout.channels))[:, 0, :size]
        paths = [states[rows] for rows in layout.grids[0].rows]
        each = [layout.space.unpack(case, point.theta, jnp.asarray(k)) for k in range(len(paths))]
        return (paths, each) if self._listing else (paths[0], each[0])  # type: ignore[return-value]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of a vector's entries, which the cost does not enforce."""
        with jax.enable_x64(True):
            shapes = Point(self._free, self._problem.layout.space.guess)
            chain = self._chain(self._case(None))
            ends = (Point(*(np.full(a.shape, end) for a in shapes)) for end in (-np.inf, np.inf))
            lower, upper = (np.asarray(self._flat(chain.clip(own))) for own in ends)
        return lower, upper

    def _case(self, case: Case | None) -> Case:
        """Fresh arrays, as JAX mistakes those that it has seen in another precision."""
        if case is not None:
            return jax.tree.map(jnp.asarray, case)
        return jax.tree.map(lambda own: jnp.asarray(np.array(own)), self.case)

    def _chain(self, case: Case) -> Chain:
        problem = self._problem
        if problem.schedule.exact:  # a robust loss takes the weighted misfits to have an sd of 1
            return problem.chain_at(case, plain_weights(problem.likelihood, 1.0, 0.0, None))
        return problem.chain_at(case, problem.schedule.last(case, problem.likelihood, None))

    def _flat(self, point: Point) -> Array:
        return jnp.concatenate([point.x[self._free], point.theta])

    def _point(self, z: Vector, case: Case) -> Point:
        if jnp.shape(z) != (self.size,):
            raise InputError(
                f"The vector must have the shape ({self.size},), as start gives it, but has "
                f"{jnp.shape(z)}. For several at once, use jax.vmap."
            )
        entries, theta = jnp.split(jnp.asarray(z, float), [int(self._free.sum())])
        if self._free.all():
            return Point(entries.reshape(self._free.shape), theta)
        point = Point(jnp.zeros(self._free.shape).at[self._free].set(entries), theta)
        links = self._problem.links
        return links.simulated(case, point) if isinstance(links, MultipleShooting) else point
