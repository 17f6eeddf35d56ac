"""From a text file to rows of cells: the separator, comments, quotes."""

import csv
import re
from collections import Counter

from batchfit.formats.cells import is_missing, is_value
from batchfit.formats.decoding import decoded
from batchfit.formats.layout import Row, Sheet
from batchfit.formats.source import MOST_CELLS, MOST_TEXT_BYTES, Source

_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z/0]+[!?])+|%+|//)")
_RULE = re.compile(r"\s*(?:```\w*|[\s|+:]*[-=_]{4}[-=_\s|+:]*|\|[-\s|:]*---[-\s|:]*)\s*")
# Ways to split aligned text: at any space, also between a date and its clock time, or, where
# names hold spaces, at two or more.
_PLAIN = r'"[^"]*"|\S+(?: \([^()]*\)| \[[^\[\]]*\])?(?!\S)'
_WORD = {
    " ": re.compile(rf"\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?|{_PLAIN}"),
    "every space": re.compile(_PLAIN),
    "two spaces": re.compile(r"\S+(?: \S+)*"),
}
_SEPARATORS = ("\t", ";", "|", ",", *_WORD)
_SAMPLE = 60


def read_text(source: Source) -> Sheet:
    if whole := source.path.is_file():  # and not a pipe
        source.check_size(source.path.stat().st_size, MOST_TEXT_BYTES)
    with source.path.open("rb") as file:
        raw = file.read(-1 if whole else MOST_TEXT_BYTES + 1)
    source.check_size(len(raw), MOST_TEXT_BYTES)
    text = decoded(raw, source).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall("[\0-\x08\x0e-\x19]", text[:4000])) > 2 + len(text[:4000]) / 50:
        raise source.error("this is not text, xlsx, NPY, NPZ or MAT. Save the data as CSV.")
    text = re.sub("\x1b\\[[0-9;]*m|[\0\x1a\ufeff]", "", text)
    source.check_size(text.count("\n"), MOST_CELLS, "rows")
    lines = text.split("\n")

    separator = source.separator
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], "#"
    comments = {}
    for k, line in enumerate(lines):
        if not line[:1].isdigit() and (found := _COMMENT.match(line) or _RULE.fullmatch(line)):
            comments[k + 1], lines[k] = line[found.end() :], ""
    separator = separator or _sniff([line for line in lines if line.strip()], source)
    if separator not in _WORD:
        source.check_size(text.count(separator), MOST_CELLS, "cells")

    rows = [row for row in _split(lines, separator, source) if row[0] not in comments]
    if separator in _WORD:
        rows = _aligned(rows, lines, separator)
    return Sheet(
        rows,
        separator=" " if separator in _WORD else separator,
        comments=[
            (k, cells)
            for k, line in list(comments.items())[:1000]
            for _, cells in _split([line], separator, source)
        ],
        quoted={k + 1 for k, line in enumerate(lines[:1000]) if line.startswith('"')},
    )


def _split(lines: list[str], separator: str, source: Source) -> list[Row]:
    if separator in _WORD:
        word = _WORD[separator]
        return [
            (k + 1, [cell.strip('"') for cell in word.findall(line.partition(" # ")[0])])
            for k, line in enumerate(lines)
        ]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and any(_swallows(c, separator) for c in cells):
                raise csv.Error
            rows.append((start, [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error:
        raise source.error(
            'a cell is too long, or its quote (") is never closed. Close or remove the quote.',
            start,
        ) from None
    return rows


def _swallows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines holds rows of the table, because of a stray quote."""
    lines = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(line) > 1 and any(is_value(part.strip()) for part in line) for line in lines)


def _sniff(lines: list[str], source: Source) -> str:
    """The separator that gives the most regular rows of values, best under a header as wide."""
    sample = lines if len(lines) <= 2 * _SAMPLE else lines[:_SAMPLE] + lines[-_SAMPLE:]
    tail = sample[len(sample) // 2 :]
    alone = all(is_value(line.strip()) or is_missing(line.strip()) for line in tail)
    scores = {"\0": 0.0}  # a single column
    for separator in _SEPARATORS:
        if separator not in _WORD and not any(separator in line for line in tail):
            continue
        rows = [_split([line[:20_000]], separator, source)[0][1][:200] for line in sample]
        valued = [[is_value(cell) for cell in row] for row in rows]
        widths = Counter(len(flags) for flags in valued if any(flags))
        width = max(widths, key=lambda w: (widths[w], w), default=0)
        if width < 2:
            continue
        score = sum(
            (sum(flags) + sum(map(is_missing, row))) / width
            for row, flags in zip(rows, valued, strict=True)
            if any(flags) and len(row) == width
        ) / sum(
            bool(re.search(r"\d", line)) or any(f) for line, f in zip(sample, valued, strict=True)
        )
        titles = [row for row, flags in zip(rows, valued, strict=True) if flags[:1] != [True]]
        if any(len(row) == width for row in titles):
            score += 0.5
        elif alone and (titles or source.decimal == "," or separator != ","):
            continue  # "1,5" or "1 200" under a single name is one number
        scores[separator] = score
    return max(scores, key=scores.__getitem__)


def _aligned(rows: list[Row], lines: list[str], separator: str) -> list[Row]:
    """Rows with blank cells, which only the places of their words reveal."""
    widths = Counter(len(cells) for _, cells in rows[:1000] if cells and is_value(cells[0]))
    names = [len(cells) for _, cells in rows[:_SAMPLE] if cells and not any(map(is_value, cells))]
    width = max(widths, default=0)
    if not width or all(len(cells) in (0, width) for _, cells in rows):
        return rows
    word = _WORD[separator]
    full = [lines[k - 1] for k, cells in rows if len(cells) == width and any(map(is_value, cells))]
    if not any("  " in line for line in full) or names and max(names) < width - 1:
        return rows
    places = [[found.span() for found in word.finditer(line)][:width] for line in full]
    spans = [(min(a for a, _ in col), max(b for _, b in col)) for col in zip(*places, strict=True)]
    if any(left[1] >= right[0] for left, right in zip(spans, spans[1:], strict=False)):
        return rows
    aligned = []
    for k, cells in rows:
        if 0 < len(cells) < width and any(map(is_value, cells)):
            under = [
                [j for j, (a, b) in enumerate(spans) if found.start() < b and a < found.end()]
                for found in word.finditer(lines[k - 1])
            ]
            placed = {js[0]: cell for js, cell in zip(under, cells, strict=False) if len(js) == 1}
            if len(placed) == len(cells):
                cells = [placed.get(j, "") for j in range(width)]
        aligned.append((k, cells))
    return aligned
