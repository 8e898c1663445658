"""The fixes in NMEA sentences. Each kind of sentence is a stream, and takes its date and accuracy from the others."""

import datetime
import re
from collections import defaultdict
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from advssm_torch.logs.read.packed import DAY, past_midnight
from advssm_torch.logs.read.streams import Stream, nearest, skipped

_RANKS = {"RMC": 10, "GGA": 10, "GNS": 10, "GLL": 11, "UBX,00": 11}  # after UBX's own, which have more digits
_SENTENCE = re.compile(
    rb"\$([A-Z]{2}(?=[A-Z]{3},)(?<!\$P.)|P)(RMC|GGA|GNS|GLL|GST|ZDA|UBX,00),[ -#%-)+-~]*(\*[0-9A-Fa-f]{2})?"
)
_ANY = re.compile(rb'(?<!")\$([A-Z]{4,6}),[ -#%-)+-~]*\*[0-9A-Fa-f]{2}|^\$(G[A-Z]{4}),', re.MULTILINE)
_SAME_FIX, _SLOWEST_ACCURACY = 0.01, 10  # seconds
_EPOCH = datetime.date(1970, 1, 1)
_COLUMNS = "place clock day latitude longitude altitude fixed hdop accuracy_north accuracy_east".split()  # noqa: SIM905

Sentences = list[tuple[int, str, bytes]]  # the place in the file, the talker and the text


def is_in(head: bytes) -> bool:
    return bool(_ANY.search(head))


def is_cut(tail: bytes) -> bool:
    return bool(re.search(rb"(?:^|\n)\$[A-Z]{0,6}(,[ -)+-~]*)?(\*[0-9A-F]?)?\0*\Z", tail))


def find_streams(data: bytes, faults: list[str]) -> tuple[list[Stream], set[str]]:
    """And the names of the other sentences near the start."""
    kinds: dict[str, Sentences] = defaultdict(list)
    checked = False
    for found in _SENTENCE.finditer(data):
        kinds[found[2].decode()].append((found.start(), found[1].decode(), found[0]))
        checked = checked or bool(found[3])

    @cache
    def parsed(kind: str) -> pd.DataFrame:
        return _parse(kinds.get(kind, []), kind, faults, checked=checked)

    streams = [
        Stream(talkers[0] + kind.replace(",", ""), count, partial(_fixes, parsed, kind, talkers), _RANKS[kind])
        for kind in _RANKS
        for talkers, count in _receivers([talker for _, talker, _ in kinds.get(kind, [])])
    ]
    names = {(found[1] or found[2]).decode() for found in _ANY.finditer(data[: 2**18])}
    return streams, names - {stream.name for stream in streams}


def _receivers(talkers: list[str]) -> list[tuple[list[str], int]]:
    """Talkers that take turns are separate. One receiver changes its talker only with its constellations."""
    counts = pd.Series(talkers, dtype=object).value_counts()
    changes = sum(one != other for one, other in zip(talkers, talkers[1:], strict=False))
    if len(counts) > 1 and changes >= counts.iloc[1] >= 3:
        return [([talker], count) for talker, count in counts.items()]
    return [(list(counts.index), len(talkers))] * bool(talkers)


def _parse(sentences: Sentences, kind: str, faults: list[str], *, checked: bool) -> pd.DataFrame:
    """`checked` is whether the receiver sends checksums, which the oldest do not."""
    from pynmeagps import VALCKSUM, VALNONE, NMEAParseError, NMEAReader, NMEATypeError

    rows, talkers = [], []
    for place, talker, text in sentences:
        try:
            message = NMEAReader.parse(text if checked else text + b"*00", validate=VALCKSUM if checked else VALNONE)
        except (NMEAParseError, NMEATypeError):
            continue
        if message is not None:
            rows.append((place, *_row(vars(message))))
            talkers.append(talker)
    faults += skipped(len(sentences) - len(rows), kind.replace(",", ""))
    return pd.DataFrame(np.array(rows, float).reshape(-1, len(_COLUMNS)), columns=_COLUMNS).assign(talker=talkers)


def _row(fields: dict[str, Any]) -> tuple[float, ...]:
    def number(*names: str) -> float:
        return next((fields[name] for name in names if isinstance(fields.get(name), int | float)), np.nan)

    time, date = fields.get("time"), fields.get("date")
    clock = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6 if time else np.nan
    if "year" in fields:
        try:
            date = datetime.date(fields["year"], fields["month"], fields["day"])
        except (TypeError, ValueError):
            date = None
    # Dead reckoning (E, 6, DR) and positions typed in (M, 7) are no fixes.
    fixed = (
        fields.get("status", "A") in ("A", "D")
        and fields.get("quality", 1) not in ("", 0, 6, 7)
        and bool((fields.get("posMode") or "A").strip("NEM"))
        and fields.get("navStat") not in ("NF", "DR", "TT")
    )
    position = number("lat"), number("lon"), number("alt", "altRef")
    accuracy = number("HDOP"), number("stdLat", "hAcc"), number("stdLong", "hAcc")
    return clock, (date - _EPOCH).days if date else np.nan, *position, fixed, *accuracy


def _fixes(parsed: Any, kind: str, talkers: list[str]) -> pd.DataFrame:
    def own(other: str) -> pd.DataFrame:
        rows = parsed(other)
        return rows[rows.talker.isin(talkers)] if rows.talker.isin(talkers).any() else rows

    dates = own("RMC").query("fixed > 0").dropna(subset=["clock", "day"])
    dates = dates if len(dates) else own("ZDA").dropna(subset=["clock", "day"])
    rows = own(kind)
    if undated := dates.empty:
        dates = rows.query("fixed > 0").dropna(subset="clock")
    known = past_midnight(dates.clock.to_numpy()) if undated else DAY * dates.day + dates.clock

    def seconds(some: pd.DataFrame) -> np.ndarray:
        """On the day that brings each nearest to the date beside it in the file."""
        beside = nearest(dates.place, known, some.place.to_numpy())
        return (some.clock + DAY * np.rint((beside - some.clock) / DAY)).to_numpy()

    time = seconds(rows)
    table = rows.drop(columns=["place", "clock", "day", "talker"]).assign(**{"time" if undated else "utc": time})
    for name, sources, within in (
        ("accuracy_north", ("GST", "UBX,00"), _SLOWEST_ACCURACY),
        ("accuracy_east", ("GST", "UBX,00"), _SLOWEST_ACCURACY),
        ("hdop", ("GGA", "GNS"), _SLOWEST_ACCURACY),
        ("altitude", ("GGA", "GNS"), _SAME_FIX),
    ):
        for source in sources:
            if table[name].isna().all():
                table[name] = nearest(seconds(own(source)), own(source)[name], time, within)
    return table
