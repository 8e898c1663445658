"""The satellite fixes in the log of an autopilot, a robot or a receiver, as a table like any other."""

import importlib
import logging
import os
import pkgutil
from contextlib import redirect_stderr, redirect_stdout
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from advssm_torch.logs.read import formats
from advssm_torch.logs.read.grid import MAX_ROWS, Column, Grid, fold
from advssm_torch.logs.read.spacing import typical_length
from advssm_torch.logs.read.streams import CUT_OFF, ON_REQUEST, WEEK, Contents, LoggedInnovations, Stream
from advssm_torch.logs.read.text import read_start

log = logging.getLogger(__name__)

_HEAD = 2**16
_TABLES = (b"PK\x03\x04", b"PAR1")
_ACCURACIES = (["accuracy_north", "accuracy_east"], ["accuracy"], ["hdop"])
_WORST_ACCURACY = 1e4  # receivers that do not know write the largest number they can
_OUT_OF_ORDER = 2.0  # seconds by which messages may overtake each other
_FAR = 0.05  # degrees
_MOST_LISTED, _FEW = 150, 5


class Origin(NamedTuple):
    """Where a table came from, and what was chosen on the way."""

    format: str
    stream: str
    positions: bool  # or else it is another topic, with fields of its own
    timed: bool
    accuracy: list[str]  # the columns that hold it
    warnings: list[str]
    innovations: LoggedInnovations | None = None


def find_format(path: Path) -> ModuleType | None:
    """The module in `formats` that recognises the content. Raises ValueError for a file that is too large."""
    head = b"" if path.is_dir() else read_start(path, _HEAD)
    names = [found.name for found in pkgutil.iter_modules(formats.__path__) if not found.name.startswith("_")]
    modules = [importlib.import_module(f"{formats.__name__}.{name}") for name in names]
    modules.sort(key=lambda module: getattr(module, "UNSIGNED", False))
    return None if head.startswith(_TABLES) else next((each for each in modules if each.recognises(path, head)), None)


def read_stream(path: Path, form: ModuleType, topic: str | None, *, any_topic: bool) -> tuple[Grid, Origin]:
    """The fixes of `topic`, or of the best stream. With `any_topic`, it may be one without positions.

    Raises ValueError.
    """
    topic = topic and topic.strip().removesuffix("[0]")
    try:
        # The libraries print what the faults say, at worst for every byte.
        with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
            contents = form.read(path, topic)
    except ImportError as error:
        raise ValueError(f"{path} ({form.NAME}) needs a reader; run: pip install {form.INSTALL}") from error
    except Exception as error:  # each library has its own, and many more for a damaged file
        raise ValueError(f"{path} ({form.NAME}) cannot be read: {str(error) or type(error).__name__}") from error
    try:
        if contents.table is not None and any_topic:
            stream, table, accuracy = topic or "", contents.table.select_dtypes(["number", "bool"]), list[str]()
        else:
            stream, table = _choose(contents, topic)
            table, accuracy = _with_accuracy(_without_garbage(table, contents.faults))
        if len(table) > MAX_ROWS:
            raise ValueError(f"{stream} has more than the limit of {MAX_ROWS:,} rows; split the log")
        table = _in_order(table, contents.faults)
    except ValueError as error:
        raise ValueError(f"{path}: {error}{''.join(f'. Also, {fault}' for fault in contents.faults)}") from error
    finally:
        for fault in (faults := list(dict.fromkeys(contents.faults))):
            log.warning("%s", fault)
    positions = contents.table is None or not any_topic
    others = [each.name for each in contents.streams if each.name != stream and each.messages > _FEW]
    log.info(
        "%s (%s): %s of %s are audited%s",
        *(path.name, form.NAME, f"{len(table):,} {'fixes' if positions else 'rows'}", printable(stream)),
        f", and data.topic chooses another of {others}" * bool(others),
    )
    grid = _as_grid(table)
    innovations = contents.innovations if positions else None
    return grid, Origin(form.NAME, stream, positions, grid.columns[0].name == "time", accuracy, faults, innovations)


def printable(text: str) -> str:
    """Names from a file must not drive the terminal."""
    return "".join(char if char.isprintable() else "?" for char in text)


def _listing(contents: Contents) -> str:
    streams = ", ".join(f"{each.name} ({each.messages:,} messages)" for each in contents.streams)
    others = ", ".join(contents.others[:_MOST_LISTED]) + " and more" * (len(contents.others) > _MOST_LISTED)
    parts = [f"data.topic chooses among its streams of positions: {streams}"] * bool(streams)
    return printable(". ".join(parts + [f"It {'also ' * bool(streams)}has {others or 'nothing else'}"]))


def _choose(contents: Contents, topic: str | None) -> tuple[str, pd.DataFrame]:
    """The stream that is named, or else the one with the most fixes among those of the best rank that has any."""
    streams = [each for each in contents.streams if each.rank < ON_REQUEST]
    if topic is not None:
        streams = [each for each in contents.streams if fold(each.name).lstrip("/") == fold(topic).lstrip("/")]
        if contents.table is not None:
            fields = list(contents.table.select_dtypes(["number", "bool"]).columns.drop("time"))
            raise ValueError(
                f"{topic} holds no satellite fixes; to audit it anyway, name data.columns among {fields}. "
                f"Otherwise {_listing(contents)}"
            )
        if not streams:
            raise ValueError(f"it has no stream of positions named {topic!r}. {_listing(contents)}")
    if not streams:
        raise ValueError(f"the log has no fix, since it holds no satellite positions. {_listing(contents)}")
    # A stream that was only switched on for a moment does not stand for the log.
    enough = max(each.messages for each in streams) / 20

    def precedence(stream: Stream) -> tuple[bool, int]:
        return stream.messages < enough, stream.rank

    for _, equals in groupby(sorted(streams, key=precedence), precedence):
        loaded = [(each.name, rows := each.load().astype(float), _has_fix(rows)) for each in equals]
        name, rows, fixed = max(loaded, key=lambda each: each[2].sum())
        if fixed.any():
            if lost := int((~fixed).sum()):
                contents.faults.append(f"{lost:,} of {len(rows):,} messages have no fix, and are left out")
            return name, rows[fixed]
    names = printable(", ".join(each.name for each in streams))
    raise ValueError(f"the log has no fix: the receiver never had a position in {names}. {_listing(contents)}")


def _has_fix(rows: pd.DataFrame) -> pd.Series:
    on_earth = (rows.latitude.abs() <= 90) & (rows.longitude.abs() <= 360)
    return (rows.fixed > 0) & on_earth & ((rows.latitude != 0) | (rows.longitude != 0))


def _without_garbage(rows: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    """In a damaged file, a lone position many kilometres off is damage too. In a whole one it is for the audit."""
    if CUT_OFF not in faults:
        return rows
    position = rows[["latitude", "longitude"]]
    off = (position - position.rolling(5, center=True, min_periods=1).median()).abs()
    garbage = (off > np.maximum(_FAR, 100 * position.diff().abs().median())).any(axis=1)
    faults += [f"{garbage.sum():,} positions are garbled, and are left out"] * bool(garbage.any())
    return rows[~garbage]


def _with_accuracy(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The time, the position, and the best kind of accuracy that most fixes have."""
    table = rows.filter(["time", "utc", "latitude", "longitude", "altitude"]).replace([np.inf, -np.inf], np.nan)
    for names in _ACCURACIES:
        stated = rows.reindex(columns=names)
        stated = stated.where(stated > 0).clip(upper=_WORST_ACCURACY)
        if (stated < _WORST_ACCURACY).all(axis=1).mean() >= 0.5:
            return pd.concat([table, stated.round(6)], axis=1), names
    return table, []


def _in_order(rows: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    """Each fix once, by its time. Only where the clock restarts does it step back."""
    clock = "utc" if "utc" in rows else "time"
    timed = np.isfinite(rows[clock])
    if timed.sum() < min(2, len(rows)) or rows[clock].nunique() == 1 < len(rows):
        faults.append("the points have no times, so they are taken as even steps")
        return rows.drop(columns=clock)
    if not timed.all():
        faults.append(f"{(~timed).sum():,} of {len(rows):,} points have no time, and are left out")
    rows = rows[timed].drop_duplicates(
        rows.filter([clock, "latitude", "longitude"]).columns if "latitude" in rows else None
    )
    if repeats := timed.sum() - len(rows):
        faults.append(f"{repeats:,} of {timed.sum():,} messages only repeat another, and are left out")
    time = rows[clock].to_numpy()
    if clock == "utc":  # an old receiver's date jumps by 1,024 weeks when its count of them rolls over
        steps = np.diff(time, prepend=time[0])
        time = time - 1024 * WEEK * np.cumsum(np.sign(steps) * (np.abs(np.abs(steps) - 1024 * WEEK) < WEEK))
    stray = _strays(time)
    faults += [f"{stray.sum():,} messages have a time far from their neighbours', and are left out"] * bool(stray.any())
    rows, time = rows[~stray], time[~stray]
    series = np.cumsum(np.diff(time, prepend=time[0]) < -_OUT_OF_ORDER)
    return rows.assign(**{clock: time}).iloc[np.lexsort((time, series))]


def _strays(time: np.ndarray) -> np.ndarray:
    """Single times that lie far outside those before and after them, which agree."""
    stray, slack = np.zeros(len(time), bool), max(_OUT_OF_ORDER, 3 * typical_length(np.diff(time)))
    before, own, after = time[:-2], time[1:-1], time[2:]
    stray[1:-1] = (before <= after) & ((own < before - slack) | (own > after + slack))
    return stray


def _as_grid(table: pd.DataFrame) -> Grid:
    """With the time first, under the name `time`."""
    lines, columns = np.arange(1, len(table) + 1), []
    if "utc" in table:
        micros = np.rint(table.pop("utc").to_numpy() * 1e6).astype("int64")
        unit = next(unit for unit, size in (("s", 10**6), ("ms", 1000), ("us", 1)) if not (micros % size).any())
        text = np.datetime_as_string(micros.astype("datetime64[us]"), unit, "UTC")  # type: ignore[call-overload]
        columns.append(Column("time", pa.array(text, pa.large_string()), lines))
    elif "time" in table:
        text = [np.format_float_positional(each, 6, trim="0") for each in table.pop("time")]
        columns.append(Column("time", pa.array(text, pa.large_string()), lines, "s"))
    for name, values in table.items():
        cells = pa.array(values.astype(int) if values.dtype == bool else values).cast(pa.large_string())
        columns.append(Column(name, cells.fill_null(""), lines))
    return Grid(columns)
