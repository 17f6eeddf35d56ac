"""How many waves, points and substeps a field's steps need, by trying some on finer ones.

The same trial, from the states of an answer, is the final check of a fit that has a node at every
snapshot.
"""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.linalg.backend import Shape, needs_matrix_free
from batchfit.links.runge_kutta_grid import channel_groups
from batchfit.links.waves.layout import channel_spread, field_spread
from batchfit.links.waves.spectrum import QUIETEST
from batchfit.links.waves.steps import Sizing
from batchfit.models.pde import PDE
from batchfit.problem.case import Case
from batchfit.problem.check import Check
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout
from batchfit.search.fields.resolution import Resolution, Resolutions, distance

TRIALS = 8  # intervals, spread over the record, as a front may be steep in only a part of it
HEAVIEST_RUNG = 4  # a weight of ten to this allows each step a hundredth of the noise,
STEP_ERROR = 0.005  # of which the waves that are left out may take half, and the substeps too
ALIASING_ROOM = 1.3  # the grid's shortest wave over the last that is kept


class StepTrial:
    """Steps from some of a record's states, on any grid."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.model = layout, cast(PDE, layout.model)
        self.ladder = Resolutions(self.model, TRIALS, float(layout.grids[0].points.t[0]))
        self._programs: dict[tuple, Callable] = {}
        case = layout.case(0)
        self.aim(0, np.asarray(case["grid"].measured), np.asarray(case["theta"].guess))

    def aim(self, record: int, states: np.ndarray, theta: np.ndarray) -> None:
        """`states` has a row for each point, with NaN for a field that is hidden."""
        case = self.layout.case(record)
        grid, steps = case["grid"], np.flatnonzero(case["grid"].points.h > 0)
        chosen = steps[np.linspace(0, len(steps) - 1, TRIALS).round().astype(int)]
        x = np.where(np.isnan(states[chosen]), np.mean(grid.range, axis=0), states[chosen])
        points = jax.tree.map(lambda column: column[chosen], grid.points)
        self._from = Case(theta=case["theta"], constants=case["constants"]), theta, x, points
        self.spread = field_spread(self.layout, record).reshape(self.model.planes, -1)[:, 0]

    def ends(self, points: tuple[int, ...], substeps: int, intervals: int = 1) -> list[np.ndarray]:
        """Over each field's spread: the ends at the data's pixels, and their waves on this grid."""
        model, pixels = self.model.on(points), self.model

        def end(counts: Array, case: Case, theta: Array, x: Array, at: Points) -> tuple:
            p, forcing = self.layout.parameters_at(case, theta, at)
            x, h = pixels.resample(at.t, x, p, model), counts[1] * at.h
            x, t = model.advance(at.t, x, h, forcing, counts[0] * counts[1]), at.t + h
            waves = model.to_waves(x - model.lift(t, forcing(t))) / np.sqrt(model.size)
            return model.resample(t, x, forcing(t), pixels, sample=True), waves

        arguments = np.array([substeps, intervals]), *self._from
        if points not in self._programs:
            ends = jax.vmap(end, (None, None, None, 0, 0))
            self._programs[points] = compile_function(ends, *arguments)
        planes = (
            np.reshape(a, (TRIALS, model.planes, -1))
            for a in map(np.asarray, self._programs[points](*arguments))
        )
        return [(part / self.spread[:, None]).reshape(TRIALS, -1) for part in planes]

    def at(self, resolution: Resolution) -> np.ndarray:
        return self.ends(resolution.points(self.model), resolution.substeps)[0]

    def sizing(self, noise: float) -> Sizing | None:
        """For noise of this sd, over the spread. None if the waves are too many to factorise."""
        tolerance, now = STEP_ERROR * max(noise, QUIETEST), Resolution(0, 1)
        while self.ladder.movable and self.ladder.allows(now):
            steady = self.ladder.steady(self.at, now, tolerance)
            if steady is None:
                break
            model = self.model.on(steady.points(self.model))
            k = self._last_wave(model, steady.substeps, tolerance)
            kept = int(np.sum(model.wavenumbers <= k))
            shape = Shape(self.layout.nodes, kept, len(self.layout.space.guess), 2)
            if needs_matrix_free(shape):
                break
            axes = zip(self.model.grid.points, self.model.grid.length, strict=True)
            factor = ALIASING_ROOM * k * max(length / (np.pi * n) for n, length in axes)
            if factor <= 1.1 * 2**now.level:
                return Sizing(self.model.grid.refined(factor), float(k), steady.substeps)
            now = steady._replace(level=now.level + 1)
        return None

    @np.errstate(all="ignore")
    def _last_wave(self, model: PDE, substeps: int, tolerance: float) -> float:
        """Two intervals give the short waves time to grow from a filtered start."""
        k, waves = model.wavenumbers, self.ends(model.grid.points, 2 * substeps, 2)[1]
        order = np.argsort(-k)
        tail = np.quantile(np.cumsum(waves[:, order] ** 2, axis=1), 0.75, axis=0)
        last = k[order[np.argmax(~(tail <= tolerance**2))]]
        return float(max(last, 3 * k[k > 0].min())) * (1 + 1e-9)

    def check(
        self, points: tuple[int, ...], substeps: int | None, noise: float, weight: float = np.inf
    ) -> Check:
        """Of steps on these points. Without `substeps`, the grid alone is in question.

        A step may be off by as much as the weight allows, or by the noise that averaging leaves.
        """
        ladder, ratio = self.ladder, points[0] / self.model.grid.points[0]
        level = max(int(np.ceil(np.log2(1.5 * ratio))), 0) * ladder.movable
        allowed, finer = (
            max(noise, QUIETEST) / min(self.layout.nodes, weight) ** 0.5,
            Resolution(level, 2 * (substeps or 1)),
        )
        finer = ladder.steady(self.at, finer, allowed / 4) or finer
        error = distance(self.ends(points, substeps or finer.substeps)[0], self.at(finer))
        own, other = " x ".join(map(str, points)) + " points", finer.describe(self.model)
        text = f"A simulation on {other} confirms the fit's steps, on {own}."
        if not error <= allowed:
            text = (
                f"A simulation on {other} does not confirm the fit's steps, on {own}: they differ "
                f"{error / allowed:.2g} times as much as the noise allows. The grid or the steps "
                "are too coarse. With the default objective, no bounds on the states and 16 points "
                "or more, both are chosen to suit the field."
            )
        return {"agrees": bool(error <= allowed), "stretches": self.layout.nodes - 1, "text": text}

    def noise(self, record: int, fitted: np.ndarray) -> float:
        """The sd of a fit's residuals, over the measurements' own."""
        y, groups = self.layout.grids[record].y, channel_groups(self.layout)
        return float(np.sqrt(np.nanmean(((y - fitted[:, None]) / channel_spread(y, groups)) ** 2)))
