"""ROS 1 bags, and ROS 2 bags as a folder or as a single SQLite or MCAP file. No ROS is needed."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from advssm_torch.logs.read.formats import _nmea
from advssm_torch.logs.read.formats.tlog import mavlink_fixes
from advssm_torch.logs.read.formats.ulog import px4_fixes
from advssm_torch.logs.read.grid import MAX_CELLS
from advssm_torch.logs.read.streams import CUT_OFF, ON_REQUEST, Contents, Stream, skipped

NAME, INSTALL = "ROS bag", "rosbags"
_SIGNATURES = (b"#ROSBAG V", b"\x89MCAP", b"SQLite format 3\0", b"rosbag2_bagfile_information:")
_ESTIMATE = re.compile(r"filtered|fused|estimat|ekf|global_position/global$")  # in the name of a topic
_NO_FIX = -1  # -2 only says that the driver did not set the status
_LONGEST_ARRAY = 36  # a pose's covariance; images and scans are left out


def recognises(path: Path, head: bytes) -> bool:
    return path.is_dir() or head.startswith(_SIGNATURES) or path.name.endswith((".db3.zstd", ".mcap.zstd"))


def read(path: Path, topic: str | None) -> Contents:
    from rosbags.serde import SerdeError

    from advssm_torch.logs.read.formats._bags import Bag

    def is_wanted(name: str, kind: str) -> bool:
        return kind.rpartition("/")[2] in _KINDS or name.lstrip("/") == (topic or "").lstrip("/")

    bag, rows, kinds, bad, cells = Bag(path, is_wanted), defaultdict(list), {}, 0, 0
    for channel, arrived, data in bag.messages():
        try:
            fields = dict(_flattened(_decoder(channel.kind, channel.definition, channel.ros1)(data)))
        except (SerdeError, UnicodeDecodeError):
            bad += 1
            continue
        if (cells := cells + len(fields)) > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells; split it")
        rows[channel.topic].append(fields | {"time": arrived / 1e9})
        kinds[channel.topic] = channel.kind.rpartition("/")[2]
    streams, table, faults = [], None, [CUT_OFF] * bag.cut + skipped(bad, "ROS")
    for name, messages in rows.items():
        if kinds[name] in _KINDS:
            convert, rank = _KINDS[kinds[name]]
            load = partial(_fixes, messages, convert, faults)
            streams.append(Stream(name, len(messages), load, rank + (ON_REQUEST // 2) * bool(_ESTIMATE.search(name))))
        else:
            table = _stamped(messages)
    return Contents(streams, faults, sorted(bag.topics - {stream.name for stream in streams}), table)


@cache
def _decoder(kind: str, definition: str, ros1: bool) -> Callable[[bytes], Any]:
    """By the bag's own definition of the message, or by the standard one, since older ROS 2 bags hold none."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    store = get_typestore(Stores.EMPTY if definition else Stores.ROS2_HUMBLE)
    if re.search(r"^\s*module \w+ \{", definition, re.MULTILINE):
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", definition)):
            store.register(get_types_from_idl(part))
    elif definition:
        store.register(get_types_from_msg(definition, kind))
    if kind not in store.types:
        return _undefined
    return partial(store.deserialize_ros1 if ros1 else store.deserialize_cdr, typename=kind)


def _undefined(data: bytes) -> None:
    """For a message of a package that is not standard, in a bag that does not define it."""


def _flattened(message: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in getattr(message, "__dict__", {}).items():
        if name.isupper() or name == "__msgtype__":  # constants
            continue
        if is_dataclass(value):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and len(value) <= _LONGEST_ARRAY:
            yield from ((f"{prefix}{name}[{index}]", each) for index, each in enumerate(value.tolist()))
        elif isinstance(value, int | float | str):
            yield prefix + name, value


def _stamped(messages: list[dict[str, Any]]) -> pd.DataFrame:
    """At the times of the headers, if the driver filled those in, and otherwise at the times of recording."""
    rows = pd.DataFrame(messages)
    if "header.stamp.sec" in rows:
        stamps = rows["header.stamp.sec"] + rows["header.stamp.nanosec"] / 1e9
        if stamps.nunique() > len(rows) / 2:
            return rows.assign(time=stamps.where(stamps > 0, np.nan if stamps.median() > 1e6 else 0))
    return rows


def _fixes(messages: list[dict[str, Any]], convert: Callable[..., pd.DataFrame], faults: list[str]) -> pd.DataFrame:
    rows = _stamped(messages)
    if list(rows) == ["time"]:
        faults.append(
            "a topic cannot be read, since the bag does not define its messages; rosbags-convert can add that"
        )
        return rows.assign(latitude=np.nan, longitude=np.nan, fixed=False)
    fixes = convert(rows)
    return fixes if "time" in fixes or "utc" in fixes else fixes.assign(time=rows.time)


def _from_fix(rows: pd.DataFrame) -> pd.DataFrame:
    """sensor_msgs' NavSatFix, or the GPSFix of gps_common and gps_msgs. The covariance is east, north, up."""
    known = rows["position_covariance_type"] > 0
    east, north = (np.sqrt(rows[f"position_covariance[{at}]"].clip(lower=0).where(known)) for at in (0, 4))
    table = rows[["latitude", "longitude", "altitude"]].assign(hdop=rows.get("hdop"))
    return table.assign(fixed=rows["status.status"] != _NO_FIX, accuracy_north=north, accuracy_east=east)


def _from_ublox(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.rename(columns=lambda name: name.replace("_", "").lower())
    table = {"latitude": rows.lat / 1e7, "longitude": rows.lon / 1e7, "altitude": rows.hmsl / 1e3}
    return pd.DataFrame(table).assign(
        fixed=rows.fixtype.between(2, 4) & (rows["flags"] % 2 > 0), accuracy=rows.hacc / 1e3
    )


def _from_sentences(rows: pd.DataFrame) -> pd.DataFrame:
    streams, _ = _nmea.find_streams("\n".join(rows.sentence).encode(), [])
    best = min(streams, key=lambda stream: (stream.rank, -stream.messages), default=None)
    return rows.assign(latitude=np.nan, longitude=np.nan, fixed=False) if best is None else best.load()


_KINDS: dict[str, tuple[Callable[..., pd.DataFrame], int]] = {
    "NavSatFix": (_from_fix, 0),
    "GPSFix": (_from_fix, 1),
    "NavPVT": (_from_ublox, 2),
    "GPSRAW": (mavlink_fixes, 2),
    "SensorGps": (px4_fixes, 2),
    "VehicleGpsPosition": (px4_fixes, 2),
    "Sentence": (_from_sentences, 3),
}
