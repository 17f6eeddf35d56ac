import json

import pytest
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app


def run(words):
    return CliRunner().invoke(app, ["identify", *words.split()], catch_exceptions=False)


def test_a_plan_prints_one_object(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "henon --free all --observe 1 --times 0:2:3 --candidate next --out saved --json"
    figures = json.loads(run(words).stdout)
    assert figures["nullity"] == 1 and figures["observed"] == ["x1"]
    assert figures["candidates"][0]["nullity"] == 0
    assert bf.load("saved").nullity == 1


def test_without_times_it_looks_at_the_attractor():
    assert "the rank is 2 of 2" in run("henon --observe x1 --coordinates 3 --points 10").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("henon --times 0:5", "START:STOP:COUNT"),
        ("henon --times 0:5:6 --delays 1", "only one"),
        ("henon --times 0:5:6 --profile", "needs data"),
        ("henon --times 0:5:6 --free c", "not a parameter"),
    ],
)
def test_bad_options(words, message):
    with pytest.raises(bf.InputError, match=message):
        run(words)
