"""Small logs of each family, written from one known track."""

import datetime
import struct
from functools import reduce
from operator import xor

import numpy as np
import pandas as pd
from pymavlink.dialects.v10 import ardupilotmega as mavlink1
from pymavlink.dialects.v20 import ardupilotmega as mavlink2
from pyubx2 import GET, UBXMessage
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

SATURDAY_NIGHT = datetime.datetime(2024, 3, 2, 23, 59, 30, tzinfo=datetime.UTC)  # a day and a GPS week end soon
_GPS_EPOCH = datetime.datetime(1980, 1, 5, 23, 59, 42, tzinfo=datetime.UTC)


def flight(rows=60, step=1.0, lost=(0, 1, 20)):
    """South and west, where signs go wrong. The `lost` rows have no fix, and keep a stale position."""
    rng = np.random.default_rng(0)
    metres = step * (3 + (0.3 * rng.normal(size=(rows, 2))).cumsum(0)).cumsum(0) + 0.5 * rng.normal(size=(rows, 2))
    latitude, longitude = ([-33.5, -70.6] + metres / [110_900, 92_900]).round(7).T
    table = pd.DataFrame({"time": 10 + step * np.arange(rows), "latitude": latitude, "longitude": longitude})
    return table.assign(accuracy=0.5 + np.arange(rows) % 4 / 4, fixed=~np.isin(np.arange(rows), lost))


def _date(row):
    return SATURDAY_NIGHT + datetime.timedelta(seconds=row.time - 10)


def _fine(degrees):
    return np.rint(np.asarray(degrees) * 1e7).astype("i4")


def ulog(topics, parameters=None, changes=()):
    """`topics` maps a name, or a name and an instance, to its fields, of which `timestamp` is in seconds."""
    types = {"f4": "float", "f8": "double", "i4": "int32_t", "u1": "uint8_t", "u8": "uint64_t", "b1": "bool"}

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    def parameter(name, value):
        return message("P", bytes([len(name) + 6]) + f"float {name}".encode() + struct.pack("<f", value))

    formats, added, timed = {}, [], [(time * 1e6, parameter(name, value)) for time, name, value in changes]
    for number, (key, fields) in enumerate(topics.items()):
        name, instance = (key, 0) if isinstance(key, str) else key
        arrays = {field: np.asarray(values) for field, values in fields.items()}
        arrays["timestamp"] = np.rint(arrays["timestamp"] * 1e6).astype("u8")
        spelled = (f"{types[a.dtype.str[1:]]}{list(a.shape[1:]) or ''} {field};" for field, a in arrays.items())
        formats[name] = message("F", f"{name}:{''.join(spelled)}".encode())
        added.append(message("A", struct.pack("<BH", instance, number) + name.encode()))
        for row, time in enumerate(arrays["timestamp"]):
            timed.append(
                (time, message("D", struct.pack("<H", number) + b"".join(a[row].tobytes() for a in arrays.values())))
            )
    head = [b"ULog\x01\x12\x35\x01" + bytes(8), *formats.values(), *(parameter(*p) for p in (parameters or {}).items())]
    return b"".join([*head, *added, *(data for _, data in sorted(timed, key=lambda each: each[0]))])


def px4_gps(track, old=False):
    fields = {"timestamp": track.time, "eph": track.accuracy.astype("f4"), "fix_type": (3 * track.fixed).astype("u1")}
    if old:
        return fields | {"lat": _fine(track.latitude), "lon": _fine(track.longitude)}
    return fields | {"latitude_deg": track.latitude, "longitude_deg": track.longitude}


def dataflash(messages):
    """`messages` maps a name to its format characters and its table, whose first column orders the rows."""
    packing = {
        "Q": ("Q", 1),
        "I": ("I", 1),
        "B": ("B", 1),
        "f": ("f", 1),
        "L": ("i", 1e7),
        "c": ("h", 100),
        "C": ("H", 100),
    }
    head, timed = (
        [b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", 128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")],
        [],
    )
    for number, (name, (form, fields)) in enumerate(messages.items(), 1):
        layout = struct.Struct("<" + "".join("16s" if char == "N" else packing[char][0] for char in form))
        facts = number, layout.size + 3, name.encode(), form.encode(), ",".join(fields).encode()
        head.append(b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *facts))
        for row in pd.DataFrame(fields).itertuples(index=False):
            pairs = zip(form, row, strict=True)
            values = [v.encode() if c == "N" else v if c == "f" else round(v * packing[c][1]) for c, v in pairs]
            timed.append((row[0], b"\xa3\x95" + bytes([number]) + layout.pack(*values)))
    return b"".join([*head, *(data for _, data in sorted(timed, key=lambda each: each[0]))])


def ardupilot_gps(track, instance=0):
    shared = {"TimeUS": track.time * 1e6, "I": instance}
    position = {"Status": 1 + 2 * track.fixed, "Lat": track.latitude, "Lng": track.longitude}
    return {"GPA": ("QBC", shared | {"HAcc": track.accuracy}), "GPS": ("QBBLL", shared | position)}


def tlog(track, version=2):
    link, parts = (mavlink2 if version == 2 else mavlink1).MAVLink(None, srcSystem=1), []
    for row in track.itertuples():
        position = int(_fine(row.latitude)), int(_fine(row.longitude))
        stated = {"h_acc": round(1000 * row.accuracy)} if version == 2 else {}
        fix = link.gps_raw_int_encode(
            round(row.time * 1e6), 3 * row.fixed, *position, 0, round(100 * row.accuracy), 0, 0, 0, 9, **stated
        )
        arrived = struct.pack(">Q", round((_date(row).timestamp() + row.Index % 3 / 10) * 1e6))
        parts += [arrived + each.pack(link) for each in (link.attitude_encode(0, row.Index % 7, 0, 0, 0, 0, 0), fix)]
    return b"".join(parts)


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


def nmea(track, talker="GN", kinds=("GST", "GGA", "RMC"), date=_date):
    """The sentences of each row, as a list."""
    parts = []
    for row in track.itertuples():
        clock, (lat, lon) = f"{date(row):%H%M%S.%f}"[:-4], (divmod(-60 * x, 60) for x in (row.latitude, row.longitude))
        place = f"{lat[0]:02.0f}{lat[1]:09.6f},S,{lon[0]:03.0f}{lon[1]:09.6f},W"
        bodies = {
            "GST": f"{clock},1,1,1,0,{row.accuracy},{row.accuracy},2",
            "GGA": f"{clock},{place},{int(row.fixed)},09,{row.accuracy},520.0,M,30.0,M,,",
            "RMC": f"{clock},{'VA'[row.fixed]},{place},5.0,45.0,{date(row):%d%m%y},,,{'NA'[row.fixed]}",
        }
        parts.append(b"".join(sentence(f"{talker}{kind},{bodies[kind]}") for kind in kinds))
    return parts


def ubx(track, old=False):
    """The messages of each row, as a list."""
    parts = []
    for row in track.itertuples():
        date = _date(row)
        week = {"iTOW": round((date - _GPS_EPOCH).total_seconds() % 604_800 * 1000)}
        # The half unit makes up for the library's rounding towards zero.
        fix = week | {"lat": row.latitude - 5e-8, "lon": row.longitude - 5e-8, "hAcc": round(1000 * row.accuracy)}
        when = dict(zip(("year", "month", "day", "hour", "min", "second"), date.timetuple(), strict=False))
        when |= {"nano": 1000 * date.microsecond, "validDate": 1, "validTime": 1}
        messages = {"NAV-PVT": fix | when | {"fixType": 3, "gnssFixOk": int(row.fixed)}}
        if old:
            messages = {"NAV-STATUS": week | {"gpsFix": 3 * row.fixed, "gpsFixOk": 1}, "NAV-POSLLH": fix}
        parts.append(b"".join(UBXMessage("NAV", name, GET, **each).serialize() for name, each in messages.items()))
    return parts


def gpx(track):
    points = (
        f'<trkpt lat="{row.latitude}" lon="{row.longitude}"><time>{_date(row).isoformat()}</time>'
        f"<fix>{'3d' if row.fixed else 'none'}</fix><hdop>{row.accuracy}</hdop></trkpt>\n"
        for row in track.itertuples()
    )
    start = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    return f"{start}<trk><name>é</name><trkseg>\n{''.join(points)}</trkseg></trk></gpx>".encode()


def bag(path, tracks, storage, compression=None, filler=b"x" * 400):
    """`tracks` maps topics to theirs. `storage` is ros1, SQLITE3 or MCAP. Gives the file that holds the messages."""
    ros1 = storage == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    serialize, fix, text = (
        store.serialize_ros1 if ros1 else store.serialize_cdr,
        "sensor_msgs/msg/NavSatFix",
        "std_msgs/msg/String",
    )
    if ros1:
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 4000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        chatter, said = (
            writer.add_connection("/chatter", text, typestore=store),
            serialize(store.types[text](filler.decode()), text),
        )
        for topic, track in tracks.items():
            connection = writer.add_connection(topic, fix, typestore=store)
            for row in track.itertuples():
                stamp = store.types["builtin_interfaces/msg/Time"](*divmod(round(row.time * 1e9), 10**9))
                header = store.types["std_msgs/msg/Header"](*[0] * ros1, stamp, "gps")
                status = store.types["sensor_msgs/msg/NavSatStatus"](row.fixed - 1, 1)
                cov = np.diag([4 * row.accuracy**2, row.accuracy**2, 9]).ravel()
                arrived = round((row.time + row.Index % 3 / 100) * 1e9)
                writer.write(chatter, arrived, said)
                writer.write(
                    connection,
                    arrived,
                    serialize(store.types[fix](header, status, row.latitude, row.longitude, 0, cov, 2), fix),
                )
    return path if ros1 else next(each for each in path.iterdir() if each.suffix != ".yaml")
