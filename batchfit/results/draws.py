"""Draws from a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from batchfit.ensemble.route import Route
from batchfit.errors import InputError, check_level, extra, listed
from batchfit.events import Happening
from batchfit.formats.dataset import draws_tree
from batchfit.forward.simulate import Simulations
from batchfit.hints import Json, Rows
from batchfit.lazy import OnFirstUse
from batchfit.results.fit import Result
from batchfit.results.onward.predict import Wishes
from batchfit.results.onward.predictive import predictive
from batchfit.results.saveable import Saveable, Tables, route_sections

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

WORST_R_HAT, LEAST_EFFECTIVE = 1.05, 0.1  # and the share of the draws
MOST_LISTED, MOST_EXPERIMENTS = 40, 12
HEADER = "parameter", "median", "sd", "2.5%", "97.5%", "ESS", "R-hat"


@dataclass(eq=False)
class Draws(Saveable):
    """Its arrays have the draws first. As in a fit, several experiments make lists of them."""

    parameters: Rows = field(repr=False)  # with the unknown first states and sds
    ess: dict[str, float]  # by label
    rhat: dict[str, float]
    approximation: str  # why the method is not exact, if it is not
    chains: int
    wanted: int  # draws, of which a time limit may have left fewer
    fit: Result = field(repr=False)
    count: int
    route: Route | None = field(default=None, repr=False)
    # The chains' draws are simulated when one of these is first read.
    states: Any = field(default=OnFirstUse(), repr=False)  # draws x times x states
    fitted: Any = field(default=OnFirstUse(), repr=False)  # by column, without noise
    firsts: Any = field(default=OnFirstUse(), repr=False)  # by experiment, the states at its start

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {name: getattr(self, name) for name in ("states", "fitted", "firsts")}

    @property
    def exact(self) -> bool:
        """Whether the draws have the posterior itself as their limit."""
        return not self.approximation

    @property
    def t(self) -> Any:
        return self.fit.t

    @property
    def converged(self) -> bool:
        return not self.doubts

    @property
    def contradicted(self) -> bool:
        return self.fit.contradicted

    def __len__(self) -> int:
        return self.count

    @property
    def doubts(self) -> list[str]:
        poor = [
            label
            for label, ess in self.ess.items()
            if not (ess >= LEAST_EFFECTIVE * len(self) and self.rhat[label] <= WORST_R_HAT)
        ]
        text = (
            f"The chains have mixed poorly in {listed(poor)}, so do not trust the draws. Ask for "
            "more, give the vague parameters priors, or use log=True for those that span decades."
        )
        late = f"It is unfinished: the time was up, or solves failed, after {len(self):,} draws."
        return [text] * bool(poor) + [late] * (len(self) < self.wanted)

    def by_label(self) -> Rows:
        """The draws of each number, such as "k" or "w[2]"."""
        columns = (own.reshape(len(self), -1).T for own in self.parameters.values())
        return dict(zip(self.ess, (row for own in columns for row in own), strict=True))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's credible interval, with equal tails."""
        check_level(level)
        ends = [(1 - level) / 2, (1 + level) / 2]
        return {k: tuple(np.quantile(own, ends).tolist()) for k, own in self.by_label().items()}

    def predict(
        self,
        t: ArrayLike,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
        experiment: int | str | None = None,
        events: Sequence[Happening] | None = None,
    ) -> Simulations:
        """A simulation for each draw, with process noise but none of the measurements'.

        The arguments are those of `Result.predict`. A loaded result needs `draws.fit.model` set.
        """
        wishes = Wishes(t, inputs, None, experiment, events)
        return predictive(self.fit, wishes, self.parameters, self._each(self.states), self.firsts)

    def _each(self, values: Any) -> list:
        return values if isinstance(self.t, list) else [values]

    def to_arviz(self) -> Any:
        """As ArviZ's `InferenceData`, or from its version 1 on, as the tree that it takes."""
        arviz = extra("arviz", "to_arviz", "arviz")
        return getattr(arviz, "from_datatree", lambda tree: tree)(self.to_xarray())

    def to_xarray(self) -> "xr.DataTree":
        """A tree whose "posterior" has the parameters by chain and draw."""
        if (turns := len(self) // self.chains) == 0:
            raise InputError(f"That needs a draw from each of the {self.chains} chains.")
        whole = {name: own[: turns * self.chains] for name, own in self.parameters.items()}
        return draws_tree(
            {
                k: v.reshape(turns, self.chains, *v.shape[1:]).swapaxes(0, 1)
                for k, v in whole.items()
            }
        )

    def _figures(self) -> dict[str, list[float]]:
        ends = self.intervals()
        return {
            k: [float(np.median(own)), float(own.std()), *ends[k], self.ess[k], self.rhat[k]]
            for k, own in self.by_label().items()
        }

    def _rows(self) -> list[list[str]]:
        return [
            [label, *(f"{own:.5g}" for own in values), f"{ess:.0f}", f"{rhat:.3f}"]
            for label, (*values, ess, rhat) in [*self._figures().items()][:MOST_LISTED]
        ]

    def _lead(self) -> str:
        if self.exact:
            return f"{len(self):,} draws from the posterior, by {self.chains:,} Markov chains."
        return (
            f"{len(self):,} approximate draws, from the fit linearised at its best optimum, as "
            f"{self.approximation}."
        )

    def summary(self) -> str:
        rows = [HEADER, *self._rows()] if self.ess else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        table += [f"These are {MOST_LISTED} of {len(self.ess):,}."] * (len(self.ess) > MOST_LISTED)
        return "\n".join([self._lead(), *table, *self.doubts])

    def to_dict(self) -> Json:
        names = "median", "sd", "low", "high", "ess", "rhat"
        figures = {k: dict(zip(names, own, strict=True)) for k, own in self._figures().items()}
        found = {"draws": len(self), "chains": self.chains, "exact": self.exact}
        return found | {
            "parameters": figures,
            "doubts": self.doubts,
            "route": self.route and self.route.to_dict(),
        }

    def tables(self) -> Tables:
        rows = [[label, *own] for label, own in self._figures().items()]
        table = dict(zip(HEADER, zip(*rows, strict=True), strict=False))
        return {"parameters": table, "draws": self.by_label()} if rows else {}

    def plot(self) -> "Figure":
        """The parameters, alone and in pairs; or without any, the bands."""
        from batchfit.report.draws_plots import pairs_figure

        return pairs_figure(self.by_label()) if self.ess else self._bands(0)

    def _bands(self, number: int) -> "Figure":
        from batchfit.report.draws_plots import bands_figure

        parts = self.t, self.fit.measured, self.fitted, self.states
        t, measured, fitted, states = (self._each(part)[number] for part in parts)
        hidden = dict(zip(self.fit.state_names, np.moveaxis(states, 2, 0), strict=True))
        return bands_figure(
            t, fitted | {k: v for k, v in hidden.items() if k not in fitted}, measured
        )

    def _page(self) -> "Page":
        from batchfit.report.page import Page, Picture, Section, Table

        sections, count = [], len(self.firsts)
        if self.ess:
            pairs = Picture(self.plot(), "The draws, alone and in pairs.")
            sections.append(Section("Parameters", (), [Table(HEADER, self._rows())], [pairs]))
        for number, data in enumerate(self._each(self.fit.data)[:MOST_EXPERIMENTS]):
            title = "Bands" + f": {data.name or f'experiment {number}'}" * (count > 1)
            caption = "The median, with 50% and 95% of the draws. The noise is left out."
            sections.append(Section(title, pictures=[Picture(self._bands(number), caption)]))
        sections.append(Section("The fit", verbatim=self.fit.summary(), folded=True))
        return Page("Posterior", [self._lead()], self.doubts, sections + route_sections(self.route))
