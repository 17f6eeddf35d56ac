"""The command line, as a user runs it."""

import json
import sys

import numpy as np
import pytest

from batchfit.cli import app

MODEL = """
import jax.numpy as jnp
import numpy as np
import batchfit as bf

print("a stray line")

def decay(t, x, p):
    return {body}

model = bf.ODE(decay, states=["x"], parameters={{"k": bf.Parameter({parameter})}}, {more})
"""


@pytest.fixture
def batchfit(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, body='-p["k"] * x', parameter="0.7", more=""):
        (tmp_path / "decay.py").write_text(MODEL.format(body=body, parameter=parameter, more=more))
        monkeypatch.setattr(sys, "argv", ["batchfit", *line.split()])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code, *capsys.readouterr()

    (tmp_path / "data.csv").write_text("t,x\n0,3\n1,2\n2,1.4\n")
    (tmp_path / "empty.csv").write_text("t,x\n0,NA\n1,NA\n")
    return run


def test_simulated_data_is_fitted(batchfit, tmp_path):
    code, csv, _ = batchfit("simulate decay.py --initial x=3 --set k=0.4 --dt 0.5 --steps 10")
    table = np.loadtxt(csv.splitlines()[1:], delimiter=",")
    np.testing.assert_allclose(table[:, 1], 3 * np.exp(-0.4 * table[:, 0]), rtol=1e-8)
    (tmp_path / "data.csv").write_text(csv)
    code, out, _ = batchfit("fit decay.py:model data.csv --starts 4 --json")
    assert code == 0
    assert json.loads(out)["parameters"]["k"] == pytest.approx(0.4, rel=1e-6)
    assert batchfit("fit decay.py data.csv --starts 4 --max-iterations 2")[0] == 1


def test_a_basin_study_prints_its_rates_and_draws_them(batchfit, tmp_path):
    line = "basin lorenz63 --set rho=20:40 --truth rho=28 --observe x --observe 2,3 --steps 200"
    code, out, _ = batchfit(line + " --trajectories 2 --guesses 3 --plot map.png --json")
    figures = json.loads(out)
    assert (code, figures["problems"], list(figures["success"])) == (0, 12, ["1", "2-3"])
    assert figures["success"]["2-3"]["observation"] > 0.5
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_reports_each_figure(batchfit, tmp_path):
    code, out, _ = batchfit("bench --vary none --seconds 0.01 --json --plot bench.png")
    (row,) = json.loads(out)["rows"]
    assert code == 0
    assert 0 < row["correct_per_second"] <= row["solves_per_second"]
    assert min(row["compile_seconds"], row["peak_megabytes"], row["ms_per_iteration"]) > 0
    assert (tmp_path / "bench.png").exists()


@pytest.mark.parametrize(
    ("line", "model", "message"),
    [
        ("fit decay.py data.csv", {"body": "x[0]"}, "one value for each of the 1 states"),
        ("fit decay.py data.csv", {"body": "np.exp(x)"}, "jnp.exp"),
        ("fit decay.py data.csv", {"body": "x if x[0] > 0 else -x"}, "jnp.where"),
        ("fit decay.py data.csv", {"body": 'p["q"] * x'}, "'q'"),
        ("fit decay.py data.csv", {"body": "(x"}, "SyntaxError"),
        ("fit decay.py data.csv", {"parameter": "lower=2, upper=1"}, "line 11"),
        ("fit decay.py data.csv", {"more": 'observe={"y": "x"}'}, 'column "y"'),
        ("fit decay.py data.csv", {"more": 'initial={"z": 1}'}, '"z", which is not a state'),
        ("fit decay.py data.csv --set q=1", {}, '"q", which is not a parameter'),
        ("fit decay.py empty.csv", {}, "empty.csv"),
        ("fit decay.py gone.csv", {}, "gone.csv"),
        ("fit gone.py data.csv", {}, "no model file gone.py"),
        ("fit decay.py:other data.csv", {}, "Its models are: model"),
        ("basin lorenz96 --observe 0", {}, "from 1 to 9"),
        ("basin lorenz96 --plot nowhere/map.png", {}, "does not exist"),
        ("bench --vary colour", {}, "width, nodes"),
    ],
)
def test_bad_input_exits_2_with_one_message(batchfit, line, model, message):
    code, out, err = batchfit(line, **model)
    assert (code, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
