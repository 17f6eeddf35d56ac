"""Splicing, from its parts to the verbs."""

import itertools
import json

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import batchfit as bf
from batchfit.chain.chain import Chain
from batchfit.cli.app import app
from batchfit.linalg.term import Point, Term
from batchfit.search.splice.legs import plan_legs
from batchfit.search.splice.paths import Lattice, Piece
from batchfit.search.splice.sweep import Sweep

HARD = {"observe": ["1,5"], "trajectories": 3, "steps": 900, "horizon": 10, "guesses": 3}


@pytest.mark.parametrize("price", [0.0, 0.05, 5.0])
def test_the_path_is_the_cheapest_of_all(price):
    random = np.random.default_rng(0)
    x, costs = random.normal(size=(3, 6, 2)), random.random((3, 6))
    unit = x[0].std(axis=0) * np.sqrt(2)

    def total(path):
        jumps = (x[a, n] - x[b, n] for n, (a, b) in enumerate(itertools.pairwise(path), start=1))
        return costs[path, range(6)].sum() + price * sum(np.sum((j / unit) ** 2) for j in jumps)

    lattice = Lattice([Piece(0, *own, np.zeros(1)) for own in zip(x, costs, strict=True)], 1)
    found = lattice.cheapest(price, np.ones(3, bool))
    assert total(found) == pytest.approx(min(map(total, itertools.product(range(3), repeat=6))))
    np.testing.assert_array_equal(lattice.joined(found)[0], x[found, range(6)])


def test_an_excerpt_holds_the_windows_that_lie_within_it(float64):
    x, y = np.random.default_rng(0).normal(size=(2, 12, 1))
    links = Term("links", lambda w, _, own: w[1] - own * w[0], 11, 2, local=y[:11])
    some = Term("some", lambda w, _, own: w[0] - own, 3, 1, first=4, local=y[:3])
    part = jax.jit(lambda n: Chain([links, some]).excerpt(n, 5, 12).cost(Point(x[5:10], x[0])))(5)
    expected = np.sum((x[6:10] - y[5:9] * x[5:9]) ** 2) + np.sum((x[5:7] - y[1:3]) ** 2)
    assert part == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_every_sweep_stays_within_its_reach(seed):
    random = np.random.default_rng(seed)
    nodes = int(random.integers(16, 400))
    sweep = Sweep(None, nodes, int(random.integers(8, nodes // 2 + 1)))
    bad = np.repeat(random.random(nodes) < random.random(), random.integers(1, 99))[:nodes]
    legs = plan_legs(sweep, Point(np.zeros((nodes, 2)), np.ones(1)), bad, 30, random)
    assert len(legs) >= 30
    for leg, start in ((ticket["leg"], ticket["start"]) for ticket in legs):
        assert start.point.x.shape == (sweep.length, 2)
        assert 0 <= leg.offset <= min(leg.origin, leg.goal)
        assert max(leg.origin, leg.goal) + sweep.length <= leg.offset + sweep.reach <= nodes


@pytest.mark.long
def test_it_finds_what_its_starts_miss_and_resumes(tmp_path):
    model = bf.models.lorenz96()
    starts = bf.basin(model, search=bf.Splice(rounds=0), **HARD)
    spliced = bf.basin(model, search=bf.Splice(), **HARD)
    assert starts.succeeded().sum() <= 1 and spliced.succeeded().all()
    assert np.all(spliced.rows["cost"] <= starts.rows["cost"])
    for result in (starts, spliced):
        np.testing.assert_array_equal(result.rows["at_noise_level"], result.succeeded())

    def interrupt(label, done, total):
        if label == "splicing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bf.basin(model, search=bf.Splice(), checkpoint=tmp_path, progress=interrupt, **HARD)
    assert "no result yet" in bf.load(tmp_path).summary()
    bf.basin(model, search=bf.Splice(), checkpoint=tmp_path, **HARD)
    for name, column in bf.load(tmp_path).rows.items():
        np.testing.assert_array_equal(column, spliced.rows[name])


@pytest.mark.long
def test_a_fit_names_its_bad_windows_and_splicing_mends_them():
    run = bf.simulate(bf.models.lorenz96(9, 8.17, t0=-10), 0.01 * np.arange(901), noise=0.2, seed=3)
    data, model = bf.Data(run.t, {"x1": run["x1"]}), bf.models.lorenz96()
    options = {"objective": bf.Weak4DVar(), "starts": 4}
    plain = bf.fit(model, data, **options)
    assert plain.verdict["at_noise_level"] is False and "--search splice" in plain.summary()
    worst = run.t[np.argmax(np.abs(plain.fitted["x1"] - run.states[:, 0]))]
    assert any(w["start"] <= worst <= w["end"] for w in plain.verdict["windows"])

    spliced = bf.fit(model, data, search=bf.Splice(), **options)
    assert spliced.verdict["at_noise_level"] and "--search splice" not in spliced.summary()
    assert np.mean((spliced.states - run.states) ** 2) < 0.05
    assert spliced.cost == min(member.cost for member in spliced.members) < plain.cost


@pytest.mark.parametrize("verb", ["fit", "denoise"])
def test_the_commands_splice_a_map(verb, tmp_path):
    run = bf.simulate(bf.models.henon(), np.arange(80), initial=[0.1, 0.1], noise=0.01, seed=1)
    np.savetxt(tmp_path / "a.csv", np.c_[run.t, run["x1"]], "%.6f", ",", header="t,x1", comments="")
    words = [verb, "henon", str(tmp_path / "a.csv"), "--starts", "1", "--search", "splice"]
    out = CliRunner().invoke(app, [*words, "--json", "--out", str(tmp_path / "out")])
    figures = json.loads(out.stdout)
    assert figures["verdict"]["at_noise_level"] and figures["splice_rounds"] > 0
    assert np.std(bf.load(tmp_path / "out").states - run.states) < 0.005


def test_bad_searches_are_explained():
    with pytest.raises(bf.InputError, match=r"bf.Splice\(\) or None"):
        bf.basin(bf.models.lorenz96(), search="splice")
    with pytest.raises(bf.InputError, match="window"):
        bf.Splice(window=0)


@pytest.mark.long
def test_many_states_are_swept_briskly_to_the_truth():
    options = {"observe": ["1,5,9,13"], "trajectories": 2, "steps": 800, "horizon": 10}
    spliced = bf.basin(bf.models.lorenz96(16), search=bf.Splice(), **options)
    assert spliced.succeeded().all() and spliced.rows["at_noise_level"].all()
    assert spliced.rows["rounds"].all()
