"""One step's departure from a scheme, in three forms, and the number of substeps that it needs.

eliminated   x' - step(x)
states       x' - x - h sum b[i] f(X[i]),   X[i] - x - h sum a[i, j] f(X[j])
velocities   x' - x - h sum b[i] k[i],      k[i] - f(x + h sum a[i, j] k[j])
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from batchfit.errors import InputError
from batchfit.hints import Field, Number
from batchfit.integrate.events import Stepper, Switching
from batchfit.integrate.integrators import Tableau
from batchfit.integrate.tableaux import (
    TABLEAUX,
    as_tableau,
    repeated,
    runge_kutta_step,
    stage_slopes,
)
from batchfit.models.model import Forcing, Model
from batchfit.models.pde import PDE

FORMS = ("eliminated", "states", "velocities")
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
STIFF_SUBSTEPS = 32  # of RK4, beyond which an implicit scheme is tried
LARGEST_IMPLICIT = 64  # states, for which Newton's method within each step is affordable
USELESS = 0.5  # an error in one step, as a fraction of the states' spread
NUDGE = 1e-6
Stages = Float[Array, "stages states"]
# Given a scheme, a function of the number of substeps: the ends of steps from some typical states,
# and from the same ones moved by NUDGE, all over the states' spread.
Trial = Callable[["Scheme"], Callable[[int], np.ndarray]]


@dataclass(frozen=True)
class Scheme:
    """Without a tableau, the model takes its own steps."""

    model: Model
    form: str
    name: str
    tableau: Tableau | None
    substeps: int = 1
    switching: Switching | None = None

    @property
    def stages(self) -> int:
        """How many are unknowns."""
        eliminated = self.form == "eliminated" or self.tableau is None
        return 0 if eliminated else len(self._whole.b)

    @property
    def _whole(self) -> Tableau:
        assert self.tableau is not None
        return repeated(self.tableau, self.substeps)

    def flow(
        self, t: Number, x: Array, h: Number, forcing: Forcing, substeps: int | Array | None = None
    ) -> Array:
        model, tableau, field = self.model, self.tableau, self._field(forcing)
        count = self.substeps if substeps is None else substeps
        if tableau is None and isinstance(model, PDE):
            return model.advance(t, x, h, forcing, count)
        if tableau is None:
            return model.step(t, x, h, forcing)

        stepper: Stepper = partial(runge_kutta_step, tableau)
        stepper = stepper if self.switching is None else self.switching.around(stepper)

        def step(n: Number, x: Array) -> Array:
            return stepper(field, t + n * (h / count), x, h / count)

        if isinstance(count, int):
            return jax.lax.scan(lambda x, n: (step(n, x), None), x, np.arange(float(count)))[0]
        return jax.lax.fori_loop(0, count, step, x)

    def _field(self, forcing: Forcing) -> Field:
        return lambda t, x: self.model.field(t, x, forcing(t))

    def defects(
        self, t: Number, x: Array, stages: Stages, h: Number, forcing: Forcing
    ) -> tuple[Array, Stages]:
        """Where the step ends, and by how much its stages miss their equations."""
        if not self.stages:
            return self.flow(t, x, h, forcing), stages
        (a, b), f = self._whole, self._field(forcing)
        if self.form == "states":
            slopes = stage_slopes(self._whole, f, t, stages, h)
            return x + h * (b @ slopes), stages - x - h * (a @ slopes)
        slopes = stage_slopes(self._whole, f, t, x + h * (a @ stages), h)
        return x + h * (b @ stages), stages - slopes

    def first_stages(self, x: Array, end: Array, h: Number) -> Stages:
        """Along the straight line between two states."""
        if self.form == "states":
            return x + self._whole.c[:, None] * jnp.where(h > 0, end - x, 0)
        slope = jnp.where(h > 0, (end - x) / jnp.where(h > 0, h, 1), 0)
        return jnp.tile(slope, (self.stages, 1))


def named_scheme(
    model: Model, form: str, scheme: str | Iterable[ArrayLike] | None, substeps: int | None
) -> Scheme:
    if model.delays:
        raise InputError("RKConsistency takes no delays. Use fit with objective=bf.Weak4DVar().")
    if model.discrete:
        if form != "eliminated" or scheme is not None or substeps not in (None, 1):
            raise InputError("A map has no stages, so leave out form, scheme and substeps.")
        return Scheme(model, form, "the map", None)
    if scheme is None and form == "eliminated" and isinstance(model, PDE):
        return Scheme(model, form, "etdrk4", None, substeps or 1)
    scheme = ("rk4" if form == "eliminated" else "gauss6") if scheme is None else scheme
    name = scheme if isinstance(scheme, str) else "your tableau"
    return Scheme(model, form, name, as_tableau(scheme), substeps or 1)


def fitted_scheme(
    scheme: Scheme, trial: Trial, tolerance: float, free_substeps: bool, free_tableau: bool
) -> Scheme:
    """With the fewest substeps that are accurate, if they are free; otherwise checked."""
    explicit = scheme.tableau is None or scheme.tableau.explicit
    if scheme.model.discrete or not (explicit or free_substeps):
        return scheme
    ends = trial(scheme)

    def error(count: int) -> float:
        with np.errstate(all="ignore"):
            plain, nudged = ends(count) - ends(2 * count)
            errors = np.sqrt(np.mean(plain**2, axis=1))
            unstable = np.abs(nudged - plain).max(axis=1) > NUDGE
        errors = np.where(np.isfinite(errors) & ~(unstable & explicit), errors, np.inf)
        return float(2 * np.sort(errors)[len(errors) // 2])  # noise may leave the model's domain

    if not free_substeps and error(scheme.substeps) < USELESS:
        return scheme
    wanted = tolerance if free_substeps else USELESS
    enough = next((n for n in SUBSTEPS if n >= scheme.substeps and error(n) < wanted), None)
    may_switch = free_substeps and free_tableau and scheme.name == "rk4"
    small = len(scheme.model.states) <= LARGEST_IMPLICIT
    if may_switch and small and (enough or np.inf) > STIFF_SUBSTEPS:
        implicit = replace(scheme, name="radau5", tableau=TABLEAUX["radau5"])
        try:
            implicit = fitted_scheme(implicit, trial, tolerance, True, False)
            if enough is None or 8 * implicit.substeps < enough:
                return implicit
        except InputError:
            pass
    if free_substeps and (enough or error(SUBSTEPS[-1]) < USELESS):
        return replace(scheme, substeps=enough or SUBSTEPS[-1])
    check = "Check the model's parameters and units, which may make it diverge or give NaN"
    remedy = f"Use substeps={enough} or more" if enough else check
    alternative = "" if scheme.tableau is None else ', or use an implicit scheme such as "radau5"'
    raise InputError(
        f"The time between samples is too long for {scheme.name} in "
        f"{SUBSTEPS[-1] if free_substeps else scheme.substeps} substep(s): from the data's states "
        f"it is unstable or far off. {remedy}{alternative * explicit}."
    )
