"""GPX 1.0 and 1.1. The points go to gpxpy one by one, so that memory is bounded and a cut file gives what it has."""

import codecs
import datetime
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from advssm_torch.logs.read.streams import CUT_OFF, ON_REQUEST, Contents, Stream
from advssm_torch.logs.read.text import marked_encoding

NAME, INSTALL = "GPX file", "gpxpy"
_POINTS = {"trkpt": "track", "rtept": "route", "wpt": "waypoints"}
_COLUMNS = ["utc", "latitude", "longitude", "altitude", "fixed", "hdop"]
_BLOCK = 2**16


def recognises(path: Path, head: bytes) -> bool:
    text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")
    return text.startswith("<") and bool(re.search(r"<(\w+:)?gpx[\s>]", text))


def read(path: Path, topic: str | None) -> Contents:
    from gpxpy.gpx import GPXException, GPXTrackPoint
    from gpxpy.gpxfield import gpx_fields_from_xml

    points, counts, faults, bad = defaultdict(list), {"track": 1, "route": 1}, [], 0
    try:
        for element in _elements(path):
            element.tag = tag = element.tag.rpartition("}")[2]
            if tag in _POINTS:
                try:
                    row = _row(gpx_fields_from_xml(GPXTrackPoint, element, "1.0"))
                    points[f"{_POINTS[tag]}{counts.get(_POINTS[tag], '')}"].append(row)
                except (GPXException, ValueError):
                    bad += 1
                element.clear()
            elif tag in ("trk", "rte"):
                counts[_POINTS[f"{tag}pt"]] += 1
    except ElementTree.ParseError as error:
        faults.append(f"{CUT_OFF} ({error})")
    faults += [f"{bad:,} points have values that cannot be read, and are skipped"] * bool(bad)
    tracks = [rows for name, rows in points.items() if name.startswith("track")]
    together = {"tracks": [row for rows in tracks for row in rows]} if len(tracks) > 1 else {}
    ranks = {name: ON_REQUEST if not name.startswith("track") else int(name != "tracks") for name in together | points}
    streams = [
        Stream(name, len(rows), partial(pd.DataFrame, rows, columns=_COLUMNS), ranks[name])
        for name, rows in (together | points).items()
    ]
    return Contents(streams, faults)


def _elements(path: Path) -> Iterator[Any]:
    """Each as it ends. Editors often change the encoding and not its declaration, so that is a last resort."""
    with path.open("rb") as file:
        head = file.read(_BLOCK)
    declared = re.search(rb"""encoding=["']((?:iso|windows|cp|latin)[\w-]+)""", head[:200], re.IGNORECASE)
    encoding = marked_encoding(head) or codecs.lookup(declared[1].decode() if declared else "utf-8").name
    parser: Any = ElementTree.XMLPullParser(["end"])
    with path.open(encoding="utf-8-sig" if head.startswith(codecs.BOM_UTF8) else encoding, errors="replace") as text:
        block = text.read(_BLOCK).lstrip("\ufeff \t\r\n")
        if "<!DOCTYPE" in block and "<!ENTITY" in block:
            raise ValueError("it defines XML entities, which GPX has no use for")
        while block:
            parser.feed(block)
            yield from (element for _, element in parser.read_events())
            block = text.read(_BLOCK)
    parser.close()


def _row(point: Any) -> tuple:
    time = np.nan if point.time is None else point.time.replace(tzinfo=point.time.tzinfo or datetime.UTC).timestamp()
    fixed = point.type_of_gpx_fix != "none"
    return time, point.latitude, point.longitude, point.elevation, fixed, point.horizontal_dilution
