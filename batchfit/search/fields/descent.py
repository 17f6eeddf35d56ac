"""A field's exact fit in progress: its waves, parameters, noise and resolution, and their updates.

All that changes between two runs of the pool is in the case, but for the model's grid.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from jaxtyping import Array

from batchfit.analysis.judging import EXACT
from batchfit.analysis.whiteness import Structure, structure
from batchfit.chain.chain import Interval
from batchfit.compiling import compile_function, evaluate, meanwhile
from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.route import Run
from batchfit.linalg.backend import Backend
from batchfit.linalg.memory import check_memory
from batchfit.linalg.term import Point
from batchfit.links.fields import TAPE_COPIES
from batchfit.links.runge_kutta_grid import channel_groups
from batchfit.links.waves.beginning import Beginning, damping_entries
from batchfit.links.waves.first_state import BUNDLE, Aim, FirstState, Survey
from batchfit.links.waves.layout import channel_spread
from batchfit.links.waves.spectrum import inverse, pixel_values
from batchfit.problem.case import Case
from batchfit.problem.noise import by_quantile, from_residuals, memory, whiten_in_time
from batchfit.problem.problem import Problem
from batchfit.search.fields.decisions import UNDERSTATED, waves_to_use
from batchfit.search.fields.resolution import Resolution
from batchfit.search.members import best_members
from batchfit.search.starts import SolveOptions, given_point
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Member, Start

# The iterations after which the noise and the waves are judged again: Gauss-Newton's, and L-BFGS's.
LONGEST_RUN, LONGEST_QUASI_NEWTON_RUN = 25, 525
LEEWAY = 8  # by which a rough fit may shrink a coefficient that damps, such as a viscosity
OUTLIER = 9  # the most that one measurement adds to the cost under a robust loss
LARGEST_TAPE = 2**30  # bytes, beyond which reverse mode computes each interval again


class Descent:
    """A fit whose costs are in variances of the noise. With `by_field`, each field has its own."""

    def __init__(
        self, problem: Problem, start: Beginning, options: SolveOptions, by_field: bool
    ) -> None:
        self.problem, self.spectrum, self.options = problem, start.spectrum, options
        self.links, self.layout = cast(FirstState, problem.links), problem.layout
        self.base, self.belief = problem.case(0), start.belief
        self.y = np.asarray(self.base["y"])
        self.weight = np.broadcast_to(self.base["noise"].weight, self.y.shape)
        self.stated = bool(np.isfinite(self.layout.grids[0].sd).any())
        self.kinds = channel_groups(self.layout)
        self.groups = self.kinds * by_field  # of channels that share a noise level
        spread = channel_spread(self.y, self.kinds)
        self.units = np.concatenate([self.base["grid"].scale, spread])  # of states and channels
        self.size = spread * self.weight.mean(axis=(0, 1))  # of a weighted channel
        self.used = min(self.spectrum.reach(self.belief.needed), self.links.waves)
        self.used = self.links.waves if self.links.wide else self.used
        self.theta = self.anchor = start.theta
        self.x = start.waves[:, : self.links.waves] * (np.arange(self.links.waves) < self.used)
        self._damping = damping_entries(self.layout, self.theta)
        self.loosen(rough=True)
        self.sd, self.correlation = self.size, 0.0
        self.wanted = np.ones(len(self.y), bool)
        self.resolution = Resolution(0, 1)
        self.defect = np.zeros((len(self.y), len(self.units)))  # a finer simulation, less this one
        self.iterations, self.status, self.freedom = 0, 0, 0.0
        self.backend = ""
        self._programs: dict[tuple, Callable] = {}
        self._pools: dict[tuple, Pool] = {}
        self._simulated: dict[tuple, np.ndarray] = {}

    def loosen(self, rough: bool) -> None:
        """A few snapshots say little, so a `rough` fit keeps theta near its anchor.

        A coefficient that damps the short waves never changes its sign.
        """
        (lower, upper), near = self.base["bounds"], self.anchor * rough / LEEWAY
        lower = np.where(self._damping & (self.anchor > 0), np.maximum(lower, near), lower)
        upper = np.where(self._damping & (self.anchor < 0), np.minimum(upper, near), upper)
        self.bounds, self.grip = Interval(lower, upper), 1.0 if rough else 1e-6

    @property
    def count(self) -> int:
        return int(np.isfinite(self.y[self.wanted]).sum())

    @property
    def places(self) -> np.ndarray:
        """The places of the unknowns in use, among a node's and theta's entries."""
        waves = np.arange(self.links.block).reshape(len(self.x), -1)[:, : self.used]
        return np.concatenate([waves.ravel(), self.links.block + np.arange(len(self.theta))])

    def _densities(self) -> np.ndarray:
        """The slope and the precision that priors other than Gaussian give each entry of theta."""
        if not (space := self.layout.space).densities:
            return np.zeros((2, len(self.theta)))
        return np.array(evaluate(space.density_slopes, Case(theta=self.base["theta"]), self.theta))

    @property
    def precision(self) -> np.ndarray:
        """The precision of the priors on the unknowns in use."""
        theta = np.full(len(self.theta), self.grip**2)
        theta[self.layout.space.believed] += self.base["theta"].prior[1] ** 2
        theta += self._densities()[1]
        return np.concatenate([np.tile(1 / self.belief.variance[: self.used], len(self.x)), theta])

    def case(self, directions: np.ndarray | None = None, held: bool = False) -> Case:
        """The sweep follows the unknowns in use, or only theta if the waves are `held`."""
        links, copies, size = self.links, len(self.x), self.links.block + len(self.theta)
        used = np.tile(np.arange(links.waves) < self.used, copies)
        room = np.zeros((BUNDLE if links.wide else -(-size // BUNDLE) * BUNDLE, size))
        places = self.places[used.sum() * held :][: len(room)]
        if directions is None:
            room[np.arange(len(places)), places] = 1
        else:
            room[: len(directions), self.places] = directions
        prior = np.where(used, np.tile(self.belief.variance[: links.waves], copies) ** -0.5, 1)
        aim = Aim(
            scale=used * np.tile(self.spectrum.unit[: links.waves], copies),
            prior=prior * (not held),
            anchor=self.anchor,
            grip=np.float64(self.grip),
            wanted=self.wanted,
            substeps=np.array(self.resolution.substeps),
            directions=room,
            tangents=np.array(max(len(places if directions is None else directions), 1)),
        )
        noise = self.base["noise"]._replace(
            gain=1 / self.sd, correlation=np.float64(self.correlation)
        )
        y = self.y - self.defect[:, None, -self.y.shape[2] :]
        return self.base | {"links": aim, "noise": noise, "y": y, "bounds": self.bounds}

    def on_grid(self, resolution: Resolution, reverse: bool = False) -> Problem:
        """The problem at a resolution. With `reverse`, it can be differentiated backwards."""
        links = replace(self.links, points=resolution.points(self.links.pixels))
        if reverse:
            interval = 8.0 * TAPE_COPIES * links.model.size * resolution.substeps
            check_memory(2 * interval, f"A field on {resolution.describe(links.pixels)}")
            forgetful = bool(interval * len(self.y) > LARGEST_TAPE)
            links = replace(links, fixed=resolution.substeps, forgetful=forgetful)
        return replace(self.problem, links=links)

    def program(self, problem: Problem, function: Callable, *examples: object) -> Callable:
        """`function(problem, *arguments)`, compiled."""
        links = cast(FirstState, problem.links)
        name = function.__name__, links.points, links.fixed
        if name not in self._programs:
            key = problem.key.and_shapes(examples).and_also(function.__name__)
            make = partial(compile_function, partial(function, problem), *examples)
            self._programs[name] = key.recall(make)
        return self._programs[name]

    def simulate(self, resolution: Resolution) -> np.ndarray:
        """At the wanted points, the states beside the channels, each over its spread."""
        state = self.x, self.theta, self.wanted
        name = resolution, self.used, *(part.tobytes() for part in state)
        if name not in self._simulated:
            case = self.case()
            case["links"] = case["links"]._replace(substeps=np.array(resolution.substeps))
            arguments = case, self.x.ravel(), self.theta
            read = self.program(self.on_grid(resolution), _read, *arguments)(*arguments)
            self._simulated = dict(list(self._simulated.items())[-3:])
            self._simulated[name] = np.asarray(read)[self.wanted] / self.units
        return self._simulated[name]

    def correct(self, reference: Resolution) -> None:
        """From now on, misfits are those of this finer simulation. Derivatives stay cheap."""
        self.defect = np.zeros_like(self.defect)
        difference = self.simulate(reference) - self.simulate(self.resolution)
        self.defect[self.wanted] = difference * self.units

    def readings(self) -> np.ndarray:
        return self.simulate(self.resolution) * self.units + self.defect[self.wanted]

    @np.errstate(all="ignore")
    def residuals(self, whitened: bool = True) -> np.ndarray:
        """The weighted residuals at the wanted points, infinite where the simulation has failed."""
        y, grid = self.y[self.wanted], self.base["grid"]
        fitted = np.nan_to_num(self.readings()[:, None, -y.shape[2] :], nan=np.inf)
        plain = (y - np.clip(fitted, -1e100, 1e100)) * self.weight[self.wanted]
        if not (whitened and self.correlation):
            return plain
        h = grid.points.h[self.wanted][:-1]
        same = np.diff(grid.points.experiment[self.wanted]) == 0
        return whiten_in_time(plain, memory(same * h, grid.spacing, self.correlation))

    def misfit(self) -> float:
        squares = (self.residuals() / self.sd) ** 2
        squares, loss = squares[~np.isnan(squares)], self.problem.likelihood.loss(1.0, 1.0)
        return float(np.sum(squares if loss is None else np.minimum(squares, OUTLIER)))

    def structure(self) -> Structure:
        """The residuals' structure, over the data's spread. Other sensors count in time alone."""
        residuals = np.clip(self.residuals() / self.size, -1e6, 1e6)
        values = pixel_values(self.layout, residuals)
        if np.isnan(values).all():
            values = residuals[:, 0, :, None]
        return structure(values)

    def noise(self) -> np.ndarray:
        """By channel, the sd of a weighted residual."""
        residuals, robust = (
            self.residuals(),
            by_quantile if self.problem.likelihood.robust else None,
        )
        left = max(1 - self.freedom / self.count, 0.05)

        def variance(group: int) -> float:
            own = residuals[..., self.groups == group]
            own = own[~np.isnan(own)]
            return float(from_residuals(own, len(own), robust)) / left if len(own) else np.inf

        found = np.sqrt([variance(group) for group in range(self.groups.max() + 1)])
        return np.where(np.isfinite(found[self.groups]), found[self.groups], self.size)

    def judge_noise(self) -> None:
        """Set the noise's sd. A misfit that is tiny but not white comes from discretisation."""
        seen, size = self.noise(), np.bincount(self.groups, self.size) / np.bincount(self.groups)
        if self.stated:
            self.sd = np.where(seen > UNDERSTATED, seen, 1.0)
        else:
            white = np.all(seen > EXACT * size[self.groups]) or not self.structure().bad.any()
            self.sd = np.maximum(seen, (1e-3 if white else 1) * EXACT * size[self.groups])

    def survey(self, directions: np.ndarray | None = None) -> Survey:
        arguments = self.case(directions), self.x.ravel(), self.theta
        found = self.program(self.on_grid(self.resolution), _survey, *arguments)(*arguments)
        count = len(self.places if directions is None else directions)
        cost, gradient, normal, spread = map(np.asarray, found)
        return Survey(cost, gradient[:count], normal[:count, :count], spread)

    def free(self, gradient: np.ndarray) -> np.ndarray:
        """Which of the unknowns in use no bound holds."""
        (lower, upper), slope = self.bounds, gradient[len(gradient) - len(self.theta) :]
        held = ((self.theta <= lower) & (slope > 0)) | ((self.theta >= upper) & (slope < 0))
        return np.concatenate([np.ones(len(gradient) - len(held), bool), ~held])

    def decrement(self, found: Survey) -> float:
        """By how much an undamped step would lower the cost, were the model linear."""
        believed, (mean, weight) = self.layout.space.believed, self.base["theta"].prior
        pull = self.grip**2 * (self.theta - self.anchor) + self._densities()[0]
        pull[believed] += weight**2 * (self.theta[believed] - mean)
        waves = self.x[:, : self.used] / self.belief.variance[: self.used]
        gradient = found.gradient + np.concatenate([waves.ravel(), pull])
        free = self.free(gradient)
        covariance = inverse((found.normal + np.diag(self.precision))[np.ix_(free, free)])
        self.freedom = float(np.sum(covariance * found.normal[np.ix_(free, free)]))
        return float(gradient[free] @ covariance @ gradient[free])

    def squared(self, difference: np.ndarray) -> float:
        """The squared difference of two simulations, in the cost's units."""
        y = self.y[self.wanted]
        channels = (difference * self.units)[:, None, -y.shape[2] :]
        return float(np.sum(np.isfinite(y) * (channels * self.weight[self.wanted] / self.sd) ** 2))

    def distortion(self, reference: Resolution) -> float:
        """The largest relative change in a standard error of theta, on this finer resolution."""
        if not len(self.theta) or not np.isfinite(normal := self.survey().normal).all():
            return 0.0
        x, theta, pair = self.x, self.theta, (self.resolution, reference)
        covariance = inverse(normal + np.diag(self.precision))
        plain, worst = [self.simulate(one) for one in pair], 0.0
        for k in range(-len(theta), 0):
            move = np.zeros(x.size + len(theta))
            move[self.places] = covariance[k] / np.sqrt(covariance[k, k])
            move *= min(0.1, 0.01 / np.abs(move).max())
            self.x, self.theta = x + move[: x.size].reshape(x.shape), theta + move[x.size :]
            own, fine = (
                self.squared(self.simulate(r) - a) for r, a in zip(pair, plain, strict=True)
            )
            if min(own, fine) > 1e-9:  # the data say something about it
                worst = max(worst, abs(np.log(own / fine)) / 2)
        self.x, self.theta = x, theta
        return worst

    def learn(self) -> tuple[float, bool]:
        """Choose the waves anew. The decrement then, and whether it takes on further waves."""
        found, waves = self.survey(), len(self.x) * self.used
        if not np.isfinite(found.normal).all():
            return 0.0, False
        now = np.concatenate([self.x[:, : self.used].ravel(), np.zeros(len(self.theta))])
        free, held = self.free(found.gradient), self.precision * (np.arange(len(now)) >= waves)
        normal, pull = found.normal + np.diag(held), found.normal @ now - found.gradient
        self.belief = self.spectrum.learnt(
            normal[np.ix_(free, free)], pull[free], self.used, len(self.x)
        )
        decrement = self.decrement(found)
        reach = min(self.spectrum.reach(self.belief.needed), self.links.waves)
        used, more = waves_to_use(self.spectrum.modes, self.used, self.belief.needed, reach)
        if used != self.used:
            self.used, self.x = used, self.x * (np.arange(self.links.waves) < used)
        return decrement, more

    def descend(
        self, gain: float, least: float, thetas: np.ndarray | None = None, held: bool = False
    ) -> None:
        """Run the pool, which may `gain` about so much, until a step gains less than `least`.

        With `thetas`, a member begins at each, and the best is kept.
        """
        reverse = self.links.wide or not isinstance(self.options.solver, GaussNewton)
        problem, case = self.on_grid(self.resolution, reverse), self.case(held=held and not reverse)
        case["schedule"] = np.array(
            [np.clip(0.1 * gain, 1e-3, 1e12), least / self.count / 2, self.count]
        )
        self._thetas = self.theta[None] if thetas is None else thetas
        pool = self._pool(problem, case)
        settings = self.options.solver.settings()
        left = max(settings["max_iterations"] - self.iterations, 1)
        newton = isinstance(self.options.solver, GaussNewton)
        longest = LONGEST_RUN if newton else LONGEST_QUASI_NEWTON_RUN
        settings["max_iterations"] = np.int64(min(left, longest))
        label = f"{self.used} first waves, {self.wanted.sum()} of {len(self.wanted)} times"
        run = Run(label, "other parameters are tried" if thetas is not None else "the fit goes on")
        arguments = case, self.x.ravel(), self.theta
        with meanwhile(
            lambda: (
                self.links.wide or self.program(self.on_grid(self.resolution), _survey, *arguments)
            )
        ):
            rows = self.options.runner.run(
                pool, np.arange(len(self._thetas)), run, case | {"solver": settings}
            )
        best = int(best_members(rows["cost"], rows["status"]))
        self.x, self.theta = rows["x"][best].reshape(self.x.shape), rows["theta"][best]
        self.iterations += int(rows["iterations"][best])
        self.status, self.backend = int(rows["status"][best]), pool.placed.backend.name

    def _pool(self, problem: Problem, case: Case) -> Pool:
        links = cast(FirstState, problem.links)

        def tickets(ids: np.ndarray) -> Case:
            x = np.tile(self.x.reshape(1, 1, -1), (len(ids), 1, 1))
            return {"start": Start(Point(x, self._thetas[ids]), np.zeros(len(ids), int))}

        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            return member.point._asdict()

        if (name := (links.points, links.fixed)) not in self._pools:
            job = Job(problem, self.options.solver, case, tickets, given_point, score, width=1)
            self._pools[name] = Pool(job, key=problem.key.and_also("first waves"))
        return self._pools[name]


def _read(problem: Problem, case: Case, node: Array, theta: Array) -> Array:
    return cast(FirstState, problem.links).run(case, node, theta)[1]


def _survey(problem: Problem, case: Case, node: Array, theta: Array) -> Survey:
    loss = problem.likelihood.loss(1.0, 1.0)
    return cast(FirstState, problem.links).survey(case, loss, node, theta)
