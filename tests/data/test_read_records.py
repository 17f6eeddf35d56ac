"""Long tables, DataFrames, censored cells and dosing records."""

import io

import numpy as np
import pandas as pd
import pytest

import batchfit as bf
from batchfit.problem.measurements import as_experiments

LONG = """time,name,value
0,parent,100
0,parent,98
0,m1,<0.5
7,parent,60
7,m1,20
7,m1,22
14,m1,31
"""
DOSING = """ID,TIME,AMT,RATE,DV,EVID,MDV,CMT,ADDL,II
1,0,100,0,.,1,1,1,1,12
1,1,.,.,5.5,0,0,1,.,.
1,24,.,.,1.5,0,0,1,.,.
1,24,50,0,.,1,1,1,0,0
1,24,.,.,9.5,0,0,1,.,.
1,30,.,.,99,0,1,1,.,.
2,0,60,30,.,1,1,1,0,0
2,1,.,.,2.5,0,0,1,.,.
2,4,.,.,<0.1,0,0,1,.,.
"""
PAIR = bf.ODE(lambda t, x, p: -x, states=["parent", "m1"])
DRUG = bf.ODE(
    lambda t, x, p: -0.1 * x, states=["blood"], observe={"conc": "blood"}, initial={"blood": 0}
)


@pytest.fixture
def read(tmp_path):
    def written(text, **options):
        (tmp_path / "data.csv").write_text(text)
        return bf.read(tmp_path / "data.csv", **options)

    return written


def assert_is_the_long_table(data):
    np.testing.assert_array_equal(data.t, [0, 0, 7, 7, 14])
    np.testing.assert_array_equal(data["parent"], [100, 98, 60, np.nan, np.nan])
    np.testing.assert_array_equal(data["m1"], [0.5, np.nan, 20, 22, 31])
    np.testing.assert_array_equal(np.sign(data.censored["m1"]), [-1, 0, 0, 0, 0])


def test_a_long_table_with_replicates(read):
    assert_is_the_long_table(read(LONG, long=("name", "value")))
    assert_is_the_long_table(*as_experiments(PAIR, read(LONG)))
    assert_is_the_long_table(bf.read(pd.read_csv(io.StringIO(LONG)), long=("name", "value")))


def test_other_spellings_of_a_name_count_and_unknown_names_are_noted(read):
    (data,) = as_experiments(PAIR, read(LONG.replace("7,parent", "7,Parent") + "14,m2,3"))
    assert_is_the_long_table(data)
    assert 'whose "name" is m2 are not observed' in data.notes[-1]


def test_a_long_table_of_other_names_gets_advice(read):
    with pytest.raises(bf.InputError, match='column "name" holds parent, m1'):
        bf.fit(DRUG, read(LONG))


@pytest.mark.parametrize(
    ("cell", "value", "side"),
    [("<0.5", 0.5, -1), ("< 0.5", 0.5, -1), (">1e3", 1e3, 1), ("BLQ", np.nan, -1)]
    + [("<LOQ", np.nan, -1), ("<LOD (0.2)", 0.2, -1), ("ALQ", np.nan, 1)],
)
def test_censored_cells(read, cell, value, side):
    data = read(f"t,y\n0,3\n1,{cell}\n2,1\n")
    np.testing.assert_array_equal(data["y"], [3, value, 1])
    np.testing.assert_array_equal(np.sign(data.censored["y"]), [0, side, 0])


def test_a_mark_that_is_declared_missing_stays_missing(read):
    data = read("t,y\n0,3\n1,<LOD\n2,1\n", missing="<LOD")
    assert np.isnan(data["y"][1])
    assert not data.censored


@pytest.mark.parametrize("as_frame", [False, True])
def test_the_order_of_rows_decides_what_precedes_a_dose(read, as_frame):
    subjects = bf.read(pd.read_csv(io.StringIO(DOSING))) if as_frame else read(DOSING)
    first, second = as_experiments(DRUG, subjects)
    np.testing.assert_array_equal(first["conc"], [5.5, 1.5, 9.5])
    trough = 100 * (np.exp(-2.4) + np.exp(-1.2))
    run = bf.simulate(DRUG, first.t, events=first.events)
    np.testing.assert_allclose(run["conc"], [100 * np.exp(-0.1), trough, trough + 50], 1e-7)
    assert second.events == (bf.Dose("blood", 60, at=0, duration=2),)
    np.testing.assert_array_equal(np.sign(second.censored["conc"]), [0, -1])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,5,-1,0,.,1,1,1,0,0", "row 11.*must not be negative"),
        ("2,5,10,0,.,1,1,1,3,0", "row 11.*column II"),
        ("2,5,10,-1,.,1,1,1,0,0", "row 11.*modelled rate is not supported"),
        ("2,5,0,0,.,3,1,1,0,0", "row 11.*reset is not supported"),
        ("2,5,10,0,.,1,1,4,0,0", "compartment 4, but the model has 1"),
    ],
)
def test_bad_dosing_records(read, row, message):
    with pytest.raises(bf.InputError, match=message):
        as_experiments(DRUG, read(DOSING + row))
