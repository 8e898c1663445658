"""What a reader finds in the log of an autopilot, a robot or a receiver."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

ON_REQUEST = 100  # the rank of positions that are not a receiver's own, such as a filter's estimate
WEEK = 604_800
_MOSTLY, _SECTOR = 0.75, 512
CUT_OFF = "the log is cut off or damaged, as after a crash, so it is audited as far as it can be read"


class Stream(NamedTuple):
    """One source of positions. The lowest `rank` that has a fix is audited, unless another is asked for.

    `load` gives a row for each message, with `latitude` and `longitude` in degrees, whether it is `fixed`, and either
    `time` in seconds or `utc` in Unix seconds. It may add `altitude`, standard deviations in metres as `accuracy` or as
    `accuracy_north` and `accuracy_east`, and `hdop`. NaN is unknown.
    """

    name: str
    messages: int
    load: Callable[[], pd.DataFrame]
    rank: int = 0


class LoggedInnovations(NamedTuple):
    """How an autopilot's own filter judged the satellite positions. Pairs are north and east, in metres."""

    filter: str
    source: str  # the messages
    gate: str  # its setting, in words
    time: np.ndarray  # (n), on the clock of the fixes
    error: np.ndarray  # (n, 2)
    variance: np.ndarray  # (n, 2)
    limit: np.ndarray  # (n, 2): the largest error along each axis that passes the gate
    rejected: np.ndarray  # (n)
    variance_origin: str = "logged"  # or "derived" from a test ratio, or "none" if it is a mere scale

    def take(self, rows: np.ndarray) -> "LoggedInnovations":
        arrays = {name: part[rows] for name, part in self._asdict().items() if isinstance(part, np.ndarray)}
        return self._replace(**arrays)

    def fresh(self, fix_times: np.ndarray) -> "LoggedInnovations | None":
        """Without empty rows, and those that repeat the one before though no fix came between. None if that is all."""
        usable = (np.isfinite(self.error) & np.isfinite(self.variance) & (self.variance > 0)).all(-1)
        found = self.take(np.flatnonzero(usable)[np.argsort(self.time[usable], kind="stable")])
        if not len(found.time):
            return None
        fixes = np.searchsorted(np.sort(fix_times), found.time, side="right")
        changed, arrived = np.r_[True, np.diff(found.error, axis=0).any(-1)], np.diff(fixes, prepend=0) > 0
        # A filter that is logged faster than its receiver lags behind it, so only a change shows a new fix there.
        return found.take(changed | arrived if arrived.mean() > _MOSTLY else changed)


class Contents(NamedTuple):
    streams: Sequence[Stream]
    faults: list[str]  # to warn of; loading a stream may add to them
    others: Sequence[str] = ()  # the names of the topics that hold no positions
    table: pd.DataFrame | None = None  # the one of those that was asked for, with `time` in seconds
    innovations: LoggedInnovations | None = None


def latest(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The last of `values` at or before each of `at`, or else the first."""
    order = np.argsort(times, kind="stable")
    return np.asarray(values)[order][(np.searchsorted(np.asarray(times)[order], at, side="right") - 1).clip(min=0)]


def nearest(keys: np.ndarray, values: np.ndarray, at: np.ndarray, within: float = np.inf) -> np.ndarray:
    """For each of `at`, the one of `values` whose key is nearest, or NaN if none is `within` reach."""
    known = pd.Series(np.asarray(values, float), np.asarray(keys, float)).dropna()
    known = known[known.index.notna() & ~known.index.duplicated()].sort_index()
    if known.empty:
        return np.full(len(at), np.nan)
    found = known.reindex(np.asarray(at, float), method="nearest", tolerance=within).to_numpy()
    return np.where(np.isnan(at), np.nan, found)


def written_length(data: bytes) -> int:
    """Without the zeros that a card leaves where power was lost, which would complete a half-written message."""
    return len(data.rstrip(b"\0")) if data.endswith(bytes(_SECTOR)) else len(data)


def skipped(count: int, what: str) -> list[str]:
    """A fault, if there are any."""
    return [f"{count:,} {what} messages are damaged or fail their checksums, and are skipped"] * bool(count)
