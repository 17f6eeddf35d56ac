"""The links of `RKConsistency` for a field whose nodes hold only its leading waves.

The model steps on a grid of its own, and is read at the data's pixels. With a hundred waves for
blocks, the chain is factorised, so a heavy weight costs no more than a light one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.hints import Number, Values
from batchfit.keys import Key
from batchfit.linalg.structure import StructuredTerm
from batchfit.linalg.term import Term
from batchfit.links.runge_kutta import RungeKutta
from batchfit.links.waves.first_state import SweptChain
from batchfit.models.functions import model_key
from batchfit.models.model import Forcing, Parameters
from batchfit.models.pde import PDE
from batchfit.problem.case import Case
from batchfit.problem.grid import Points, rows_of
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, StageWeights


class Sizing(NamedTuple):
    points: tuple[int, ...]  # of the model's grid
    wavenumber: float  # up to which the waves are kept
    substeps: int


def keeps_misfit(layout: Layout, sizing: Sizing) -> bool:
    """Whether the squared misfits of the pixels and of the kept waves differ by a constant.

    They do for whole snapshots of a periodic field, with one weight on all of its pixels.
    """
    model, weight = cast(PDE, layout.model), np.asarray(layout.cases["noise"].weight)
    direct = tuple(seen.what for seen in layout.channels.values()) == model.states
    if not direct or model.grid.walls or layout.log.any() or weight.shape[1:3] != (1, 1):
        return False
    missing, weight = np.isnan(layout.cases["y"]), weight.reshape(len(weight), model.planes, -1)
    whole = missing.shape[2] == 1 and np.all(missing == missing[..., :1])
    nyquist = np.pi * min(np.divide(model.grid.points, model.grid.length))
    return bool(whole and np.allclose(weight, weight[..., :1]) and sizing.wavenumber < nyquist)


@dataclass(frozen=True, eq=False)
class WaveSteps(RungeKutta):
    """A node has the norm of the scaled pixels that it stands for."""

    sizing: Sizing
    projected: bool  # the misfit is that of the waves, which `keeps_misfit` must allow

    @cached_property
    def model(self) -> PDE:
        return cast(PDE, self.layout.model).on(self.sizing.points)

    @property
    def functions(self) -> Key:
        return self.layout.functions.and_key(model_key(self.model))

    @cached_property
    def kept(self) -> np.ndarray:
        return np.flatnonzero(self.model.wavenumbers <= self.sizing.wavenumber)

    @property
    def block(self) -> int:
        return len(self.kept)

    @property
    def points(self) -> tuple[int, ...]:
        return self.sizing.points

    @property
    def diagonal(self) -> bool:
        return self.projected

    def as_misfits(self, values: np.ndarray) -> np.ndarray:
        return self._projection(values) if self.projected else values

    def _projection(self, values: Values) -> Any:
        pixels = cast(PDE, self.layout.model)
        return pixels.to_waves(values)[..., pixels.wavenumbers <= self.sizing.wavenumber]

    def _misfits(
        self, case: Case, likelihood: Likelihood, weights: StageWeights
    ) -> tuple[Callable, tuple]:
        if not self.projected:
            return super()._misfits(case, likelihood, weights)
        noise, scale = case["noise"], case["grid"].scale
        weight = jnp.asarray(weights.data * noise.weight[0, 0] * scale)[self._first_pixels]

        def misfit(node: Array, theta: Array, row: tuple) -> Array:
            return jnp.where(row[1] == row[1], weight * (node - row[1]), 0)

        return misfit, (None, self._projection((case["y"][:, 0] - noise.shift) / scale))

    @property
    def _first_pixels(self) -> np.ndarray:
        """Of each wave's plane."""
        size = len(self.layout.model.states) // self.model.planes
        return self.model.wave_labels[self.kept, 0] * size

    def _unit(self, case: Case) -> Array:
        scale = jnp.asarray(case["grid"].scale)[self._first_pixels]
        return scale * np.sqrt(self.model.size / len(self.layout.model.states))

    def _field(self, case: Case, t: Number, node: Array, p: Parameters) -> Array:
        places = np.full(len(self.model.wavenumbers), self.block)
        places[self.kept] = np.arange(self.block)
        waves = jnp.append(node * self._unit(case), 0)[places]
        return self.model.lift(t, p) + self.model.from_waves(waves)

    def _node(self, case: Case, t: Number, x: Array, p: Parameters) -> Array:
        return self.model.to_waves(x - self.model.lift(t, p))[self.kept] / self._unit(case)

    def scaled_state(self, case: Case, node: Array, theta: Array, at: Points) -> Array:
        p, pixels = self.layout.parameters_at(case, theta, at)[0], cast(PDE, self.layout.model)
        x = self.model.resample(at.t, self._field(case, at.t, node, p), p, pixels, sample=True)
        return x / case["grid"].scale

    def nodes(self, case: Case, states: Array) -> Array:
        def node(state: Array, at: Points) -> Array:
            p, pixels = (
                self.layout.parameters_at(case, jnp.asarray(case["theta"].guess), at)[0],
                self.layout.model,
            )
            x = cast(PDE, pixels).resample(at.t, state * case["grid"].scale, p, self.model)
            return self._node(case, at.t, x, p)

        return jax.vmap(node)(states, case["grid"].points)

    def flow(self, case: Case, t: Number, node: Array, h: Number, forcing: Forcing) -> Array:
        x = self._field(case, t, node, forcing(t))
        x = self.model.advance(t, x, h, forcing, self.sizing.substeps)
        return self._node(case, t + h, x, forcing(t + h))

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        if self.projected:  # the cost lacks the noise of the short waves, which is most of it
            share = self.block / len(self.layout.model.states)
            weights = weights._replace(
                advice=weights.advice._replace(tolerance=weights.advice.tolerance / share)
            )
        return SweptChain(**vars(super().chain(case, likelihood, weights)))

    def _model_terms(self, case: Case, weight: Number) -> list[Term]:
        points = case["grid"].points
        common = points.h[0]

        def residual(window: Array, theta: Array, at: Points) -> Array:
            h = common if self.layout.regular else at.h
            forcing = self.layout.parameters_at(case, theta, at)[1]
            gap = window[1] - self.flow(case, at.t, window[0], h, forcing)
            return jnp.sqrt(weight) * (gap if self.layout.regular else jnp.where(at.h > 0, gap, 0))

        local = rows_of(points, 0, self.count)
        return [StructuredTerm("model", residual, self.count, 2, 0, local, None, (1,))]
