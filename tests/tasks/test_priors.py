"""Every kind of prior gives the errors of its posterior, by every route and in `identify`."""

import numpy as np
import pytest
from fixtures import studies
from scipy import stats
from scipy.optimize import minimize_scalar

import batchfit as bf
from batchfit.models.densities import Density

T, SD = np.linspace(0.2, 4, 20), 0.01
Y = np.random.default_rng(0).normal(np.exp(-0.5 * T), SD)
NORMAL = Density("normal", (0.5, 0.001))


def decay(prior, log=False, sd=None):
    rate = bf.Parameter(0.4, lower=0.01, upper=5, log=log, prior=prior)
    observe = {"y": bf.Observation("x", sd=sd)}
    return bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters={"k": rate},
        observe=observe,
        initial={"x": 1},
        t0=0,
    )


def posterior(log_density):
    """Its mode, and its sd by quadrature."""

    def cost(k):
        return np.sum((np.exp(-k * T) - Y) ** 2) / (2 * SD**2) - log_density(k)

    mode = minimize_scalar(cost, bounds=(0.45, 0.55), options={"xatol": 1e-10}).x
    grid = mode + np.linspace(-0.03, 0.03, 3001)
    weights = np.exp(cost(mode) - np.array([*map(cost, grid)]))
    return mode, np.cov(grid, aweights=weights, ddof=0) ** 0.5


@pytest.mark.parametrize(
    ("prior", "log", "known", "tolerance"),
    [
        ((0.5, 0.001), False, stats.norm(0.5, 0.001), 0.01),
        (NORMAL, False, stats.norm(0.5, 0.001), 0.01),
        (NORMAL, True, stats.norm(0.5, 0.001), 0.01),
        (
            Density("normal", (-0.7, 0.004), True),
            False,
            stats.lognorm(0.004, 0, np.exp(-0.7)),
            0.01,
        ),
        (Density("gamma", (40000, 1.25e-5)), False, stats.gamma(40000, scale=1.25e-5), 0.01),
        (Density("cauchy", (0.5, 0.02)), True, stats.cauchy(0.5, 0.02), 0.01),
        (Density("laplace", (0.5, 0.0005)), False, stats.laplace(0.5, 0.0005), 0.05),
        (Density("exponential", (0.01,)), False, stats.expon(scale=0.01), 0.01),
    ],
    ids=lambda own: getattr(own, "kind", None),
)
def test_the_errors_are_the_posteriors(prior, log, known, tolerance):
    model, (mode, sd) = decay(prior, log), posterior(known.logpdf)
    result = bf.fit(model, bf.Data(T, {"y": Y}, sd=SD), starts=2)
    assert result.parameters["k"] == pytest.approx(mode, abs=0.02 * sd)
    assert result.errors["k"] == pytest.approx(sd, rel=tolerance)
    assert bf.identify(model, result).errors["k"] == pytest.approx(sd, rel=tolerance)


def fitted(objective=None, sd=SD, declared=None):
    def call(prior):
        data = bf.Data(T, {"y": Y}, sd=sd)
        return bf.fit(decay(prior, sd=declared), data, objective=objective, starts=2)

    return call


def denoised(prior):
    return bf.denoise(
        decay(prior), bf.Data(T, {"y": Y}, sd=SD), objective=bf.RKConsistency(weight=1e4)
    )


def spectral(prior):
    model, data = studies.heat(16)
    nu = bf.Parameter(0.4, lower=0.01, upper=2, prior=prior)
    return bf.fit(model.with_parameters({"nu": nu}), data.replace(sd=0.035))


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(fitted(sd=None), id="unknown noise"),
        pytest.param(fitted(sd=None, declared="auto"), id="likelihood"),
        pytest.param(fitted(bf.Strong4DVar(substeps=4)), id="multiple", marks=pytest.mark.long),
        pytest.param(fitted(bf.Weak4DVar()), id="weak", marks=pytest.mark.long),
        pytest.param(denoised, marks=pytest.mark.long),
        pytest.param(spectral, marks=pytest.mark.long),
    ],
)
def test_a_normal_prior_is_the_same_however_it_is_written(call):
    numbers = (0.3 if call is spectral else 0.5), 0.001
    plain, other = call(numbers), call(Density("normal", numbers))
    ((name, error),) = plain.errors.items()
    assert error < 0.001
    assert other.errors[name] == pytest.approx(error, rel=0.01)
    assert other.parameters[name] == pytest.approx(plain.parameters[name], abs=0.05 * error)


@pytest.mark.parametrize(
    "prior",
    [Density("rayleigh", (0.4,)), Density("chisquare", (5,)), Density("cauchy", (0.4, 0.3))],
)
def test_a_precision_is_the_curvature_of_scipys_density(prior):
    values = prior.distribution.logpdf(0.5 + 1e-4 * np.arange(-1, 2))
    assert prior.precision(0.5) == pytest.approx(-np.diff(values, 2)[0] / 1e-8, rel=1e-5)
