"""The diagonal of (J'J)^-1 for a chain's theta, and of R (J'J)^-1 R' for readings with Jacobian R.

A reading is any function of a node and theta, so a node need not be the state that it stands for.
Where the chain can be factorised, the variances are exact. Otherwise an entry of theta takes one
solve by conjugate gradients, and the readings' come from a few draws: with random signs z,
(J'J)^-1 J'z has the covariance (J'J)^-1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from batchfit.analysis.out_of_sample import RIDGE
from batchfit.chain.chain import Chain
from batchfit.compiling import compile_function
from batchfit.keys import Key
from batchfit.linalg.matrix_free import Jacobian
from batchfit.linalg.square_root import Covariance, Windows, covariance
from batchfit.linalg.term import Point, Term, TermJacobian, held_by
from batchfit.problem.case import Case

POOLED_DRAWS = 1024  # readings times draws, that a pooled variance should rest on
FEWEST_DRAWS, MOST_DRAWS = 2, 32
MOST_SOLVES = 32  # for theta. With more entries than that, theirs come from the draws too.
DRAW_TOLERANCE, THETA_TOLERANCE = 0.05, 1e-3

Terms = Callable[[Case], tuple[Chain, Term]]  # a case's chain, and the term of its readings


class Linearisation:
    """A program that gives the Jacobians of some terms at an answer, and last that of the readings.

    It is compiled for the `examples`, or found by its `key`, and serves all arguments like those.
    """

    def __init__(
        self,
        jacobians: Callable[..., list[TermJacobian]],
        *examples: object,
        key: Key = Key(),  # noqa: B008
    ) -> None:
        places: list[tuple[str, int, int]] = []

        def linearised(*arguments: object) -> list[tuple]:
            found = jacobians(*arguments)
            places[:] = [own[:3] for own in found]
            return [own[3:] for own in found]

        key = key.and_shapes(examples)
        self._program, self._places = key.recall(
            lambda: (compile_function(linearised, *examples), places)
        )

    @property
    def calls_back(self) -> bool:
        """Whether the model calls back into Python, so that the program alone does not fix it."""
        return self._program.executable.calls_back

    def terms(self, *arguments: object) -> list[tuple[str, Windows, np.ndarray]]:
        """Each term's name, Jacobian and residuals."""
        found = jax.tree.map(np.asarray, self._program(*arguments))
        return [
            (name, Windows(first, span, jacobian), residual)
            for (name, first, span), (jacobian, residual) in zip(self._places, found, strict=True)
        ]

    def covariance(
        self,
        case: Case,
        point: Point,
        held: Bool[np.ndarray, " border"],
        sets: np.ndarray | None = None,
    ) -> Covariance:
        """The covariance by a QR factorisation on the host; NaN if a derivative is not finite."""
        *terms, readings = (windows for _, windows, _ in self.terms(case, point))
        if not all(np.isfinite(term.jacobian).all() for term in terms):
            shapes = (len(held), len(held)), len(held), readings.jacobian.shape[:2]
            theta, share, variances = (np.full(shape, np.nan) for shape in shapes)
            return Covariance(theta, share, variances)
        return covariance(terms, readings, len(point.x), point.x.shape[1], held, sets)


class Probed:
    """The covariance of a chain that is too large to factorise, from conjugate gradients.

    Readings with the same label in `groups` share one variance at each node.

    `soft` is the fraction of the unknowns that the data determine, and not the other terms. Those
    hold nearly all the variance, but only that fraction of what conjugate gradients minimise.
    Of theta's covariance it gives the diagonal.
    """

    def __init__(
        self, terms: Terms, case: Case, point: Point, groups: np.ndarray, soft: float
    ) -> None:
        def solved(
            case: Case, point: Point, held: Array, unit: Array, draw: Array, tolerance: Array
        ) -> tuple[Array, Array]:
            chain, reading = terms(case)
            jacobian = Jacobian(chain.terms, point)
            stays = held_by(chain.sides(point), jacobian.transposed(jacobian.residuals))
            ridge = RIDGE * jnp.concatenate(jacobian.curvature()).max()
            rhs = jacobian.transposed([(draw > 0) * signs for signs in jacobian.signs(draw)])
            solve = jacobian.solver(ridge, Point(stays.x, held), tolerance)
            moved = solve(Point(rhs.x, rhs.theta + unit), True)[0]
            read = jax.jvp(lambda p: reading.over_windows(reading.residual, p), (point,), (moved,))
            return moved.theta, read[1]

        self._groups, self._soft = groups, soft
        examples = np.zeros(len(point.theta), bool), point.theta, np.int64(0), np.float64(0)
        self._program = compile_function(solved, case, point, *examples)

    def covariance(
        self,
        case: Case,
        point: Point,
        held: Bool[np.ndarray, " border"],
        sets: np.ndarray | None = None,
    ) -> Covariance:
        def solved(unit: np.ndarray, draw: int) -> list[np.ndarray]:
            tolerance = np.float64(DRAW_TOLERANCE * self._soft if draw else THETA_TOLERANCE)
            arguments = case, point, held, unit, np.int64(draw), tolerance
            return [np.asarray(part) for part in self._program(*arguments)]

        sizes, border, many = np.bincount(self._groups), len(held), np.sum(~held) > MOST_SOLVES
        draws = np.clip(-(-POOLED_DRAWS // sizes.min()), FEWEST_DRAWS, MOST_DRAWS)
        draws = MOST_DRAWS if many else draws
        theta, readings = np.zeros(border), np.zeros((len(point.x), len(self._groups)))
        for draw in range(draws):
            moved, read = solved(np.zeros(border), 1 + draw)
            theta, readings = theta + moved**2 / draws, readings + read**2 / draws
        for entry in [] if many else np.flatnonzero(~held):
            theta[entry] = solved(np.eye(border)[entry], 0)[0][entry]
        pooled = np.array([np.bincount(self._groups, row) for row in readings]) / sizes
        readings = np.where(readings == 0, 0, pooled[:, self._groups])  # a declared value is exact
        return Covariance(np.diag(theta), np.zeros(border), readings)
