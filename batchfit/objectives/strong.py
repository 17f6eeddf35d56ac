"""Strong-constraint 4D-Var: the least-squares fit of the exact model, by shooting.

minimise sum loss(|y - h(x)|^2 / sd^2) + priors   subject to   flow(x[n]) - x[n+1] = 0
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from numpy.typing import ArrayLike

from batchfit.chain.losses import check_loss
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_count
from batchfit.likelihoods.declared import declared
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.delay_grid import Spacing
from batchfit.links.delays import delayed
from batchfit.links.multiple_shooting.grid import LONGEST_STRIDE, is_ode
from batchfit.links.multiple_shooting.links import shooting
from batchfit.links.process_noise import with_process_noise
from batchfit.links.single_shooting.links import simulation
from batchfit.models.model import Model
from batchfit.objectives.closing import Closing
from batchfit.objectives.descending import Descending
from batchfit.objectives.integrating import Integrating
from batchfit.objectives.maximising import Maximising
from batchfit.problem.parts import Links
from batchfit.problem.problem import Problem
from batchfit.problem.records import Records, read_records, refuse
from batchfit.problem.roles import noise_parameters
from batchfit.problem.serial import is_serial
from batchfit.problem.switches import entries_of


@dataclass(frozen=True, kw_only=True)
class Strong4DVar:
    """The exact model's fit: by least squares, or by the likelihood that its observations declare.

    loss: "l2", or one that resists outliers: "huber", "cauchy" or "l1". Its scale comes from the
        data's sd, or else from the median misfit.
    stiff: whether to integrate an ODE implicitly. By default, when the explicit scheme cannot cope.
    substeps: integration steps between two points of the grid. By default the grid is refined until
        the integration error is far below what the noise lets the data resolve.
    background: (mean, sd) or (mean, covariance matrix) of the first state, or as in `fit`.
    covariances: {"data": matrix}, for noise that is correlated between the columns.
    """

    loss: str = "l2"
    stiff: bool | None = None
    substeps: int | None = None
    background: Any = None
    covariances: Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_loss(self.loss)
        check_choice("stiff", self.stiff, [None, True, False])
        if self.substeps is not None:
            check_count("substeps", self.substeps)

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> Problem:
        return self.by_shooting(self.read(model, records))

    def read(self, model: Model, records: Sequence[Sequence[Data]]) -> Records:
        if self.stiff and not is_ode(model):
            raise InputError(
                f"stiff=True is for an ODE, but the model is a {type(model).__name__}. Remove it."
            )
        read = read_records(model, records, self.background, self.covariances)
        self._check(read)
        return read

    def by_laplace(self, read: Records, step: float | None = None, finer: int = 0) -> Problem:
        """The problem of a model with process noise."""
        problem = self._problem(read, with_process_noise(read, step, finer))
        return replace(problem, schedule=Integrating(cast(Closing, problem.schedule)))

    def by_shooting(self, read: Records, longest: int = LONGEST_STRIDE) -> Problem:
        """A window spans at most the `longest` number of points."""
        named = ["an Observation's correlation"] * is_serial(read.channels)
        refuse("Multiple shooting", named + ["process_noise"] * bool(read.model.process_noise))
        if not read.model.delays:
            return self._problem(read, shooting(read, self.stiff, self.substeps, longest))
        read.check_priors("of a DDE")
        return self._problem(read, delayed(read, Spacing(substeps=self.substeps)))

    def by_simulation(self, read: Records) -> Problem:
        """The problem of single shooting, for records whose route allows it."""
        links = simulation(read, bool(self.stiff))
        problem = self._problem(read, links)
        closing = cast(Closing, problem.schedule)
        jumps = bool(links.timed or read.events and read.events.shifts)
        noisy, others = getattr(closing, "noisy", ()), read.space.slices.keys() - links.dynamic
        scales = tuple(k for k in entries_of(read, others) if k not in noisy)
        scales = () if read.model.closed else scales
        wide = bool(read.space.wide.any())
        thresholds = bool(links.switching and links.switching.in_state)
        schedule = Descending(closing, read.has_likelihood, noisy, scales, jumps, wide, thresholds)
        return replace(problem, schedule=schedule)

    def _problem(self, read: Records, links: Links) -> Problem:
        model = read.model
        likelihood, space, events = Gaussian(self.loss, read.correlation), read.space, read.events
        needs_noise = (likelihood.robust or space.has_priors) and not any(read.has_sd)
        free = len(read.model.states) - len(links.layout.declared)
        unknowns = len(space.guess) + free * space.experiments
        rough = is_ode(model) and not (events and (events.triggers or events.algebraic))
        options = rough, not model.delays, needs_noise, unknowns, links.timed
        if not read.has_likelihood:
            return Problem(links, likelihood, Closing(*options), self)
        automatic = tuple(
            (space.slices[seen.sd].start, k)
            for k, seen in enumerate(read.channels.values())
            if seen.sd in space.noise
        )
        noisy = entries_of(read, noise_parameters(read))
        return Problem(links, declared(read), Maximising(*options, noisy, automatic), self)

    def _check(self, read: Records) -> None:
        if read.has_likelihood and self.loss != "l2":
            raise InputError(
                f'loss="{self.loss}" is for least squares, but the observations declare a '
                'likelihood. Against outliers, use distribution="laplace" instead.'
            )
        if self.stiff is False and read.events and read.events.settles:
            raise InputError("A steady state needs implicit steps. Remove stiff=False.")
