"""What a satellite receiver sends: NMEA sentences and u-blox's UBX messages, alone or mixed with anything else.

Messages are looked for by their first bytes, and only those that are needed go to the libraries. So raw measurements
cost no time, and a damaged message never takes the next ones with it.
"""

from pathlib import Path

from advssm_torch.logs.read.formats import _nmea, _ubx
from advssm_torch.logs.read.streams import CUT_OFF, Contents
from advssm_torch.logs.read.text import marked_encoding

NAME, INSTALL, UNSIGNED = "receiver's capture", "pynmeagps pyubx2", True
_TAIL = 2**13


def _as_sent(data: bytes) -> bytes:
    """A shell or an editor may have saved the sentences as UTF-16."""
    encoding = None if _ubx.is_in(data[:_TAIL]) else marked_encoding(data)
    return data if encoding is None or _nmea.is_in(data[:_TAIL]) else data.decode(encoding, "replace").encode()


def recognises(path: Path, head: bytes) -> bool:
    return _ubx.is_in(head) or _nmea.is_in(_as_sent(head))


def read(path: Path, topic: str | None) -> Contents:
    data = _as_sent(path.read_bytes())
    faults = [CUT_OFF] * (_ubx.is_cut(data[-_TAIL:]) or _nmea.is_cut(data[-_TAIL:]))
    found = [protocol.find_streams(data, faults) for protocol in (_ubx, _nmea)]
    others = sorted(name for _, names in found for name in names)
    return Contents([stream for streams, _ in found for stream in streams], faults, others)
