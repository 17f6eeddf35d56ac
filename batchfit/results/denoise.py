"""The answer of a denoising."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batchfit.analysis.judging import verdict_lines
from batchfit.data.coordinates import Coordinates
from batchfit.errors import InputError, listed
from batchfit.formats.write import write_csv
from batchfit.hints import Json
from batchfit.models.model import Parameters
from batchfit.models.parameter import flatten
from batchfit.results.saveable import Saveable, Tables
from batchfit.solvers.status import explain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

FORMATS = (".csv", ".npy", ".npz")
MOST_LISTED = 6


class WeightTrial(NamedTuple):
    """Per measurement, and in units of the noise's variance."""

    weight: float
    tracking: float
    sensitivity: float
    out_of_sample: float


@dataclass(eq=False)
class Denoised(Saveable):
    """`states` is times x states, or for a PDE times x the shape of its field."""

    t: np.ndarray = field(repr=False)
    states: np.ndarray = field(repr=False)
    parameters: Parameters
    noise: dict[str, float]  # the estimated sd, by channel or field
    correlation: float  # of the noise, from one sample to the next
    offsets: dict[str, float]  # empty if there are none
    weight: float  # infinite if the model holds exactly
    trials: list[WeightTrial] = field(repr=False)
    status: str
    iterations: int
    scheme: str
    substeps: int
    backend: str
    doubts: tuple[str, ...]  # the signs that the model does not describe the data
    verdict: Json = field(repr=False)  # as in a Result
    hidden: bool  # some states are not measured
    splice_rounds: int | None
    name: str | None
    state_names: tuple[str, ...] = field(repr=False)  # of a PDE, its fields
    channels: tuple[str, ...] = field(repr=False)
    measured: np.ndarray = field(repr=False)  # times x channels, or shaped like `states`
    fitted: np.ndarray = field(repr=False)  # the same, as estimated, with the offsets
    lengths: tuple[float, ...] = field(repr=False)  # of a PDE's grid
    errors: Parameters = field(default_factory=dict)  # standard errors, laid out as `parameters`
    # Shaped like `states`. Of a complex field, the errors of the two parts are its two parts.
    state_errors: np.ndarray | None = field(default=None, repr=False)
    check: Json = field(default_factory=dict, repr=False)  # as in a Result
    waves: int | None = None  # the unknown ones: of the first state if exact, else at each time
    points: tuple[int, ...] | None = None  # of the grid on which a PDE was solved
    notes: tuple[str, ...] = ()
    coordinates: Coordinates | None = field(default=None, repr=False)  # the data's

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def contradicted(self) -> bool:
        """Whether the final check disagrees with the answer."""
        return not self.check.get("agrees", True)

    @property
    def exact(self) -> bool:
        """Whether the model holds exactly."""
        return bool(np.isinf(self.weight))

    @property
    def residuals(self) -> np.ndarray:
        """Data minus estimate, shaped like `measured`."""
        return self.measured - self.fitted

    def to_dict(self) -> Json:
        """The figures, as `--json` prints them."""
        names = "name parameters noise correlation offsets weight status iterations scheme substeps"
        figures = {name: getattr(self, name) for name in [*names.split(), "backend", "doubts"]}
        figures |= {"verdict": self.verdict, "splice_rounds": self.splice_rounds}
        return figures | {"shape": self.states.shape, "trials": [t._asdict() for t in self.trials]}

    def summary(self) -> str:
        chosen = next(trial for trial in self.trials if trial.weight == self.weight)
        colour = f"correlation {self.correlation:.2f} between samples"
        shape = " x ".join(map(str, self.states.shape))
        how = "by out-of-sample error" if len(self.trials) > 1 else "as given"
        weight = "the model holds exactly" if self.exact else f"{self.weight:g}, {how}"
        lines = [
            f"Denoised {self.name or 'the data'}: {shape} values, {self.iterations} iterations "
            f"({self.status}).",
            f"  noise sd  {_by_name(self.noise)}; {colour if self.correlation else 'white'}",
            f"  weight    {weight}; the fit spends {100 * chosen.sensitivity:.2g}% "
            "of the data's degrees of freedom",
            f"  scheme    {self.scheme}, {self.substeps} step(s) per sample",
        ]
        for name, value in self.parameters.items():
            numbers = np.array2string(flatten(value), precision=6, threshold=12)
            lines.append(f"  {name:<8}  {numbers.strip('[]')}")
        lines += verdict_lines(self.verdict, self.splice_rounds, self.hidden)
        if self.offsets:
            lines.append(f"  offsets   {_by_name(self.offsets)}")
            lines.append(
                "The offsets are taken for the sensors' errors. A wrong model leaves them too."
            )
        if self.doubts:
            lines.append(f"The model does not describe the data: {'; '.join(self.doubts)}.")
            lines.append("Check its terms, parameters and units.")
        return "\n".join(lines + ([] if self.converged else explain([self.status])))

    def plot(self) -> "Figure":
        """The data, the estimate and the residual."""
        from batchfit.report import denoise_plots as plots

        data = self.t, self.measured, self.fitted, self.channels
        if self.lengths and self.measured.shape == self.states.shape:
            return plots.field_figure(*data, self.lengths)
        states = {} if self.lengths else dict(zip(self.state_names, self.states.T, strict=True))
        return plots.series_figure(*data, states)

    def _page(self) -> "Page":
        return self._plain_page("Denoising", [self])

    def _columns(self) -> dict[str, np.ndarray]:
        flat, names = self.states.reshape(len(self.t), -1), list(self.state_names)
        if self.lengths:
            grid = self.states.shape[-len(self.lengths) :]
            names = [f"{u}[{','.join(map(str, at))}]" for u in names for at in np.ndindex(grid)]
        if np.iscomplexobj(flat):
            flat = np.hstack([flat.real, flat.imag])
            names = [f"{part} {name}" for part in ("Re", "Im") for name in names]
        return {"time" if "t" in names else "t": self.t, **dict(zip(names, flat.T, strict=True))}

    def tables(self) -> Tables:
        """What `save` writes as CSV. A field in two dimensions is left to the NPZ file."""
        trials = dict(zip(WeightTrial._fields, zip(*self.trials, strict=True), strict=True))
        return {"weights": trials} | ({} if len(self.lengths) > 1 else {"states": self._columns()})

    def write(self, path: str | Path) -> None:
        """The states alone: as CSV, as NPY, or as NPZ with the arrays "t" and "states"."""
        path = check_format(path)
        if path.suffix.lower() == ".csv":
            return write_csv(path, self._columns())
        try:
            with path.open("wb") as file:
                if path.suffix.lower() == ".npy":
                    np.save(file, self.states)
                else:
                    np.savez(file, t=self.t, states=self.states)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another place."
            ) from None


def check_format(path: str | Path) -> Path:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"The states can be written as {listed(FORMATS)}, but not as {path}.")
    return Path(path)


def _by_name(values: dict[str, float]) -> str:
    if len(values) > MOST_LISTED:
        low, middle, high = np.nanquantile(list(values.values()), [0, 0.5, 1])
        return f"{middle:.3g} (from {low:.3g} to {high:.3g} over {len(values)} channels)"
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items())


@dataclass(eq=False)
class DenoisedBatch(Saveable):
    """A sequence with one result for each record."""

    results: list[Denoised]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Denoised]:
        return iter(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    @property
    def converged(self) -> bool:
        return any(result.converged for result in self)

    @property
    def contradicted(self) -> bool:
        return any(result.contradicted for result in self)

    def to_dict(self) -> Json:
        return {"results": [result.to_dict() for result in self]}

    def summary(self) -> str:
        return "\n\n".join(result.summary() for result in self)

    def plot(self) -> "Figure":
        """Of the first record."""
        return self.results[0].plot()

    def tables(self) -> Tables:
        return {
            f"{name}-{k}": table for k, r in enumerate(self) for name, table in r.tables().items()
        }

    def _page(self) -> "Page":
        return self._plain_page("Denoising", self.results)
