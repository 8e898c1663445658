"""The fixes in u-blox's UBX messages. Each kind of message is a stream."""

import re
from collections import defaultdict
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from pymap3d import ecef2geodetic

from advssm_torch.logs.read.streams import WEEK, Stream, nearest, skipped

_RANKS = {"NAV-PVT": 0, "NAV-PVAT": 1, "NAV-HPPOSLLH": 2, "NAV-POSLLH": 3, "HNR-PVT": 4, "NAV2-PVT": 4}
_RANKS |= {"NAV-SOL": 5, "NAV-HPPOSECEF": 6, "NAV-POSECEF": 7}
_VERDICTS = ("NAV-STATUS", "NAV-SOL", "NAV-PVT", "NAV-PVAT")  # which say whether there is a fix
_START = re.compile(rb"\xb5\x62([\x01-\x29].)(.[\x00-\x1f])", re.DOTALL)  # the kind and the length
_OVERHEAD, _SAME_FIX = 8, 1.0
_DATE = ["year", "month", "day", "hour", "minute", "second"]
# pyubx2's names, which differ a little from one message to the next.
_FIELDS = {name: name for name in (*_DATE, "iTOW", "nano", "lat", "lon", "hMSL", "hAcc", "ecefX", "ecefY", "ecefZ")}
_FIELDS |= {"min": "minute", "sec": "second", "pAcc": "pAcc", "fixType": "kind", "gpsFix": "kind"}
_FIELDS |= dict.fromkeys(("gnssFixOk", "gnssFixOK", "gpsFixOk", "gpsfixOK", "GPSfixOK"), "ok")
_FIELDS |= {"invalidLlh": "invalid", "invalidEcef": "invalid", "validDate": "dated"}


def _end(found: re.Match[bytes]) -> int:
    return found.start() + int.from_bytes(found[2], "little") + _OVERHEAD


def is_in(head: bytes) -> bool:
    """By a message that ends just where another, or the file, does."""
    return any(
        _end(found) == len(head) or head.startswith((b"\xb5\x62", b"$G", b"\xd3\x00"), _end(found))
        for found in _START.finditer(head)
    )


def is_cut(tail: bytes) -> bool:
    ends = [_end(found) for found in _START.finditer(tail)]
    begun = bool(re.search(rb"\xb5(\x62.{0,3})?\Z", tail, re.DOTALL))
    return (
        bool(ends)
        and len(tail) not in ends
        and not re.search(rb"\*\w\w\s*\Z", tail)
        and (begun or ends[-1] > len(tail))
    )


def find_streams(data: bytes, faults: list[str]) -> tuple[list[Stream], set[str]]:
    """And the names of the other messages."""
    if not _START.search(data):
        return [], set()
    from pyubx2 import UBX_MSGIDS

    kinds, others = defaultdict(list), set()
    for found in _START.finditer(data):
        name, end = UBX_MSGIDS.get(found[1]), _end(found)
        if (name in _RANKS or name in _VERDICTS) and end <= len(data):
            kinds[name].append(slice(found.start(), end))
        if name and name not in _RANKS and name not in others and data.startswith((b"\xb5", b"$"), end):
            others.add(name)

    @cache
    def parsed(name: str) -> pd.DataFrame:
        return _parse([data[span] for span in kinds.get(name, [])], name, faults)

    present = [name for name in _RANKS if name in kinds]
    return [Stream(name, len(kinds[name]), partial(_fixes, parsed, name), _RANKS[name]) for name in present], others


def _parse(messages: list[bytes], name: str, faults: list[str]) -> pd.DataFrame:
    from pyubx2 import UBXMessageError, UBXParseError, UBXReader, UBXTypeError

    rows = []
    for message in messages:
        try:
            fields = vars(UBXReader.parse(message))
        except (UBXMessageError, UBXParseError, UBXTypeError):
            continue
        rows.append({ours: fields[theirs] for theirs, ours in _FIELDS.items() if theirs in fields})
    faults += skipped(len(messages) - len(rows), name)
    return pd.DataFrame(rows, columns=list(dict.fromkeys(_FIELDS.values())), dtype=float).dropna(subset="iTOW")


def _has_fix(rows: pd.DataFrame) -> pd.Series:
    """In two or three dimensions, with or without dead reckoning, and within the receiver's own limits."""
    return rows.kind.between(2, 4) & (rows.ok > 0)


def _fixes(parsed: Any, name: str) -> pd.DataFrame:
    rows = parsed(name)
    fixed = _has_fix(rows)
    if rows.kind.isna().all():
        verdicts = next((found for each in _VERDICTS if len(found := parsed(each))), rows[:0])
        fixed[:] = nearest(verdicts.iTOW, _has_fix(verdicts), rows.iTOW.to_numpy(), 1000 * _SAME_FIX) != 0
    fixed &= rows.invalid != 1
    position, accuracy = (rows.lat, rows.lon, rows.hMSL / 1e3), rows.hAcc / 1e3
    if rows.ecefX.notna().any():
        position = ecef2geodetic(*(rows[["ecefX", "ecefY", "ecefZ"]].to_numpy().T / 100))
        accuracy = rows.pAcc / (1e3 if name == "NAV-HPPOSECEF" else 1e2)
    table = pd.DataFrame(dict(zip(("latitude", "longitude", "altitude"), position, strict=True)), index=rows.index)
    return table.assign(fixed=fixed, accuracy=accuracy, **_times(rows[fixed]))


def _times(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The time of the week, which has no leap seconds, counted on past the week's end and tied to the dates."""
    running = pd.Series(np.unwrap(rows.iTOW / 1e3, period=WEEK), rows.index)
    dates = pd.to_datetime(rows.loc[rows.dated > 0, _DATE], errors="coerce")
    ahead = ((dates - pd.Timestamp(0)).dt.total_seconds() + rows.nano / 1e9 - running).dropna()
    if ahead.empty:
        return {"time": running}
    usual = round(ahead.quantile(0.5, "lower"))
    weeks = ((ahead - usual) / WEEK).round().reindex(rows.index).ffill().bfill()  # a capture may span sessions
    return {"utc": running + usual + WEEK * weeks}
