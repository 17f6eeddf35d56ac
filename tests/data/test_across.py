"""Tables whose time runs across the top."""

import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import batchfit as bf

WELLS = "A1,0.1,0.2,0.4\nB1,0.3,,0.9\n"


def read(tmp_path, text, **options):
    (path := tmp_path / "plate.csv").write_text(text)
    return bf.read(path, **options)


def assert_wells(data):
    assert_array_equal(data.t, [0, 10, 20])
    assert_allclose([data["A1"], data["B1"]], [[0.1, 0.2, 0.4], [0.3, float("nan"), 0.9]])
    assert "across the top" in data.notes[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Time [s],0,10,20\n" + WELLS, {}),
        (",0s,10s,20s\n" + WELLS, {}),
        ("Well,0 min,10 min,20 min\r\n" + WELLS + "\n\n", {}),
        ("Plate 7,,,\n\nCycle,1,2,3\nTime,0,10,20\n" + WELLS, {}),
        (("Zeit,0,10,20\n" + WELLS).replace(",", ";").replace(".", ","), {"time": "Zeit"}),
        (("t,0,10,20\n" + WELLS).replace(",", "\t"), {}),
        ("well,0,10,20\n" + WELLS, {"transposed": True}),
        (WELLS, {"transposed": True, "dt": 10}),
    ],
)
def test_it_reads_as_the_upright_table_does(text, options, tmp_path):
    assert_wells(read(tmp_path, text, **options))


def test_so_does_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Time (h)", 0, 10, 20], ["A1", 0.1, 0.2, 0.4], ["B1", 0.3, None, 0.9]:
        book.active.append(row)
    book.save(tmp_path / "plate.xlsx")
    assert_wells(bf.read(tmp_path / "plate.xlsx"))


@pytest.mark.parametrize(
    "head", ["t,0.5,1.0,1.5\n", "t,0.5,1.0,1.5\ns,m,m,m\n", "Time,9,10,11\nGain,1,1,1\nt,a,b,c\n"]
)
def test_places_or_settings_across_the_top_are_not_taken_for_times(head, tmp_path):
    assert_array_equal(read(tmp_path, head + "0,1,2,3\n1,4,5,6\n").t, [0, 1])


def test_numbers_across_the_top_that_may_be_times_get_a_note(tmp_path):
    assert "transposed=True" in read(tmp_path, "well,0,10,20\n" + WELLS).notes[0]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("well,0,10,20\nA1,3,2,5\nB1,1,1,1\nC1,2,4,3\n", {}, "transposed=True"),
        (",0s,10min,20min\n" + WELLS, {}, "in min and s"),
        ("a,b\nc,d\n", {"transposed": True}, "needs a row of times"),
        (WELLS, {"transposed": "yes"}, "True or False"),
    ],
)
def test_what_is_unclear_is_refused(text, options, words, tmp_path):
    with pytest.raises(bf.InputError, match=words):
        read(tmp_path, text, **options)
