"""Result files, which are either whole or absent."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

Tables = Mapping[str, pd.DataFrame]

# A spreadsheet would run a cell that starts like this as a formula. A leading quote keeps it text.
_FORMULA = r"^('*[=+\-@\t\r])"
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_LONG_TABLE = 100_000  # rows


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` only once it has been written without error."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def labelled(labels: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The two side by side. A result that has a label's name gets the suffix `_result`."""
    return pd.concat([labels, results.rename(columns={name: f"{name}_result" for name in labels})], axis=1)


def _text_columns(table: pd.DataFrame) -> list[str]:
    """pandas keeps truth values with gaps as objects too. As text, "False" would count as true."""
    objects = [name for name in table if pd.api.types.is_string_dtype(table[name].dtype)]
    return [name for name in objects if pd.api.types.infer_dtype(table[name]) != "boolean"]


def _protect(cells: pd.Series) -> pd.Series:
    text = cells.astype("string")
    if not (risky := text.str.match(_FORMULA, na=False)).any():
        return text
    return text.mask(risky & ~text.str.fullmatch(_NUMBER, na=False), "'" + text)


def write_table(path: Path, table: pd.DataFrame) -> None:
    safe = table.assign(**{name: _protect(table[name]) for name in _text_columns(table)})
    header = list(_protect(table.columns.to_series()))
    with atomic(path) as temporary:
        if len(safe) < _LONG_TABLE or not _write_with_arrow(temporary, safe, header):
            safe.to_csv(temporary, index=False, header=header, encoding="utf-8")


def _write_with_arrow(path: Path, table: pd.DataFrame, header: list[str]) -> bool:
    """Many times faster than pandas. False for a table that would not read back alike, or whose cells need quotes."""
    import pyarrow.csv

    if table.shape[1] < 2 or not all(kind.kind in "iuf" or isinstance(kind, pd.StringDtype) for kind in table.dtypes):
        return False
    # Arrow writes 2.0 as 2, so a column of whole floats would come back as integers.
    whole = [name for name, cells in table.items() if cells.dtype.kind == "f" and (cells % 1 == 0).all()]
    columns = pyarrow.Table.from_pandas(table.astype(dict.fromkeys(whole, "string")), preserve_index=False, nthreads=1)
    with path.open("wb") as file:
        file.write(table[:0].to_csv(index=False, header=header, lineterminator="\n").encode())
        try:
            pyarrow.csv.write_csv(columns, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
        except pyarrow.ArrowInvalid:
            return False
    return True


def read_table(path: Path) -> pd.DataFrame:
    """Undo `write_table`."""
    table = pd.read_csv(path, keep_default_na=False, na_values=[""], low_memory=False)
    quoted = "^'" + _FORMULA[1:]
    table.columns = table.columns.str.replace(quoted, r"\1", regex=True)
    return table.assign(
        **{name: table[name].astype("string").str.replace(quoted, r"\1", regex=True) for name in _text_columns(table)}
    )
