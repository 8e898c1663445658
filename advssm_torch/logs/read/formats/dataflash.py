"""ArduPilot's onboard log, binary or as Mission Planner's text, with the innovations of EKF, EKF2 or EKF3."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from advssm_torch.logs.read.streams import (
    CUT_OFF,
    ON_REQUEST,
    WEEK,
    Contents,
    LoggedInnovations,
    Stream,
    latest,
    nearest,
    written_length,
)

NAME, INSTALL = "ArduPilot log", "'advssm-torch[ardupilot]'"
_HEADER, _PADDING = b"\xa3\x95", 528  # flash chips leave up to a page unused
_POSITIONS = {"GPS": 0, "GPS2": 0, "GPSB": 1, "POS": ON_REQUEST, "AHR2": ON_REQUEST}
_ACCURACIES = {"GPS": ("GPA", "UBX3"), "GPS2": ("GPA2", "UBX3")}
# By AHRS_EKF_TYPE: the filter, its messages' prefix, its gate's parameter, that one's unit, and its default.
_FILTERS = {
    3: ("EKF3", "XKF", "EK3_POS_I_GATE", 0.01, 500),
    2: ("EKF2", "NKF", "EK2_POS_I_GATE", 0.01, 500),
    1: ("EKF", "EKF", "EKF_POS_GATE", 1, 10),
}
_NEAR = 0.5  # seconds between messages of one moment
_RATIO_STEP, _TELLING_RATIO = 0.01, 0.1  # the test ratio is logged in hundredths, rounded down

Messages = dict[str, pd.DataFrame]


def recognises(path: Path, head: bytes) -> bool:
    return _HEADER + b"\x80\x80\x59FMT" in head or head.startswith(_HEADER) or bool(re.search(rb"FMT, ?128, ?89", head))


def read(path: Path, topic: str | None) -> Contents:
    wanted = {*_POSITIONS, "GPA", "GPA2", "UBX3", "PARM", re.sub(r"\[\d+\]", "", topic or "")}
    wanted |= {f"{prefix}{number}" for _, prefix, *_ in _FILTERS.values() for number in (3, 4)}
    messages, names, whole = _load(path, wanted)
    streams, table = [], None
    for kind, rows in messages.items():
        instance = next((key for key in ("I", "C", "Instance") if key in rows and rows[key].dtype.kind == "i"), None)
        for number, part in rows.groupby(instance) if instance else [(0, rows)]:
            name = f"{kind}[{number}]" if number else kind
            if kind in _POSITIONS and "Lat" in part:
                load = partial(_fixes, part, messages, kind, number + (kind == "GPS2"))
                streams.append(Stream(name, len(part), load, _POSITIONS[kind]))
            elif name == topic:
                table = part
    fixes = messages.get("GPS", pd.DataFrame())
    innovations = _innovations(messages, fixes.time[fixes.Status >= 2].to_numpy()) if "Status" in fixes else None
    return Contents(streams, [CUT_OFF] * (not whole), sorted(set(names) - set(_POSITIONS)), table, innovations)


def _load(path: Path, wanted: set[str]) -> tuple[Messages, list[str], bool]:
    """The `wanted` messages, the names of all, and whether they make up the whole file."""
    from pymavlink import DFReader

    data = path.read_bytes()
    binary, length, tail = _HEADER in data[: 2**16], written_length(data), data[-_PADDING:]
    del data
    kind = DFReader.DFReader_binary if binary else DFReader.DFReader_text
    # Its search for a wall clock, which is not used here, parses the whole of a log that has no fix. Its native index
    # prints a line for each damaged byte, which Python cannot silence.
    changes = {"init_clock": lambda self: None, "init_arrays_fast": kind.init_arrays}
    reader = type("Reader", (kind,), changes)(str(path))
    try:
        rows = defaultdict(list)
        while (message := reader.recv_match(type=wanted)) is not None and reader.offset <= length:
            try:
                rows[message.get_type()].append(message.to_dict())
            except ValueError:  # a line of text that is cut short
                continue
        if binary:
            found = [(form, at) for key, form in reader.formats.items() if (at := reader.offsets[key])]
            names, used = [form.name for form, _ in found], sum(form.len * len(at) for form, at in found)
            rest = reader.data_len - used
            padded = rest == 0 or 0 < rest < _PADDING and not tail[-rest:].startswith(_HEADER[:1])
            whole = padded and used == max((at[-1] + form.len for form, at in found), default=0)
        else:
            names, whole = [name for name, count in reader.counts.items() if count], tail.endswith(b"\n")
    finally:
        reader.close()
    return {name: _timed(pd.DataFrame(each)) for name, each in rows.items() if each}, names, whole


def _timed(rows: pd.DataFrame) -> pd.DataFrame:
    """With `time`, in seconds since boot. In old GPS messages that is T, and TimeMS is the time of the week."""
    for field, per_second in (("TimeUS", 1e6), ("T", 1e3), ("TimeMS", 1e3), ("Time", 1e3)):
        if field in rows and (field != "T" or "Status" in rows):
            seconds = rows[field].to_numpy(float) / per_second
            return rows.assign(time=np.unwrap(seconds, period=WEEK) if "Status" in rows else seconds)
    return rows.assign(time=np.nan)


def _fixes(rows: pd.DataFrame, messages: Messages, kind: str, receiver: int) -> pd.DataFrame:
    table = {"time": rows.time, "latitude": rows.Lat, "longitude": rows.get("Lng"), "altitude": rows.get("Alt")}
    table |= {"fixed": rows.get("Status", 3) >= 2, "hdop": rows.get("HDop")}
    for name in _ACCURACIES.get(kind, ()):
        stated = messages.get(name, pd.DataFrame()).rename(columns={"hAcc": "HAcc", "Instance": "I"})
        if "HAcc" in stated and "accuracy" not in table:
            stated = stated[receiver == stated.I] if "I" in stated else stated
            table["accuracy"] = nearest(stated.time, stated.HAcc, rows.time.to_numpy(), _NEAR)
    return pd.DataFrame(table)


def _innovations(messages: Messages, fix_times: np.ndarray) -> LoggedInnovations | None:
    """The gate is a circle, and SP is the error over its radius. So the radius, and the variance, follow from SP."""
    settings = messages.get("PARM", pd.DataFrame(columns=["Name", "Value", "time"]))
    flown = settings.Value[settings.Name == "AHRS_EKF_TYPE"].tolist()[-1:]
    for number in sorted(_FILTERS, key=lambda each: [each] != flown):
        name, prefix, parameter, unit, default = _FILTERS[number]
        errors, tests = (messages.get(f"{prefix}{each}", pd.DataFrame()) for each in (3, 4))
        if "IPN" not in errors or "SP" not in tests or not len(fix_times):
            continue
        errors, tests = (_of_primary_core(each, tests) for each in (errors, tests))
        errors = errors[~np.isnan(nearest(fix_times, fix_times, errors.time.to_numpy(), 2 * _NEAR))]
        time, error = errors.time.to_numpy(), errors[["IPN", "IPE"]].to_numpy(float)
        ratio = nearest(tests.time, tests.SP, time, _NEAR)
        radius = _radius(time, np.hypot(*error.T), ratio)
        stated = settings[settings.Name == parameter]
        gate = latest(stated.time.fillna(0), stated.Value, time) if len(stated) else np.full(len(time), default)
        gate, limit = (gate * unit).clip(min=1), np.c_[radius, radius]
        origin = parameter if len(stated) else f"the default, since {parameter} is not logged"
        words = f"a circle, at {' then '.join(f'{each:g}' for each in pd.unique(gate))} standard deviations ({origin})"
        variance, known = (limit / gate[:, None]) ** 2 / 2, "none" if number == 1 else "derived"
        facts = f"ArduPilot's {name}", f"the messages {prefix}3 and {prefix}4", words
        if found := LoggedInnovations(*facts, time, error, variance, limit, ratio >= 1, known).fresh(fix_times):
            return found
    return None


def _of_primary_core(rows: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    if "C" not in rows:
        return rows
    primary: Any = latest(tests.time, tests.PI, rows.time) if "PI" in tests else 0
    return rows[primary == rows.C]


def _radius(time: np.ndarray, size: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """From the nearest rows whose ratio has enough digits to divide by."""
    usable = (ratio >= _RATIO_STEP) & (size > 0)
    if usable.any():
        usable &= ratio >= min(_TELLING_RATIO, np.quantile(ratio[usable], 0.75))
    return nearest(time[usable], size[usable] / (ratio[usable] + _RATIO_STEP / 2), time)
