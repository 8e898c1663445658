"""A ground station's telemetry log: MAVLink 1 or 2 packets, each after the time at which it arrived."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from advssm_torch.logs.read.streams import CUT_OFF, ON_REQUEST, Contents, Stream, skipped

NAME, INSTALL, UNSIGNED = "MAVLink telemetry log", "'advssm-torch[ardupilot]'", True
_RANKS = {"GPS_RAW_INT": 0, "GPS2_RAW": 0, "GLOBAL_POSITION_INT": ON_REQUEST}
# Microseconds up to the year 2041, then a packet's start in either version, with its length and its kind.
_PACKET = re.compile(rb"(\x00[\x00-\x07].{6})(?:\xfe(.)...(.)|\xfd(.)([\x00\x01])....(..\x00))", re.DOTALL)
_UNKNOWN = 65_535


def recognises(path: Path, head: bytes) -> bool:
    """By a few packets, each just where the one before ends."""
    spans = [(start, end) for start, end, _ in _packets(head)]
    joined = sum(end == following for (_, end), (following, _) in zip(spans, spans[1:], strict=False))
    return joined >= 5 or joined + 1 == len(spans) and spans[0][0] == 0


def _packets(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Where each starts and ends, and its kind. Decoding them all, as pymavlink's readers do, would take minutes."""
    end = 0
    while found := _PACKET.search(data, end):
        _, length, kind, new_length, signed, new_kind = found.groups()
        end = found.end() + (length or new_length)[0] + 2 + 13 * (signed == b"\x01")
        yield found.start(), end, int.from_bytes(kind or new_kind, "little")


def read(path: Path, topic: str | None) -> Contents:
    from pymavlink.dialects.v20 import ardupilotmega as mavlink

    names = {kind: message.msgname for kind, message in mavlink.mavlink_map.items()}
    wanted = {kind for kind, name in names.items() if name in _RANKS or name == (topic or "").partition("[")[0]}
    data, decoder, rows = path.read_bytes(), mavlink.MAVLink(None), defaultdict(list)
    seen, bad, end = set(), 0, 0
    for start, following, kind in _packets(data):
        seen.add(kind)
        bad, end = bad + (start != end), following
        if kind in wanted and end <= len(data):
            try:
                message = decoder.decode(bytearray(data[start + 8 : end]))
            except mavlink.MAVError:
                bad += 1
                continue
            arrived = int.from_bytes(data[start : start + 8], "big") / 1e6
            rows[names[kind], message.get_srcSystem()].append(message.to_dict() | {"time": arrived})
    streams, table, first = [], None, min((system for _, system in rows), default=0)
    for (kind_name, system), messages in rows.items():
        name = kind_name if system == first else f"{kind_name}[{system}]"
        if kind_name in _RANKS:
            streams.append(Stream(name, len(messages), partial(_fixes, messages), _RANKS[kind_name]))
        elif name == topic:
            table = pd.DataFrame(messages)
    others = sorted({names[kind] for kind in seen & names.keys()} - set(_RANKS))
    return Contents(streams, [CUT_OFF] * (end != len(data)) + skipped(bad, "MAVLink"), others, table)


def _fixes(messages: list[dict]) -> pd.DataFrame:
    """On the vehicle's own clock if that runs, since the radio's delay varies."""
    rows = pd.DataFrame(messages)
    own = rows.time_usec / 1e6 if "time_usec" in rows else rows.time_boot_ms / 1e3
    fixes = mavlink_fixes(rows)
    return fixes.assign(time=own) if own[fixes.fixed].nunique() > 1 else fixes.assign(utc=rows.time)


def mavlink_fixes(rows: pd.DataFrame) -> pd.DataFrame:
    """From the fields of GPS_RAW_INT, without a time."""
    table = {"latitude": rows.lat / 1e7, "longitude": rows.lon / 1e7, "altitude": rows.alt / 1e3}
    table |= {"fixed": rows.get("fix_type", 3) >= 2, "accuracy": rows.get("h_acc", np.nan) / 1e3}
    return pd.DataFrame(table | ({"hdop": rows.eph.mask(rows.eph == _UNKNOWN) / 100} if "eph" in rows else {}))
