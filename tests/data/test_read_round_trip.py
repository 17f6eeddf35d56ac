"""Seeded properties: however a table is saved, its numbers come back or the reader objects."""

import csv
import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from batchfit.errors import InputError
from batchfit.formats.read import read
from batchfit.formats.write import write_csv


def random_table(rng):
    rows = rng.integers(2, 25)
    t = np.cumsum(rng.uniform(0.1, 1, rows)) * 10.0 ** rng.integers(-6, 7) + rng.choice([0, 1.7e9])
    columns = {"t": np.unique(t)}
    rows = len(columns["t"])
    for name in ["hare", "lynx", "x1", "gas_oil"][: rng.integers(1, 5)]:
        values = rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9)
        values = np.round(values, rng.integers(0, 5)) if rng.random() < 0.5 else values
        columns[name] = np.where(rng.random(rows) < 0.15, np.nan, values)
    return columns


def saved_as_text(columns, rng):
    """The bytes of the table in a random mixture of habits, and their decimal mark."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, mark = pick(",", ";", "\t", "|", " "), pick(".", ",")
    gap = pick("NA", "NaN", "n/a") if separator == " " else pick("", "NA", "#N/A")
    case, unit = pick(str, str.upper, str.title), pick("", " (s)", " [1/d]")
    names = rng.permutation(list(columns)).tolist()
    rows = [
        [gap if np.isnan(v := columns[n][k]) else repr(float(v)).replace(".", mark) for n in names]
        for k in rng.permutation(len(columns["t"]))
    ]
    rows.insert(0, [case("time" if name == "t" else name) + unit for name in names])
    if rng.random() < 0.3:
        rows = [[str(k or ""), *row] for k, row in enumerate(rows)]
        rows[0] = rows[0][separator == " " :]
    if separator != " " and rng.random() < 0.3:
        rows = [[*row, pick("ok", "tube 2", "née") if k else "note"] for k, row in enumerate(rows)]
    if separator != " " and rng.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    rows.insert(rng.integers(1, len(rows)), [])
    rows = pick([], [["Assay 12"], []], [["Operator", "AB"], ["Rate", "10"]]) + rows
    text = io.StringIO()
    quoting, end = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), pick("\n", "\r\n", "\r")
    text.write(pick("", f"# saved 3 May, 4:59{end}"))
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end).writerows(rows)
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), mark


def check(data, columns):
    assert_array_equal(data.t, columns["t"])
    for name in columns.keys() - {"t"}:
        assert_array_equal(data[name], columns[name])


def test_text_in_any_mixture_of_habits(tmp_path):
    path = tmp_path / "a.txt"
    for seed in range(200):
        rng = np.random.default_rng(seed)
        columns = random_table(rng)
        content, mark = saved_as_text(columns, rng)
        path.write_bytes(content)
        try:
            data = read(path)
        except InputError as error:
            assert "could be" in str(error) and "--decimal" in str(error), seed
            data = read(path, decimal=mark)
        check(data, columns)


def test_one_spoiled_cell_is_found(tmp_path):
    path = tmp_path / "a.csv"
    for seed in range(50):
        rng = np.random.default_rng(seed)
        cells = rng.normal(size=(6, 3)).round(2).astype(str)
        row, column = rng.integers(6), rng.integers(3)
        cells[row, column] = rng.choice(["abc", "1.2.3", "<0.1.2", "5 mg", "1e", "#REF!", "12%"])
        path.write_text("\n".join(map(",".join, [["t", "a", "b"], *cells])))
        with pytest.raises(InputError, match=f'row {row + 2}, column "{"tab"[column]}"'):
            read(path)


def test_mangled_bytes_raise_input_errors_only(tmp_path):
    path = tmp_path / "a.csv"
    refused = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        content = bytearray(saved_as_text(random_table(rng), rng)[0][: rng.integers(1, 300)])
        for k in rng.integers(len(content), size=4):
            content[k] = rng.choice(list(b'\n",;\t #:-/.0e'))
        path.write_bytes(content)
        try:
            assert np.isfinite(read(path).t).all()
        except InputError:
            refused += 1
    assert 0 < refused < 150


@pytest.mark.parametrize("seed", range(5))
def test_other_formats(tmp_path, seed):
    columns = random_table(np.random.default_rng(seed))
    write_csv(tmp_path / "a.csv", columns)
    np.savez(tmp_path / "a.npz", **columns)
    savemat(tmp_path / "a.mat", columns)
    for name in ("a.csv", "a.npz", "a.mat"):
        check(read(tmp_path / name), columns)
    book = openpyxl.Workbook()
    book.active.append(list(columns))
    for row in zip(*columns.values(), strict=True):
        book.active.append([None if np.isnan(v) else v for v in row])
    book.save(tmp_path / "a.xlsx")
    data = read(tmp_path / "a.xlsx")
    assert_allclose(data.t, columns["t"], rtol=1e-15)
    for name in columns.keys() - {"t"}:
        assert_allclose(data[name], columns[name], rtol=1e-15)  # a workbook keeps 16 digits


def test_written_text_stays_text(tmp_path):
    names = ["=1+1", "@x", "-y", "+z", "'=q", 'a,"b"', "c;=1", "µ"]
    labels = ["=cmd|x", "#1"]
    write_csv(tmp_path / "a.csv", {"run": labels, "t": [0, 1]} | dict.fromkeys(names, (-1.5, None)))
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        header, first, _ = csv.reader(file)
    assert not any(cell.startswith(tuple("=+-@")) for cell in [*header, first[0]])
    assert first[2] == "-1.5"
    runs = read(tmp_path / "a.csv", by="run")
    assert runs[0].columns == tuple(names)
    assert [run.name for run in runs] == [f"a.csv, run={label}" for label in labels]
