"""Growing a study, looking into it, and refusing the checkpoint of another."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.tasks.running import open_runner
from experiments.survival import study


def contents(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study.run(4, checkpoint=folder)
    return folder


def test_more_guesses_solve_only_the_new_problems(finished):
    seen = []

    def look(label, done, total):
        seen.append(bf.load(finished))

    grown = study.run(10, checkpoint=finished, thresholds={"state": 1.0}, progress=look)
    assert (grown.resumed, grown.problems) == (12, 30)
    assert (seen[0].problems, seen[0].unfinished) == (12, 18)
    assert "12 of 30 problems are finished" in seen[0].summary()
    assert study.identical(grown, study.run(10))
    assert study.identical(grown, bf.load(finished))
    assert bf.load(finished).thresholds["state"] == 1
    assert study.run(2, checkpoint=finished).problems == 6


def test_report_reads_a_checkpoint(finished, tmp_path):
    words = ["report", str(finished), "--json", "--out", str(tmp_path / "page.html")]
    printed = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert printed["success"] == bf.load(finished).success
    assert printed["success"]["1"]["state"] == 1
    assert "<html" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1, "noise": 0.3}, "noise was 0.2, and is now 0.3; seed was 0, and is now 1"),
        ({"solver": bf.GaussNewton(max_iterations=9)}, "solver.max_iterations was 1000"),
        ({"solver": bf.LBFGS()}, "solver was GaussNewton, and is now LBFGS"),
        ({"source": study.MODEL.replace("(-3, 3)", "(-2, 3)")}, "model's guess.x was"),
        ({"source": study.MODEL.replace("(1 - ", "(1.000001 - ")}, "equations changed"),
    ],
)
def test_another_study_is_refused(finished, change, message):
    before = contents(finished)
    with pytest.raises(bf.InputError, match=message):
        study.run(4, checkpoint=finished, **change)
    assert contents(finished) == before


def ode(rates=(1.0, 2.0), late=0.0, gain=1.0, first=1.0):
    def f(t, x, p):
        return -np.array(rates) * x + jnp.where(x[0] > 1e6, late, 0.0)

    observe, initial = {"y": lambda t, x, p: gain * x[0]}, {"a": lambda p: first}
    return bf.ODE(f, states=["a", "b"], observe=observe, initial=initial)


def pde(power):
    return bf.PDE(lambda t, u, grid, p: u**2, points=8, linear=lambda k, p: -(k**power))


def dde(which):
    delays = {"parameters": {"a": 1, "b": 2}, "delays": ["a", "b"]}
    return bf.DDE(lambda t, x, past, p: -past[which], states=["x"], **delays)


def reopen(folder, model, y=(1, 2), verb="fit", name="cells"):
    with open_runner(verb, model, [bf.Data([0, 1], {"y": y}, name=name)], {}, folder):
        pass


@pytest.mark.parametrize(
    ("make", "old", "new", "message"),
    [
        (ode, {}, {"rates": (1.0, 2.000001)}, "equations changed"),
        (ode, {}, {"late": 1.0}, "equations changed"),
        (ode, {}, {"gain": 2.0}, "measurement of y changed"),
        (ode, {}, {"first": 2.0}, "initial value of a changed"),
        (pde, {"power": 2}, {"power": 4}, "equations changed"),
        (dde, {"which": 0}, {"which": 1}, "equations changed"),
    ],
)
def test_any_edit_of_a_model_is_seen(tmp_path, make, old, new, message):
    reopen(tmp_path, make(**old))
    reopen(tmp_path, make(**old), name="renamed")
    with pytest.raises(bf.InputError, match=message):
        reopen(tmp_path, make(**new))


def test_other_data_verbs_and_formats_are_refused(tmp_path):
    reopen(tmp_path, ode())
    with pytest.raises(bf.InputError, match="data differs in cells"):
        reopen(tmp_path, ode(), y=(1, 2 + 1e-15))
    with pytest.raises(bf.InputError, match="of fit, not of denoise"):
        reopen(tmp_path, ode(), verb="denoise")
    path = tmp_path / "checkpoint.json"
    header = json.loads(path.read_text())
    header["study"]["versions"]["jax"] = "0.0"
    path.write_text(json.dumps(header))
    with pytest.raises(bf.InputError, match="equations changed"):  # by its values alone
        reopen(tmp_path, ode(rates=(1.0, 2.000001)))
    path.write_text(json.dumps(header | {"version": 99}))
    for attempt in (lambda: reopen(tmp_path, ode()), lambda: bf.load(tmp_path)):
        with pytest.raises(bf.InputError, match="Upgrade batchfit"):
            attempt()


def test_a_study_that_saved_nothing_does_not_bar_the_folder(tmp_path):
    with pytest.raises(bf.InputError, match='names the column "y"'):
        bf.fit(ode(), bf.Data([0, 1], {"typo": [1, 2]}), checkpoint=tmp_path)
    reopen(tmp_path, ode())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"checkpoint": True}, "path of a folder"), ({"checkpoint_every": 0}, "positive")],
)
def test_bad_options(options, message):
    with pytest.raises(bf.InputError, match=message):
        study.run(1, **options)


def test_an_option_that_a_checkpoint_lacks_counts_as_its_default(tmp_path):
    def reopen_with(objective):
        with open_runner("fit", ode(), [], {"objective": objective}, tmp_path):
            pass

    reopen_with(bf.Strong4DVar())
    path = tmp_path / "checkpoint.json"
    header = json.loads(path.read_text())
    del header["study"]["settings"]["objective"]["loss"]
    header["study"]["model"]["dropped since"] = 1
    path.write_text(json.dumps(header))
    with pytest.raises(bf.InputError, match="objective.loss was l2, and is now huber"):
        reopen_with(bf.Strong4DVar(loss="huber"))
    reopen_with(bf.Strong4DVar())


def test_profiles_resume_for_the_same_fit_up_to_rounding_and_for_no_other(tmp_path):
    model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
    result = bf.fit(model, bf.simulate(model, np.linspace(0, 2, 9), initial={"x": 1}, noise=0.01))

    def identify(factor):
        moved = dataclasses.replace(result, parameters={"k": factor * result.parameters["k"]})
        return bf.identify(model, moved, checkpoint=tmp_path)

    first = identify(1)
    assert identify(1 + 1e-8).errors == pytest.approx(first.errors)
    with pytest.raises(bf.InputError, match="fit was"):
        identify(1.001)
