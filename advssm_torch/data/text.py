"""From the bytes of a file to rows of text cells."""

import codecs
import csv
import io
import logging
import re
import statistics
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

MAX_BYTES, MAX_ROWS = 200_000_000, 2_000_000
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "–", "—", "?", "."})
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ONE_COLUMN = "\x1f"  # a delimiter that no file holds
_VALUE = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \xa0\u202f:/TZQ+-]*([eE][-+]?\d+)?")
_PREVIEW_ROWS = 300


class Grid(NamedTuple):
    """The cells below the header, by column and without surrounding spaces."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    empty_lines: list[int]  # skipped lines among the data that could also be a step with nothing observed
    delimiter: str


def fold(name: str) -> str:
    """A name without the differences in spacing and letter case that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def decode(path: Path, encoding: str | None = None) -> str:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB; split it")
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as CSV")
    head = content[:4096]
    marked = next((name for mark, name in _BOMS.items() if content.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise ValueError(f"cannot read {path} as {encoding or marked}: {error}") from error
    log.warning("%s is not UTF-8, so it is read as Windows-1252; if names look wrong, set data.encoding", path)
    return content.decode("cp1252", errors="replace")


def read_grid(path: Path, wanted: list[str], encoding: str | None, delimiter: str | None) -> Grid:
    """Split a table into cells. Names in `wanted` help to tell its header from a title."""
    text = decode(path, encoding).rstrip("\x1a")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + _PREVIEW_ROWS:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows; split it")
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    candidates = [delimiter] if delimiter else [declared[1]] if declared else [",", ";", "\t", "|", " ", _ONE_COLUMN]
    layouts = [(_layout(text[:200_000], each, wanted), each) for each in candidates]
    (score, header_line), delimiter = max(layouts, key=lambda layout: layout[0][0])
    if score <= 0:
        raise ValueError(f"{path} needs a row of column names, with rows of numbers below it")
    rows = (row for row in _rows(text, delimiter) if row[0] >= header_line)
    try:
        return _collect(next(rows)[1], rows, delimiter)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in row]) for row in reader)


def _width(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _layout(text: str, delimiter: str, wanted: list[str]) -> tuple[float, int]:
    """How well a delimiter fits the start of the file, and the line of the header under it."""
    try:
        rows = [row for row in islice(_rows(text, delimiter), _PREVIEW_ROWS) if any(row[1])]
    except csv.Error:
        return 0, 0
    widths = [_width(cells) for _, cells in rows if any(map(_VALUE.fullmatch, cells))]
    if not widths:
        return 0, 0
    width = statistics.mode(widths[::-1])
    headers = [
        index
        for index, (_, cells) in enumerate(rows[:-1])
        if _width(cells) >= width and not all(_VALUE.fullmatch(c) or c.lower() in MISSING for c in cells)
    ]
    named = [i for i in headers if wanted and {fold(name) for name in wanted} <= {fold(cell) for cell in rows[i][1]}]
    # Otherwise the last line of text above the first full row of values.
    plain = [i for i in headers if not any(map(_VALUE.fullmatch, rows[i][1]))]
    start = next(
        (
            i
            for i, (_, cells) in enumerate(rows)
            if _width(cells) >= width and i > min(plain, default=-1) and i not in plain
        ),
        0,
    )
    index = named[0] if named else max((i for i in plain if i < start), default=None)
    if index is None or (not named and any(_is_data(cells, width) for _, cells in rows[:index])):
        return 0, 0
    cells = [cell for _, row in rows[index + 1 :] for cell in row if cell.lower() not in MISSING]
    values = sum(bool(_VALUE.fullmatch(cell)) for cell in cells) / max(1, len(cells))
    fits = _width(rows[index][1]) == width
    return values and bool(named) * 4 + fits + values + (delimiter not in (" ", _ONE_COLUMN) and width > 1), rows[
        index
    ][0]


def _is_data(cells: list[str], width: int) -> bool:
    return _width(cells) >= width and all(_VALUE.fullmatch(cell) for cell in cells if cell)


def _collect(header: list[str], rows: Iterator[tuple[int, list[str]]], delimiter: str) -> Grid:
    width = _width(header)
    grid = Grid(header[:width], [[] for _ in range(width)], [], [], delimiter)
    for line, cells in rows:
        if not any(cells):
            if grid.lines and (len(cells) > 1 or width == 1):
                grid.empty_lines.append(line)
            continue
        if len(cells) < width or any(cells[width:]):
            count = max(_width(cells), min(len(cells), width))
            raise ValueError(f"row {line} has {count} cells, but the header names {width} columns")
        grid.lines.append(line)
        for column, cell in zip(grid.columns, cells, strict=False):
            column.append(cell)
    return grid._replace(empty_lines=[line for line in grid.empty_lines if line < grid.lines[-1]])
