"""Text files as people save them give the clean file's numbers, or a message with the fix."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from batchfit.errors import InputError, MissingFileError
from batchfit.formats import text
from batchfit.formats.read import read

NAN = np.nan
CLEAN = "t,a,b\n0,1.5,10\n1,2.25,20\n2.5,-3,30\n"


@pytest.fixture
def reading(tmp_path):
    def run(content, **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return run


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": "t;a;b\n0;1,5;10\n1;2,25;20\n2,5;-3;30\n",
    "quoted decimal commas": 't,a,b\n0,"1,5",10\n1,"2,25",20\n"2,5",-3,30\n',
    "tabs and commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and commas": CLEAN.replace(",", " ").replace(".", ","),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "aligned with tabs": "t\t\ta\tb\n0\t1.5\t\t10\n1\t2.25\t20\n2.5\t-3\t\t30\n",
    "aligned": "  t (s)     a [mM]   b\n  0   1.5   10\n  1   2.25  20\n  2.5  -3   30\n",
    "aligned names": "time in s    a / mM   b, g\n0   1.5   10\n1   2.25  20\n2.5  -3   30\n",
    "markdown": "| t | a | b |\n|---|---|---|\n| 0 | 1.5 | 10 |\n| 1 | 2.25 | 20 |\n|2.5|-3|30|\n",
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "code page": CLEAN.replace("a,", "a (µg),").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "comments": "# x, y, z\n% 1,2,3\n" + CLEAN.replace("1,2.25", "#0.5,9,9\n1,2.25") + "// end",
    "comment after a value": CLEAN.replace("20\n", "20 # checked\n"),
    "numpy header": "# by hand\n# t a b\n0 1.5 10\n1 2.25 20\n2.5 -3 30\n",
    "title": "Run of 3 May 2020, bench 2\n\n" + CLEAN,
    "title over numpy header": "Results\n# t a b\n0 1.5 10\n1 2.25 20\n2.5 -3 30\n",
    "settings": "Operator,AB,\nRate,10,\nDate,2020-01-01,\n,,\n" + CLEAN,
    "long preamble": "".join(f"Setting {k},{k}\n" for k in range(40)) + CLEAN,
    "settings with units": "Rate,10,Hz\nGain,2,3\n" + CLEAN,
    "groups above": ",Cells,\n" + CLEAN,
    "units below": CLEAN.replace("b\n", "b\ns,mM,1/s\n"),
    "time unit below": CLEAN.replace("b\n", "b\nday,OD,cfu\n"),
    "dashes for units": CLEAN.replace("b\n", "b\n-,-,-\n"),
    "empty rows and columns": ",,,,\n,t,,a,b\n,0,,1.5,10\n\n,,,,\n,1,,2.25,20\n,2.5,,-3,30\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": "t,a,b\n0,1.5,10,\n1,2.25,20,\n2.5,-3,30,\n",
    "write.csv": '"","t","a","b"\n"1",0,1.5,10\n"4",1,2.25,20\n"9",2.5,-3,30\n',
    "write.table": '"t" "a" "b"\n"1" 0 1.5 10\n"2" 1 2.25 20\n"7" 2.5 -3 30\n',
    "write.table with commas": '"t","a","b"\n"1",0,1.5,10\n"2",1,2.25,20\n"3",2.5,-3,30\n',
    "printed frame": "     t     a   b\n0  0.0  1.50  10\n1  1.0  2.25  20\n2  2.5 -3.00  30\n",
    "index twice": ",Unnamed: 0,t,a,b\n0,0,0,1.5,10\n1,1,1,2.25,20\n2,2,2.5,-3,30\n",
    "unnamed time": CLEAN[1:],
    "other case and spaces": " Time , A , B \n0 , 1.5 , 10\n1 , 2.25 , 20\n2.5 , -3 , 30\n",
    "time last, rows shuffled": "b,a,time_s\n30,-3,2.5\n10,1.5,0\n20,2.25,1\n",
    "temperature first": "T,t,a,b\n290,0,1.5,10\n291,1,2.25,20\n292,2.5,-3,30\n",
    "unknown time name": CLEAN.replace("t,", "x,"),
    "notes": 't,a,b,note\n0,1.5,10,"a, b\nc"\n1,2.25,20\n2.5,-3,30,tube 3 4 5\n',
    "labels": "sample,t,a,b\n1,0,1.5,10\n2,1,2.25,20\n2b,2.5,-3,30\n",
    "footer": CLEAN + "Mean,0.25,20\nSource: lab book 4, page 12\n",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "other numerals": "t,a,b\n0,１.５,1.0D+01\n1,+2.25,2E1\n2.5,−3,30.\n",
    "row without a time or values": CLEAN + "NA,NA,NA\n",
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_answer(reading, name):
    data = reading(SAME[name])
    assert_array_equal(data.t, [0, 1, 2.5])
    assert_array_equal(data["a"], [1.5, 2.25, -3])
    assert_array_equal(data["b"], [10, 20, 30])


@pytest.mark.parametrize(
    ("content", "options", "a"),
    [
        ("t,a,b\n0,NA,\n1,,2\n2,#N/A,3\n3,4,nan\n", {}, [NAN, NAN, NAN, 4]),
        ("t\ta\tb\n0\t\t1\n1\t\t2\n2\t3\t\n", {}, [NAN, NAN, 3]),
        ("t    a    b\n0  1.5   10\n1        20\n2  3.5\n", {}, [1.5, NAN, 3.5]),
        ("t,a\n0,-999.0\n1,<LOD\n2,3\n", {"missing": [-999, "<lod"]}, [NAN, NAN, 3]),
        ("t,a,b\n0,1,x\n1,2,3\n2,3,4\n", {"columns": "a"}, [1, 2, 3]),
        ("t,x\n0,1\n1,2\n", {"columns": {"a": "X"}}, [1, 2]),
        ("t,a\n0,1.234\n1,2.345\n", {}, [1.234, 2.345]),
        ("t\ta\n0\t1.234\n1\t2\n", {}, [1.234, 2]),
        ("t;a\n0;1,234\n1;2,345\n", {"decimal": ","}, [1.234, 2.345]),
        ("t;a\n0;1,234\n1;2,345\n", {"decimal": "."}, [1234, 2345]),
        ("t;a\n0;1,234\n1;0,345\n", {}, [1.234, 0.345]),
        ("t;a\n0;1.234\n0,5;950\n", {}, [1234, 950]),
        ('t,a\n0,"1,234"\n0.5,"1,234,567.5"\n', {}, [1234, 1234567.5]),
        ("t;a\n0;1\u202f234,5\n1;1'000\n", {}, [1234.5, 1000]),
        ("a\n1,5\n2,5\n", {"dt": 1}, [1.5, 2.5]),
        ("a\n1\nNA\n3\n\n", {"dt": 1}, [1, NAN, 3]),
        ("Title here\na\n1\n2\n", {"dt": 1}, [1, 2]),
        ("t,a\n0,true\n1,FALSE\n", {}, [1, 0]),
        ("t,a\n0,1\n", {}, [1]),
        ("t,a\n1,5\n0,1\n1,4\n", {}, [1, 5, 4]),
        ("t,b\n7,8\nt,a\n0,1\n1,2\n", {"header": 3}, [1, 2]),
        ("t~a\n0~1\n1~2\n", {"separator": "~"}, [1, 2]),
        ("t,a,b,b\n0,1,2,3\n", {}, [1]),
    ],
)
def test_column(reading, content, options, a):
    assert_array_equal(reading(content, **options)["a"], a)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a\n0,1\n1,abc\n2,3\n", {}, 'row 3, column "a": "abc" is not a number'),
        ("# c\n\nt,a,b\n0,1.2.3,1\n1,2,2\n2,3,3\n", {}, 'row 4, column "a"'),
        ("t,a\n0,1\n1,2\n2,oops\n", {}, 'row 4, column "a"'),
        ("t,a\n0,1\n1,2\nend,3\n", {}, 'row 4, column "t"'),
        ("t,a\nstart,1\n1,2\n2,3\n", {}, 'row 2, column "t"'),
        ("t,a\n0,1\n1,2\nt,a\n0,1\n1,2\n", {}, "row 4"),
        ("t,a\n0,\n1,\nt,b\n0,5\n1,6\n", {}, "row 4"),
        ("t,a\n0,1_000\n1,2\n2,3\n", {}, '"1_000" is not a number'),
        ("t,a\n0,10²\n1,2\n2,3\n", {}, "is not a number"),
        ("t,a\n0,~0.1\n1,2\n2,3\n", {}, '--missing "~0.1"'),
        ("a\n~0.1\n2\n3\n", {"dt": 1}, "row 2"),
        ("t,a\n0,inf\n1,1e999\n", {}, "row 2.*finite"),
        ("t,a\n0,1\n,2\n", {}, 'row 3, column "t": the time is missing'),
        ('t,a\n0,"1,234"\n1,"2,345"\n', {}, r'decimal="," \(--decimal ","\)'),
        ("t;a\n0;1.234\n1;950\n", {}, "could be 1.234 or 1234"),
        ("t\ta\n0\t1.234\n1\t950\n", {}, "could be 1.234 or 1234"),
        ("t;a\n0;1.234\n1;2.345\n2;3,5\n", {}, "could be 1.234 or 1234"),
        ("t;a\n0;1.5\n1;2.5\n2;3,5\n", {}, 'row 4, column "a".*decimal point'),
        ("t,a\n0,1.5\n", {"decimal": ","}, "decimal comma"),
        ("t,a\n1,2,5\n2,3,7\n3,4,1\n", {}, "row 2: expected 2 cells, but found 3"),
        ("t,a,b\n0,1,2\n1,3\n2,3,4\n", {}, "row 3: expected 3 cells, but found 2"),
        ("t a b\n0 1 2\n1 3\n2 3 4\n", {}, "row 3: expected 3 cells"),
        ("t,a,b\n0,1\n1,3,4\n2,3,4\n", {}, "row 2: expected 3 cells"),
        ("0,1\n1,3,4\n2,3,4\n", {}, "row 1: expected 3 cells"),
        ("0,x,2\n1,3,4\n2,3,4\n3,3,4\n", {}, 'row 1, column "column 2"'),
        ('t,a,note\n0,1,"x\n1,2,y\n2,3,z\n', {}, "row 2.*never closed"),
        ("a,b\n3,1\n1,2\n2,2\n", {}, "--time.*--dt"),
        ("id,a\n1,1\n2,2\n", {}, "--time.*--dt"),
        ("year,week,a\n2020,1,5\n2020,2,6\n", {}, "year, week could be the time"),
        ("a\n1\n\n3\n", {"dt": 1}, "row 3.*missing sample"),
        ("a,b\n1,2\n,\n3,4\n", {"dt": 1}, "row 3.*missing sample"),
        ("t,a,a\n0,1,2\n", {}, 'several columns are named "a"'),
        ("t,a,run\n0,1,x\n1,2,\n", {"by": "run"}, 'row 3, column "run"'),
        ("", {}, "empty"),
        ("t,a\n", {}, "found none"),
        ("t\n1\n2\n", {}, "only a column of times"),
        (bytes(range(256)), {}, "not text"),
        (b"\x80\x04K\x01.", {}, "pickle"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (CLEAN, {"time": "when"}, 'no column "when". Its columns are: t, a, b'),
        (CLEAN, {"by": "run"}, "--by"),
        (CLEAN, {"sd": "error"}, 'sd names the column "error"'),
        (CLEAN, {"dt": -1}, "positive"),
        (CLEAN, {"dt": 1, "time": "t"}, "not both"),
        (CLEAN, {"time_unit": "h"}, "plain numbers"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"header": 99}, "--header"),
    ],
)
def test_refusal_names_cause_and_fix(reading, content, options, message):
    with pytest.raises(InputError, match="(?s)" + message):
        reading(content, **options)


def test_text_column_fails_only_when_used(reading):
    data = reading("t,site,a\n0,north,1\n1,south,2\n")
    assert data.columns == ("a",)
    with pytest.raises(InputError, match='row 2, column "site": "north"'):
        data.find("site")


def test_measurement_taken_for_time_fails_when_used(reading):
    data = reading("prey,predator\n1,5\n2,6\n4,7\n")
    with pytest.raises(InputError, match="(?s)taken for the time.*--dt"):
        data.find("prey")


def test_no_header_gives_an_array(reading):
    data = reading("0 1 2\n1 3 4\n")
    assert_array_equal(data.t, [0, 1])
    assert_array_equal(data.named(["x", "y"])["y"], [2, 4])
    assert reading("0,1,2\n1,3,4\n", dt=0.5).values.shape == (2, 3)


def test_numbers_as_names(reading):
    assert reading("t,0.0,0.5\n0,1,2\n1,3,4\n").columns == ("0.0", "0.5")


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Концентрация"), ("cp1252", "Größe")])
def test_code_page(reading, encoding, name):
    content = f"t,{name}\n0,1\n".encode(encoding)
    assert reading(content, encoding=encoding).columns == (name,)
    assert "--encoding" in reading(content).notes[0]


def test_by_and_sd(reading):
    content = "run,t,a,err\n10,0,1,.1\n2,1,2,.2\n10,1,3,.3\n2,0,4,.4\n"
    first, second = reading(content, by="Run", sd={"a": "err"})
    assert (first.name, second.name) == ("lab.csv, run=2", "lab.csv, run=10")
    assert_array_equal(first["a"], [4, 2])
    assert_array_equal(first.sd_of("a"), [0.4, 0.2])
    runs = reading("g,a\nwt,1\nko,2\nwt,3\n", by="g", dt=2)
    assert [(run.t.tolist(), run["a"].tolist()) for run in runs] == [([0, 2], [1, 3]), ([0], [2])]


@pytest.mark.parametrize(
    ("times", "options", "t"),
    [
        ("2020-02-28 2020-03-01", {}, [0, 2]),
        ("2020-02-28 2020-03-01", {"origin": "2020-02-27", "time_unit": "h"}, [24, 72]),
        ("20200228 20200301", {}, [0, 2]),
        ("202002 202003", {"time_format": "%Y%m"}, [0, 29]),
        ("28/02/2020 01/03/2020", {}, [0, 2]),
        ("2/28/2020 3/1/2020", {}, [0, 2]),
        ("03.04.2020 04.04.2020", {}, [0, 1]),
        ("03/04/2020 04/04/2020", {"time_format": "%m/%d/%Y"}, [0, 31]),
        ("28-Feb-2020 1-Mar-2020", {}, [0, 2]),
        ("2020-03-29T00:00+01:00 2020-03-29T13:00+02:00", {}, [0, 0.5]),
        ("2020-01-01T00:00:00.001 2020-01-01T00:00:00.003", {"time_unit": "ms"}, [0, 2]),
        ("09:30:00 09:31:30.5", {}, [0, 90.5]),
        ("00:05:00 25:00:00", {}, [300, 90000]),
        ("9:30 10:15", {}, [0, 45]),
        ("9:30 10:15", {"time_format": "%M:%S"}, [0, 45]),
        ("9:30 10:00", {"time_format": "%H:%M", "time_unit": "h", "origin": "9:00"}, [0.5, 1]),
        ("11:30am 12:30pm 1:00pm", {}, [0, 60, 90]),
        ("23:40:00 23:50:00 00:10:00", {"time_unit": "min"}, [0, 10, 30]),
        ("1700000000 1700000060", {}, [1700000000, 1700000060]),
    ],
)
def test_dates_and_clocks(reading, times, options, t):
    content = "time,a\n" + "".join(f"{cell},1\n" for cell in times.split())
    assert_array_equal(reading(content, **options).t, t)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ("03/04/2020 04/04/2020", {}, '--time-format "%d/%m/%Y".*--time-format "%m/%d/%Y"'),
        ("2020-02-28 2020-02-30", {}, "row 3.*not a date"),
        ("2020-01-01T00:00Z 2020-01-01T05:00", {}, "time zone"),
        ("9:30 10:15", {"time_unit": "h"}, "minutes and seconds"),
        ("06:00 10:00 14:00 18:00 22:00 08:00", {}, "row 7.*next day"),
        ("2020-01-01 2020-01-02", {"origin": "soon"}, "--origin"),
    ],
)
def test_unclear_dates(reading, times, options, message):
    with pytest.raises(InputError, match="(?s)" + message):
        reading("time,a\n" + "".join(f"{cell},1\n" for cell in times.split()), **options)


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,a\n31/01/2020,18:00,1\n01/02/2020,06:00,2\n",
        "time a\n2020-01-31 18:00 1\n2020-02-01 06:00 2\n",
        "date time a\n2020-01-31 18:00 1\n2020-02-01 06:00 2\n",
        "a;when\n1;31 January 2020 6:00 PM\n2;1 February 2020 6:00 AM\n",
        "date,a\n43861.75,1\n43862.25,2\n",
    ],
)
def test_date_with_clock(reading, content):
    data = reading(content)
    assert (data.t.tolist(), data["a"].tolist()) == ([0, 0.5], [1, 2])
    assert "Time is in d since" in data.notes[-1]


def test_day_numbers_and_packed_months(reading):
    assert_array_equal(reading("day,time,a\n1,08:00,1\n2,20:00,2\n", time_unit="h").t, [0, 36])
    assert_array_equal(reading("month,a\n202012,1\n202101,2\n").t, [0, 31])


def test_what_is_left_out_is_noted(reading):
    notes = reading("t,a,a_sd\ns,m,m\n0,1,1\n#1,2,1\n2,3,1\nTotal,4,2\n").notes
    for words in ("Row 2", "Row 4", "Row 6", "--sd"):
        assert sum(words in note for note in notes) == 1


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(MissingFileError, match="nothing.csv"):
        read(tmp_path / "nothing.csv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


def test_limits(reading, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(InputError, match="limit is 268,435,456 bytes"):
        read(tmp_path / "huge.csv")
    monkeypatch.setattr(text, "MOST_CELLS", 5)
    with pytest.raises(InputError, match="limit is 5 cells"):
        reading(CLEAN)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le", "utf-32-be"])
@pytest.mark.parametrize("name", ["Größe", "a (µg)", "é"])
def test_signs_and_spaces_outside_ascii_keep_their_numbers(reading, encoding, name):
    data = reading(f"t;{name}\n0;–1,5\n1;1\xa0200,5\n2;–\n".encode(encoding))
    np.testing.assert_array_equal(data.values[name], [-1.5, 1200.5, np.nan])
