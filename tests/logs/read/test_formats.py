"""Each family of logs, written from a known track, reads back as that track: whole, damaged or cut off."""

import datetime
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logs import log_writers as write
from pymap3d import geodetic2ecef
from pyubx2 import GET, UBXMessage, UBXReader
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from advssm_torch.logs.read.formats import _bags
from advssm_torch.logs.read.table import read_log

TRACK = write.flight()
FIXES = TRACK[TRACK.fixed]
WRITERS = {
    "ulog": lambda track: write.ulog({"vehicle_gps_position": write.px4_gps(track)}),
    "old ulog": lambda track: write.ulog({"vehicle_gps_position": write.px4_gps(track, old=True)}),
    "dataflash": lambda track: write.dataflash(write.ardupilot_gps(track)),
    "tlog": write.tlog,
    "old tlog": lambda track: write.tlog(track, version=1),
    "nmea": lambda track: b"".join(write.nmea(track, kinds=["GST", "RMC"])),
    "undated nmea": lambda track: b"".join(write.nmea(track, kinds=["GGA"])),
    "ubx": lambda track: b"".join(write.ubx(track)),
    "old ubx": lambda track: b"".join(write.ubx(track, old=True)),
    "mixed": lambda track: b"\xd3\x00\x00$G\xff".join(map(bytes.__add__, write.nmea(track), write.ubx(track))),
    "gpx": write.gpx,
}
BAGS = [("ros1", None), ("ros1", "BZ2"), ("ros1", "LZ4"), ("SQLITE3", None), ("MCAP", None), ("MCAP", "STORAGE")]


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "log.csv").write_bytes(content)  # the name misleads on purpose
        return read_log(tmp_path / "log.csv", **options)

    return run


def assert_is(log, fixes):
    assert log.obs.to_numpy() == pytest.approx(fixes[["latitude", "longitude"]].to_numpy(), abs=2e-8, rel=0)
    assert (log.clock.spacing.lengths[1:], log.clock.spacing.unit) == (pytest.approx(np.diff(fixes.time)), "s")
    assert log.accuracy.iloc[:, 0].to_numpy() == pytest.approx(fixes.accuracy.to_numpy())


@pytest.mark.parametrize("name", WRITERS)
def test_a_log_gives_its_fixes_with_their_accuracy_past_midnight_and_the_weeks_end(read, name):
    log = read(WRITERS[name](TRACK))
    assert_is(log, FIXES)
    assert log.origin.warnings == ["3 of 60 messages have no fix, and are left out"]
    assert (list(log.accuracy) == ["hdop"]) == (name in ("old tlog", "undated nmea", "gpx"))
    assert (log.clock.text.cell(-1) == "2024-03-03T00:00:29Z") == (name in ("nmea", "ubx", "mixed", "gpx"))


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_log_is_read_up_to_the_cut_and_one_with_no_fix_is_refused(read, name):
    log = read(WRITERS[name](TRACK[:41])[: -(40 if name == "gpx" else 5)])
    assert_is(log, FIXES.loc[:39])
    assert "cut off" in log.origin.warnings[0]
    with pytest.raises(ValueError, match="the log has no fix"):
        read(WRITERS[name](TRACK[:9].assign(fixed=False)))


@pytest.mark.parametrize("name", ["old ulog", "dataflash"])
def test_a_format_without_checksums_yields_no_garbled_fix(read, name, capfd):
    content = WRITERS[name](TRACK[:41])
    assert_is(read(content[:-2] + bytes(4096)), FIXES.loc[:39])  # as a card is left when the power goes
    at = content.index(round(TRACK.longitude[30] * 1e7).to_bytes(4, "little", signed=True))
    assert_is(read(content[:at] + b"junk" + content[at + 4 : -2]), FIXES.loc[:39].drop(30))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["tlog", "nmea", "ubx"])
def test_a_bad_checksum_costs_only_its_own_message(read, name):
    content = bytearray(WRITERS[name](TRACK))
    content[len(WRITERS[name](TRACK[:31])) - 15] ^= 1
    log = read(content)
    assert_is(log, FIXES.drop(30))
    assert log.origin.warnings[0].startswith("1 ")
    assert "checksums" in log.origin.warnings[0]


@pytest.mark.parametrize(("storage", "compression"), [*BAGS, ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE")])
def test_a_bag_reads_as_a_folder_and_as_a_file(tmp_path, read, storage, compression):
    file = write.bag(tmp_path / "bag", {"/fix": TRACK}, storage, compression)
    for log in (read_log(tmp_path / "bag"), read_log(file) if compression == "FILE" else read(file.read_bytes())):
        assert_is(log, FIXES)
        assert (log.accuracy.accuracy_east / log.accuracy.accuracy_north).eq(2).all()
        assert len(log.origin.warnings) == 1


@pytest.mark.parametrize(("storage", "compression"), BAGS[:5])
def test_a_bag_without_its_index_is_read_up_to_the_cut(tmp_path, read, storage, compression):
    content = write.bag(tmp_path / "bag", {"/fix": TRACK}, storage, compression).read_bytes()
    log = read(content[: len(content) * 3 // 4])
    assert 20 < len(log.obs) < len(FIXES)
    assert_is(log, FIXES[: len(log.obs)])
    assert "cut off" in log.origin.warnings[0]


def test_an_old_bag_needs_no_definitions_and_a_packed_one_has_a_limit(tmp_path, monkeypatch):
    with closing(sqlite3.connect(write.bag(tmp_path / "old", {"/fix": TRACK}, "SQLITE3"))) as base:
        base.execute("DROP TABLE message_definitions")
    (tmp_path / "old/metadata.yaml").unlink()
    assert_is(read_log(tmp_path / "old"), FIXES)
    monkeypatch.setattr(_bags, "MAX_UNPACKED_BYTES", 1000)
    for storage, compression in (("MCAP", "STORAGE"), ("SQLITE3", "FILE"), ("ros1", "BZ2")):
        with pytest.raises(ValueError, match="limit of 1,000 bytes unpacked"):
            read_log(write.bag(tmp_path / storage, {"/fix": TRACK}, storage, compression))


def test_bags_of_drivers_with_messages_of_their_own(tmp_path):
    fine, rows = (TRACK[["latitude", "longitude"]] * 1e7).round().astype(int).to_numpy().T, len(TRACK)
    shared = {"int32 lat": fine[0], "int32 lon": fine[1], "uint8 fix_type": 3 * TRACK.fixed}
    shared |= {"uint32 h_acc": (1000 * TRACK.accuracy).astype(int)}
    kinds = {
        "ublox_msgs/msg/NavPVT": shared | {"int32 h_msl": [0] * rows, "uint8 flags": [1] * rows},
        "mavros_msgs/msg/GPSRAW": shared | {"int32 alt": [0] * rows},
        "px4_msgs/msg/SensorGps": shared
        | {"uint64 timestamp": (1e6 * TRACK.time).astype(int), "float32 eph": TRACK.accuracy},
        "nmea_msgs/msg/Sentence": {"string sentence": [each.decode() for each in write.nmea(TRACK)]},
    }
    store = get_typestore(Stores.EMPTY)
    with rosbag2.Writer(tmp_path / "bag", version=9) as writer:
        for kind, fields in kinds.items():
            store.register(get_types_from_msg("\n".join(fields), kind))
            connection = writer.add_connection(kind.partition("/")[0], kind, typestore=store)
            for time, *values in zip(TRACK.time, *fields.values(), strict=True):
                writer.write(connection, int(time * 1e9), store.serialize_cdr(store.types[kind](*values), kind))
    for kind in kinds:
        assert_is(read_log(tmp_path / "bag", topic=kind.partition("/")[0]), FIXES)


def test_ubx_with_only_earth_centred_positions_and_ardupilots_text(read):
    centred = np.rint(100 * np.array(geodetic2ecef(FIXES.latitude, FIXES.longitude, 500))).astype(int).T.tolist()
    content = b"".join(
        UBXMessage(
            "NAV", "NAV-SOL", GET, iTOW=1000 * row, gpsFix=3, gpsfixOK=1, ecefX=x, ecefY=y, ecefZ=z, pAcc=150
        ).serialize()
        for row, (x, y, z) in enumerate(centred)
    )
    lines = [
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns",
        "FMT, 9, 22, GPS, QBLLc, TimeUS,Status,Lat,Lng,HDop",
    ]
    lines += [f"GPS, {row.time * 1e6:.0f}, 3, {row.latitude}, {row.longitude}, 1.5" for row in FIXES.itertuples()]
    for log in (read(content), read("\r\n".join([*lines, ""]).encode())):
        assert log.obs.to_numpy() == pytest.approx(FIXES[["latitude", "longitude"]].to_numpy(), abs=2e-7, rel=0)
        assert (log.accuracy == 1.5).all(axis=None)


OTHER = TRACK.assign(latitude=TRACK.latitude - 0.001, fixed=TRACK.index % 2 == 0)


@pytest.mark.slow
def test_of_several_receivers_the_one_with_most_fixes_is_read_and_the_topic_picks_another(read, tmp_path):
    gps, other = write.ardupilot_gps(TRACK, 1), write.ardupilot_gps(OTHER)
    both = {
        key: (form, pd.concat([pd.DataFrame(rows), pd.DataFrame(other[key][1])])) for key, (form, rows) in gps.items()
    }
    logs = {
        "sensor_gps": write.ulog({"sensor_gps": write.px4_gps(OTHER), ("sensor_gps", 1): write.px4_gps(TRACK)}),
        "GPS[0]": write.dataflash(both),
        "GPRMC": b"".join(map(bytes.__add__, write.nmea(OTHER, "GP"), write.nmea(TRACK))),
        "a": write.bag(
            tmp_path / "bag", {"/a": OTHER, "/b": TRACK, "/gps/filtered": TRACK.assign(fixed=True)}, "ros1"
        ).read_bytes(),
    }
    for topic, content in logs.items():
        assert_is(read(content), FIXES)
        assert_is(read(content, topic=topic), OTHER[OTHER.fixed])
        with pytest.raises(ValueError, match=rf"named 'gnss'.*{topic.removesuffix('[0]')} \(60 messages\)"):
            read(content, topic="gnss")


def test_a_topic_without_positions_is_listed_and_read_only_by_its_columns(read):
    content = write.ulog({"baro\x1b": {"timestamp": TRACK.time}, "mag": {"timestamp": TRACK.time, "x": TRACK.accuracy}})
    with pytest.raises(ValueError, match=r"no fix.*It has baro\?, mag"):
        read(content)
    with pytest.raises(ValueError, match="mag holds no satellite fixes.*'x'"):
        read(content, topic="mag")
    assert read(content, topic="mag", columns=["x"]).obs.x.equals(TRACK.accuracy)
    with pytest.raises(ValueError, match="is a table, so it has no topic"):
        read(b"x\n1\n2\n", topic="mag")


@pytest.mark.slow
def test_nmea_as_receivers_and_loggers_write_it(read):
    lines = write.nmea(TRACK[:25], "GP") + write.nmea(TRACK[25:])  # it gains a constellation
    plain = b"".join(lines)
    unchecked = b"\n".join(line[:-3] for line in plain.splitlines()) + b"\n"
    stamped = b"\r".join(b"NMEA," + line + b",1709423970" for line in plain.splitlines())
    for content in (plain.strip(), plain.decode().encode("utf-16"), unchecked, stamped, b"$GPGGA,12".join(lines)):
        assert_is(read(content), FIXES)

    def rolled_over(row):
        return write.SATURDAY_NIGHT + datetime.timedelta(seconds=row.time, weeks=-1024 * (row.time > 30))

    assert_is(read(b"".join(write.nmea(TRACK, date=rolled_over))), FIXES)


def test_clocks_that_stray_repeat_swap_pause_or_restart(read):
    rows = pd.concat([TRACK.loc[[*range(10), 11, 10, 12, 12]], TRACK[13:]], ignore_index=True)
    rows.loc[rows.time == 40, "time"] = 9e5
    assert_is(read(write.gpx(rows)), FIXES.drop(30))
    log = read(write.tlog(pd.concat([TRACK, TRACK.assign(time=TRACK.time + 0.5), TRACK.assign(time=TRACK.time + 1e6)])))
    assert list(np.flatnonzero(log.clock.spacing.restarts)) == [57, 114]


def test_gpx_points_without_a_time_and_files_as_editors_save_them(read):
    text = write.gpx(TRACK).decode()
    for content in (text.encode("utf-16"), text.encode("utf-8-sig"), text.encode("cp1252"), f"\n {text}".encode()):
        assert_is(read(content, columns=["lat", "Lon"]), FIXES)
    log = read(text.replace("<time>2024-03-02T23:59:35+00:00</time>", "").encode())
    assert_is(log, FIXES.drop(5))
    assert "1 of 57 points have no time" in log.origin.warnings[1]
    untimed = read(text.replace("time>", "desc>").encode())
    assert (list(untimed.time), untimed.clock.spacing.unit) == (list(range(57)), None)
    with pytest.raises(ValueError, match="entities"):
        read(text.replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx').encode())


def test_a_missing_reader_a_ruined_file_and_a_large_one_are_named(read, monkeypatch, tmp_path):
    content = WRITERS["dataflash"](TRACK)
    monkeypatch.setitem(sys.modules, "pymavlink", None)
    with pytest.raises(ValueError, match=r"pip install 'advssm-torch\[ardupilot\]'"):
        read(content)
    with pytest.raises(ValueError, match=r"\(PX4 ULog\) cannot be read"):
        read(WRITERS["ulog"](TRACK)[:12])
    os.truncate(tmp_path / "log.csv", 200_000_001)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_log(tmp_path / "log.csv")


def by_its_library(path):
    import gpxpy
    from pymavlink import mavutil
    from pyulog import ULog
    from rosbags.highlevel import AnyReader

    if path.suffix == ".ulg":
        data = ULog(str(path), ["vehicle_gps_position"]).data_list[0].data
        return np.c_[data["latitude_deg"], data["longitude_deg"]]
    if path.suffix == ".bin":
        log = mavutil.mavlink_connection(str(path))
        return [(m.Lat, m.Lng) for m in iter(lambda: log.recv_match(type="GPS"), None) if m.Status >= 3]
    if path.suffix == ".bag":
        with AnyReader([path]) as log:
            fixes = [log.deserialize(data, c.msgtype) for c, _, data in log.messages(log.topics["/fix"].connections)]
        return [(m.latitude, m.longitude) for m in fixes]
    if path.suffix == ".gpx":
        return [(p.latitude, p.longitude) for p in gpxpy.parse(path.read_text()).walk(only_points=True) if p.time]
    with path.open("rb") as file:
        fixes = {raw: (m.lat, m.lon) for raw, m in UBXReader(file) if m and m.identity in ("GPRMC", "NAV-PVAT")}
    return list(fixes.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["px4_flight.ulg", "arducopter.bin", "husky.bag", "receiver.nmea", "receiver.ubx", "hike.gpx"]
)
def test_public_logs_read_as_by_their_own_libraries(name):
    if not os.environ.get("ADVSSM_TEST_LOGS"):
        pytest.skip("ADVSSM_TEST_LOGS does not name a folder of sensor logs")
    path = Path(os.environ["ADVSSM_TEST_LOGS"], name)
    log = read_log(path)
    assert np.array_equal(log.obs, by_its_library(path))
    assert not any("cut off" in warning for warning in log.origin.warnings)
