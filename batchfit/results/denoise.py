"""The answer of a denoising."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from batchfit.analysis.judging import verdict_lines
from batchfit.data.coordinates import Axis, Coordinates
from batchfit.data.estimate import Estimate, by_sensor
from batchfit.ensemble.route import Route, joint_route
from batchfit.errors import InputError, listed
from batchfit.formats.dataset import to_dataset
from batchfit.formats.netcdf import check_writer, write_netcdf
from batchfit.formats.write import write_csv
from batchfit.forward.onward import run_on
from batchfit.forward.simulate import Simulation
from batchfit.hints import Json
from batchfit.lazy import OnFirstUse
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import flatten
from batchfit.problem.check import Check, contradicts
from batchfit.results.fit_summary import over_the_grid
from batchfit.results.fit_tables import labelled
from batchfit.results.onward.deviations import Deviation, errors_by
from batchfit.results.onward.predict import Prediction
from batchfit.results.saveable import Saveable, Tables, route_sections
from batchfit.solvers.status import explain

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from batchfit.report.page import Page

FORMATS = (".csv", ".npy", ".npz", ".nc")
MOST_LISTED, MOST_TABULATED = 6, 60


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
    # Those of a large field are computed when they are first read.
    state_errors: np.ndarray | None = field(default=OnFirstUse(), repr=False)  # type: ignore[assignment]  # noqa: RUF009
    check: Check = field(default_factory=Check, repr=False)  # as in a Result
    waves: int | None = None  # that the data determine in the first state, or else at each time
    points: tuple[int, ...] | None = None  # of the grid on which a PDE was solved
    notes: tuple[str, ...] = ()
    coordinates: Coordinates | None = field(default=None, repr=False)  # the data's
    route: Route | None = field(default=None, repr=False)  # as in a Result
    # By column, the "shape" of one time's readings and the positions "at", if sensors took them.
    sensors: dict[str, Json] = field(default_factory=dict, repr=False)
    learnt: bool = field(default=False, repr=False)  # the weight stands for a spectrum of errors
    model: Model | None = field(default=None, repr=False)  # it is not saved

    def _knowing(self, deviations: Callable[[int], list[Deviation]]) -> "Denoised":
        """By row, how its states and the parameters may be off together. That is not saved."""
        self._deviations = deviations
        return self

    def __getstate__(self) -> dict[str, object]:
        """For a pickle, which can hold neither a model's functions nor a deferred computation."""
        lost = {"model": None, "_deviations": None}
        return vars(self) | {"state_errors": self.state_errors} | lost

    def predict(
        self,
        t: ArrayLike,
        *,
        parameters: Mapping[str, object] | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> Prediction:
        """Run the model on from the estimate. Its `states` are shaped like this result's.

        Its `.errors` count those of the states and the parameters, and no model error to come.
        parameters: other values than the estimated ones.
        inputs: by name, an input's value at each time.
        """
        if self.model is None:
            raise InputError(
                "This result was loaded without its model, so it cannot predict. Set result.model "
                "to the model."
            )
        whole = self.exact and self.check.get("stretches") == 1  # one solution, from its start
        whole = whole and parameters is None and not self.model.inputs
        values = self.parameters | dict(parameters or {})
        rows = slice(0, 1 if whole else None)
        run = run_on(
            model := self.model, self.t[rows], self.states[rows], values, t, inputs, self.points
        )
        row = int(np.searchsorted(self.t, run.t[0], side="right") - 1)

        def from_row(state: np.ndarray, moved: Parameters) -> Simulation:
            given = moved | dict(parameters or {})
            return run_on(model, self.t[[row]], state[None], given, t, inputs, self.points)

        def errors() -> object:
            known = getattr(self, "_deviations", None)
            return errors_by(from_row, self.states[row], values, known(row) if known else [])

        prediction = Prediction.__new__(Prediction)
        vars(prediction).update(vars(run), _errors=errors)
        return prediction

    @property
    def readings(self) -> dict[str, np.ndarray]:
        """By column, what the sensors would read of the estimate, shaped like the data."""
        return {name: own.fitted for name, own in self._estimate(False).sensors.items()}

    @property
    def converged(self) -> bool:
        return self.status == "converged" and not self.contradicted

    @property
    def contradicted(self) -> bool:
        """Whether the final check disagrees with the answer."""
        return contradicts(self.check)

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
        figures |= {name: getattr(self, name) for name in ("errors", "exact", "check", "notes")}
        figures |= {"waves": self.waves, "points": self.points}
        figures["route"] = self.route and self.route.to_dict()
        figures |= {"state_errors": self._typical_errors()}
        return figures | {"shape": self.states.shape, "trials": [t._asdict() for t in self.trials]}

    def summary(self) -> str:
        chosen = next(trial for trial in self.trials if trial.weight == self.weight)
        colour = f"correlation {self.correlation:.2f} between samples"
        shape = " x ".join(map(str, self.states.shape))
        how = "by out-of-sample error" if len(self.trials) > 1 else "as given"
        how = "as the data make most probable" if self.learnt else how
        weight = "the model holds exactly" if self.exact else f"{self.weight:g}, {how}"
        lines = [
            f"Denoised {self.name or 'the data'}: {shape} values, {self.iterations} iterations "
            f"({self.status}).",
            f"  noise sd  {_by_name(self.noise)}; {colour if self.correlation else 'white'}",
            f"  weight    {weight}; the fit spends {100 * chosen.sensitivity:.2g}% "
            "of the data's degrees of freedom",
            f"  scheme    {self.scheme}, {self.substeps} step(s) per sample",
        ]
        lines += self._grid_line()
        for name, value in self.parameters.items():
            told = _with_error(value, self.errors.get(name))
            if name in self._varying():
                told = over_the_grid(value, self.errors[name])
            lines.append(f"  {name:<8}  {told}")
        if callable(vars(self)["state_errors"]):
            lines.append("  states    their standard errors are computed when first read")
        elif typical := self._typical_errors():
            lines.append(f"  states    typical standard error {_by_name(typical, 'states')}")
        if not self.contradicted:  # a verdict on such an answer means nothing
            lines += verdict_lines(self.verdict, self.splice_rounds, self.hidden)
        if self.offsets:
            lines.append(f"  offsets   {_by_name(self.offsets)}")
            lines.append(
                "The offsets are taken for the sensors' errors. A wrong model leaves them too."
            )
        if self.doubts:
            lines.append(f"The model does not describe the data: {'; '.join(self.doubts)}.")
            lines.append("Check its terms, parameters and units.")
        lines += [self.check["text"]] if self.check.get("text") else []
        lines += [] if self.converged or self.contradicted else explain([self.status])
        return "\n".join([*lines, *self.notes, *([self.route.line()] if self.route else [])])

    def _grid_line(self) -> list[str]:
        parts = [" x ".join(map(str, self.points)) + " points"] if self.points else []
        if self.waves is not None:
            where = "in the first state" if self.exact or self.learnt else "at each time"
            parts.append(f"{self.waves:,} wave{'s' * (self.waves != 1)} {where}")
        return [f"  grid      {'; '.join(parts)}"] * bool(parts)

    def _typical_errors(self) -> dict[str, float]:
        """The median standard error of each state or field, where any is known."""
        if self.state_errors is None:
            return {}
        errors = np.abs(self.state_errors).reshape(len(self.t), len(self.state_names), -1)
        known = (part[~np.isnan(part)] for part in errors.swapaxes(0, 1))
        pairs = zip(self.state_names, known, strict=True)
        return {name: float(np.median(part)) for name, part in pairs if len(part)}

    def _flat(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(self.t), -1)
        return np.hstack([flat.real, flat.imag]) if np.iscomplexobj(self.states) else flat

    def _flat_names(self) -> tuple[str, ...]:
        if not self.lengths:
            return self.state_names
        grid = self.states.shape[-len(self.lengths) :]
        places = [",".join(map(str, at)) for at in np.ndindex(grid)]
        parts = ("Re ", "Im ") if np.iscomplexobj(self.states) else ("",)
        return tuple(f"{p}{u}[{at}]" for p in parts for u in self.state_names for at in places)

    def _estimate(self, with_errors: bool = True) -> Estimate:
        names, coordinates = self._flat_names(), self.coordinates or Coordinates()
        channels, measured, fitted = self.channels, self.measured, self.fitted
        if (
            self.lengths
            and not self.sensors
            and channels == self.state_names
            and measured.shape == self.states.shape
        ):
            channels, measured, fitted = names, self._flat(measured), self._flat(fitted)
        if self.lengths and not coordinates.fields:  # as the first release stored it
            grid = zip("xy", self.states.shape[-len(self.lengths) :], self.lengths, strict=False)
            space = tuple(Axis(name, np.arange(n) * length / n) for name, n, length in grid)
            coordinates = Coordinates(space=space, fields=self.state_names)
        errors = self.state_errors if with_errors else None
        arrays = self._flat(self.states), None if errors is None else self._flat(errors)
        sensors = by_sensor(self.sensors, measured, fitted)
        return Estimate(self.t, names, *arrays, channels, measured, fitted, coordinates, sensors)

    def to_xarray(self) -> "xr.Dataset":
        """The states, their errors, the data and the parameters, on the data's coordinates."""
        facts = {"status": self.status, "weight": self.weight, "check": self.check.get("text", "")}
        facts["notes"] = "\n".join([*self.doubts, *self.notes])
        return to_dataset(self._estimate(), self.parameters, self.errors, facts)

    def plot(self) -> "Figure":
        """The data, the estimate, the residual and the error bars."""
        from batchfit.report.denoise_plots import series_figure
        from batchfit.report.field_plots import field_figure

        estimate = self._estimate()
        if self.lengths and (estimate.direct or self.sensors):
            pictures: tuple = *estimate.field_picture(), estimate.sensors, self._varying()
            return field_figure(*pictures)
        return series_figure(*estimate.series_picture())

    def _varying(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The values and the errors of each parameter that is an array over the pixels."""
        pixels = self.states.shape[self.states.ndim - len(self.lengths) :]
        names = [
            name for name, own in self.parameters.items() if pixels and np.shape(own) == pixels
        ]
        return {
            name: (self.parameters[name], self.errors[name])
            for name in names
            if name in self.errors
        }

    def _cautions(self) -> list[str]:
        cautions = [self.check["text"]] if self.contradicted else []
        if not self.converged and not self.contradicted:
            cautions.append("The solver did not converge.")
        if self.doubts:
            cautions.append(f"The model does not describe the data: {'; '.join(self.doubts)}.")
        return cautions

    def _page(self) -> "Page":
        from batchfit.report.field_plots import field_figure
        from batchfit.report.page import Picture, Section, Table

        page = self._plain_page("Denoising", [self])
        page.cautions = self._cautions()
        if self.lengths and not self.sensors and not (estimate := self._estimate()).direct:
            field = Picture(field_figure(*estimate.field_picture()), "")
            page.sections.append(Section("The field", pictures=[field]))
        if self.errors:
            rows = [
                [label, *_figures(*numbers)]
                for label, *numbers in zip(*self._parameter_table().values(), strict=True)
            ]
            cut = [f"These are {MOST_TABULATED} of {len(rows):,}."] * (len(rows) > MOST_TABULATED)
            table = Table(["parameter", "estimate", "standard error"], rows[:MOST_TABULATED])
            page.sections.insert(0, Section("Parameters", cut, tables=[table]))
        page.sections += route_sections(self.route)
        return page

    def _parameter_table(self) -> dict[str, list]:
        values, errors = labelled(self.parameters), labelled(self.errors)
        spread = [errors.get(label, np.nan) for label in values]
        return {"parameter": list(values), "estimate": list(values.values()), "error": spread}

    def _columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        names = self._flat_names()
        columns = dict(zip(names, self._flat(values).T, strict=True))
        return {"time" if "t" in names else "t": self.t, **columns}

    def tables(self) -> Tables:
        """What `save` writes as CSV. A field in several dimensions is left to the NPZ file."""
        trials = dict(zip(WeightTrial._fields, zip(*self.trials, strict=True), strict=True))
        tables: dict[str, Mapping[str, object]] = {"weights": trials}
        if self.errors:
            tables["parameters"] = self._parameter_table()
        for name, values in {"states": self.states, "state_errors": self.state_errors}.items():
            if values is not None and len(self.lengths) < 2:
                tables[name] = self._columns(values)
        return tables

    def write(self, path: str | Path) -> None:
        """The states as CSV, NPY, or NPZ (the arrays "t" and "states"); `to_xarray` as NetCDF."""
        path = check_format(path)
        if path.suffix.lower() == ".nc":
            return write_netcdf(path, self.to_xarray())
        if path.suffix.lower() == ".csv":
            return write_csv(path, self._columns(self.states))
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
    if Path(path).suffix.lower() == ".nc":
        check_writer()
    return Path(path)


def _figures(value: float, error: float) -> tuple[str, str]:
    """The value to the digits that its error bears out, and at least six."""
    if not np.isfinite(error):
        return f"{value:.6g}", "–"
    digits = int(np.clip(np.log10(abs(value) / error) + 3, 6, 12)) if 0 < error < abs(value) else 6
    return f"{value:.{digits}g}", f"{error:.3g}"


def _with_error(value: object, error: object) -> str:
    def written(numbers: object, precision: int) -> str:
        return np.array2string(flatten(numbers), precision=precision, threshold=12).strip("[]")

    if error is None:
        return written(value, 6)
    if flatten(value).size != 1:
        return f"[{written(value, 6)}] ± [{written(error, 6)}]"
    shown = _figures(flatten(value)[0], flatten(error)[0])
    return " ± ".join(shown) if np.isfinite(flatten(error)[0]) else f"{shown[0]}, with no error bar"


def _by_name(values: dict[str, float], kind: str = "channels") -> str:
    if len(values) > MOST_LISTED:
        low, middle, high = np.nanquantile(list(values.values()), [0, 0.5, 1])
        return f"{middle:.3g} (from {low:.3g} to {high:.3g} over {len(values)} {kind})"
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

    @property
    def route(self) -> Route | None:
        """The route of all the records together."""
        return joint_route([result.route for result in self])

    def to_dict(self) -> Json:
        return {"results": [result.to_dict() for result in self]}

    def summary(self) -> str:
        return "\n\n".join(result.summary() for result in self)

    def to_xarray(self) -> list["xr.Dataset"]:
        return [result.to_xarray() for result in self]

    def plot(self) -> "Figure":
        """Of the first record."""
        return self.results[0].plot()

    def tables(self) -> Tables:
        return {
            f"{name}-{k}": table for k, r in enumerate(self) for name, table in r.tables().items()
        }

    def _page(self) -> "Page":
        page = self._plain_page("Denoising", self.results)
        page.cautions = [
            f"Record {number}: {caution}"
            for number, result in enumerate(self, start=1)
            for caution in result._cautions()
        ]
        page.sections += route_sections(self.route)
        return page
