"""The grids and the steps on which a field can be simulated."""

import math
from collections.abc import Callable

import jax
import numpy as np

from batchfit.errors import InputError
from batchfit.search.field_4dvar.programs import Programs, Resolution
from batchfit.search.fields.resolution import DELAYED, MOST_WORK, is_movable
from batchfit.search.route import FEWEST_POINTS

FINEST = 3, 4, 3  # rungs above the pixels, by dimension
LEAST_PIXELS = 256, 1024, 4096  # by dimension, under which a coarser grid saves too little
HOPELESS = 8  # times the steps, which must delay a failure if the grid is not its cause
# Of two resolutions: by snapshot, whether their simulations agree up to there.
Agreement = Callable[[Resolution, Resolution], np.ndarray]


class Ladder:
    """Each rung has twice the points of the one before, or in several dimensions 1.4 times along
    each axis. `own` is the rung of the pixels."""

    def __init__(self, programs: Programs, start: float) -> None:
        self.programs, domain = programs, programs.flow.unknowns.domain
        grid, self.planes = domain.grid, domain.planes * programs.flow.unknowns.experiments
        self.ratio = 2.0 if len(grid.points) == 1 else 2**0.5
        self.movable = is_movable(domain, start) and self._senses_anywhere()
        levels = range(-12, FINEST[len(grid.points) - 1] + 1) if self.movable else [0]
        rungs = [grid.refined(round(self.ratio**k, 6)) if k else grid.points for k in levels]
        self.rungs = [
            points
            for points in dict.fromkeys(rungs)
            if points >= grid.points
            or (min(points) >= FEWEST_POINTS and math.prod(points) >= LEAST_PIXELS[len(points) - 1])
        ]
        self.own, self.length = self.rungs.index(grid.points), grid.length

    def _senses_anywhere(self) -> bool:
        domain = self.programs.flow.unknowns.domain
        finer = domain.on(domain.grid.refined(2))
        p, x = finer.values() | dict.fromkeys(finer.inputs, 1.0), np.zeros(finer.size)
        try:
            with jax.enable_x64(True):
                for function in finer.further_functions().values():
                    jax.eval_shape(lambda t, x, own=function: own(t, x, p), 0.0, x)
        except (TypeError, ValueError, IndexError, InputError):
            return False
        return True

    def holding(self, wavenumber: float) -> tuple[int, ...]:
        """The coarsest grid, up to the pixels', that has this wave."""
        for points in self.rungs[: self.own]:
            if np.pi * np.min((np.array(points) - 2) / self.length) >= wavenumber:
                return points
        return self.rungs[self.own]

    def allows(self, resolution: Resolution) -> bool:
        pixels = max(math.prod(resolution.points) * self.planes, LEAST_PIXELS[0])
        return pixels * self.programs.steps(resolution) <= MOST_WORK or resolution.substeps <= 4

    def finer(self, resolution: Resolution) -> Resolution | None:
        """The next grid, with steps that are shorter in proportion."""
        later = self.rungs[self.rungs.index(resolution.points) + 1 :]
        found = later and Resolution(later[0], math.ceil(self.ratio * resolution.substeps))
        return found if found and self.allows(found) else None

    def steady(self, start: Resolution, agreement: Agreement) -> Resolution | None:
        """The fewest steps from `start` up that half as many again confirm.

        If more steps do not delay where they part, the grid is at fault, and it stops trying.
        """
        parted: dict[int, int] = {}
        while self.allows(more := start._replace(substeps=math.ceil(1.5 * start.substeps))):
            if (close := agreement(start, more)).all():
                return start
            parted[start.substeps] = now = int(np.argmin(close))
            earlier = [n for steps, n in parted.items() if HOPELESS * steps <= start.substeps]
            if earlier and 2 < now <= DELAYED * earlier[-1] and not agreement(more, more).all():
                return None
            start = more
        return None
