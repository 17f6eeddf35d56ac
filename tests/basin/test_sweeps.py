"""Sweeps: against separate calls, growing in a checkpoint, and what they refuse."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from fixtures.studies import STUDY, decay
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.results.basin.rates import over_trajectories
from batchfit.tasks.basin import pace, sweep
from experiments.survival import study

MODEL = study.model()
OPTIONS = {"observe": ["1", "2"], "trajectories": 3, "dt": 0.05, "steps": 60, "horizon": 5}
SWEEP = {"noise": [0.4, 0.2], "steps": [57, 60], "alpha": [0.5, 0.99], "mu": [0.5, 1.0]}


def run(**options):
    return bf.basin(MODEL, **{"guesses": 2} | OPTIONS | options)


@pytest.fixture(scope="module")
def swept():
    return run(sweep=SWEEP)


def test_near_lengths_and_other_values_share_a_program_and_equal_separate_calls(compilations):
    found = run(sweep=SWEEP | {"every": [1, 3], "dt": [0.05, 0.04], "seed": [0, 1]})
    assert compilations.count("jit(program)") == 1 and found.problems == 12 * 2**7
    own = {"noise": 0.4, "steps": 57, "alpha": 0.99, "every": 3, "dt": 0.04, "seed": 1}
    part, alone = found.at(**own, mu=0.5), run(**own, truth={"mu": 0.5})
    assert part.thresholds == pytest.approx(alone.thresholds) and part.success == alone.success
    for name in ("cost", "state_error", "observation_error", "prediction_error", "parameter_error"):
        np.testing.assert_allclose(part.rows[name], alone.rows[name], rtol=1e-3)


def test_a_later_call_solves_only_what_is_new(swept, tmp_path):
    assert run(checkpoint=tmp_path).resumed == 0
    first = run(checkpoint=tmp_path, sweep=SWEEP | {"noise": [0.2, 0.3], "steps": [60]})
    assert (first.resumed, first.problems) == (12, 96)
    grown = run(checkpoint=tmp_path, sweep=SWEEP, guesses=3)
    assert (grown.resumed, grown.problems) == (48, 288)
    early, read = grown.rows["guess"] < 2, bf.load(tmp_path)
    np.testing.assert_allclose(grown.rows["cost"][early], swept.rows["cost"], rtol=1e-3)
    xr.testing.assert_identical(read.to_xarray(), grown.to_xarray())
    assert read.unfinished == 0
    with pytest.raises(bf.InputError, match="horizon was 5"):
        run(checkpoint=tmp_path, sweep=SWEEP, horizon=6)


def test_a_sweep_grows_from_the_checkpoint_of_a_release(tmp_path):
    copy = shutil.copytree(Path(__file__).parents[1] / "fixtures/checkpoint-1", tmp_path / "copy")
    before, noise = bf.load(copy).problems, STUDY.get("noise", 0.2)
    grown = bf.basin(decay(), **STUDY, sweep={"noise": [noise, 2 * noise]}, checkpoint=copy)
    assert (grown.resumed, grown.problems) == (before, 600)
    assert np.sum(grown.reached < 0) == before  # whose rows have no sketch
    assert bf.load(copy).summary().splitlines()[1:] == grown.summary().splitlines()[1:]


def test_the_dataset_has_each_cells_rate_and_interval(swept, tmp_path):
    swept.write(tmp_path / "rates.nc")
    found = xr.load_dataset(tmp_path / "rates.nc")
    assert found["state"].dims == ("set", *SWEEP) and found["observed"].values.tolist() == [
        "x",
        "v",
    ]
    cell = found.sel(set="2", noise=0.4, steps=60, alpha=0.5, mu=1.0)
    rows = swept.at(set="2", noise=0.4, steps=60, alpha=0.5, mu=1.0).rows
    assert cell["state"] == np.mean(rows["state_error"] <= 0.4**2 / 4) and cell["problems"] == 6
    assert np.all((found["state_low"] <= found["state"]) & (found["state"] <= found["state_high"]))


def test_one_key_gives_curves_and_two_give_heat_maps(swept, tmp_path):
    two = swept.at(alpha=0.5, mu=1.0)
    assert [len(axes.images) for axes in two.plot().axes[:2]] == [1, 1]
    (axes,) = (figure := two.at(steps=60).plot()).axes
    assert (len(axes.lines), len(axes.collections), axes.get_xlabel()) == (2, 2, "noise")
    assert [text.get_text() for text in figure.legends[0].texts] == ["x", "v"]
    assert bf.load(swept.save(tmp_path)).summary() == swept.summary()


@pytest.mark.parametrize(("count", "shape"), [(6, (0.3, 0.5)), (18, (0.3, 0.5)), (18, (2, 2))])
def test_intervals_cover_when_guesses_succeed_together(count, shape):
    random, truth = np.random.default_rng(0), shape[0] / sum(shape)
    hits = random.binomial(8, random.beta(*shape, (2000, count)))
    _, low, high = np.transpose([over_trajectories(own, np.full(count, 8)) for own in hits])
    assert 0.92 < np.mean((low <= truth) & (truth <= high)) < 0.98


def test_each_objective_and_solver_finds_the_truth_of_an_easy_problem():
    methods = {"objective": ["weak", "strong", "consistency"], "solver": ["gauss-newton", "lbfgs"]}
    found = run(observe="1,2", init="tube", tube_radius=0.05, noise=0.05, sweep=methods)
    assert found.sweep["objective"] == ["Weak4DVar", "Strong4DVar", "RKConsistency"]
    assert np.all(found.rows["state_error"] < 0.05**2 / 2)
    costs = found.rows["cost"].reshape(3, 2, -1)
    np.testing.assert_allclose(costs[:, 1], costs[:, 0], rtol=0.02)


def test_an_edited_function_of_guesses_is_another_study(tmp_path):
    def guesses(spread):
        return lambda key, truth: truth + spread * jax.random.normal(key, truth.shape)

    stopped = bf.GaussNewton(max_iterations=1)
    near = run(init=guesses(1e-3), solver=stopped, checkpoint=tmp_path)
    far = run(init=guesses(3), solver=stopped)
    assert near.rows["state_error"].max() < 0.1 < far.rows["state_error"].min()
    with pytest.raises(bf.InputError, match="init was a function"):
        run(init=guesses(3), solver=stopped, checkpoint=tmp_path)


def test_a_long_study_says_how_long_it_will_take(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(pace.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(pace, "_weight", lambda own: own)
    told = pace.Pace([1, 2], [1000, 1000], lambda *_: None)
    for now[0], done in [(0, 0), (9, 1), (13, 21), (17, 41)]:
        told("solving", done, 1000)
    assert capsys.readouterr().err == "basin: 2,000 problems, and about 10 minutes to go.\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": {"nois": [1]}}, "cannot vary.*noise.*mu"),
        ({"sweep": {"noise": []}}, "a list of values"),
        ({"sweep": {"noise": [0.1, 0.1]}}, "twice"),
        ({"sweep": {"noise": [0.1, -1]}}, "noise must be a positive"),
        ({"sweep": {"steps": [10.5]}}, "whole number"),
        ({"sweep": {"mu": ["a"]}}, "finite numbers"),
        ({"sweep": {"tube_radius": [0.1]}}, 'needs init="tube"'),
        ({"sweep": {"weight": [1, 2]}}, "weight is no option of Weak4DVar"),
        ({"alpha": 0.9, "objective": bf.Strong4DVar()}, "alpha is no option of Strong4DVar"),
        ({"sweep": {"seed": range(999), "mu": range(999)}}, "11,976,012 problems in 998,001"),
        ({"sweep": {"seed": range(999)}, "guesses": 10**9}, "5,994,000,000,000 problems.*memory"),
        ({"search": bf.Splice(), "objective": "strong"}, "cannot be used with Strong4DVar"),
        ({"init": lambda key, truth: truth.T}, r"g\(key, truth\)"),
    ],
)
def test_a_bad_sweep_is_refused_before_the_work(options, message, tmp_path):
    with pytest.raises(bf.InputError, match=message):
        run(checkpoint=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def test_a_sweep_too_large_for_the_disk_is_refused(monkeypatch, tmp_path):
    full = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(sweep.shutil, "disk_usage", lambda path: full)
    with pytest.raises(bf.InputError, match="192 problems.*disk"):
        run(sweep=SWEEP, checkpoint=tmp_path)


def test_a_key_that_is_also_a_parameter_needs_a_prefix():
    model = bf.ODE(
        lambda t, x, p: -p["alpha"] * x, states=["x"], parameters={"alpha": 1.0}, guess=1
    )
    with pytest.raises(bf.InputError, match='"option:alpha" or "p:alpha"'):
        bf.basin(model, sweep={"alpha": [0.1]})


def test_the_command_sweeps(swept, tmp_path):
    (path := tmp_path / "model.py").write_text(study.MODEL)
    words = f"basin {path} --observe 1 --observe 2 --trajectories 3 --guesses 2 --dt 0.05 --json"
    words += f" --steps 60 --horizon 5 --write {tmp_path / 'rates.csv'}"
    words += "".join(f" --sweep {key}={a},{b}" for key, (a, b) in SWEEP.items())
    printed = json.loads(CliRunner().invoke(app, words.split(), catch_exceptions=False).stdout)
    assert printed["rates"] == swept.to_dict()["rates"]
    assert len((tmp_path / "rates.csv").read_text().splitlines()) == 33
