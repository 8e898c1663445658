"""Between a file's own units and those of a linear model, in which angles do not wrap and positions are in metres."""

import logging
import math
import re

import numpy as np
import pandas as pd

from advssm_torch.logs.read.grid import fold, words_of
from advssm_torch.logs.read.projection import Projection
from advssm_torch.logs.read.unwrapping import TURNS, lowest_angle, seems_to_wrap, unwrap, wrap

log = logging.getLogger(__name__)

_LATITUDE, _LONGITUDE = (
    re.compile(rf"(?<![a-z])(gps)?({words})(?![a-z])") for words in ("lat|latitude", "lon|lng|long|longitude")
)
# With one of these, a name is of something lateral or longitudinal, or of a coordinate's error.
_OTHER_QUANTITIES = re.compile(
    r"[ckm]?m|ft|feet|met(er|re)s?|mps2?|g|vel(ocity)?|speed|acc(el\w*|uracy)?|jerk|force|slip|offset|dist(ance)?"
    r"|err(or)?|std|sd|sigma|dev|var(iance)?"
)
_MOST_SCALE_ERROR = 0.01
_FASTEST = 0.1  # degrees a second, which is more than a satellite's
_FINE_TURN, _LEAST_FINE = 360e7, 1e5  # autopilots count 1e-7 degrees


def geographic_pair(names: list[str]) -> list[str]:
    """The one latitude and the one longitude among `names`, in that order; or nothing."""
    words = {name: words_of(name) for name in names if not any(map(_OTHER_QUANTITIES.fullmatch, words_of(name)))}
    found = [[name for name in words if any(map(pattern.search, words[name]))] for pattern in (_LATITUDE, _LONGITUDE)]
    return [found[0][0], found[1][0]] if all(len(each) == 1 for each in found) and found[0] != found[1] else []


def too_fast_for_degrees(positions: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether `positions` (T, 2) at `seconds` (T) would, as latitude and longitude, mostly outrun any vehicle."""
    known = np.isfinite(positions).all(-1) & positions.any(-1)
    moved, waited = np.abs(np.diff(positions[known], axis=0)).max(-1), np.diff(seconds[known])
    return known.sum() > 1 and not _in_fine_units(positions[known]) and np.mean(moved > _FASTEST * waited) > 0.75


def _in_fine_units(positions: np.ndarray) -> bool:
    sizes = np.abs(positions)
    return np.median(sizes.max(-1)) > _LEAST_FINE and sizes.max(0).min() > 360 and np.mean(positions % 1 == 0) > 0.1


def _lost_fixes(positions: np.ndarray, turn: float) -> np.ndarray:
    """The rows at exactly 0, 0, unless the track does pass within a degree of that point."""
    zero, others = (positions == 0).all(-1), positions[np.isfinite(positions).all(-1) & positions.any(-1)]
    return zero & (not len(others) or np.median(np.abs(others).max(-1)) > turn / 360)


def read_turns(names: list[str], marked: dict[str, list[str]]) -> dict[str, float]:
    """The length of a turn for each of `names` that is `marked` under "degrees" or "radians"."""
    spelled, turns = {fold(name): name for name in names}, dict[str, float]()
    for key, listed in marked.items():
        for name in listed:
            if fold(name) not in spelled:
                raise ValueError(f"data.{key} names {name!r}, which is not among the observed columns {names}")
            if turns.setdefault(spelled[fold(name)], TURNS[key]) != TURNS[key]:
                raise ValueError(f"{name!r} is in both data.degrees and data.radians")
    return turns


class Coordinates:
    """`values` holds `obs` in the model's units. If `geographic`, the first two columns become north and east.

    `near` (do) is where the model expects the first reading, which decides the turn at which each angle starts.
    """

    def __init__(
        self, obs: pd.DataFrame, turns: dict[str, float], *, geographic: bool = False, near: np.ndarray | None = None
    ) -> None:
        self._recorded = obs.to_numpy(float)
        self.values = self._recorded.copy()
        self._projection: Projection | None = None
        self._angles: dict[int, tuple[float, float | None]] = {}
        if geographic:
            self._project(list(obs), turns.get(obs.columns[0], TURNS["degrees"]))
        for index, name in list(enumerate(obs))[2 * geographic :]:
            column = self._recorded[:, index]
            if name in turns and not np.isnan(column).all():
                self._angles[index] = turns[name], lowest_angle(column, turns[name])
                self.values[:, index] = unwrap(column, turns[name])
                if near is not None:
                    first = column[~np.isnan(column)][0]
                    self.values[:, index] += turns[name] * np.rint((near[index] - first) / turns[name])
            elif key := seems_to_wrap(column):
                log.warning(
                    "column %r seems to be an angle that wraps round, and each wrap will look like an outlier; "
                    "if it is one, add data.%s=[%s]",
                    *(name, key, name),
                )

    def _project(self, names: list[str], turn: float) -> None:
        positions = self._recorded[:, :2].copy()
        if (lost := _lost_fixes(positions, turn)).any():
            log.warning("%d rows are at 0, 0, as receivers write a lost fix, and count as missing", lost.sum())
            positions[lost] = np.nan
        fixed = ~np.isnan(positions).any(-1)
        if not fixed.any():
            raise ValueError(f"no row has both {names[0]!r} and {names[1]!r}, so the log has no fix")
        if _in_fine_units(positions[fixed]):
            log.warning("%r and %r are read in units of 1e-7 degrees; convert any other unit to degrees", *names[:2])
            turn = _FINE_TURN
        self._radians = 2 * math.pi / turn
        for name, column, limit in zip(names, positions[fixed].T, (turn / 4, turn), strict=False):
            if np.abs(column).max() > limit:
                raise ValueError(
                    f"column {name!r} reaches {column[np.abs(column).argmax()]:g}, outside ±{limit:g}; a track needs "
                    "latitude and then longitude, in degrees, or in radians with data.radians"
                )
        if halves := int((~fixed & ~np.isnan(positions).all(-1)).sum()):
            log.warning("%d rows have only one of %r and %r, and count as missing both", halves, *names[:2])
        self._projection = Projection(positions[fixed] * self._radians)
        self._west = 0.0 if positions[fixed, 1].max() > turn / 2 else -math.pi
        self.values[:, :2] = self._projection.to_metres(np.where(fixed[:, None], positions, np.nan) * self._radians)
        if self._projection.scale_error > _MOST_SCALE_ERROR:
            log.warning(
                "the track is so long that its outer parts are stretched by %.0f%% on a plane; audit it in parts",
                100 * self._projection.scale_error,
            )

    def to_file(self, values: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Readings (n, do) that stand in for `rows`, in the file's own units and ranges."""
        result = values.copy()
        if self._projection is not None:
            positions = self._projection.to_radians(values[:, :2])
            positions[:, 1] = wrap(positions[:, 1], 2 * math.pi, self._west)
            result[:, :2] = positions / self._radians
        for index, (turn, low) in self._angles.items():
            moved = values[:, index] - self.values[rows, index] + self._recorded[rows, index]
            result[:, index] = moved if low is None else wrap(moved, turn, low)
        return result
