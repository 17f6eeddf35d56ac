import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import binomtest
from typer.testing import CliRunner

import batchfit as bf
from batchfit.analysis.observed_sets import label, observed_sets
from batchfit.cli.app import app
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.linalg.backend import choose_backend
from batchfit.results.basin.rates import wilson_interval
from batchfit.tasks.bench.study import lorenz96_study

MODEL = bf.models.lorenz96()
SMALL = {"trajectories": 3, "steps": 400, "horizon": 50}


def small_study(observed=(0, 1, 3), init="box"):
    return lorenz96_study(9, 101, 2, 50, observed=observed, init=init)


def test_all_is_the_papers_fifteen_sets():
    paper = "1 1-2 1-3 1-4 1-5 1-2-3 1-2-4 1-2-5 1-2-6 1-2-7 1-2-8 1-3-5 1-3-6 1-3-7 1-4-7"
    assert [*map(label, observed_sets(MODEL, "all"))] == paper.split()
    assert len(observed_sets(bf.models.lorenz63(), "all")) == 7
    assert observed_sets(MODEL, ["4,x1, 2", ["x1", 2, 4], "1-2-4"]) == [(0, 1, 3)]
    assert observed_sets(MODEL, [1, 5]) == [(0, 4)]


@pytest.mark.parametrize(("hits", "count"), [(0, 8), (3, 10), (500, 500)])
def test_intervals_are_wilsons(hits, count):
    expected = binomtest(hits, count).proportion_ci(method="wilson")
    assert wilson_interval(hits / count, count) == pytest.approx(tuple(expected), abs=1e-6)


def test_a_study_is_one_program_whatever_its_size(compilations):
    first = bf.basin(MODEL, observe="1,2,4", guesses=2, **SMALL)
    assert compilations.count("jit(program)") == 1
    compilations.clear()
    more = bf.basin(MODEL, observe=["1", "1,2,4", "1,5"], guesses=8, **SMALL)
    other = bf.basin(
        MODEL,
        observe="2,3",
        guesses=1,
        seed=5,
        noise=0.3,
        solver=bf.GaussNewton(tolerance=1e-3),
        **SMALL,
    )
    assert compilations == []
    assert (first.problems, more.problems, other.problems) == (6, 72, 3)

    same = (more.rows["set"] == "1-2-4") & (more.rows["guess"] < 2)
    for name, column in first.rows.items():
        np.testing.assert_array_equal(column, more.rows[name][same])
    assert more.success["1-2-4"]["state"] > 0.5 > more.success["1"]["state"]
    assert np.abs(more.rows["p:forcing"][more.succeeded()] - 8.17).max() < 0.1
    assert more.grid().mean(axis=0) == pytest.approx([more.success[s]["state"] for s in more.sets])
    assert re.search(r"1-2-4 +\d+\.\d \(\d+-\d+\)", more.summary())


def test_the_errors_are_the_papers():
    study = small_study()
    job = study.job()
    score = lambda *args: job.score(*args) | {"x": args[2].point.x}  # noqa: E731
    rows = Runner().run(Pool(type(job)(**vars(job) | {"score": score})), np.arange(2), Run(""))

    def field(t, x, forcing):
        return np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + forcing

    def solution(x, forcing, t):
        return solve_ivp(
            field, t[[0, -1]], x, "DOP853", t, args=(forcing,), rtol=1e-11, atol=1e-11
        ).y.T

    t, (truth, _, errors) = 0.01 * np.arange(151), study.twins
    measured = truth + 0.2 * errors
    for k, x in enumerate(rows["x"]):
        np.testing.assert_allclose(truth[k], solution(truth[k, 0], 8.17, t), atol=1e-4)
        forecast = solution(x[-1], rows["theta"][k, 0], t[100:])
        misfits = x - measured[k, :101], forecast - measured[k, 100:]
        expected = [
            np.mean((x - truth[k, :101]) ** 2),
            *(np.mean(m[:, [0, 1, 3]] ** 2) for m in misfits),
        ]
        got = [rows[f"{name}_error"][k] for name in ("state", "observation", "prediction")]
        assert got == pytest.approx(expected, rel=1e-3)
    assert np.std(measured - truth) == pytest.approx(0.2, rel=0.05)


def test_guesses_are_what_their_names_say(float64):
    def guess(init):
        study = small_study(init=init)
        case = study.job().shared | jax.tree.map(lambda a: a[0], study.tickets(np.array([3])))
        x, theta = jax.jit(study.draw)(case)
        assert 4 <= theta[0] <= 20
        return np.asarray(x), theta[0], study.twins.truth[1, :101]

    x, _, _ = guess("box")
    assert (x.min(), x.max()) == pytest.approx((-9, 14), abs=0.2)
    x, _, truth = guess("tube")
    assert np.abs(x - truth).max() == pytest.approx(15, abs=0.1)
    x, forcing, _ = guess("orbit")
    step = MODEL.step(0.0, jnp.asarray(x[40]), 0.01, lambda t: {"forcing": forcing})
    np.testing.assert_allclose(step, x[41], atol=1e-9)


def test_the_gpu_path_gives_the_same_rows(monkeypatch):
    def rows(backend):
        monkeypatch.setenv("BATCHFIT_BACKEND", backend)
        pool = Pool(small_study(range(0, 9, 2), "tube").job())
        assert pool.backend.name == backend
        return Runner().run(pool, np.arange(4), Run(""))

    native, xla = rows("native"), rows("xla")
    for name in ("cost", "theta", "state_error"):
        np.testing.assert_allclose(xla[name], native[name], rtol=1e-3)


def test_the_whole_study_lowers_for_cuda(float64):
    pool = Pool(small_study().job())
    pool = pool.variant(choose_backend(pool.shape, "gpu"), 64, pool.devices, True)
    exported = jax.export.export(jax.jit(pool.program), platforms=["cuda"])(
        *pool.example_arguments()
    )
    text = exported.mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "cusolver_potrf_ffi" in calls
    assert all(call.startswith("cu") for call in calls), calls
    assert "callback" not in re.sub(r"#loc.*", "", text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "1,10"}, "numbers from 1 to 9"),
        ({"observe": "y"}, '"y", which is not a state'),
        ({"guesses": 0}, "guesses must be a whole number"),
        ({"init": "ball"}, "box, orbit, tube"),
        ({"tube_radius": 0.1}, 'needs init="tube"'),
        ({"scheme": "euler"}, "trapezoid"),
        ({"truth": {"F": 8}}, "Its parameters are: forcing"),
        ({"dt": 5.0}, "diverge"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.basin(MODEL, **options)


def test_a_twin_experiment_needs_a_truth():
    with pytest.raises(bf.InputError, match="true value of rho"):
        bf.basin(bf.models.lorenz63(rho=bf.Parameter(lower=10, upper=40)))


def test_the_tube_and_the_thresholds_are_options_of_the_command():
    words = "basin lorenz96 --observe 1 --trajectories 1 --guesses 8 --steps 20 --horizon 0 --json"
    words += " --init tube --max-iterations 1 --threshold parameter=9 --threshold state=0.3"
    for radius, expected in [("0.001", 1), ("1", 0)]:  # one step cannot undo the guess
        printed = CliRunner().invoke(app, [*words.split(), "--tube-radius", radius]).stdout
        success = json.loads(printed)["success"]["1"]
        assert (success["state"], success["parameter"]) == (expected, 1)


@pytest.mark.parametrize("scale", ["log", "log10"])
def test_a_logarithmic_scale_is_refused(scale):
    model = bf.ODE(
        lambda t, x, p: -x, states=["x"], observe={"y": bf.Observation("x", scale=scale)}
    )
    with pytest.raises(bf.InputError, match=f'scale="{scale}", which y has'):
        bf.basin(model)
