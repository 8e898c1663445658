"""Between a file's own units and those of a linear model, in which angles do not wrap and positions are in metres."""

import logging
import math
import re

import numpy as np
import pandas as pd

from advssm_torch.logs.read.grid import fold
from advssm_torch.logs.read.projection import Projection
from advssm_torch.logs.read.unwrapping import TURNS, lowest_angle, seems_to_wrap, unwrap, wrap

log = logging.getLogger(__name__)

_LATITUDE, _LONGITUDE = (
    re.compile(rf"(?<![a-z])(gps)?({words})(?![a-z])") for words in ("lat|latitude", "lon|lng|long|longitude")
)
_MOST_SCALE_ERROR = 0.01


def geographic_pair(names: list[str]) -> list[str]:
    """The one latitude and the one longitude among `names`, in that order; or nothing."""
    spaced = {name: fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) for name in names}
    found = [[name for name in names if pattern.search(spaced[name])] for pattern in (_LATITUDE, _LONGITUDE)]
    return [found[0][0], found[1][0]] if all(len(each) == 1 for each in found) and found[0] != found[1] else []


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
        positions, self._radians = self._recorded[:, :2], 2 * math.pi / turn
        fixed = ~np.isnan(positions).any(-1)
        if not fixed.any():
            raise ValueError(f"no row has both {names[0]!r} and {names[1]!r}")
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
