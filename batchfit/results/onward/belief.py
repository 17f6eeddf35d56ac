"""What an earlier fit believes of the state at a later record's start, and of the parameters."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from batchfit.data.data import Data
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.forward.simulate import simulate_batch
from batchfit.models.model import Model
from batchfit.models.parameter import Parameter
from batchfit.problem.covariances import Belief
from batchfit.results.fit_data import FitData
from batchfit.results.onward.forecast import TOLERANCE
from batchfit.results.onward.predict import Wishes, joint_at

# The weight of the forecast's second order. Without it, the covariance of a chaotic model collapses
# where the flow contracts, and the cycle loses the truth. Successive windows' errors add up.
BEND = 2.0


def following(
    earlier: FitData, model: Model, experiments: Sequence[Data]
) -> tuple[Model, Belief, object]:
    """The model of the next record, the belief, and a start along the forecast.

    The belief has taken in the model's first states and priors, so that model has neither.
    """
    if len(experiments) > 1 or isinstance(earlier.t, list) and len(earlier.t) > 1:
        raise InputError("A result as background needs one experiment in each of the two fits.")
    (data,), t = experiments, earlier.t[0] if isinstance(earlier.t, list) else earlier.t
    if earlier.state_names != model.states or model.delays or data.initial:
        raise InputError(
            "A result as background needs an ODE or a map with its states, "
            f"{listed(earlier.state_names)}, and data without initial."
        )
    if earlier.model is None:
        (earlier := copy.copy(earlier)).model = model
    if any(
        np.isfinite(data[name][data.t <= t[-1]]).any()
        for name in data.columns
        if name not in model.inputs
    ):
        warnings.warn(
            f"The background's record ends at t = {t[-1]:g}, and this one has measurements up to "
            "then. If they are the same, they count twice. Begin with the next sample.",
            BatchfitWarning,
            stacklevel=4,
        )
    inputs = {name: data[name] for name in model.inputs}
    wishes = Wishes(data.t[:1], {name: own[:1] for name, own in inputs.items()})
    if (found := joint_at(earlier, wishes, BEND)) is None or not np.isfinite(found[1]).all():
        raise InputError(
            "The background has no covariance of its states, or its forecast is not finite. Its "
            "summary may say why. Give background=(mean, sd) instead."
        )
    later, known = copy.copy(model), earlier.uncertainty
    later.initial, later.steady, later.t0 = {}, (), None
    later.parameters = {
        name: replace(own, prior=None)
        if isinstance(own, Parameter) and name in earlier.parameters
        else own
        for name, own in model.parameters.items()
    }
    values = {name: own for name, own in earlier.parameters.items() if name in later.unknowns}
    exact, options = later.without_process_noise(), (inputs, (), None, 0, 0, TOLERANCE)
    (run,) = simulate_batch(
        exact, data.t, found[0][None], [data.constants | values], *options, strict=False
    )
    start = SimpleNamespace(t=data.t, states=run.states, parameters=values)
    return later, Belief(found[0], known.labels, known.values, found[1], known.noise), start
