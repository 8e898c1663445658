"""From the bytes of a file to rows of text cells."""

import codecs
import csv
import io
import logging
import re
import statistics
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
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

Row = tuple[int, list[str]]  # its first line in the file, and its cells


class Grid(NamedTuple):
    """The cells below the header, by column and without surrounding spaces."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    empty_lines: list[int]  # skipped lines among the data that could also be a step with nothing observed
    delimiter: str


class _Layout(NamedTuple):
    score: float
    delimiter: str
    line: int = 0  # of the header
    rival: int | None = None  # the line above it, if that could be the header too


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
    layout = max((_layout(text[:200_000], each, wanted) for each in candidates), key=lambda each: each.score)
    if layout.score <= 0:
        raise ValueError(f"{path} needs a row of column names, with rows of numbers below it")
    rows = (row for row in _rows(text, layout.delimiter) if row[0] >= layout.line)
    try:
        grid = _collect(next(rows)[1], rows, layout.delimiter)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error
    if layout.rival is not None:
        doubt = f"{path}: row {layout.rival} or row {layout.line} may be the header"
        if len(grid.names) > 1:
            raise ValueError(f"{doubt}; remove the other, or name a column with data.time or data.columns")
        log.warning("%s; the column is taken to be %r", doubt, grid.names[0])
    return grid


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        # An open quote swallows the following rows into one cell.
        if reader.line_num > line and any(_swallowed(cell, delimiter, len(cells)) for cell in cells):
            raise csv.Error(f"row {line} opens a quote that runs on into the next rows")
        yield line, [cell.strip() for cell in cells]
        line = reader.line_num + 1


def _swallowed(cell: str, delimiter: str, width: int) -> bool:
    return any(part and part.count(delimiter) >= width - 1 for part in cell.split("\n")[1:])


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_value(cell: str) -> bool:
    return bool(cell and (_VALUE.fullmatch(cell) or cell.lower() in MISSING))


def _layout(text: str, delimiter: str, wanted: list[str]) -> _Layout:
    """Where the header is under this delimiter, and how well the start of the file then fits."""
    rows: list[Row] = []
    with suppress(csv.Error):  # reported when the whole file is read
        rows.extend(row for row in islice(_rows(text, delimiter), _PREVIEW_ROWS) if any(row[1]))
    widths = [_width(cells) for _, cells in rows if any(map(_VALUE.fullmatch, cells))]
    width = statistics.mode(widths[::-1] or [0])
    names = {fold(name) for name in wanted}
    named = [row for row in rows if names and names <= {fold(cell) for cell in row[1]} and _width(row[1]) >= width]
    # Without names to go by, the header is the last full row of text before the first full row with a value.
    full = (row for row in rows if _width(row[1]) >= width)
    headers = named[:1] or list(takewhile(lambda row: not any(map(_is_value, row[1])), full))
    if not headers:
        return _Layout(0, delimiter)
    line, header = headers[-1]
    cells = [cell for at, row in rows if at > line for cell in row if cell.lower() not in MISSING]
    values = sum(map(_is_value, cells)) / max(1, len(cells))
    usual = delimiter not in (" ", _ONE_COLUMN) and width > 1
    rival = headers[-2][0] if len(headers) > 1 and headers[-2][0] == line - 1 else None
    return _Layout(values and 4 * bool(named) + (_width(header) == width) + values + usual, delimiter, line, rival)


def _collect(header: list[str], rows: Iterator[Row], delimiter: str) -> Grid:
    width = _width(header)
    grid = Grid(header[:width], [[] for _ in range(width)], [], [], delimiter)
    for line, cells in rows:
        if not any(cells):
            if len(cells) > 1 or (width == 1 and grid.lines):
                grid.empty_lines.append(line)
            continue
        if len(cells) < width or any(cells[width:]):
            count = max(_width(cells), min(len(cells), width))
            raise ValueError(f"row {line} has {count} cells, but the header names {width} columns")
        grid.lines.append(line)
        for column, cell in zip(grid.columns, cells, strict=False):
            column.append(cell)
    return grid._replace(empty_lines=[line for line in grid.empty_lines if line < grid.lines[-1]])
