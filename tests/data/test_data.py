import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.data import noise
from batchfit.data.data import Data
from batchfit.errors import InputError


def test_sorted_stably_and_copied():
    a = np.array([1.0, 2, 3])
    data = Data([1, 0, 1], {"a": a, "e": [0.1, 0.2, 0.3], "b": a}, sd={"A": "e", "b": a})
    a[:] = 0
    assert_array_equal([data.t, data["a"]], [[0, 1, 1], [2, 1, 3]])
    assert_array_equal([data.sd_of("a"), data.sd_of("b")], [[0.2, 0.1, 0.3], [2, 1, 3]])
    assert np.isnan(data.sd_of("e")).all()
    assert_array_equal(data.replace(name="x").sd_of("a"), data.sd_of("a"))
    assert list(data.replace(values={"b": a}).sd) == ["b"]


def test_find():
    data = Data(
        [0], dict.fromkeys([" Hare (1000s)", "s", "x[1]", "Y", "y [m]", "v (a)", "v (b)"], [1])
    )
    found = [data.find(name) for name in ("hare", "S", "x", "Y", "y")]
    assert found == [" Hare (1000s)", "s", None, "Y", "y [m]"]
    assert data.find("S", others=["s", "S"]) is None
    with pytest.raises(InputError, match="could mean"):
        data.find("v")
    with pytest.raises(InputError, match='(?s)flu.csv has no column "I".*observe={"reports": "I"}'):
        Data([0], {"reports": [1]}, name="flu.csv")["I"]


def test_arrays():
    values = np.arange(12.0).reshape(3, 2, 2)
    data = Data([2, 1, 0], values, sd=[1, 2, 3])
    assert data.columns == ()
    assert_array_equal(data.named("abcd")["b"], [9, 5, 1])
    assert_array_equal(data.named("abcd").sd_of("d"), [3, 2, 1])
    assert Data([0, 1], [1j, 2]).values.dtype == np.complex128
    assert np.isnan(Data([0, 1], np.ma.array([1, 2], mask=[0, 1])).values[1])
    with pytest.raises(InputError, match=r"3 names.*\(3, 2, 2\)"):
        data.named("abc")


def test_pandas():
    frame = pd.DataFrame({"t": [1, 0], "a": pd.array([1, None], "Int64"), "site": ["x", "y"]})
    data = Data(frame["t"], frame[["a", "site"]])
    assert_array_equal(data.to_pandas(), [[0, np.nan], [1, 1]])
    with pytest.raises(InputError, match='column "site"'):
        data["site"]


@pytest.mark.parametrize(
    ("t", "values", "options", "message"),
    [
        ([], {"a": []}, {}, "no rows"),
        ([0, np.nan], [1, 2], {}, r"t\[1\] is nan"),
        (np.array(["2020-01-01"], "M8[D]"), [1], {}, "dates"),
        ([0, 1], {"a": [1]}, {}, "each of the 2 times"),
        ([0, 1, 2], np.ones((2, 3)), {}, "Transpose"),
        ([0, 1], {"a": [1, np.inf]}, {}, "index 1 is infinite"),
        ([0, 1, 2], {"a": [1, "x", 2], "b": [1, 2, 3]}, {}, '"x" at index 1'),
        ([0, 1], [[1, 2], [3]], {}, "equal length"),
        ([0], {}, {}, "no columns"),
        ([0, 1], [1, 2], {"sd": 0}, "positive"),
        ([0, 1], {"a": [1, 2]}, {"sd": {"a": [1, -1]}}, "row 2"),
        ([0, 1], {"a": [1, 2]}, {"sd": {"b": 1}}, 'column "b"'),
        ([0, 1], np.ones((2, 2)), {"sd": [1, 2]}, "each row or for each column"),
        ([0, 1], [1, 2], {"initial": [1]}, "dict"),
    ],
)
def test_bad_input(t, values, options, message):
    with pytest.raises(InputError, match=message):
        Data(t, values, **options)


def test_noise_has_its_moments():
    shape, sd = (20_000, 2), np.array([1, 3])
    for draw in (noise.white, noise.red, noise.student):
        assert_allclose(draw(shape, sd, seed=1).std(axis=0), sd, rtol=0.04)
        assert_array_equal(draw(5, seed=2), draw(5, seed=2))
        assert np.all(draw(5, seed=2) != draw(5, seed=3))
    red = noise.red(20_000, correlation=0.6)
    assert np.corrcoef(red[1:], red[:-1])[0, 1] == pytest.approx(0.6, abs=0.02)
    assert_allclose(noise.biased(shape, mean=[5, -5]).mean(axis=0), [5, -5], atol=0.03)
    assert np.mean(noise.student(200_000) ** 4) == pytest.approx(3 + 6 / (10 - 4), abs=0.2)


def test_command_line_options(tmp_path):
    app, got = typer.Typer(), []

    @app.command()
    @reads_files
    def fit(files: list[Path], reading: Reading, starts: int = 8):
        got.extend(read_files(files, reading))

    path = tmp_path / "a.csv"
    path.write_text("run;date;x;e\n1;03/04/2020;1,234;2\n1;04/04/2020;-9;2\n2;04/04/2020;5;3\n")
    options = "--by run --decimal , --time-format %d/%m/%Y --missing -9 --columns a=x --sd a=e"
    result = CliRunner().invoke(app, [str(path), *options.split(), "--starts", "2"])
    assert result.exit_code == 0, result.exception
    assert_array_equal([got[0].t, got[0]["a"]], [[0, 1], [1.234, np.nan]])
    assert_array_equal(got[1].sd_of("a"), [3])
    assert "Time is in d since" in result.output


def test_plain_text_needs_no_heavy_import(tmp_path):
    (tmp_path / "a.csv").write_text("t,a\n0,1\n")
    code = (
        "import sys; from batchfit import read; read(sys.argv[1]);"
        "print(*sys.modules.keys() & {'jax', 'pandas', 'scipy', 'openpyxl'})"
    )
    command = [sys.executable, "-c", code, tmp_path / "a.csv"]
    root = Path(__file__).parents[2]
    assert not subprocess.run(command, capture_output=True, check=True, cwd=root).stdout.strip()
