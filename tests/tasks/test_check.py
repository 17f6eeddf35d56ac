"""The independent simulation of every answer, and what a result says."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.links.multiple_shooting import refinement, repair
from batchfit.problem.layout import Origin
from batchfit.results.advice import on_starts
from batchfit.results.fit_data import Start
from batchfit.search.starts import starts_job
from batchfit.solvers.member import COLD

T = np.arange(16.0)
NOISE = np.random.default_rng(0).normal(size=(2, 16))
COARSE = {"objective": bf.Strong4DVar(substeps=1), "starts": 2}


def spring(w=1.2, **options):
    def f(t, x, p):
        return jnp.array([x[1], -(p["w"] ** 2) * x[0]])

    return bf.ODE(f, states=["x", "v"], parameters={"w": bf.Parameter(w)}, **options)


def swings(w=1.2, sd=0.01):
    return bf.Data(T, {"x": np.cos(w * T) + sd * NOISE[0]})


def test_an_answer_that_only_its_own_steps_give_is_not_called_right(tmp_path):
    with pytest.warns(bf.BatchfitWarning, match="does not confirm.*in x at t =.*Raise substeps"):
        result = bf.fit(spring(), swings(), **COARSE)
    w, (x, v) = result.parameters["w"], result.states[0]
    really = np.sum((x * np.cos(w * T) + v / w * np.sin(w * T) - swings()["x"]) ** 2)
    assert result.sse == pytest.approx(really, rel=1e-6) and really > 2 * result.cost
    for one in (result, bf.load(result.save(tmp_path / "saved"))):
        assert (one.status, one.converged) == ("unconfirmed", False)
        assert one.verdict["at_noise_level"] is False
        assert "does not confirm" in one.summary() and "Splice" not in one.summary()
    assert "does not confirm" in result.report(tmp_path / "page.html").read_text()


def test_fit_many_names_the_records_that_fail():
    data = {"slow": swings(0.2), "fast": swings()}
    with pytest.warns(bf.BatchfitWarning, match="Do not use the fits of fast\\."):
        results = bf.fit_many(spring(0.5), data, **COARSE)
    assert results.rows["status"].tolist() == ["converged", "unconfirmed"]
    assert results.contradicted and results["slow"].check["agrees"]


@pytest.mark.filterwarnings("ignore:.*does not confirm")
def test_the_command_fails_on_an_unconfirmed_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "MOST_REPAIRS", 0)
    monkeypatch.setattr(refinement, "MOST_ROUNDS", 0)
    (tmp_path / "model.py").write_text(
        "import batchfit as bf\n"
        "model = bf.ODE(lambda t, x, p: p['a'] * x, states=['y'], initial={'y': 1},\n"
        "    parameters={'a': bf.Parameter(1.3)})\n"
    )
    rows = np.column_stack([T, np.exp(1.4 * T) + 0.2 * NOISE[0]])
    np.savetxt(tmp_path / "y.csv", rows, delimiter=",", header="t,y", comments="")
    files = [str(tmp_path / name) for name in ("model.py", "y.csv")]
    run = CliRunner().invoke(app, ["fit", *files, "--starts", "1", "--no-stiff", "--json"])
    assert (run.exit_code, json.loads(run.stdout)["check"]["agrees"]) == (1, False)


def test_open_gaps_are_not_at_the_noise_level():
    solver = bf.GaussNewton(max_iterations=2)
    result = bf.fit(spring(0.7), swings().replace(sd=0.01), solver=solver, starts=1)
    assert (
        result.sse
        == result.check["sse"]
        != pytest.approx(np.sum(result.residuals["x"] ** 2), rel=0.1)
    )
    assert result.status == "iteration limit" and result.verdict["at_noise_level"] is False
    assert "max_iterations" in result.summary()


def test_chaos_is_checked_in_stretches():
    model = bf.models.henon(a=bf.Parameter(1.39), b=0.3)
    data = bf.simulate(model, np.arange(300), initial=[0.1, 0.1], parameters={"a": 1.4}, noise=1e-3)
    check = bf.fit(model, data, starts=1).check
    # Its largest Lyapunov exponent is 0.42, so errors grow a hundredfold in 11 steps.
    assert check["agrees"] and 5 < check["stretches"] < 60


@pytest.mark.long
def test_a_jump_that_cannot_be_seen_is_refined_or_reported():
    def f(t, x, p):
        count = jax.lax.while_loop(lambda n: n < t / 2.37, lambda n: n + 1, 0.0)
        return -p["k"] * count * x

    model = bf.ODE(f, states=["x"], parameters={"k": bf.Parameter(0.1)}, initial={"x": 1})
    area = (T[:, None] - 2.37 * np.arange(7)).clip(0).sum(axis=1)
    y = np.exp(-0.05 * area) + 1e-3 * NOISE[0]
    result = bf.fit(model, bf.Data(T, {"x": y}), starts=1)
    really = np.sum((np.exp(-result.parameters["k"] * area) - y) ** 2)
    assert result.check["sse"] == pytest.approx(really, rel=1e-4)
    assert result.sse == pytest.approx(really, rel=0.01)


@pytest.fixture(scope="module")
def two_columns():
    model = spring(observe={"x": "x", "speed": lambda t, x, p: 1e3 * x[1]})
    columns = {"x": swings()["x"], "speed": -1200 * np.sin(1.2 * T) + 10 * NOISE[1]}
    return bf.fit(model, bf.Data(T, columns), starts=4)


def test_the_column_that_decides_the_fit_is_named(two_columns):
    assert "the largest, speed, decides the fit" in two_columns.summary()


def test_initial_states_are_reported_with_their_errors(two_columns, tmp_path):
    value, error = two_columns.initial_states["v(0)"]
    assert (value, error) == pytest.approx(
        (two_columns.states[0, 1], two_columns.state_errors[0, 1])
    )
    (line,) = (line for line in two_columns.summary().splitlines() if "v(0)" in line)
    assert f"{error:.3g}" in line
    page = two_columns.report(tmp_path / "page.html").read_text()
    assert "Initial states" in page and f">{error:.3g}<" in page
    assert bf.load(two_columns.save(tmp_path / "saved")).initial_states["v(0)"] == (value, error)


def test_the_other_starts_get_one_line_when_most_agree(two_columns, monkeypatch):
    failed = [Start(np.nan, "non-finite", 3, {}), Start(1e9, "stalled", 9, {})]
    monkeypatch.setattr(two_columns, "members", [two_columns.members[0]] * 3 + failed)
    monkeypatch.setattr(two_columns, "reached_best", 3)
    assert on_starts(two_columns) == ["The other starts: 1 stalled, 1 non-finite."]
    monkeypatch.setattr(two_columns, "reached_best", 1)
    assert any("Bound the states" in line for line in on_starts(two_columns))


def test_a_refined_best_start_goes_on_in_its_own_place_alone():
    problem = bf.Strong4DVar().discretise(spring(), [[swings()], [swings()]])
    ended = Origin([(T, np.ones((16, 2)))], np.ones(1))
    job = starts_job(problem, bf.GaussNewton(), 4, 0, [None, None], None, {2: ended, 5: ended})
    start = job.tickets(np.arange(8))["start"]
    assert np.flatnonzero(start.warmth != COLD).tolist() == [2, 5]
    assert np.flatnonzero(np.isfinite(start.point.theta)).tolist() == [2, 5]
