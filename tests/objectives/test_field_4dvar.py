"""The pieces of 4D-Var on a field's waves, each against a plain computation."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import batchfit as bf
from batchfit.integrate import sampling
from batchfit.integrate.lean import lean
from batchfit.links.field_4dvar.flow import Flow
from batchfit.links.field_4dvar.given import Itinerary
from batchfit.links.field_4dvar.margins import sponge
from batchfit.links.field_4dvar.unknowns import Unknowns, from_line, to_line
from batchfit.problem.fields.record import Column, read_field_record
from batchfit.search.field_4dvar.curvature import Curvature
from batchfit.search.field_4dvar.ladder import Ladder
from batchfit.search.field_4dvar.noise import Noise
from batchfit.search.field_4dvar.prior import Prior, sampled_evidence
from batchfit.search.field_4dvar.programs import Resolution
from experiments.fields import cases, twins

pytestmark = pytest.mark.usefixtures("float64")


def plane(**options):
    return bf.PDE(lambda t, u, grid, p: 0 * u, **{"points": (12, 10)} | options)


@pytest.mark.parametrize("narrow", [False, True])
def test_a_lean_function_is_the_same_with_fewer_transforms(narrow):
    grid = plane().grid

    def slope(spectrum):
        w = grid.values(spectrum)
        u, v = cases.velocity(0.0, w, grid, {})
        shear = grid.d(2 * u - v / 3, 1, 0)
        return grid.spectrum(shear * jax.nn.relu(w) + jnp.cos(grid.x[1]) * jax.scipy.special.erf(v))

    spectrum = np.fft.rfft2(np.random.default_rng(0).normal(size=grid.points))
    plain, quick = jax.jit(slope), jax.jit(lean(slope, narrow, reverse=False))
    assert quick(spectrum).dtype == (np.complex64 if narrow else np.complex128)
    assert_allclose(quick(spectrum), plain(spectrum), atol=1e-4 if narrow else 1e-12)
    counts = [own.lower(spectrum).as_text().count("call @fft") for own in (quick, plain)]
    assert counts[0] == 5 < counts[1]  # w, u, v, the shear, and the way back


def test_the_adjoint_is_that_of_the_simulation_which_follows_cole_and_hopf():
    x, t = 2 * np.pi * np.arange(32) / 32, np.array([0, 0.2, 0.2, 0.3, 0.7, 0.9])
    model = bf.models.burgers(32, 2 * np.pi, 1.0, bf.Parameter(0.3))
    truth = twins.burgers(np.sin(x), 2 * np.pi, t, 0.3)
    record = read_field_record(model, [bf.Data(t, truth)])
    flow = Flow.of(record, unknowns := Unknowns(model, len(t), 0))
    given = Itinerary(record, unknowns).given((32,), 4, 4)
    assert given.course.plan.counts.tolist() == [[4, 0, 2, 8, 0]]
    start = np.append(model.to_waves(truth[0]), 1.0)
    direction, weights = (np.random.default_rng(0).normal(size=n) for n in (33, (5, 32)))

    def read(flow, x):
        return flow.read(given, x).readings[0][:5]

    found, moved = jax.jit(lambda x: jax.jvp(lambda x: read(flow, x), (x,), (direction,)))(start)
    assert_allclose(found, truth[:5], atol=1e-5)
    slope = jax.jit(jax.grad(lambda x: jnp.sum(weights * read(replace(flow, room=16), x))))(start)
    assert_allclose(slope @ direction, np.sum(weights * moved), rtol=1e-11)


def test_lanes_with_unlike_steps_have_the_slopes_that_each_has_alone():
    """Each has two experiments, and a model error."""
    model, random = (
        bf.models.burgers(16, 2 * np.pi, 1.0, bf.Parameter(0.3)),
        np.random.default_rng(0),
    )
    data = [bf.Data(t, np.ones((len(t), 16))) for t in ([0, 0.1, 0.3, 0.4], [1, 1.3, 1.4])]
    record = read_field_record(model, data)
    flow = Flow.of(record, unknowns := Unknowns(model, 4, 0, 2, True))
    plans = [Itinerary(record, unknowns).given((16,), *own) for own in ((1, 3), (3, 2))]
    x, direction = 0.3 + 0.1 * random.normal(size=(2, unknowns.size))

    def cost(flow, given, x):
        wanted = np.arange(4)[:, None] <= given.course.plan.horizon[0]
        return sum(jnp.sum(wanted * own**2) for own in flow.read(given, x).readings)

    slope = jax.grad(partial(cost, replace(flow, room=16)), 1)
    slopes = jax.jit(jax.vmap(slope, (0, None)))(jax.tree.map(lambda *a: np.stack(a), *plans), x)
    alone = jax.jit(lambda given: jax.jvp(partial(cost, flow, given), (x,), (direction,))[1])
    assert_allclose(slopes @ direction, [*map(alone, plans)], rtol=1e-10)


@pytest.mark.parametrize("width", [0, 0.2])
def test_sensors_read_between_the_pixels_and_through_their_footprint(width):
    grid = plane(points=(16, 41), boundary={"x": "periodic", "y": "neumann"}).grid
    at = np.random.default_rng(0).uniform(1, 5, (7, 2))
    x, y = grid.x
    read = sampling.at_points(np.sin(3 * x + y), sampling.point_weights(grid, at, width))
    assert_allclose(read, np.sin(at @ [3, 1]) * np.exp(-5 * width**2), atol=1e-4)


@pytest.mark.parametrize("sides", ["open", ("open", "dirichlet"), ("neumann", "open")])
def test_margins_leave_the_window_as_it_is(sides):
    model = plane(points=(33, 8), length=(4, 1), boundary={"x": sides, "y": "periodic"})
    wide = model.domain.grid
    assert bool(wide.walls) == (sides != "open") and wide.points[1] == 8
    for side in model.open_sides:
        strength = sponge(wide, side) * np.ones(wide.points)
        assert strength.max() > 0.5
        assert np.abs(sampling.on_pixels(wide, model.grid, strength)).max() < 1e-12
    assert_allclose(sampling.on_pixels(wide, model.grid, wide.x), model.grid.x, atol=1e-12)


@pytest.mark.parametrize("bounds", [{}, {"log": True}, {"upper": 3}, {"lower": 1, "upper": 3}])
def test_a_varying_coefficient_keeps_to_its_bounds(bounds):
    own = bf.Parameter(2.0, varies="space", **bounds)
    assert from_line(own, to_line(own, np.array(2.5))) == pytest.approx(2.5)
    low, high = sorted(from_line(own, jnp.array([-20.0, 20.0])).tolist())
    assert max(own.lower, 0 if own.log else -np.inf) <= low < high <= own.upper


def flat_prior(points, variance):
    unknowns = Unknowns(plane(points=points), 2, 0)
    logs, zero = np.full(unknowns.bands.max() + 1, np.log(variance)), np.zeros(unknowns.size)
    return Prior(unknowns, logs, logs + 50, zero, zero + 1e6)


def test_the_evidence_finds_a_spectrum_from_a_block_and_from_perturbed_solves():
    """The data see each wave once, with a noise of variance 1."""
    prior, random = flat_prior((26, 26), 1.0), np.random.default_rng(0)
    modes, size = prior.unknowns.modes, prior.unknowns.size
    true = 1e3 / (1 + modes**2)
    y = random.normal(size=size) * np.sqrt(true + 1)
    block = Curvature(np.ones(size), -y, np.zeros(size, bool), np.arange(size), np.eye(size))
    exact, sampled = block.most_probable(prior, np.zeros(size)), prior
    for _ in range(6):
        share = sampled.variance / (1 + sampled.variance)
        drawn = np.sqrt(sampled.variance) * random.choice([-1, 1], size)
        left = (1 - share) * drawn + share * random.normal(size=size)
        sampled = sampled.revised(sampled_evidence(sampled, share * y, drawn, left))
    large = prior.counts > 40
    wanted = (prior.total(y**2) / prior.counts - 1)[large]
    assert_allclose(np.exp(exact.logs[large]), wanted, rtol=0.05)
    assert_allclose(np.exp(sampled.logs[large]), wanted, rtol=0.25)


def test_a_faint_band_is_revived_only_by_a_clear_signal():
    prior = flat_prior(64, 1e-12)
    noise, free = np.random.default_rng(0).normal(size=64), np.zeros(64, bool)
    assert np.all(Curvature(np.ones(64), noise, free).revived(prior).logs == prior.logs)
    revived = Curvature(np.ones(64), noise + 30 * (np.arange(64) == 20), free).revived(prior)
    assert np.flatnonzero(revived.logs > 0).tolist() == [prior.unknowns.bands[20]]


def judged(residuals, at=None, loss="l2"):
    column = Column("u", bf.Sensor("u"), at, False, residuals, None)
    start, last = Noise(column, np.arange(len(residuals)), 2, 1.0, loss=loss), len(residuals) - 1
    noise = start.judged(np.zeros(residuals.shape), last, 0.0, red=True)
    return noise, noise.white(np.zeros(residuals.shape), last)


def test_noise_that_is_smooth_and_red_is_whitened_around_its_gaps():
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    rough = lfilter([1], [1, -0.6], random.normal(size=(40, 32, 32)), axis=0)
    smooth = gaussian_filter(rough, (0, 0.8, 0.6), mode="wrap")
    smooth[:, 8:14, 10:20] = smooth[7] = np.nan
    noise, white = judged(smooth)
    assert noise.correlation == pytest.approx(0.6, abs=0.04) and noise.taps
    assert noise.level == pytest.approx(np.nanstd(smooth), rel=0.01)
    assert np.nanstd(white) == pytest.approx(1, abs=0.07)
    for axis in range(3):
        assert abs(np.nanmean(white * np.roll(white, 1, axis))) < 0.07


def test_white_noise_and_a_lasting_misfit_are_not_taken_for_smooth_noise():
    white = np.random.default_rng(0).normal(size=(20, 32, 32))
    misfit = np.sin(np.arange(32) / 3 + np.arange(20)[:, None, None] / 5)
    for residuals, bad in (white, False), (white + misfit, True), (1e-6 * white + misfit, True):
        noise, _ = judged(residuals)
        assert not noise.taps and noise.correlation < 0.1
        assert noise.structure(0 * white, 19).bad.any() == bad


def test_a_robust_loss_distrusts_outliers():
    residuals = np.random.default_rng(0).normal(size=(20, 50))
    residuals[3, ::10] = 100
    noise, white = judged(residuals, np.zeros((50, 2)), "cauchy")
    assert noise.level == pytest.approx(1, abs=0.1) and np.abs(white).max() < 2.5


def test_the_fewest_steps_that_more_confirm_unless_the_grid_is_at_fault():
    ladder = object.__new__(Ladder)
    ladder.planes, ladder.programs = 1, SimpleNamespace(steps=lambda own: own.substeps)
    start = Resolution((64,), 1)
    assert ladder.steady(start, lambda a, b: np.arange(9) < 2 * a.substeps).substeps == 5
    tried = []
    assert ladder.steady(start, lambda a, b: tried.append(a) or np.arange(9) < 5) is None
    assert tried[-1].substeps < 20
