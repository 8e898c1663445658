"""The messages in a ROS bag of any storage, also in one that a crash left without its index.

rosbags refuses such a bag. Its records are still in order, so they are walked up to the cut with rosbags' own parts.
"""

import io
import re
import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from rosbags import rosbag1, rosbag2
from rosbags.rosbag1.reader import Header, RecordType, read_bytes, read_uint32
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.typesys.msg import normalize_msgtype

from advssm_torch.logs.read.grid import MAX_BYTES, MAX_UNPACKED_BYTES
from advssm_torch.logs.read.streams import written_length

_MCAP, _ZSTD = b"\x89MCAP0\r\n", b"\x28\xb5\x2f\xfd"
_PACKED = {_ZSTD: "zstd", b"BZh": "bz2", b"\x04\x22\x4d\x18": "lz4"}
_MCAP_RECORD, _MCAP_CHUNK = struct.Struct("<BQ"), struct.Struct("<QQQII")
_SQLITE_SIZE = struct.Struct(">16xH10xI")
_FOOTER, _CHUNK, _DATA_END = 2, 6, 15
_BLOCK = 2**14
_DAMAGE = (rosbag1.ReaderError, rosbag2.ReaderError, AssertionError, KeyError, struct.error, UnicodeDecodeError)


class Channel(NamedTuple):
    topic: str
    kind: str
    definition: str
    ros1: bool = False


Message = tuple[Channel, int, bytes]  # with the time of recording, in nanoseconds


def _unpacked(data: bytes, compression: str) -> bytes:
    """As much as can be unpacked, which is all unless `data` is cut."""
    if compression in ("", "none"):
        return data
    whole = bytearray()
    with suppress(OSError), pa.CompressedInputStream(pa.BufferReader(data), compression) as stream:
        while block := stream.read(_BLOCK):
            whole += block
            if len(whole) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it has a part of more than the limit of {MAX_UNPACKED_BYTES:,} bytes unpacked")
    return bytes(whole)


def _by_signature(data: bytes) -> bytes:
    """A ROS 1 chunk or a ROS 2 message, neither of which starts like this unless it is packed."""
    return _unpacked(data, next((name for start, name in _PACKED.items() if data[:4].startswith(start)), ""))


def _files(path: Path) -> list[Path]:
    """A folder's own metadata.yaml is not needed, and is missing after a crash."""
    folder = path.parent if path.suffix == ".yaml" else path
    if not folder.is_dir():
        return [path]
    files = [each for each in folder.iterdir() if re.search(r"\.(db3|mcap|bag)(\.zstd|\.active)?$", each.name)]
    if not files:
        raise ValueError("it is a folder with no .db3 or .mcap file; give the path of a log")
    if len({re.sub(r"(_\d+)?\..*", "", each.name) for each in files}) > 1:
        raise ValueError(f"it holds several bags; give the path of one, such as {min(files).name}")
    if sum(each.stat().st_size for each in files) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB; give the path of one of its files")
    return sorted(files, key=lambda each: (len(each.name), each.name))


class Bag:
    """`wanted` is asked with a topic and its type. `topics` and `cut` are known once the messages have been read."""

    def __init__(self, path: Path, wanted: Callable[[str, str], bool]) -> None:
        self._path, self._wanted, self.topics, self.cut = path, wanted, set[str](), False

    def messages(self) -> Iterator[Message]:
        for file in _files(self._path):
            with tempfile.TemporaryDirectory() as scratch:
                for channel, time, data in self._of_file(file, Path(scratch)):
                    yield channel, time, data if channel.ros1 else _by_signature(bytes(data))

    def _of_file(self, path: Path, scratch: Path) -> Iterator[Message]:
        with path.open("rb") as file:
            head = file.read(8)
        if head.startswith(_ZSTD):
            (scratch / "unpacked").write_bytes(_unpacked(path.read_bytes(), "zstd"))
            return self._of_file(scratch / "unpacked", scratch) if path.parent != scratch else iter(())
        if head.startswith(b"#ROSBAG"):
            return self._of_ros1(path)
        return self._of_mcap(path, scratch) if head == _MCAP else self._of_sqlite(path, scratch)

    def _chosen(self, channels: dict[int, Channel]) -> dict[int, Channel]:
        self.topics |= {channel.topic for channel in channels.values()}
        return {key: channel for key, channel in channels.items() if self._wanted(channel.topic, channel.kind)}

    def _through(self, reader: Any, read: Callable[..., Any], *, ros1: bool = False) -> Iterator[Message]:
        """From one of rosbags' readers, which is open."""
        with closing(reader):
            listed = {each.id: Channel(each.topic, each.msgtype, each.msgdef.data, ros1) for each in reader.connections}
            if chosen := self._chosen(listed):
                try:
                    for connection, time, data in read([each for each in reader.connections if each.id in chosen]):
                        yield chosen[connection.id], time, data
                except _DAMAGE:
                    self.cut = True

    def _of_ros1(self, path: Path) -> Iterator[Message]:
        reader = rosbag1.Reader(path)
        try:
            reader.open()
        except _DAMAGE as error:
            if "not supported" in str(error):
                raise
            self.cut = True
            with path.open("rb") as file:
                file.readline()
                yield from self._ros1_records(file, {})
        else:
            reader.chunks = {at: chunk._replace(decompressor=_by_signature) for at, chunk in reader.chunks.items()}
            yield from self._through(reader, reader.messages, ros1=True)

    def _ros1_records(self, file: Any, chosen: dict[int, Channel]) -> Iterator[Message]:
        """The chunk that was being written has a size of 0, so its records follow as if they were in none."""
        with suppress(*_DAMAGE):
            while True:
                header = Header.read(file)
                record = header.get_uint8("op")
                if record == RecordType.CONNECTION:
                    about = Header.read(file)
                    kind, definition = (
                        normalize_msgtype(about.get_string("type")),
                        about.get_string("message_definition"),
                    )
                    channel = Channel(header.get_string("topic"), kind, definition, ros1=True)
                    chosen |= self._chosen({header.get_uint32("conn"): channel})
                elif record == RecordType.CHUNK:
                    inside = _unpacked(file.read(min(read_uint32(file), MAX_BYTES)), header.get_string("compression"))
                    yield from self._ros1_records(io.BytesIO(inside), chosen)
                else:
                    data = read_bytes(file, min(read_uint32(file), MAX_BYTES))
                    if record == RecordType.MSGDATA and header.get_uint32("conn") in chosen:
                        yield chosen[header.get_uint32("conn")], header.get_time("time"), data

    def _of_mcap(self, path: Path, scratch: Path) -> Iterator[Message]:
        with path.open("rb") as file:
            file.seek(-len(_MCAP), io.SEEK_END)
            whole = file.read() == _MCAP
        if not whole:
            self.cut, data, path = True, path.read_bytes(), scratch / "closed"
            with path.open("wb") as closed:
                closed.writelines([_MCAP, *_whole_records(memoryview(data)[len(_MCAP) : written_length(data)])])
                closed.write(_MCAP_RECORD.pack(_FOOTER, 20) + bytes(20) + _MCAP)
        reader = McapReader(path)
        reader.open()
        if any(chunk.uncompressed_size > MAX_UNPACKED_BYTES for chunk in reader.chunks):
            raise ValueError(f"it has a part of more than the limit of {MAX_UNPACKED_BYTES:,} bytes unpacked")
        return self._through(reader, reader.messages if reader.chunks else reader.messages_scan)

    def _of_sqlite(self, path: Path, scratch: Path) -> Iterator[Message]:
        """From a copy, into which SQLite can play back the journal of a crash. It gives rows until it meets a cut."""
        for suffix in ("", "-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{path}{suffix}", scratch / f"copy{suffix}")
        with closing(sqlite3.connect(scratch / "copy")) as base:
            base.execute("PRAGMA writable_schema = ON")  # or a file that is shorter than it says is refused
            with path.open("rb") as file:
                page, pages = _SQLITE_SIZE.unpack(file.read(_SQLITE_SIZE.size))
            self.cut |= page * pages > path.stat().st_size or Path(f"{path}-journal").exists()
            definitions = {}
            with suppress(sqlite3.DatabaseError):  # older bags have none
                definitions = dict(
                    base.execute("SELECT topic_type, encoded_message_definition FROM message_definitions")
                )
            topics = base.execute("SELECT id, name, type FROM topics")
            chosen = self._chosen({key: Channel(name, kind, definitions.get(kind, "")) for key, name, kind in topics})
            try:
                query = (
                    f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({','.join('?' * len(chosen))})"
                )
                for key, time, data in base.execute(query, list(chosen)):
                    yield chosen[key], time, data
            except sqlite3.DatabaseError:
                self.cut = True


def _whole_records(data: memoryview) -> Iterator[memoryview]:
    """Those of an MCAP file's data, and of a chunk that is cut those that it still holds."""
    while len(data) >= _MCAP_RECORD.size:
        record, size = _MCAP_RECORD.unpack_from(data)
        body = data[_MCAP_RECORD.size :]
        if record == _CHUNK and size > len(body) >= _MCAP_CHUNK.size:
            named = _MCAP_CHUNK.size + _MCAP_CHUNK.unpack_from(body)[-1]
            compression = bytes(body[_MCAP_CHUNK.size : named]).decode()
            if len(body) > named + 8:
                yield from _whole_records(memoryview(_unpacked(bytes(body[named + 8 :]), compression)))
        if size > len(body) or record in (0, _DATA_END):
            return
        yield data[: _MCAP_RECORD.size + size]
        data = body[size:]
