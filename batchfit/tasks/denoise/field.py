"""A field that is one solution of its model needs no weight: its exact fit is the denoising."""

import numpy as np

from batchfit.data.data import Data
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.models.model import Model
from batchfit.objectives.consistency import RKConsistency
from batchfit.results.denoise import Denoised
from batchfit.search.fields.answer import exact_answer, read_field
from batchfit.search.fields.exact import FieldOptions
from batchfit.search.starts import SolveOptions
from batchfit.tasks.denoise.result import from_one_solution


def exactly(
    model: Model, data: Data, objective: RKConsistency, options: SolveOptions
) -> Denoised | None:
    offset, pair = bool(objective.offset), len(np.unique(data.t)) < 3
    field_options = FieldOptions(
        objective, Gaussian(objective.loss), objective.correlation, offset, True, pair
    )
    answer = exact_answer(read_field(model, [data], offset), field_options, options)
    return None if answer is None else from_one_solution(answer, data)
