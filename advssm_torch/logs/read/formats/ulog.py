"""PX4's ULog, in its old and new field names, with the innovations of EKF2 in each of their three layouts."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from advssm_torch.logs.read.streams import (
    CUT_OFF,
    ON_REQUEST,
    Contents,
    LoggedInnovations,
    Stream,
    latest,
    nearest,
    written_length,
)

NAME, INSTALL = "PX4 ULog", "pyulog"
_RANKS = {"vehicle_gps_position": 0, "sensor_gps": 1}  # the filter reads the first
_GATE, _USUAL_GATE = "EKF2_GPS_P_GATE", 5.0
_USES_GNSS = 1 << 2  # among estimator_status' control_mode_flags
_SAME_UPDATE = 0.25  # seconds between an innovation and its variance, which are logged apart
# The topic and the fields of the north and east innovation, then those of its variance; the newest layout first.
_LAYOUTS = (
    ("estimator_aid_src_gnss_pos", "innovation", "estimator_aid_src_gnss_pos", "innovation_variance", 0),
    ("estimator_innovations", "gps_hpos", "estimator_innovation_variances", "gps_hpos", 0),
    ("ekf2_innovations", "vel_pos_innov", "ekf2_innovations", "vel_pos_innov_var", 3),
)

Fields = dict[str, np.ndarray]


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"ULog\x01\x12\x35")


class _Watched:
    """A file that notices a message that ends early, which pyulog passes over in silence."""

    def __init__(self, data: bytes) -> None:
        file = io.BytesIO(data[: (length := written_length(data))])
        self._read, self.seek, self.tell, self.close = file.read, file.seek, file.tell, file.close
        self.cut = length < len(data)

    def read(self, size: int) -> bytes:
        data = self._read(size)
        if len(data) < size and (data or size != 3):  # the end of a whole file is met at a header, of three bytes
            self.cut = True
        return data


def read(path: Path, topic: str | None) -> Contents:
    from pyulog import ULog

    log = ULog(watched := _Watched(path.read_bytes()))
    streams, others, table = [], [], None
    for each in log.data_list:
        name = f"{each.name}[{each.multi_id}]" if each.multi_id else each.name
        fields = each.data
        if fields.keys() & {"lat", "latitude", "latitude_deg"} and fields.keys() & {
            "lon",
            "longitude",
            "longitude_deg",
        }:
            rank = _RANKS.get(each.name, len(_RANKS) if "fix_type" in fields else ON_REQUEST)
            streams.append(Stream(name, len(fields["timestamp"]), partial(px4_fixes, fields), rank))
        elif "timestamp" in fields:
            others.append(name)
            table = pd.DataFrame(fields).assign(time=_seconds(fields)) if name == topic else table
    times = min((each for each in streams if each.rank < ON_REQUEST), key=lambda each: each.rank, default=None)
    innovations = None if times is None else _innovations(log, times.load().time.to_numpy())
    return Contents(streams, [CUT_OFF] * (watched.cut or log.file_corruption), others, table, innovations)


def _seconds(fields: Any) -> np.ndarray:
    return np.asarray(fields["timestamp"]) / 1e6


def px4_fixes(fields: Any) -> pd.DataFrame:
    """From the fields of `sensor_gps` or the like. Old ones are integers of 1e-7 degrees and of millimetres."""

    def first(*names: str, per_unit: float) -> Any:
        values = next((np.asarray(fields[name]) for name in names if name in fields), np.array(np.nan))
        return values / per_unit if values.dtype.kind in "iu" else values.astype(float)

    kind = np.asarray(fields.get("fix_type", 3))
    return pd.DataFrame(
        {
            "time": _seconds(fields),
            "latitude": first("latitude_deg", "latitude", "lat", per_unit=1e7),
            "longitude": first("longitude_deg", "longitude", "lon", per_unit=1e7),
            "altitude": first("altitude_msl_m", "altitude_msl", "alt", per_unit=1e3),
            "fixed": (kind >= 2) & (kind != 8),  # 8 is extrapolated
            "accuracy": first("eph", per_unit=1),
            "hdop": first("hdop", per_unit=1),
        }
    )


def _innovations(log: Any, fix_times: np.ndarray) -> LoggedInnovations | None:
    """Of whichever instance of the filter was flying the vehicle at the time."""
    topics: dict[tuple[str, int], Fields] = {(each.name, each.multi_id): each.data for each in log.data_list}
    selector = topics.get(("estimator_selector_status", 0))
    for source, error_field, beside, variance_field, first in _LAYOUTS:
        parts = []
        for instance in sorted(instance for name, instance in topics if name == source):
            errors, variances = topics[source, instance], topics.get((beside, instance), {})
            if f"{error_field}[{first + 1}]" not in errors or f"{variance_field}[{first + 1}]" not in variances:
                continue
            time, axes = _seconds(errors), (first, first + 1)
            part = {"time": time, "flagged": _flagged(errors)}
            for name, axis in zip(("north", "east"), axes, strict=True):
                part[name] = errors[f"{error_field}[{axis}]"].astype(float)
                part[f"{name}_variance"] = nearest(
                    _seconds(variances), variances[f"{variance_field}[{axis}]"], time, _SAME_UPDATE
                )
            flying = instance == (latest(_seconds(selector), selector["primary_instance"], time) if selector else 0)
            began = -np.inf if source == _LAYOUTS[0][0] else _first_use(topics.get(("estimator_status", instance), {}))
            parts.append(pd.DataFrame(part)[flying & (time >= began)])
        if parts and (found := _gated(log, source, pd.concat(parts)).fresh(fix_times)):
            return found
    return None


def _flagged(fields: Fields) -> Any:
    """The filter's own verdict, or NaN where the layout has none."""
    flags = [values for name, values in fields.items() if name.startswith("innovation_rejected")]
    return np.any(flags[:2], axis=0).astype(float) if flags else np.nan


def _first_use(status: Fields) -> float:
    """Until the filter takes to satellites, the older layouts hold its errors against a made-up position."""
    if "control_mode_flags" not in status:
        return -np.inf
    using = status["control_mode_flags"] & _USES_GNSS > 0
    return -np.inf if using[0] else _seconds(status)[using].min(initial=np.inf)


def _gated(log: Any, source: str, rows: pd.DataFrame) -> LoggedInnovations:
    changes = [(time / 1e6, value) for time, name, value in log.changed_parameters if name == _GATE]
    times, values = np.array([(-np.inf, log.initial_parameters.get(_GATE, _USUAL_GATE)), *changes]).T
    gate = latest(times, values, rows.time.to_numpy()).clip(min=1)  # as the filter does
    origin = _GATE if _GATE in log.initial_parameters or changes else f"the default, since {_GATE} is not logged"
    words = f"{' then '.join(f'{each:g}' for each in pd.unique(gate))} standard deviations on each axis ({origin})"
    error, variance = rows[["north", "east"]].to_numpy(), rows[["north_variance", "east_variance"]].to_numpy()
    limit = gate[:, None] * np.sqrt(variance.clip(min=0))
    rejected = np.where(rows.flagged.isna(), (np.abs(error) > limit).any(-1), rows.flagged > 0)
    return LoggedInnovations("PX4's EKF2", source, words, rows.time.to_numpy(), error, variance, limit, rejected)
