"""Dosing records mean what they mean in NONMEM, or are refused by name."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import batchfit as bf
from batchfit.problem.measurements import as_experiments
from batchfit.store.provenance import describe


@pytest.fixture
def read(tmp_path):
    def written(text, **options):
        (tmp_path / "data.csv").write_text(text.replace(" / ", "\n") + "\n")
        return bf.read(tmp_path / "data.csv", **options)

    return written


def drug(**parameters):
    return bf.ODE(
        lambda t, x, p: -0.2 * x,
        states=["gut", "blood"],
        parameters=parameters,
        observe={"conc": "blood"},
        initial={"gut": 0, "blood": 0},
    )


@pytest.mark.parametrize(
    ("header", "first", "last", "options", "hour"),
    [
        ("TIME", "08:00", "21:00", {}, 60),
        ("TIME", "08:00", "21:00", {"time_unit": "h"}, 1),
        ("TIME", "08:00:00", "21:00:00", {}, 3600),
        ("TIME", "2020-03-01 20:00", "2020-03-02 09:00", {}, 1 / 24),
        ("DATE,TIME", "3/13/2020,20:00", "3/14/2020,09:00", {}, 1 / 24),
        ("DATE,TIME", "3/13/2020,20", "3/14/2020,9", {}, 1),
        ("DATE,TIME", "1/2/2020,20", "2/2/2020,9", {"time_format": "%d/%m/%Y"}, 1),
        ("DATE,TIME", "1,20:00", "2,09:00", {}, 60),
        ("DATE=DROP,TIME", "-1,20:00", "0,09:00", {}, 60),
        ("DAT2,TIME", "20200229,20:00", "20200301,09:00", {}, 60),
        ("DATE,TIME", "1,20.5", "2,9.5", {}, 1),
    ],
)
@pytest.mark.parametrize("interval", ["12", "12:00"])
def test_intervals_and_rates_are_in_hours(read, header, first, last, options, hour, interval):
    rows = f"1,{first},100,.,1,{interval},50,. / 1,{first},30,.,.,.,.,3 / 1,{last},.,2,.,.,.,."
    data = read(f"ID,{header},AMT,DV,ADDL,II,RATE,DUR / {rows}", **options)
    rated, timed = data.events
    found = [*data.t, *rated.at, rated.duration, timed.duration]
    np.testing.assert_allclose(found, hour * np.array([13, 0, 12, 2, 3]))


def test_a_unit_in_the_header_overrules_the_hour(read):
    data = read("ID,TIME,AMT,DV,ADDL,II (days) / 1,2020-03-01,1,.,1,7 / 1,2020-03-11,.,2,.,.")
    assert data.events[0].at == (0, 7)


@pytest.mark.parametrize(
    ("dates", "times"),
    [
        ((1, 1, 3), (0, 12, 48)),
        (("2020-03-01", "2020-03-02", "2020-03-08"), (0, 1, 7)),
        (("01MAR2020", "01MAR2020", "02MAR2020"), (0, 2, 20)),
    ],
)
def test_times_that_run_on_beside_their_dates_stay(read, dates, times):
    rows = (f"1,{d},{t},{'.,1' if t else '9,.'}" for d, t in zip(dates, times, strict=True))
    data = read("ID,DATE,TIME,AMT,DV / " + " / ".join(rows))
    assert data.t[~np.isnan(data["DV"])].tolist() == list(times[1:])


@pytest.mark.parametrize(
    "text",
    [
        "C,ID,TIME,AMT,DV / .,1,0,100,. / C,1,0,100,. / .,1,1,.,2 / C,1,2,.,lost / .,1,3,.,1",
        "C,ID,TIME,AMT,DV / ,1,0,100,. / C checked twice / ,1,1,.,2 / ,1,3,.,1",
        "ID,TIME,AMT,DV,C / 1,0,100,.,. / 1,1,.,2,. / 1,2,.,999,C / 1,3,.,1,.",
        "CID,TIME,AMT,DV / 1,0,100,. / C1,0,100,. / 1,1,.,2 / C1,2,.,999 / 1,3,.,1",
    ],
)
def test_rows_marked_c_are_comments(read, text):
    frame = pd.read_csv(io.StringIO(text.replace(" / ", "\n")))
    for data in (read(text), bf.read(frame)):
        assert (data["DV"].tolist(), data.events) == ([2, 1], (bf.Dose("1", 100, at=0),))


def test_subjects_and_groups_may_be_called_c(read):
    rows = "{0},0,1,.,{1} / {0},1,.,2,{1}"
    text = f"ID,TIME,AMT,DV,C / {rows.format('C1', 'A')} / {rows.format('C2', 'C')}"
    assert len(read(text)) == 2


def test_an_id_that_comes_back_is_a_new_subject(read):
    rows = (f"{i},0,{a},. / {i},1,0,4 / {i},2,0,3" for i, a in ((1, 10), (2, 20), (1, 30)))
    found = read("ID,TIME,AMT,DV / " + " / ".join(rows))
    assert [[dose.amount for dose in data.events] for data in found] == [[10], [20], [30]]
    assert len({data.name for data in found}) == 3


def test_a_table_that_is_sorted_by_time_keeps_its_subjects(read):
    found = read("ID,TIME,AMT,DV / 1,0,10,. / 2,0,20,. / 1,1,.,4 / 2,1,.,5 / 1,2,.,3 / 2,2,.,2")
    assert [data["DV"].tolist() for data in found] == [[4, 3], [5, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" / 1,0,1,. / 1,1,.,2 / 2,0,1,. / 2,1,.,2 / 1,7,1,. / 1,8,.,2", "ID=1 comes back"),
        (",RATE,SS / 1,0,0,.,5,1 / 1,1,.,2,.,.", "row 2.*steady infusion"),
        (",RATE,SS,EVID / 1,0,.,.,5,1,1 / 1,1,.,2,.,.,0", "row 2.*steady infusion"),
        (",CMT,EVID / 1,0,1,.,1,1 / 1,1,.,.,-1,2 / 1,2,.,2,1,0", "row 3.*negative CMT"),
        (",CENS,LIMIT / 1,0,1,.,0,. / 1,1,.,2,1,0.5 / 1,2,.,3,0,.", "row 3.*LIMIT"),
        (",ADDL,II" + " / 1,0,1,.,100000,1" * 500 + " / 1,1,.,2,.,.", "limit is 4,000,000"),
    ],
    ids=lambda own: own[:20],
)
def test_what_is_not_followed_is_refused_by_name(read, text, message):
    with pytest.raises(bf.InputError, match=message):
        read("ID,TIME,AMT,DV" + text)


def test_memory_does_not_grow_with_doses_times_samples(read):
    samples = "".join(f" / 1,{k},.,2,.,." for k in range(1, 2001))
    tracemalloc.start()
    data = read("ID,TIME,AMT,DV,ADDL,II / 1,0,1,.,100000,0.5" + samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(data.events[0].at) == 100_001 and peak < 30e6
    assert data.events[0].at[2] > 1 and data.events[0].at[3] == 1.5  # a sample precedes a dose


def test_a_lag_without_bounds_beside_many_doses_is_refused():
    doses = [bf.Dose("blood", 1, at=range(5000), lag="ALAG2")]
    data = bf.Data([1, 5000], {"conc": [1, 2]}, events=doses)
    with pytest.raises(bf.InputError, match="ALAG2 unknown.*Narrow"):
        bf.fit(drug(ALAG2=bf.Parameter(0.5)), data)


def infused(t, rate, start, length):
    """The closed form, for the rate of elimination 0.2."""
    since = np.maximum(t - start, 0)
    during = np.minimum(since, length)
    return rate / 0.2 * (1 - np.exp(-0.2 * during)) * np.exp(-0.2 * (since - during))


T = np.array([0.5, 1.5, 2.5, 3.5, 5, 8, 13, 14.5, 16, 20])


@pytest.mark.parametrize("compartment", ["2", "blood", "Blood"])
@pytest.mark.parametrize(
    ("rate", "duration", "expected"), [(25, 0, (25, 2)), (0, 4, (12.5, 4)), (-2, 0, (10, 5))]
)
def test_a_fraction_shortens_an_infusion_only_with_rate(
    read, compartment, rate, duration, expected
):
    text = (
        f"ID,TIME,AMT,DV,RATE,DUR,CMT / 1,0,100,.,{rate},{duration},{compartment} / 1,1,.,2,.,.,."
    )
    run = bf.simulate(drug(ALAG2=1.0, F2=0.5, D2=5.0), T, events=read(text).events)
    np.testing.assert_allclose(run["conc"], infused(T, expected[0], 1, expected[1]), 1e-7)


def test_a_dose_written_by_hand_takes_no_parameter_unasked():
    run = bf.simulate(drug(F2=0.5), [0, 1], events=[bf.Dose("blood", 1, at=0)])
    assert run["conc"][0] == 1


def test_an_unknown_fraction_is_fitted_and_predictions_keep_it(read, tmp_path):
    def level(f):
        return infused(T, 25, 1, 4 * f) + infused(T, 10, 13, 3 * f)

    y = level(0.6) + 0.05 * np.sin(7 * T)
    rows = [f"1,{t},.,{own},.,blood" for t, own in zip(T, y, strict=True)]
    rows = ["1,0,100,.,25,blood", *rows[:6], "1,12,30,.,10,blood", *rows[6:]]
    model = drug(ALAG2=1.0, F2=bf.Parameter(lower=0.1, upper=1))
    result = bf.fit(model, read("ID,TIME,AMT,DV,RATE,CMT / " + " / ".join(rows)), starts=4)
    f = result.parameters["F2"]
    slope = (level(f + 1e-6) - level(f - 1e-6)) / 2e-6
    assert f == pytest.approx(0.6, abs=2e-3) and abs(slope @ (y - level(f))) < 1e-3 * slope @ slope
    assert result.errors["F2"] == pytest.approx(np.sqrt(result.sse / 9 / (slope @ slope)), rel=1e-3)
    assert result.doses[0][0] == ("blood", 1, pytest.approx(1 + 4 * f))
    loaded = bf.load(result.save(tmp_path / "result"))
    loaded.model = model
    for own in (result, loaded):
        np.testing.assert_allclose(own.predict(T)["conc"], level(f), 1e-6)
    bolus = loaded.predict(T, events=[bf.Dose("blood", 50, at=0)])["conc"]
    np.testing.assert_allclose(bolus, 50 * f * np.exp(-0.2 * (T - 1)) * (T > 1), 1e-6)


def test_a_dose_is_described_as_the_release_did(read):
    """A checkpoint knows its data by that."""
    (data,) = as_experiments(drug(), read("ID,TIME,AMT,DV,RATE / 1,0,60,.,30 / 1,1,.,2,."))
    old = {"to": "gut", "amount": 60.0, "at": [0.0], "duration": 2.0, "lag": 0.0, "fraction": 1.0}
    assert describe(data.events) == [{"kind": "Dose"} | old]


def test_a_column_gives_the_known_parameter_of_its_name(read):
    text = "ID,TIME,AMT,DV,WT (kg) / 1,0,1,.,8 / 1,1,.,2,. / 2,0,1,.,20 / 2,1,.,2,20"
    first, second = read(text)
    found = as_experiments(drug(wt=70.0), [first, second, second.replace(constants={"wt": 5})])
    assert [data.constants for data in found] == [{"wt": 8}, {"wt": 20}, {"wt": 5}]
    assert as_experiments(drug(wt=bf.Parameter(70.0)), first)[0].constants == {}
    for cells, message in [("9", "varies from 8 to 9.*inputs="), (".", "no value in")]:
        changed = text.replace("1,1,.,2,.", f"1,1,.,2,{cells}").replace(
            ",8", ",8" if cells == "9" else ",."
        )
        with pytest.raises(bf.InputError, match=message):
            as_experiments(drug(wt=70.0), read(changed))


@pytest.mark.parametrize("by", [None, "dose"])
def test_such_a_column_of_another_table_gets_a_warning(read, by):
    data = read("t,conc,dose / 0,1,5 / 1,2,5", by=by)
    with pytest.warns(bf.BatchfitWarning, match='"dose" is not used.*constants='):
        as_experiments(drug(dose=1.0), data)
    as_experiments(drug(dose=5.0), data)


@pytest.mark.parametrize(("count", "objective"), [(80, None), (1, bf.Strong4DVar(substeps=4))])
def test_curves_are_fine_and_a_bolus_is_a_jump(count, objective):
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters={"k": bf.Parameter(0.1)},
        initial={"x": 0},
    )

    def level(t, k):
        return np.exp(-k * t) + np.exp(-k * (t - 22)) * (t >= 22)

    t = np.arange(4, 161, 4.0)
    y = level(t, 0.05) + 0.01 * np.sin(t)
    data = [bf.Data(t, {"x": y}, events=[bf.Dose("x", 1, at=[0, 22])])] * count
    result = bf.fit(model, data, objective=objective, starts=1)
    curve, k = result.uncertainty.curves[-1], result.parameters["k"]
    assert len(curve.t) > (300 if count > 1 else 160)
    assert 22 - curve.t[curve.t < 22].max() < 1e-6
    np.testing.assert_allclose(curve.fitted[1:, 0], level(curve.t[1:], k), 1e-5)
    slope = (level(curve.t, k + 1e-7) - level(curve.t, k - 1e-7)) / 2e-7
    np.testing.assert_allclose(
        curve.fitted_errors[:, 0], abs(slope) * result.errors["k"], 1e-3, 1e-7
    )
